"""What a Bruker scan says of the subject and the sequence."""

import re
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.bruker.parameters import Parameters
from cspf.formats.read.mrd_header import iso_date
from cspf.mri.header import Metadata

_PROTON_MHZ_PER_TESLA = 42.577
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_POSITIONS = {
    f"{entry}_{lying}": first + second
    for entry, first in (("Head", "HF"), ("Foot", "FF"))
    for lying, second in (("Supine", "S"), ("Prone", "P"), ("Left", "DL"), ("Right", "DR"))
}


def metadata_of(acqp: Parameters, method: Parameters, visu: Parameters) -> Metadata:
    """The subject, the scanner and the sequence. The subject and the study are in visu_pars."""

    def positive(values: NDArray[np.float64]) -> tuple[float, ...]:
        return tuple(values.tolist()) if (values > 0).all() else ()

    study_date, study_time = _date_and_time(visu.text("VisuStudyDate"))
    series_date, series_time = _date_and_time(acqp.text("ACQ_time") or visu.text("VisuAcqDate"))
    megahertz = max(acqp.number("SFO1"), 0)
    protons = acqp.text("NUCLEUS") == "1H"
    experiment = visu.number("VisuExperimentNumber") or visu.number("VisuSeriesNumber") // 2**16
    # A spin echo's ACQ_flip_angle is that of its refocusing pulse.
    pulses = method.structures("ExcPulse1") or method.structures("ExcPulse")
    flips = [pulse[2] for pulse in pulses if len(pulse) > 2 and isinstance(pulse[2], int | float)]
    return Metadata(
        patient_name=visu.text("VisuSubjectName"),
        patient_id=visu.text("VisuSubjectId"),
        patient_birth_date=iso_date(visu.text("VisuSubjectBirthDate")),
        patient_sex={"MALE": "M", "FEMALE": "F"}.get(visu.text("VisuSubjectSex"), ""),
        patient_weight_kg=max(visu.number("VisuSubjectWeight"), 0) or None,
        patient_position=_POSITIONS.get(acqp.text("ACQ_patient_pos"), ""),
        study_date=study_date,
        study_time=study_time,
        study_id=visu.text("VisuStudyId"),
        study_uid=visu.text("VisuStudyUid"),
        referring_physician=visu.text("VisuStudyReferringPhysician"),
        series_date=series_date,
        series_time=series_time,
        series_number=max(int(experiment), 0) or None,
        series_description=acqp.text("ACQ_scan_name"),
        protocol_name=acqp.text("ACQ_protocol_name"),
        frame_of_reference_uid=visu.text("VisuSeriesFrameOfReferenceUid"),
        institution=acqp.text("ACQ_institution"),
        station_name=acqp.text("ACQ_station"),
        vendor="Bruker",
        field_strength_t=round(protons * megahertz / _PROTON_MHZ_PER_TESLA, 2) or None,
        resonance_frequency_hz=megahertz * 1e6 or None,
        sequence_type=method.text("Method").rpartition(":")[2],
        repetition_times_ms=positive(acqp.numbers("ACQ_repetition_time")),
        echo_times_ms=positive(visu.numbers("VisuAcqEchoTime"))
        or positive(acqp.numbers("ACQ_echo_time")),
        inversion_times_ms=positive(acqp.numbers("ACQ_inversion_time")),
        flip_angles_deg=tuple(float(flip) for flip in flips[:1] if 0 < flip <= 360),
    )


def _date_and_time(text: str) -> tuple[str, str]:
    """ParaVision 5 writes "11:59:49  5 Nov 2013", and later versions follow ISO 8601."""
    early = re.fullmatch(r"(\d+:\d\d:\d\d) +(\d\d?) (\w{3}) (\d{4})", text)
    if early and early[3] in _MONTHS:
        text = f"{early[4]}-{_MONTHS.index(early[3]) + 1:02}-{early[2]:0>2}T{early[1]:0>8}"
    try:
        moment = datetime.fromisoformat(text[:19])
    except ValueError:
        return "", ""
    return moment.date().isoformat(), moment.strftime("%H:%M:%S")
