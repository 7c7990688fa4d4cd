"""The matrix of a scan off the grid, and the unit of its coordinates. Files seldom state both."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.fourier import to_image
from cspf.raw import limits
from cspf.raw.measurement import Encoding, Measurement, Readouts, Space
from cspf.raw.probe import energies, read_lines
from cspf.raw.trajectory import pixel_scale

Floats = NDArray[np.float64]

SMALLEST_MATRIX = 16
_SMALLEST_DEPTH = 4
_IN_CYCLES = 4
"""Coordinates that reach further are taken for cycles a field of view, as BART has them."""


def find_unit(
    measurement: Measurement,
    rows: Readouts,
    paths: Floats,
    count: int,
    matrix: int | None,
    findings: Findings,
) -> tuple[Encoding, Floats]:
    """The encoding with a recon matrix, and what takes the coordinates to cycles a pixel of that.

    Args:
        rows: some of the `count` readouts of one plane, or of one volume.
        paths: theirs (readout, sample, axis), along (ky, kx) or (kz, ky, kx).
        matrix: the user's size, along the longest axis.
    """
    encoding, reach = measurement.encoding, _reach(paths)
    recon, axes = encoding.recon, len(reach)
    stated = min(recon.matrix[1:]) > 1
    if stated and matrix and recon.matrix[1:] != (matrix, matrix):
        size = " × ".join(map(str, recon.matrix[-axes:]))
        raise CspfError(f"--matrix can't apply, since the file states its matrix ({size}).")
    in_cycles = reach.max() > _IN_CYCLES
    if not stated:
        longest = matrix or _resolved_matrix(measurement, rows, paths, count, float(reach.max()))
        sides = [longest] * axes if axes == 2 else _in_proportion(longest, reach / reach.max())
        nz, ny, nx = (recon.matrix[0], *sides)[-3:]
        encoding = replace(encoding, recon=replace(recon, matrix=(nz, ny, nx)), encoded=Space())
        if matrix is None:
            findings.note(
                "matrix-assumed",
                "The file states no matrix. Going by the trajectory it is "
                f"{' × '.join(map(str, sides))}. --matrix sets another.",
            )
    elif axes == 3 and recon.matrix[0] <= 1:
        encoding = _with_depth(encoding, float(reach[0] / reach[2]), findings)
    shape = encoding.recon.matrix[-axes:]
    limits.check_sizes(1, 1, shape)
    if min(shape[-2:]) < SMALLEST_MATRIX:
        raise CspfError(f"a scan off the grid needs a matrix of {SMALLEST_MATRIX} or more.")
    if not stated and in_cycles:
        return encoding, 1 / np.array(shape)
    if (scale := pixel_scale(reach.tolist(), encoding)) is None:
        findings.note(
            "trajectory-unit",
            f"The trajectory reaches {reach.max():.4g}, which fits no usual unit. That was taken "
            "as the edge of k-space, so the pixel size is unknown.",
        )
        encoding = replace(encoding, recon=replace(encoding.recon, field_of_view=(0, 0, 0)))
        scale = np.full(axes, 0.5 / reach.max())
    # An axis that got fewer pixels for its shorter reach has the same field of view.
    return encoding, scale if stated else scale * max(shape) / shape


def _reach(paths: Floats) -> Floats:
    """The greatest |k| along each axis. Refuses paths that fill fewer dimensions than they have."""
    reach = np.abs(paths).max(axis=(0, 1))
    if len(reach) == 2:
        if not reach.min() > 1e-12:
            raise CspfError("its trajectory doesn't span a plane of k-space.")
        return np.asarray(reach)
    points = paths.reshape(-1, 3) / np.maximum(reach, 1e-12)
    spans = np.linalg.eigvalsh(points.T @ points)
    if spans[0] < 1e-3 * spans[-1]:
        raise CspfError(
            "its trajectory has three coordinates, but lies in one tilted plane of k-space. "
            "Store it along the slice's own read and phase directions."
        )
    # Few of the shots that end on a ball, or on an ellipsoid, point along an axis.
    radius = np.linalg.norm(paths, axis=2).max()
    if reach.min() > 0.9 * radius:
        return np.full(3, radius)
    beyond = np.linalg.norm(points, axis=1).max()
    return np.asarray(reach * beyond if beyond < 1.1 else reach)


def _in_proportion(longest: int, shares: Floats) -> list[int]:
    """The sides (z, y, x) of a matrix. One that is nearly the longest gets its length."""
    least = (_SMALLEST_DEPTH, SMALLEST_MATRIX, SMALLEST_MATRIX)
    return [
        longest if share > 0.9 else min(max(2 * math.ceil(longest * share / 2 - 0.2), low), longest)
        for share, low in zip(shares.tolist(), least, strict=True)
    ]


def _with_depth(encoding: Encoding, ratio: float, findings: Findings) -> Encoding:
    """With a recon space along z, where the header of a 3D trajectory describes one slice.

    `ratio` is the trajectory's reach along kz over that along kx.
    """
    (_, ny, nx), (z, y, x) = encoding.recon.matrix, encoding.recon.field_of_view
    nz = nx if 0.9 < ratio < 1.1 else max(2 * round(nx * ratio / 2), _SMALLEST_DEPTH)
    findings.note(
        "matrix-assumed",
        f"The header states no matrix along z. Going by the trajectory it is {nz}.",
    )
    return replace(encoding, recon=Space((nz, ny, nx), (z if z > x / 4 else x, y, x)))


def _resolved_matrix(
    measurement: Measurement, rows: Readouts, paths: Floats, count: int, reach: float
) -> int:
    """The matrix that the trajectory's unit gives, or else the widest that its spacing allows."""
    if reach > _IN_CYCLES:
        return 2 * math.ceil(reach - 0.2)
    steps = np.linalg.norm(np.diff(paths, axis=1), axis=2) / (2 * reach)
    if measurement.encoding.trajectory != "radial":
        # Shots that lie 1/N apart fill a disc with a total length of πN/4, and a ball with πN²/6.
        length = float(steps.sum()) * count / len(paths)
        between = 4 / np.pi * length if paths.shape[2] == 2 else math.sqrt(6 / np.pi * length)
        return 2 * max(round(between / 2), SMALLEST_MATRIX)
    along = 2 * round(0.5 / max(float(np.median(steps.max(axis=1))), 1e-6))
    lines, radii = read_lines(measurement, rows), np.linalg.norm(paths[0], axis=1) / reach
    if paths.shape[2] == 3 and radii[[0, -1]].min() < 0.1:
        # A spoke that begins at the centre has a step there, which would smear its profile.
        lines *= np.sin(np.pi * radii.clip(max=1)).astype(np.float32) ** 2
        along += -along % 4  # Its last sample may lie one short of the edge.
    profile = energies(to_image(lines, [-1])).sum(axis=0)
    outer = np.abs(np.arange(len(profile)) / len(profile) - 0.5) > 0.25
    oversampled = (profile[outer] - profile.min()).sum() < 0.01 * profile.sum()
    return along // 2 if oversampled else along
