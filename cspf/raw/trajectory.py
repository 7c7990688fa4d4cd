"""Names a trajectory from the coordinates that a file stores with its readouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.raw.measurement import Measurement

_PROBED_READOUTS = 16


def trajectory_of(measurement: Measurement) -> str:
    """The header's trajectory, unless it says "other" or its stored coordinates contradict it."""
    rows, stated = measurement.image_rows, measurement.encoding.trajectory
    found = None
    if measurement.coordinates:
        spread = np.linspace(0, len(rows) - 1, _PROBED_READOUTS).astype(int)
        probed = rows[sorted({*spread.tolist(), *range(min(len(rows), _PROBED_READOUTS))})]
        paths = [_forward_path(measurement.coordinates(int(row["record"])), row) for row in probed]
        found = name_trajectory(paths, probed["step"])
    if stated == "other":
        return found or "'other', without coordinates"
    return (found or stated) if stated == "cartesian" else stated


def _forward_path(path: NDArray[Any], row: NDArray[Any]) -> NDArray[Any]:
    """A readout's coordinates, trimmed and flipped as its samples will be."""
    path = path[row["discard_before"] : row["samples"] - row["discard_after"]]
    return path[::-1] if row["reversed"] else path


def name_trajectory(paths: Sequence[NDArray[Any]], steps: NDArray[Any]) -> str | None:
    """ "cartesian", "epi", "radial", "spiral" or "not Cartesian"; None if the paths don't say.

    Args:
        paths: (sample, dimension) for some readouts, in the order of acquisition.
        steps: their phase-encoding counters, (readout, 2).
    """
    # A third dimension may hold density weights in place of kz.
    with np.errstate(invalid="ignore"):
        planar = [path[:, :2].astype(float) for path in paths]
    usable = [
        place
        for place, path in enumerate(planar)
        if path.shape[1] == 2
        and len(path) > 2
        and np.isfinite(path).all()
        and np.ptp(path, axis=0).any()
    ]
    if not usable:
        return None
    curves = [planar[place] @ (1, 1j) for place in usable]
    for curve in curves:
        moves = np.diff(curve)
        if abs(curve[-1] - curve[0]) < 0.9 * np.abs(moves).sum():
            turned = np.angle(moves[1:] * moves[:-1].conj()).sum()
            return "spiral" if abs(turned) > 2 * np.pi else "not Cartesian"

    headings = np.array([curve[-1] - curve[0] for curve in curves])
    headings /= np.abs(headings)
    relative = headings * headings[0].conj()
    if np.abs(relative.imag).max() > 0.05:
        return "radial"
    if (relative.real < 0).any():
        return "epi"
    across = np.array([(curve[0] * headings[0].conj()).imag for curve in curves])
    counters = np.column_stack([steps[usable], np.ones(len(usable))])
    slopes = np.linalg.lstsq(counters, across)[0]
    follows = np.abs(counters @ slopes - across).max() <= 0.1 * np.abs(slopes[:2]).max()
    even = all(
        np.allclose(np.diff(curve), np.diff(curve).mean(), rtol=0.05, atol=0) for curve in curves
    )
    return "cartesian" if follows and even else "not Cartesian"
