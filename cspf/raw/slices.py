"""Where the slices lie in the patient, and so in which order they come."""

import numpy as np

from cspf.mri.header import SliceGeometry, Vector
from cspf.raw.measurement import Readouts

_FARTHEST_MM = 1e4


def order_slices(rows: Readouts) -> tuple[list[int], tuple[SliceGeometry, ...] | None]:
    """The slice counters by position along the normal, and their geometry if all are known.

    Slices that aren't parallel, as in a localiser, keep the order of their counters.
    """
    counters, firsts = np.unique(rows["slice"], return_index=True)
    with np.errstate(invalid="ignore"):
        positions = rows["position"][firsts].astype(float)
        directions = rows["directions"][firsts].astype(float)
    if not ((np.abs(positions) < _FARTHEST_MM).all() and (np.abs(directions) < 2).all()):
        return counters.tolist(), None
    unstated = ~directions[:, 2].any(axis=1)
    directions[unstated, 2] = np.cross(directions[unstated, 0], directions[unstated, 1])
    known = np.allclose(directions @ directions.transpose(0, 2, 1), np.eye(3), atol=0.02)

    normal = directions[0, 2] if known else np.eye(3)[np.ptp(positions, axis=0).argmax()]
    order = np.arange(len(counters))
    if not known or (np.abs(directions[:, 2] @ normal) > 0.99).all():
        order = np.argsort(np.round(positions @ normal, 3), kind="stable")
    if not known:
        return counters[order].tolist(), None
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    geometries = tuple(
        SliceGeometry(tuple(positions[place].tolist()), *map(tuple, directions[place].tolist()))
        for place in order
    )
    return counters[order].tolist(), geometries


def slice_spacing(rows: Readouts) -> float:
    """The usual distance in mm between neighbouring slices; 0 if their positions don't tell."""
    positions = rows["position"][np.unique(rows["slice"], return_index=True)[1]].astype(float)
    if len(positions) < 2 or not (np.abs(positions) < _FARTHEST_MM).all():
        return 0.0
    ordered = positions[np.argsort(positions[:, np.ptp(positions, axis=0).argmax()])]
    return float(np.median(np.linalg.norm(np.diff(ordered, axis=0), axis=1)))


def reversed_axes(geometry: SliceGeometry, volume: bool) -> SliceGeometry:
    """The geometry under the DFT of the other sign, which reverses each encoded axis."""

    def against(direction: Vector) -> Vector:
        return (-direction[0], -direction[1], -direction[2])

    return SliceGeometry(
        geometry.position,
        against(geometry.read_direction),
        against(geometry.phase_direction),
        against(geometry.slice_direction) if volume else geometry.slice_direction,
    )
