"""The patient ID and the UIDs that an archive files a series by.

A file's own are kept where they can be trusted. The others are digests of what the header says of
the patient and the exam, so the scans of one exam get the same ones without knowing of each other.
Where the header leaves doubt, an exam is split sooner than two patients are joined.
"""

import hmac
import re
import unicodedata
import uuid
from dataclasses import dataclass
from typing import NamedTuple

from cspf.formats.write.fields import LONG_STRING, string
from cspf.mri.header import Metadata

ISSUER = "CSPF"
PLACEHOLDER_WORDS = (
    *("anon", "anonymous", "anonymized", "anonymised", "deidentified", "removed", "unknown"),
    *("none", "null", "na", "noid", "noname", "empty", "default", "undefined", "notset"),
    *("patient", "patientid", "patientname", "subject", "volunteer", "test", "dummy"),
)

_UID = re.compile(r"(?!2\.999)[12](\.(0|[1-9][0-9]*))+")  # 2.999 is the root for examples
# A shorter UID has no room for an organisation's root and a number, and was typed by someone.
_SHORTEST_UNIQUE_UID = 14
# An accession number as an information system issues it, and not as someone makes one up.
_ISSUED_NUMBER = re.compile(r"(?!0*12345)(?=.*\d).{6,}")
# siemens_to_ismrmrd joins the scanner's serial number and its keys of patient, study and scan.
_SIEMENS_MEASUREMENT = re.compile(r"(\d+_[1-9]\d*_[1-9]\d*)_\d+")


class Person(NamedTuple):
    """The words of a patient's name, without case and accents, and the birth date."""

    words: frozenset[str]
    born: str

    @classmethod
    def of(cls, metadata: Metadata) -> "Person":
        """Whom a header names. Either part is empty where it doesn't say."""
        letters = unicodedata.normalize("NFKD", stated(metadata.patient_name).casefold())
        plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
        return cls(frozenset(re.findall(r"[^\W_]+", plain)), metadata.patient_birth_date)

    def differs_from(self, other: "Person") -> bool:
        """Whether they contradict each other. A name may lack words, such as a middle name."""
        named_alike = self.words <= other.words or other.words <= self.words
        return not named_alike or bool(self.born and other.born and self.born != other.born)


def stated(text: str) -> str:
    """A header's value, or nothing if it only stands in for one: xxxx, 0 or Anonymous."""
    words = re.findall(r"[^\W_]+", text.casefold())
    blank = all(word in PLACEHOLDER_WORDS or not word.strip("x0") for word in words)
    return "" if blank or "".join(words) in PLACEHOLDER_WORDS else text.strip()


def is_uid(text: str) -> bool:
    """Whether DICOM allows it as a UID."""
    return len(text) <= LONG_STRING and bool(_UID.fullmatch(text))


def new_uid() -> str:
    """A random UID under 2.25, the root for UUIDs, which needs no registration."""
    return f"2.25.{uuid.uuid4().int}"


def digest(*parts: object, secret: bytes = b"") -> str:
    """32 hex digits that stand for some values. With a secret, a guess at them can't be checked."""
    return hmac.digest(secret, ascii(parts).encode(), "sha256").hex()[:32]


@dataclass(frozen=True)
class Identifiers:
    """Gives one scan's identifiers: the file's own, and those to use where it has none.

    Attributes:
        scan: a key of this scan alone, for a header that says too little of its exam.
        secret: for an anonymous result, which keeps none of the file's identifiers.
    """

    metadata: Metadata
    scan: str
    secret: bytes = b""

    def own_patient_id(self) -> str:
        """The file's patient ID, or nothing unless it can be written as it is."""
        given = stated(self.metadata.patient_id)
        return given if given == string(given) and not self.secret else ""

    def made_patient_id(self) -> str:
        """An ID for this exam's patient. If the file has an ID, it holds for later exams too."""
        by_person = stated(self.metadata.patient_id) and not self.secret
        key = digest("patient", self._person(), None if by_person else self._exam())
        return f"{ISSUER}-{digest(key, secret=self.secret)[:24].upper()}"

    def own_study_uid(self) -> str:
        """The file's study UID, or nothing if it is malformed."""
        given = self.metadata.study_uid
        return given if is_uid(given) and not self.secret else ""

    def made_study_uid(self, patient_id: str) -> str:
        """A UID for this exam of the patient who is filed under this ID."""
        return self.made_uid("study", patient_id, self._person(), self._exam())

    def frame_uid(self, study_uid: str) -> str:
        """The frame of reference: the file's, a stand-in within the study, or a new one."""
        given = self.metadata.frame_of_reference_uid
        if is_uid(given) and not self.secret:
            return given
        return (
            self.made_uid("frame", study_uid, self._person(), given) if stated(given) else new_uid()
        )

    def made_uid(self, *parts: object) -> str:
        """The UID that stands for these values."""
        return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, digest(*parts, secret=self.secret)).int}"

    def _person(self) -> tuple[object, ...]:
        header = self.metadata
        who = header.patient_id.strip(), header.patient_name.strip().rstrip("^=")
        return *who, header.patient_birth_date, header.patient_sex

    def _exam(self) -> tuple[object, ...]:
        """Equal for the scans of one exam, and for no two exams that the header tells apart."""
        header = self.metadata
        numbers = header.study_uid, header.accession_number, header.study_id
        if converted := _SIEMENS_MEASUREMENT.fullmatch(header.measurement_id):
            # The converter writes the day of the conversion as the study's date.
            return numbers, converted[1]
        return numbers, header.study_date, header.exam_id or self._sign_of_exam()

    def _sign_of_exam(self) -> object:
        """The less the header says of the patient, the more it must say of the exam."""
        header = self.metadata
        name, frame = stated(header.patient_name), header.frame_of_reference_uid
        known = stated(header.patient_id) or (name and header.patient_birth_date)
        if not (known or name):
            ordered = _ISSUED_NUMBER.fullmatch(stated(header.accession_number))
            surely = ordered or _unique(header.study_uid) or _unique(frame)
            return (frame, header.patient_weight_kg) if surely else self.scan
        if is_uid(header.study_uid) or _unique(header.study_uid) or stated(header.accession_number):
            return "numbered"
        if is_uid(frame) or _unique(frame):
            return frame
        if header.study_date and (known or header.study_time.strip("0:")):
            return header.study_time
        return "numbered" if known and stated(header.study_uid) else self.scan


def _unique(uid: str) -> bool:
    """Whether a UID, well-formed or not, looks as if a program had made it for one use."""
    return len(stated(uid)) >= _SHORTEST_UNIQUE_UID and not uid.startswith("1.2.3.4.")
