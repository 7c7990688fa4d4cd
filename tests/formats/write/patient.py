"""An asymmetric object in patient coordinates (LPS, mm), and scans of it in any plane."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from cspf.findings import Findings
from cspf.formats.write import check_formats
from cspf.mri.header import Geometry, Metadata, SliceGeometry
from cspf.mri.result import Images

CENTRE = np.array([11.0, -23.0, 37.0])
MARKER = CENTRE + np.array([9.0, -5.0, 7.0])  # to the patient's left, front and head

_TILT = Rotation.from_euler("xyz", (24, -17, 31), degrees=True).as_matrix()
# Rows are the directions of readout, phase encoding and slice.
DIRECTIONS = {
    "axial": np.eye(3),
    "axial-mirrored": np.diag([-1.0, 1, 1]),
    "axial-swapped": np.array([(0.0, -1, 0), (1, 0, 0), (0, 0, 1)]),
    "coronal": np.array([(0.0, 0, 1), (1, 0, 0), (0, 1, 0)]),
    "coronal-left-handed": np.array([(1.0, 0, 0), (0, 0, 1), (0, 1, 0)]),
    "sagittal": np.array([(0.0, 0, -1), (0, -1, 0), (-1, 0, 0)]),
    "oblique": _TILT,
    "oblique-left-handed": _TILT[[2, 0, 1]] * [[1], [-1], [1]],
}


def anatomy(points):
    """A broad body with a bright marker off its centre on every axis."""
    body = np.exp(-np.sum(((points - CENTRE) / (24, 28, 20)) ** 2, axis=-1))
    return body + 2 * np.exp(-np.sum(((points - MARKER) / 7) ** 2, axis=-1))


@dataclass(frozen=True)
class Plan:
    """Where to scan: `offsets` are those of the slices along the slice direction, in mm."""

    directions: np.ndarray
    shape: tuple = (1, 20, 24)
    offsets: tuple = (-9.0, -3.0, 3.0, 9.0)
    voxel_size: tuple = (4.0, 2.5, 2.0)

    def placements(self):
        return tuple(
            SliceGeometry(tuple(CENTRE + offset * self.directions[2]), *map(tuple, self.directions))
            for offset in self.offsets
        )

    def values(self):
        """The anatomy at each (slice, z, y, x)."""
        index = np.moveaxis(np.indices(self.shape), 0, -1) - np.array(self.shape) // 2
        within = (index * self.voxel_size)[..., ::-1] @ self.directions
        return np.array([anatomy(within + each.position) for each in self.placements()])

    def images(self):
        magnitude = self.values().astype(np.float32)[None, None, None, None]
        return Images(magnitude, None, Geometry(self.voxel_size, self.placements()), Metadata())


LAYOUTS = {
    "one-slice": {"offsets": (5.0,)},
    "slices": {},
    "odd-descending": {"shape": (1, 21, 19), "offsets": (8.0, 3.0, -2.0)},
    "slab": {"shape": (6, 19, 24), "offsets": (2.0,)},
    "odd-slabs": {"shape": (3, 20, 21), "offsets": (-4.0, 8.0)},
}

HEADER = Metadata(
    patient_name="Müller^Zoë",
    patient_id="ID-80417",
    patient_birth_date="1961-07-23",
    patient_sex="F",
    patient_weight_kg=71.5,
    patient_position="HFS",
    study_date="2021-03-04",
    study_time="09:08:07",
    study_id="STUDY-55",
    study_uid="1.2.840.99999.7.1",
    study_description="Headaches since May",
    accession_number="ACC-9912",
    referring_physician="Okafor^Chidi",
    body_part="Brain",
    series_date="2021-03-05",
    series_time="09:18:27",
    series_number=7,
    series_description="t2star for Zoë",
    protocol_name="protocol_of_room_4",
    frame_of_reference_uid="1.2.840.99999.7.2",
    institution="Hillside Clinic",
    station_name="MRC-4471",
    vendor="SIEMENS",
    scanner_model="Skyra",
    field_strength_t=2.89,
    resonance_frequency_hz=123.25e6,
    sequence_type="Flash",
    repetition_times_ms=(500.0,),
    echo_times_ms=(4.0, 9.5, 15.0),
    flip_angles_deg=(25.0,),
)


def with_counters(counts=(2, 1, 2, 3), scale=1.0, plan=None):
    """Complex images in which every volume has a brightness and a phase of its own."""
    images = (plan or Plan(DIRECTIONS["axial"], offsets=(0.0, 6.0))).images()
    number = np.arange(np.prod(counts)).reshape(*counts, 1, 1, 1, 1)
    magnitude = (images.magnitude * (1 + number) * scale).astype(np.float32)
    phase = np.angle(np.exp(1j * (images.magnitude + 0.7 * number))).astype(np.float32)
    return replace(images, magnitude=magnitude, phase=phase, metadata=HEADER)


def format_warnings(images, formats):
    """What is said, of any kind, about writing the images in these formats."""
    check_formats(images, formats, findings := Findings())
    return tuple(map(str, findings))
