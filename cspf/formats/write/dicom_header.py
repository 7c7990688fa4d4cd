"""The DICOM attributes that all images of a scan share, within the limits of their value types."""

import re
import uuid
from typing import Any

from cspf.formats.write.fields import one_line, parse_date, parse_time, positive
from cspf.mri.header import Metadata
from cspf.version import __version__

LONG_STRING = 64
SHORT_STRING = 16
PATIENT_POSITIONS = {f"{end}F{side}" for end in "HF" for side in ("P", "S", "DR", "DL")}
SINGLE_BYTE_SETS = {
    "ISO_IR 100": "latin_1",
    "ISO_IR 101": "iso8859_2",
    "ISO_IR 126": "iso8859_7",
    "ISO_IR 127": "iso8859_6",
    "ISO_IR 138": "iso8859_8",
    "ISO_IR 144": "iso8859_5",
}
_UID = re.compile(r"(?!2\.999)[12](\.(0|[1-9][0-9]*))+")  # 2.999 is the root for examples


def shared_attributes(metadata: Metadata) -> dict[str, Any]:
    """By keyword. Those that DICOM requires are there even when they are empty."""
    frequency = positive(metadata.resonance_frequency_hz)
    required = {
        "Modality": "MR",
        "PatientName": person_name(metadata.patient_name),
        "PatientID": string(metadata.patient_id),
        "PatientBirthDate": _date(metadata.patient_birth_date),
        "PatientSex": metadata.patient_sex if metadata.patient_sex in ("M", "F", "O") else "",
        "StudyInstanceUID": study_uid(metadata),
        "StudyDate": _date(metadata.study_date),
        "StudyTime": _time(metadata.study_time),
        "StudyID": string(metadata.study_id, SHORT_STRING),
        "AccessionNumber": string(metadata.accession_number, SHORT_STRING),
        "ReferringPhysicianName": person_name(metadata.referring_physician),
        "Manufacturer": string(metadata.vendor),
        "SoftwareVersions": f"cspf {__version__}",
        # An empty one says that the side is unknown, whether or not the body part is paired.
        "ImageLaterality": "",
    }
    optional = {
        "PatientWeight": decimal(positive(metadata.patient_weight_kg)),
        "StudyDescription": string(metadata.study_description),
        "SeriesDate": _date(metadata.series_date),
        "SeriesTime": _time(metadata.series_time),
        "ProtocolName": string(metadata.protocol_name),
        "BodyPartExamined": re.sub("[^A-Z0-9_]", "", metadata.body_part.upper())[:SHORT_STRING],
        "InstitutionName": string(metadata.institution),
        "StationName": string(metadata.station_name, SHORT_STRING),
        "ManufacturerModelName": string(metadata.scanner_model),
        "MagneticFieldStrength": decimal(positive(metadata.field_strength_t)),
        "ImagingFrequency": decimal(frequency and frequency / 1e6),
    }
    return required | {keyword: value for keyword, value in optional.items() if value}


def character_set(attributes: dict[str, Any]) -> str:
    """UTF-8, unless a name is then too long for software that counts bytes, and another fits."""
    names = attributes["PatientName"], attributes["ReferringPhysicianName"]
    if any(len(name.encode()) > LONG_STRING for name in names):
        text = "".join(value for value in attributes.values() if isinstance(value, str))
        for term, codec in SINGLE_BYTE_SETS.items():
            if len(text.encode(codec, errors="ignore")) == len(text):
                return term
    return "ISO_IR 192"


def altered_identifiers(metadata: Metadata) -> list[str]:
    """The fields that an archive files a series by, and that don't fit as they are."""
    name, accession = metadata.patient_name, metadata.accession_number
    pairs = {
        "patient's name": (name.strip().rstrip("^="), person_name(name).rstrip("^=")),
        "patient ID": (metadata.patient_id.strip(), string(metadata.patient_id)),
        "accession number": (accession.strip(), string(accession, SHORT_STRING)),
    }
    return [field for field, (given, written) in pairs.items() if given != written]


def string(text: str, most: int = LONG_STRING) -> str:
    """A backslash would part two values. Archives count a value's length in bytes."""
    return one_line(text).replace("\\", "/").encode()[:most].decode(errors="ignore").strip()


def person_name(text: str) -> str:
    """At most three spellings, parted by '=', of at most five parts, parted by '^'."""
    spellings = []
    for spelling in text.split("=")[:3]:
        # A name within the standard's 64 characters stays whole, however many bytes it takes.
        most = LONG_STRING * (4 if len(spelling) <= LONG_STRING else 1)
        parts = string(spelling, most).split("^")
        spellings.append("^".join(parts[:4] + ([" ".join(parts[4:])] if parts[4:] else [])))
    return "=".join(spellings)


def decimal(value: float | None) -> str:
    """Within the 16 characters of a decimal string."""
    return "" if value is None else f"{value + 0.0:.9g}"


def new_uid() -> str:
    """Under 2.25, the root for UUIDs, which needs no registration."""
    return f"2.25.{uuid.uuid4().int}"


def kept_uid(given: str, role: str) -> str:
    """The input's UID. A malformed one always gives the same stand-in, to keep a study together."""
    if not given:
        return new_uid()
    if len(given) <= LONG_STRING and _UID.fullmatch(given):
        return given
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, role + one_line(given)).int}"


def study_uid(metadata: Metadata) -> str:
    """The input's, or else one that every scan of the exam gets, or else a new one.

    The patient is part of a derived UID, so that two patients never share a study.
    """
    if metadata.study_uid:
        return kept_uid(metadata.study_uid, "study")
    exam = metadata.exam_id
    if not exam and metadata.accession_number:
        exam = f"{metadata.accession_number} {metadata.study_date}"
    if not exam and _UID.fullmatch(metadata.frame_of_reference_uid):
        exam = metadata.frame_of_reference_uid
    if not exam and metadata.patient_id and metadata.study_date and metadata.study_time:
        exam = f"{metadata.study_date} {metadata.study_time}"
    if not exam:
        return new_uid()
    key = ascii((exam, metadata.patient_id, metadata.patient_name))
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, key).int}"


def _date(text: str) -> str:
    date = parse_date(text)
    return "" if date is None else f"{date:%Y%m%d}"


def _time(text: str) -> str:
    time = parse_time(text)
    return "" if time is None else f"{time:%H%M%S}"
