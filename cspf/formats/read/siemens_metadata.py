"""What a Siemens protocol says of the patient, the exam and the sequence."""

import re
from datetime import datetime

from cspf.formats.read.mrd_header import iso_date
from cspf.formats.read.siemens_protocol import Protocol
from cspf.mri.header import Metadata

_SIEMENS_ROOT = "1.3.12.2.1107."
_INVERSION_OFF = 4


def metadata_of(protocol: Protocol) -> Metadata:
    """The patient, the scanner and the sequence."""
    number, text = protocol.number, protocol.text

    def first(name: str, count: float, scale: float) -> tuple[float, ...]:
        values = (number(f"MeasYaps.{name}.{place}") for place in range(min(round(count), 128)))
        return tuple(value * scale for value in values if value)

    frame = text("Config.FrameOfReference") or text("Meas.tFrameOfReference")
    study_date, study_time = _start_of_exam(frame)
    inverted = _is_inverted(protocol)
    inversion_times = first("alTI", 128, 1e-3) if inverted else ()
    sets = max(number("Config.NSetMeas", "Meas.NSetMeas"), len(inversion_times), 1)
    return Metadata(
        patient_name=text("Config.tPatientName"),
        patient_id=text("Config.PatientID"),
        patient_birth_date=iso_date(text("Config.PatientBirthDay")),
        patient_sex={1: "F", 2: "M", 3: "O"}.get(round(number("Config.PatientSex")), ""),
        patient_weight_kg=number("Dicom.flUsedPatientWeight") or None,
        patient_position=text("Dicom.tPatientPosition"),
        study_date=study_date,
        study_time=study_time,
        study_uid=_study_uid(protocol),
        exam_id=_exam_id(protocol),
        # The number in the file's name, meas_MID00358. The scanner's series number isn't stored.
        series_number=round(number("Config.MeasUID", "Meas.MeasUID")) or None,
        study_description=text("Config.tStudyDescription"),
        body_part=text("Dicom.tBodyPartExamined"),
        protocol_name=text("Dicom.tProtocolName") or text("MeasYaps.tProtocolName"),
        frame_of_reference_uid=frame,
        institution=text("Dicom.InstitutionName"),
        vendor=text("Dicom.Manufacturer"),
        scanner_model=text("Dicom.ManufacturersModelName"),
        field_strength_t=number("Dicom.flMagneticFieldStrength") or None,
        resonance_frequency_hz=number("Dicom.lFrequency") or None,
        sequence_type=text("Dicom.tScanningSequence"),
        repetition_times_ms=first("alTR", 1, 1e-3),
        echo_times_ms=first("alTE", number("MeasYaps.lContrasts") or 1, 1e-3),
        inversion_times_ms=inversion_times,
        inversion_recovery=inverted,
        flip_angles_deg=first("adFlipAngleDegree", sets, 1),
    )


def _is_inverted(protocol: Protocol) -> bool:
    """The protocol holds an inversion time even while the inversion is off."""
    switch = protocol.number("MeasYaps.sPrepPulses.ucInversion", "Meas.ucInversion")
    return "IR" in protocol.text("Dicom.tScanningSequence") or switch not in (0, _INVERSION_OFF)


def _start_of_exam(frame_of_reference: str) -> tuple[str, str]:
    """The date and time within the UID, which the scanner makes once the patient is placed."""
    found = re.search(r"\.((?:19|20)\d{12})\d*\.", frame_of_reference)
    try:
        moment = datetime.strptime(found[1] if found else "", "%Y%m%d%H%M%S")
    except ValueError:
        return "", ""
    return moment.date().isoformat(), moment.time().isoformat()


def _study_uid(protocol: Protocol) -> str:
    """Empty where the file has only the key of the scanner's database, as those of VE do."""
    for buffer in ("Config", "Dicom", "Meas"):
        if uid := protocol.text(f"{buffer}.StudyInstanceUID"):
            return uid
    key = protocol.text("Config.StudyLOID")
    return key if key.startswith(_SIEMENS_ROOT) else ""


def _exam_id(protocol: Protocol) -> str:
    """The scanner's serial number with its key of the study, unless that was blanked out."""
    key = protocol.text("Config.StudyLOID")
    return f"{protocol.text('Dicom.DeviceSerialNumber')} {key}" if re.search("[1-9]", key) else ""
