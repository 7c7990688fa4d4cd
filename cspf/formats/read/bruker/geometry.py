"""Where a Bruker scan's slices or slabs lie in the subject.

acqp gives the directions of the read, phase and slice gradients, and each slice's offset along
them. The inverse DFT runs against the first two, and along the third.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.bruker.parameters import Folder, Parameters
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
        shifts: (slice, 3), the fraction of the field of view by which to move the image along
            (z, y, x), for the offsets that the scanner doesn't follow as it receives.
        positions: (slice, 3), the centre in mm (LPS).
        directions: (slice, 3, 3), of the image's x, y and z. Zeros if they are unknown.
    """

    shifts: NDArray[np.float64]
    positions: NDArray[np.float64]
    directions: NDArray[np.float64]


def slice_geometry(
    folder: Folder, version: int, encoding: Encoding, order: NDArray[np.int64], kind: str
) -> Slices:
    """The geometry of the slices, which were first excited in this `order`.

    `kind` is "radial", "spiral", or anything else for lines on a grid.
    """
    acqp, count = folder.acqp, len(order)
    # A multiband scan may list every slice, and its groups are then named by the first ones.
    listed = folder.method.count("PVM_MbEncNBands") * count
    read, phase, normal = (
        _offsets(acqp, name, count, listed) for name in ("read", "phase1", "slice")
    )
    partitions, (depth, height, width) = encoding.encoded.matrix[0], encoding.encoded.field_of_view
    # A receiver follows an offset by its frequency, which works only along a straight readout.
    shifts = np.zeros((count, 3))
    shifts[:, 1] = phase / height * (kind != "radial")
    shifts[:, 2] = read / width * (kind == "spiral")
    known = True
    if partitions > 1 and kind in ("radial", "spiral"):
        known = False  # No real scan has shown which way the third coordinate runs.
    elif partitions > 1:
        # The encoding of most methods runs against the slab's offset. A FieldMap's needs none.
        stated = folder.method.numbers("PVM_EffPhase2Offset")
        shifts[:, 0] = (stated if len(stated) == count else -normal) / depth
        second = _offsets(acqp, "phase2", count, listed)
        known = not second.any() or np.allclose(second, -normal)
        # From version 6 on, ParaVision puts the slab's centre between the two middle partitions.
        if version > 5 and encoding.recon.matrix[0] % 2 == 0:
            normal = normal + depth / partitions / 2
            shifts[:, 0] -= 1 / partitions / 2
    if version > 5:
        _follow_scanner(shifts, folder, encoding)

    signs = _MAGNET_SIGNS.get(acqp.text("ACQ_patient_pos")) if version == 360 else _SUBJECT_SIGNS
    stated = acqp.numbers("ACQ_grad_matrix")
    if not known or signs is None or len(stated) not in (9 * count, 9 * listed):
        return Slices(shifts, np.zeros((count, 3)), np.zeros((count, 3, 3)))
    gradients = stated.reshape(-1, 3, 3)[np.argsort(order)] * signs
    positions = np.einsum("sg,sgp->sp", np.column_stack([read, phase, normal]), gradients)
    directions = gradients * np.array([-1, -1, 1])[:, None]
    return Slices(shifts, positions, directions * _agrees(folder.visu, directions))


def _follow_scanner(shifts: NDArray[np.float64], folder: Folder, encoding: Encoding) -> None:
    """Where the scanner moved all its images otherwise (RECO_rotate), do as it did, in place."""
    rotations = folder.reco.numbers("RECO_rotate")
    if len(rotations) == 0 or len(rotations) % folder.dimensions:
        return
    first = 1 if encoding.trajectory == "cartesian" else 0
    for axis, own in list(enumerate(rotations.reshape(folder.dimensions, -1) - 0.5))[first:]:
        apart = np.abs((own[0] - shifts[:, 2 - axis] + 0.5) % 1 - 0.5)
        if not np.ptp(own) and apart.max() * encoding.encoded.matrix[2 - axis] > 1:
            shifts[:, 2 - axis] = own[0]


def _offsets(acqp: Parameters, axis: str, count: int, listed: int) -> NDArray[np.float64]:
    name = f"ACQ_{axis}_offset"
    if name not in acqp:
        return np.zeros(count)
    return acqp.numbers(name, listed if len(acqp.numbers(name)) > count else count)[:count]


def _agrees(visu: Parameters, directions: NDArray[np.float64]) -> bool:
    """Whether the scanner's own image, which may be transposed, has the same axes x and y."""
    own = visu.numbers("VisuCoreOrientation")
    if len(own) == 0 or len(own) % 9:
        return True
    frames = own.reshape(-1, 3, 3)
    # A scan with many slices, echoes or repetitions states the same axes many times.
    frames, planes = np.unique(frames, axis=0), np.unique(directions[:, :2], axis=0)
    return all(((frames @ plane.T).max(axis=1) > 0.99).all(axis=1).any() for plane in planes)
