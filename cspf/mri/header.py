"""What a raw file says beside its samples: where the images lie, and whose they are."""

from dataclasses import dataclass

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class SliceGeometry:
    """One slice or slab in the patient's LPS frame.

    `position` is in mm, and is the centre of the pixel at n // 2 on each axis of the image. The
    x, y and z indices of the image grow along the three unit vectors, which may be left-handed.
    """

    position: Vector
    read_direction: Vector
    phase_direction: Vector
    slice_direction: Vector


@dataclass(frozen=True)
class Geometry:
    """None stands for what the file doesn't say.

    Attributes:
        voxel_size: mm along (z, y, x) of the image. For a 2D scan z is the slice thickness.
        placements: one for each slice, in the order of the slice axis.
    """

    voxel_size: Vector | None = None
    placements: tuple[SliceGeometry, ...] | None = None


@dataclass(frozen=True)
class Metadata:
    """Header fields as the file gives them: untrusted, of any length. Empty where it has none.

    Dates are YYYY-MM-DD and times HH:MM:SS, where the file's could be understood.
    `counter_values` has, for each of `COUNTERS`, the file's own counter of each image along that
    axis. The header's lists of times go by those. It is empty for an array.
    `inversion_recovery` is None unless the file says whether its inversion times were used.
    `exam_id` is the scanner's own key of the exam, for a file that has no `study_uid`.
    `warning_codes` come from the reconstruction, so that the image files can name them.
    """

    patient_name: str = ""
    patient_id: str = ""
    patient_birth_date: str = ""
    patient_sex: str = ""
    patient_weight_kg: float | None = None
    patient_position: str = ""
    study_date: str = ""
    study_time: str = ""
    study_id: str = ""
    study_uid: str = ""
    study_description: str = ""
    accession_number: str = ""
    referring_physician: str = ""
    body_part: str = ""
    series_date: str = ""
    series_time: str = ""
    series_number: int | None = None
    series_description: str = ""
    protocol_name: str = ""
    frame_of_reference_uid: str = ""
    institution: str = ""
    station_name: str = ""
    vendor: str = ""
    scanner_model: str = ""
    field_strength_t: float | None = None
    resonance_frequency_hz: float | None = None
    sequence_type: str = ""
    repetition_times_ms: tuple[float, ...] = ()
    echo_times_ms: tuple[float, ...] = ()
    inversion_times_ms: tuple[float, ...] = ()
    flip_angles_deg: tuple[float, ...] = ()
    counter_values: tuple[tuple[int, ...], ...] = ()
    inversion_recovery: bool | None = None
    exam_id: str = ""
    warning_codes: tuple[str, ...] = ()
