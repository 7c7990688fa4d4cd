"""What the coordinates that a file stores with its readouts say: the trajectory and its unit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.raw.measurement import Encoding, Measurement, Readouts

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


def pixel_scale(reach: Sequence[float], encoding: Encoding) -> NDArray[np.float64] | None:
    """What takes (ky, kx), or (kz, ky, kx), to cycles a recon pixel, if a usual unit fits.

    It goes by `reach`, the greatest |k| along each of those axes, which should end at the encoded
    resolution.
    """
    axes, encoded = slice(-len(reach), None), encoding.encoded
    matrix = np.array(encoding.recon.matrix[axes], float)
    view = np.array(encoding.recon.field_of_view[axes])
    # The encoded pixel, in recon pixels. Along y a header may count spokes, and not pixels.
    coarser = wider = 1.0
    if view.all() and encoded.field_of_view[2] and encoded.matrix[2] > 1:
        wider = encoded.field_of_view[2] / view[-1]
        coarser = max(wider * matrix[-1] / encoded.matrix[2], 1)
    scales = [np.full(len(reach), unit / coarser) for unit in (1, 1 / 2, 1 / (2 * np.pi))]
    scales += [1 / matrix, 1 / (wider * matrix)]
    for millimetres in (1000, 10, 1) if view.all() else ():
        scales += [view / matrix / millimetres / turn for turn in (1, 2 * np.pi)]
    if len(reach) == 3 and view.all():
        # One factor for all axes, where the voxel or the field of view is no cube.
        pixel = view / matrix
        scales += [scale * pixel / pixel.min() for scale in scales[:3]]
        scales += [pixel / view.max(), pixel / (wider * view[-1])]
    edges = 2 * coarser * np.array(scales) * reach
    misses = np.abs(np.log(edges.max(axis=1)))
    if len(reach) == 3:
        misses += np.abs(np.log(edges)).mean(axis=1)
    best = int(np.round(misses, 2).argmin())
    if not 0.8 < edges[best].max() < 1.1:
        best = 0 if 0.3 < edges[0].max() < 1 else -1
    return None if best < 0 else scales[best]


def forward_paths(measurement: Measurement, block: Readouts) -> NDArray[np.float64]:
    """The coordinates (readout, sample, dimension) of one of `blocks`, trimmed and flipped as its
    samples will be."""
    assert measurement.coordinates
    first = block[0]
    kept = slice(first["discard_before"], first["samples"] - first["discard_after"])
    with np.errstate(invalid="ignore"):
        paths = measurement.coordinates(block)[:, kept].astype(float)
    return paths[:, ::-1] if first["reversed"] else paths


def forward_path(measurement: Measurement, row: NDArray[Any]) -> NDArray[np.float64]:
    """The same (sample, dimension) for one readout."""
    return np.asarray(forward_paths(measurement, np.array([row]))[0])


def moves_along_kz(paths: Sequence[NDArray[Any]], together: bool = False) -> bool:
    """Whether paths (sample, dimension) leave their planes, as 3D spokes and cones do, or whether
    all `together` leave one plane.

    A third column may also hold density weights, which unlike kz are nowhere negative.
    """
    if any(path.shape[1] < 3 or len(path) == 0 for path in paths):
        return False
    least = max(np.abs(path[:, :3]).max() for path in paths) / 40
    signed = min(path[:, 2].min() for path in paths) < -least / 2
    heights = [path[:, 2] for path in paths]
    return bool(signed and max(map(np.ptp, [np.hstack(heights)] if together else heights)) > least)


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
    if moves_along_kz(spatial := [paths[place][:, :3] for place in usable]):
        chords = np.array([path[-1] - path[0] for path in spatial])
        # Parallel lines are those of a Cartesian scan, however it is tilted.
        if np.linalg.matrix_rank(chords, 0.05 * np.abs(chords).max()) > 1:
            return "radial" if all(map(_is_spoke, spatial)) else "other"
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


def _is_spoke(path: NDArray[Any]) -> bool:
    """Whether a path (sample, dimension) keeps to a straight line through the centre."""
    end = path[np.linalg.norm(path, axis=1).argmax()]
    return bool(np.linalg.norm(np.cross(path, end), axis=1).max() < 0.1 * end @ end)
