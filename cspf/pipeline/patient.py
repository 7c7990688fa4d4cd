"""Whose scan it is, where the user says so: by the scanner's DICOM files, or by name and number."""

from dataclasses import replace
from pathlib import Path

from cspf.errors import CspfError, printable
from cspf.findings import Findings
from cspf.formats.read.dicom_studies import STUDY_FIELDS, Studies, Study, keys_of
from cspf.formats.write.identifiers import Person, stated
from cspf.mri.header import Metadata
from cspf.pipeline.settings import Settings


def chosen_study(like: Path, metadata: Metadata) -> Study:
    """For one scan: the only study that --like holds, or else the one that matches the scan."""
    studies = Studies(like)
    studies.refresh()
    if not studies.all:
        raise CspfError(
            f"--like {like}: it holds no DICOM image with a valid study UID. Name one of the "
            "scanner's own images of this exam, or their folder."
        )
    study = studies.all[0] if len(studies.all) == 1 else studies.match(keys_of(metadata))
    if study is None:
        raise CspfError(
            f"--like {like}: it holds {len(studies.all)} studies, and no identifier of the scan "
            "singles one out. Name one image of the right study."
        )
    return study


def joined_to(metadata: Metadata, study: Study | None, findings: Findings) -> Metadata:
    """The header with the patient and the study of the scanner's images, if any were found."""
    if study is None:
        findings.warn(
            "study-unmatched",
            "No single study among the DICOM files of --like shares an identifier with this scan, "
            "so it is filed by its own header. cspf recon --like FILE names the study by hand.",
        )
        return metadata
    _require_same_patient(metadata, study.metadata, "the DICOM files of --like")
    keys = keys_of(metadata)
    doubt = "" if keys.items() & study.keys else " No identifier in the raw file confirms that."
    findings.note(
        "study-joined",
        f"The patient and the study were taken from the scanner's DICOM files.{doubt}",
    )
    if not study.fits(keys):
        findings.warn(
            "study-differs",
            "The raw file has another study UID, frame of reference or accession number than the "
            "DICOM files of --like. Check that they are of the same exam.",
        )
    theirs = {name: getattr(study.metadata, name) for name in STUDY_FIELDS}
    theirs |= {name: stated(theirs[name]) for name in ("patient_id", "patient_name")}
    return replace(metadata, **{name: value for name, value in theirs.items() if value})


def as_stated(metadata: Metadata, settings: Settings) -> Metadata:
    """The header with the patient's ID and name and the accession number that the settings give."""
    given = {
        "patient_id": settings.patient_id,
        "patient_name": settings.patient_name,
        "accession_number": settings.accession,
    }
    if settings.patient_id and not stated(settings.patient_id):
        raise CspfError(
            f"--patient-id {settings.patient_id} is a placeholder, which many patients could share."
        )
    wanted = Metadata(settings.patient_name or "", settings.patient_id or "")
    _require_same_patient(metadata, wanted, "the options")
    return replace(metadata, **{name: value for name, value in given.items() if value})  # type: ignore[arg-type]


def _require_same_patient(ours: Metadata, theirs: Metadata, source: str) -> None:
    ids = {stated(ours.patient_id), stated(theirs.patient_id)} - {""}
    if len(ids) > 1 or Person.of(ours).differs_from(Person.of(theirs)):
        raise CspfError(
            f"The scan is of one patient {_named(ours)}, and {source} name another "
            f"{_named(theirs)}. cspf won't file it under someone else. Check that they belong "
            "together."
        )


def _named(metadata: Metadata) -> str:
    name, number = stated(metadata.patient_name), stated(metadata.patient_id)
    born = metadata.patient_birth_date
    parts = (printable(name), number and f"ID {printable(number)}", born and f"born {born}")
    return f"({', '.join(filter(None, parts))})"
