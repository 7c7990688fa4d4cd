"""What a raw file says beside its samples: where the images lie, and whose they are."""

from dataclasses import dataclass
from typing import NamedTuple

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
        slice_spacing: the distance in mm between the centres of neighbouring 2D slices, where it
            is known although `placements` is not.
    """

    voxel_size: Vector | None = None
    placements: tuple[SliceGeometry, ...] | None = None
    slice_spacing: float | None = None


class Moment(NamedTuple):
    """When the centre of one image's k-space was acquired, in the scanner's clock ticks.

    Attributes:
        counters: the image's repetition, set, phase, contrast and slice, as the file counts them.
        record: the readout's place in the file.
        since_trigger: the ticks since the last heartbeat.
    """

    counters: tuple[int, ...]
    record: int
    time: int
    since_trigger: int


@dataclass(frozen=True)
class ImageTimes:
    """When the images were acquired.

    Attributes:
        start_ms: the time of the first on the scanner's clock, which usually counts from midnight.
        tick_ms: the unit of that clock's stamps.
        offsets_ms: each image's time after the first's, in the order of the images. NaN for one
            that wasn't acquired.
    """

    start_ms: float
    tick_ms: float
    offsets_ms: tuple[float, ...]


@dataclass(frozen=True)
class Fingerprint:
    """Identifies a scan in a way that a copy which was cut short shares with the whole.

    Attributes:
        readouts: how many image readouts the file holds; 0 for an array.
        digests: of the scan up to its readouts number 1, 2, 4, 8 and so on.
    """

    readouts: int = 0
    digests: tuple[str, ...] = ()

    def same_scan(self, other: "Fingerprint") -> bool:
        """Whether the two agree as far as the shorter one goes."""
        pairs = list(zip(self.digests, other.digests, strict=False))
        return bool(pairs) and all(ours == theirs for ours, theirs in pairs)


@dataclass(frozen=True)
class Filing:
    """Where an archive is to file a scan's DICOM series.

    Attributes:
        edition: counts the series that have been made of this scan, from 1.
        replaces: the edition that this one is to be read in place of.
    """

    patient_id: str
    study_uid: str
    frame_of_reference_uid: str
    edition: int = 1
    replaces: int | None = None


@dataclass(frozen=True)
class Metadata:
    """Header fields as the file gives them: untrusted, of any length. Empty where it has none.

    Dates are YYYY-MM-DD and times HH:MM:SS, where the file's could be understood.
    `counter_values` has, for each of `COUNTERS`, the file's own counter of each image along that
    axis. The header's lists of times go by those. It is empty for an array.
    `inversion_recovery` is None unless the file says whether its inversion times were used.
    `exam_id` is the scanner's own key of the exam, for a file that has no `study_uid`.
    `warning_codes`, `mended` and `filing` come from the run, for the writers to find.
    `measurement_id` is the scanner's key of this measurement, and `noise_id` that of the noise
    measurement which it names. `held_noise_ids` are the keys of those in the file that hold noise.
    `multiband_factor` counts the slices that were excited at once. Only such scans have `times`.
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
    mended: bool = False
    measurement_id: str = ""
    noise_id: str = ""
    held_noise_ids: tuple[str, ...] = ()
    moments: tuple[Moment, ...] = ()
    fingerprint: Fingerprint = Fingerprint()
    patient_id_issuer: str = ""
    filing: Filing | None = None
    multiband_factor: int = 1
    times: ImageTimes | None = None
