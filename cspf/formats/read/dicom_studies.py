"""The patients and studies of a scanner's own DICOM files, and which study a raw scan is from."""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from cspf.errors import CspfError
from cspf.formats.read.mrd_header import iso_date
from cspf.formats.write.fields import parse_time
from cspf.formats.write.identifiers import digest, is_uid, stated
from cspf.mri.header import Metadata

STUDY_FIELDS = {
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "patient_id_issuer": "IssuerOfPatientID",
    "patient_birth_date": "PatientBirthDate",
    "patient_sex": "PatientSex",
    "study_uid": "StudyInstanceUID",
    "study_date": "StudyDate",
    "study_time": "StudyTime",
    "study_id": "StudyID",
    "study_description": "StudyDescription",
    "accession_number": "AccessionNumber",
    "referring_physician": "ReferringPhysicianName",
}
"""The fields of `Metadata` that describe a patient and a study, with their DICOM keywords."""

_KEYWORDS = (*STUDY_FIELDS.values(), "FrameOfReferenceUID", "SoftwareVersions")

Keys = Mapping[str, str]
"""Digests of the identifiers that a header has, by kind. `keys_of` lists the kinds."""


@dataclass(frozen=True)
class Study:
    """One study of one patient, with every (kind, digest) of `Keys` that any of its images has."""

    metadata: Metadata
    keys: frozenset[tuple[str, str]]

    def fits(self, keys: Keys) -> bool:
        """Whether a scan has its study UID, or else no identifier of an exam that disagrees."""
        if ("study", keys.get("study")) in self.keys:
            return True
        both = {kind for kind, _ in self.keys} & keys.keys() & {"study", "frame", "accession"}
        return all((kind, keys[kind]) in self.keys for kind in both)


def keys_of(metadata: Metadata) -> dict[str, str]:
    """The identifiers by which a scan can be found among studies. A visit is a patient's day."""
    patient = stated(metadata.patient_id)
    values = {
        "study": metadata.study_uid * is_uid(metadata.study_uid),
        "frame": metadata.frame_of_reference_uid * is_uid(metadata.frame_of_reference_uid),
        "accession": stated(metadata.accession_number),
        "visit": patient and metadata.study_date and f"{patient} {metadata.study_date}",
        "patient": patient,
    }
    return {kind: digest(kind, value) for kind, value in values.items() if value}


def metadata_in(dataset: object) -> Metadata:
    """The patient, the study and the frame of reference of a pydicom dataset."""
    texts = {name: str(getattr(dataset, word, None) or "") for name, word in STUDY_FIELDS.items()}
    moment = parse_time(texts["study_time"].strip())
    texts |= {name: iso_date(texts[name]) for name in ("patient_birth_date", "study_date")}
    texts["study_time"] = "" if moment is None else moment.isoformat()
    texts["frame_of_reference_uid"] = str(getattr(dataset, "FrameOfReferenceUID", None) or "")
    return replace(Metadata(), **{name: text.strip() for name, text in texts.items()})  # type: ignore[arg-type]


class Studies:
    """The studies in one DICOM file, or in a folder at any depth. It only reads.

    In a folder, other files are passed over, and so are cspf's own images.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files: dict[Path, tuple[tuple[int, int], Metadata | None]] = {}
        self._by_key: dict[tuple[str, str], list[Study]] = {}
        self.all: list[Study] = []

    def refresh(self, alive: Callable[[], None] = lambda: None) -> None:
        """Read the files that are new or have changed. `alive` is called for each file."""
        if not self._path.exists():
            raise CspfError(f"--like {self._path}: there is no such file or folder.")
        files: dict[Path, tuple[tuple[int, int], Metadata | None]] = {}
        distinct: dict[Metadata | None, Metadata | None] = {}
        for path, stamp in self._listing():
            alive()
            known = self._files.get(path)
            found = known[1] if known and known[0] == stamp else _read(path, path == self._path)
            files[path] = stamp, distinct.setdefault(found, found)
        self._files = files
        self.all = _joined([one for one in distinct if one])
        self._by_key = defaultdict(list)
        for study in self.all:
            for key in study.keys:
                self._by_key[key].append(study)

    def match(self, keys: Keys) -> Study | None:
        """The one study that shares an identifier with a scan. None if none or several do."""
        shared = (key for key in keys.items() if key[0] != "patient")
        found = {study for key in shared for study in self._by_key.get(key, ())}
        fitting = [study for study in found if study.fits(keys)]
        if len(fitting) > 1:
            fitting = [study for study in fitting if ("patient", keys.get("patient")) in study.keys]
        return fitting[0] if len(fitting) == 1 else None

    def _listing(self) -> Iterator[tuple[Path, tuple[int, int]]]:
        walked = (Path(top, name) for top, _, names in os.walk(self._path) for name in names)
        for path in sorted(walked) if self._path.is_dir() else [self._path]:
            try:
                facts = path.stat()
            except OSError:
                continue
            if path.is_file():
                yield path, (facts.st_size, facts.st_ctime_ns + facts.st_mtime_ns)


def _joined(images: list[Metadata]) -> list[Study]:
    """Images that differ in the patient make separate studies, even under one study UID."""
    studies: dict[tuple[str, ...], Study] = {}
    for image in images:
        name = image.study_uid, image.patient_id, image.patient_name, image.patient_birth_date
        study = studies.get(name, Study(image, frozenset()))
        studies[name] = replace(study, keys=study.keys.union(keys_of(image).items()))
    return list(studies.values())


def _read(path: Path, named: bool) -> Metadata | None:
    """None unless it is a DICOM file with a study UID, and none of these fields is cut off."""
    from pydicom import dcmread

    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = dcmread(path, stop_before_pixels=True, specific_tags=list(_KEYWORDS))
            elements = map(dataset.get_item, list(dataset.keys()))
            raw = [one for one in elements if one and one.is_raw]
            cut = any(len(one.value or b"") < getattr(one, "length", 0) for one in raw)
            own = str(dataset.get("SoftwareVersions", "")).startswith("cspf ")
            metadata = metadata_in(dataset)
    except Exception:  # pydicom raises errors of many kinds for a file that is no DICOM.
        return None
    return metadata if is_uid(metadata.study_uid) and not cut and (named or not own) else None
