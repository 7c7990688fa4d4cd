"""What a Siemens protocol says of the patient, the exam and the sequence."""

from cspf.formats.read.mrd_header import iso_date
from cspf.formats.read.siemens_protocol import Protocol
from cspf.mri.header import Metadata


def metadata_of(protocol: Protocol) -> Metadata:
    """The patient, the scanner and the sequence."""
    number, text = protocol.number, protocol.text

    def first(name: str, count: float, scale: float) -> tuple[float, ...]:
        values = (number(f"MeasYaps.{name}.{place}") for place in range(min(round(count), 128)))
        return tuple(value * scale for value in values if value)

    return Metadata(
        patient_name=text("Config.tPatientName"),
        patient_id=text("Config.PatientID"),
        patient_birth_date=iso_date(text("Config.PatientBirthDay")),
        patient_sex={1: "F", 2: "M", 3: "O"}.get(round(number("Config.PatientSex")), ""),
        patient_weight_kg=number("Dicom.flUsedPatientWeight") or None,
        patient_position=text("Dicom.tPatientPosition"),
        study_description=text("Config.tStudyDescription"),
        body_part=text("Dicom.tBodyPartExamined"),
        protocol_name=text("Dicom.tProtocolName") or text("MeasYaps.tProtocolName"),
        frame_of_reference_uid=text("Config.FrameOfReference"),
        institution=text("Dicom.InstitutionName"),
        vendor=text("Dicom.Manufacturer"),
        scanner_model=text("Dicom.ManufacturersModelName"),
        field_strength_t=number("Dicom.flMagneticFieldStrength") or None,
        resonance_frequency_hz=number("Dicom.lFrequency") or None,
        sequence_type=text("Dicom.tScanningSequence"),
        repetition_times_ms=first("alTR", 1, 1e-3),
        echo_times_ms=first("alTE", number("MeasYaps.lContrasts") or 1, 1e-3),
        flip_angles_deg=first("adFlipAngleDegree", 1, 1),
    )
