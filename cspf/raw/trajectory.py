"""What the coordinates that a file stores with its readouts say: the trajectory and its unit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.raw.measurement import Encoding, Measurement

_PROBED_READOUTS = 16


def with_trajectory_named(measurement: Measurement) -> Measurement:
    """With the trajectory that its coordinates show, whatever the header says.

    It keeps its coordinates only if they say more than its counters and flags do.
    """
    rows, stated = measurement.image_rows, measurement.encoding.trajectory
    found = None
    if measurement.coordinates:
        spread = np.linspace(0, len(rows) - 1, _PROBED_READOUTS).astype(int)
        probed = rows[sorted({*spread.tolist(), *range(min(len(rows), _PROBED_READOUTS))})]
        found = name_trajectory([forward_path(measurement, row) for row in probed], probed["step"])
    if found in (None, "cartesian"):
        measurement = replace(measurement, coordinates=None)
    name = "epi" if (stated, found) == ("epi", "cartesian") else found or stated
    return measurement.with_encoding(replace(measurement.encoding, trajectory=name))


def pixel_scale(reach: tuple[float, float], encoding: Encoding) -> tuple[float, float] | None:
    """What takes (ky, kx) to cycles a recon pixel, if one of the usual units fits.

    It goes by `reach`, the greatest |ky| and |kx|, which should end at the encoded resolution.
    """
    matrix = np.array(encoding.recon.matrix[1:], float)
    view, encoded = np.array(encoding.recon.field_of_view[1:]), encoding.encoded
    # The encoded pixel, in recon pixels. Along y a header may count spokes, and not pixels.
    coarser = wider = 1.0
    if view.all() and encoded.field_of_view[2] and encoded.matrix[2] > 1:
        wider = encoded.field_of_view[2] / view[1]
        coarser = max(wider * matrix[1] / encoded.matrix[2], 1)
    scales = [np.full(2, unit / coarser) for unit in (1, 1 / 2, 1 / (2 * np.pi))]
    scales += [1 / matrix, 1 / (wider * matrix)]
    for millimetres in (1000, 10, 1) if view.all() else ():
        scales += [view / matrix / millimetres / turn for turn in (1, 2 * np.pi)]
    edges = np.array([2 * coarser * (scale * reach).max() for scale in scales])
    best = int(np.round(np.abs(np.log(edges)), 2).argmin())
    if not 0.8 < edges[best] < 1.1:
        best = 0 if 0.3 < edges[0] < 1 else -1
    return None if best < 0 else (float(scales[best][0]), float(scales[best][1]))


def forward_path(measurement: Measurement, row: NDArray[Any]) -> NDArray[np.float64]:
    """A readout's coordinates (sample, dimension), trimmed and flipped as its samples will be."""
    assert measurement.coordinates
    path = measurement.coordinates(int(row["record"]))
    with np.errstate(invalid="ignore"):
        path = path[row["discard_before"] : row["samples"] - row["discard_after"]].astype(float)
    return path[::-1] if row["reversed"] else path


def name_trajectory(paths: Sequence[NDArray[Any]], steps: NDArray[Any]) -> str | None:
    """One of cartesian, epi, radial, spiral and other; None if the paths don't say.

    "epi" stands for any straight lines along kx that aren't placed by their counters alone.

    Args:
        paths: (sample, dimension) for some readouts, in the order of acquisition.
        steps: their phase-encoding counters, (readout, 2).
    """
    # A third dimension may hold density weights in place of kz.
    planar = [path[:, :2] for path in paths]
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
            return "spiral" if abs(turned) > np.pi else "other"

    headings = np.array([curve[-1] - curve[0] for curve in curves])
    lengths, headings = np.abs(headings), headings / np.abs(headings)
    relative = headings * headings[0].conj()
    if np.abs(relative.imag).max() > 0.05:
        off_centre = np.abs(
            [(curve[0] / along).imag for curve, along in zip(curves, headings, strict=True)]
        )
        return "radial" if (off_centre < 0.05 * lengths).all() else "other"
    across = np.array([(curve[0] * headings[0].conj()).imag for curve in curves])
    counters = np.column_stack([steps[usable], np.ones(len(usable))])
    slopes = np.linalg.lstsq(counters, across)[0]
    follows = np.abs(counters @ slopes - across).max() <= 0.1 * np.abs(slopes[:2]).max()
    moves = [np.diff(curve) * along.conj() for curve, along in zip(curves, headings, strict=True)]
    even = all(np.allclose(move, move.mean(), rtol=0.05, atol=0) for move in moves)
    level = all(np.ptp(curve.imag) < 0.1 * np.abs(np.diff(curve)).max() for curve in curves)
    if follows and even and np.abs(relative - 1).max() < 0.5 / len(curves[0]):
        return "cartesian"
    return "epi" if level else "other"
