"""Where each 2D plane of the images lies in the patient.

The planes of a volume are its slices, or the z positions of its slabs, slab by slab. Coordinates
are LPS, in mm: x grows to the patient's left, y to the back, and z to the head.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.header import SliceGeometry, Vector
from cspf.mri.result import Images

Coordinates = NDArray[np.float64]

# Headers round their numbers. These bound what is put down to rounding.
SKEW_TOLERANCE = 1e-2  # the cosine between two directions that should be at right angles
PARALLEL_TOLERANCE = 1e-4  # between the components of two directions that should be equal
POSITION_TOLERANCE = 0.1  # pixels


@dataclass(frozen=True)
class Pose:
    """One plane in the patient.

    Attributes:
        centre: the pixel at n // 2.
        directions: rows of unit vectors along the image's x, y and z. Maybe left-handed.
    """

    centre: Coordinates
    directions: Coordinates


@dataclass(frozen=True)
class Stack:
    """Parallel, evenly spaced planes, and the affine from (x, y, place in the stack) to LPS."""

    planes: tuple[int, ...]
    affine: Coordinates


def as_volumes(array: NDArray[Any]) -> NDArray[Any]:
    """The eight axes as (volume, plane, y, x). Volumes count repetition, set, phase, contrast."""
    return array.reshape(-1, array.shape[4] * array.shape[5], *array.shape[6:])


def image_at(images: Images, index: tuple[int, ...]) -> NDArray[Any]:
    """The (z, y, x) image at an index of the five counters: complex if the phase was kept."""
    magnitude: NDArray[Any] = images.magnitude[index]
    return magnitude if images.phase is None else magnitude * np.exp(1j * images.phase[index])


def voxel_size(images: Images) -> Vector | None:
    """mm along (z, y, x), if the file gives three sizes that can be true."""
    size = images.geometry.voxel_size
    return size if size is not None and all(1e-6 < length < 1e6 for length in size) else None


def unplaced_spacing(images: Images) -> float | None:
    """mm between the centres of 2D slices that have no position, if the file says it."""
    spacing, flat = images.geometry.slice_spacing, images.magnitude.shape[5] == 1
    known = spacing is not None and 1e-6 < spacing < 1e6
    return spacing if known and flat and poses(images) is None else None


def poses(images: Images) -> list[Pose] | None:
    """One for each plane, or None unless the file says where every pixel is."""
    size, placements = voxel_size(images), images.geometry.placements
    if size is None or placements is None:
        return None
    depth = images.magnitude.shape[5]
    found = []
    for placement in placements:
        directions = _directions(placement, depth)
        position = np.array(placement.position, float)
        if directions is None or not np.all(np.abs(position) < 1e6):
            return None
        offsets = (np.arange(depth) - depth // 2) * size[0]
        found += [Pose(position + offset * directions[2], directions) for offset in offsets]
    return found


def _directions(placement: SliceGeometry, depth: int) -> Coordinates | None:
    """The nearest orthonormal directions, or None if those given are far from any."""
    read, phase = placement.read_direction, placement.phase_direction
    # A single plane lies in the same place whichever way its normal points.
    unneeded = depth == 1 and not any(placement.slice_direction)
    rows = np.array([read, phase, np.cross(read, phase) if unneeded else placement.slice_direction])
    if not np.allclose(rows @ rows.T, np.eye(3), rtol=0, atol=SKEW_TOLERANCE):
        return None
    left, _, right = np.linalg.svd(rows.astype(float))
    return np.asarray(np.round(left @ right, 12) + 0.0)


def stacks(images: Images) -> list[Stack]:
    """The planes in groups that one affine each describes. Empty where there is no geometry.

    It is empty too if several slices have one and the same place, as simulators leave them.
    """
    planes, size = poses(images), voxel_size(images)
    if planes is None or size is None or slices_coincide(images):
        return []
    tolerance = POSITION_TOLERANCE * min(size[1:])
    found = []
    for group in _parallel_groups(planes):
        directions = planes[group[0]].directions
        while group:
            centres = np.array([planes[index].centre for index in group])
            count, step = _even_run(centres, directions[2], tolerance)
            affine = np.eye(4)
            affine[:3, :3] = directions.T * (size[2], size[1], step or size[0])
            middle = (images.magnitude.shape[7] // 2, images.magnitude.shape[6] // 2, 0)
            affine[:3, 3] = centres[0] - affine[:3, :3] @ middle
            found.append(Stack(tuple(group[:count]), affine))
            group = group[count:]
    return found


def slices_coincide(images: Images) -> bool:
    """Whether there are several slices, all with the same placement."""
    placements = images.geometry.placements or ()
    return len(placements) > 1 and len(set(placements)) == 1


def _parallel_groups(planes: list[Pose]) -> list[list[int]]:
    groups: list[list[int]] = []
    for index, plane in enumerate(planes):
        for group in groups:
            if np.abs(planes[group[0]].directions - plane.directions).max() < PARALLEL_TOLERANCE:
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def _even_run(centres: Coordinates, normal: Coordinates, tolerance: float) -> tuple[int, float]:
    """How many of the first centres lie evenly along the normal, and their signed step, or 0."""
    offsets = centres - centres[0]
    for count in range(len(centres), 1, -1):
        step = float(offsets[count - 1] @ normal) / (count - 1)
        errors = offsets[:count] - np.outer(np.arange(count) * step, normal)
        if step and np.linalg.norm(errors, axis=1).max() < min(tolerance, abs(step) / 4):
            return count, step
    return 1, 0.0
