"""Where a Bruker scan's slices or slabs lie in the subject.

acqp gives the directions of the read, phase and slice gradients, and each slice's offset along
them. The inverse DFT runs against the first two, and along the third.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.bruker_order import unsuitable
from cspf.formats.read.bruker_parameters import Parameters
from cspf.raw.measurement import Encoding

# The signs that take a direction to LPS. Before ParaVision 360 it is in the subject's RAS frame.
_SUBJECT_SIGNS = (-1, -1, 1)
# ParaVision 360 states it in the magnet's frame, so the way that the subject lies matters.
_MAGNET_SIGNS = {
    "Head_Supine": (1, -1, -1),
    "Head_Prone": (-1, 1, -1),
    "Foot_Supine": (-1, -1, 1),
    "Foot_Prone": (1, 1, 1),
}


@dataclass(frozen=True)
class Slices:
    """The geometry of each slice or slab.

    Attributes:
        shifts: (slice, 2), the fraction of the field of view by which to move the image along
            (z, y). The scanner applies only the readout's offset as it receives.
        positions: (slice, 3), the centre in mm (LPS).
        directions: (slice, 3, 3), of the image's x, y and z. Zeros if they are unknown.
    """

    shifts: NDArray[np.float64]
    positions: NDArray[np.float64]
    directions: NDArray[np.float64]


def slice_geometry(
    acqp: Parameters, visu: Parameters, version: int, encoding: Encoding, order: NDArray[np.int64]
) -> Slices:
    """The geometry of the slices, which were first excited in this `order`."""
    count = len(order)
    read, phase, normal = (_offsets(acqp, name, count) for name in ("read", "phase1", "slice"))
    (partitions, _, _), (depth, height, _) = encoding.encoded.matrix, encoding.encoded.field_of_view
    shifts = np.column_stack([np.zeros(count), phase / height])
    if partitions > 1:
        if _offsets(acqp, "phase2", count).any():
            raise unsuitable("a 3D scan with an offset along its second phase encoding")
        # From version 6 on, ParaVision puts the slab's centre between the two middle partitions.
        if version > 5 and encoding.recon.matrix[0] % 2 == 0:
            normal = normal + depth / partitions / 2
        shifts[:, 0] = -normal / depth

    signs = _MAGNET_SIGNS.get(acqp.text("ACQ_patient_pos")) if version == 360 else _SUBJECT_SIGNS
    stated = acqp.numbers("ACQ_grad_matrix")
    if signs is None or len(stated) != 9 * count:
        return Slices(shifts, np.zeros((count, 3)), np.zeros((count, 3, 3)))
    gradients = stated.reshape(count, 3, 3)[np.argsort(order)] * signs
    positions = np.einsum("sg,sgp->sp", np.column_stack([read, phase, normal]), gradients)
    directions = gradients * np.array([-1, -1, 1])[:, None]
    return Slices(shifts, positions, directions * _agrees(visu, directions))


def _offsets(acqp: Parameters, axis: str, count: int) -> NDArray[np.float64]:
    name = f"ACQ_{axis}_offset"
    return acqp.numbers(name, count) if name in acqp else np.zeros(count)


def _agrees(visu: Parameters, directions: NDArray[np.float64]) -> bool:
    """Whether the scanner's own image, which may be transposed, has the same axes x and y."""
    own = visu.numbers("VisuCoreOrientation")
    if len(own) == 0 or len(own) % 9:
        return True
    frames = own.reshape(-1, 3, 3)
    # A scan with many slices, echoes or repetitions states the same axes many times.
    frames, planes = np.unique(frames, axis=0), np.unique(directions[:, :2], axis=0)
    return all(((frames @ plane.T).max(axis=1) > 0.99).all(axis=1).any() for plane in planes)
