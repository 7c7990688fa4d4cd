"""Makes a scan of readouts that don't lie on a grid: radial, spiral or any other 2D trajectory.

A stack has the same trajectory in each of its partitions, which are evenly spaced along kz.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged
from cspf.findings import Findings
from cspf.mri.arrays import Points
from cspf.mri.fourier import to_image
from cspf.mri.scan import COUNTERS, Frame, Scan, Shots
from cspf.raw import limits
from cspf.raw.assemble import counter_values, geometry_of, require_signal
from cspf.raw.centres import image_centre
from cspf.raw.checks import check_positions
from cspf.raw.given_trajectory import check_scheme
from cspf.raw.layout import Axis, lay_out
from cspf.raw.measurement import (
    Encoding,
    Measurement,
    Readouts,
    Space,
    blocks,
    columns_of,
    grouped,
    kept_samples,
    read_trimmed,
)
from cspf.raw.noise import noise_covariance
from cspf.raw.probe import central_partition, energies, middle_image, read_lines
from cspf.raw.samples import magnitudes
from cspf.raw.trajectory import forward_path, pixel_scale

_PROBED_READOUTS = 512
_SMALLEST_MATRIX = 16


def assemble_shots(measurement: Measurement, findings: Findings, matrix: int | None) -> Scan:
    """Sort the readouts into images, and find the unit of their coordinates.

    Args:
        matrix: the user's size for the images, where the file states none.
    """
    values = counter_values(measurement, measurement.image_rows)
    rows = measurement.image_rows
    coils, counts = int(rows["coils"][0]), tuple(map(len, values))
    first = central_partition(middle_image(rows))
    probed = first[:: len(first) // _PROBED_READOUTS + 1]
    paths = [_path(measurement, row) for row in probed]
    encoding, scale = _unit(measurement, probed, paths, len(first) / len(probed), matrix, findings)
    shape = np.array(encoding.recon.matrix[1:])
    z, partitions = _partitions(measurement, rows, findings)
    limits.check_sizes(math.prod(counts), coils, (z.padded, *shape.tolist()))
    limits.check_pixels(
        math.prod(counts) * z.padded * int(shape.prod()), int(kept_samples(rows).sum()), coils
    )
    require_signal(measurement, rows)
    check_positions(rows, findings)
    if measurement.given and encoding.trajectory == "radial":
        check_scheme(measurement, first, findings)

    # A recon matrix that is finer than the samples is reached by interpolation, after the solve.
    edge = 2 * float(np.abs(_scaled(np.concatenate(paths), scale).view(float)).max())
    grid = shape if edge > 0.9 else np.maximum(np.ceil(shape * edge).astype(int), _SMALLEST_MATRIX)
    scale = scale * shape / grid
    images = grouped(columns_of(rows, *COUNTERS))

    def shots(index: tuple[int, ...]) -> Shots:
        counters = tuple(value[place] for value, place in zip(values, index, strict=True))
        places = images.get(counters, np.zeros(0, int))
        return _read(measurement, rows[places], partitions[places], (z.grid, coils), scale)

    def frame(_: tuple[int, ...]) -> Frame:
        raise CspfError(
            f"this needs a Cartesian scan, and the trajectory is {encoding.trajectory}."
        )

    pixel_y, pixel_x = (np.array(encoding.recon.field_of_view[1:]) / shape).tolist()
    return Scan(
        name="",
        format=measurement.format,
        counts=counts,
        coils=coils,
        grid=(z.grid, int(grid[0]), int(grid[1])),
        padded=(z.padded, *encoding.recon.matrix[1:]),
        matrix=(z.matrix, *encoding.recon.matrix[1:]),
        frame=frame,
        trajectory=encoding.trajectory if encoding.trajectory in ("radial", "spiral") else "other",
        shots=shots,
        noise=noise_covariance(measurement, rows, findings),
        geometry=geometry_of(measurement, rows, (z.pixel, pixel_y, pixel_x), z.grid > 1, findings),
        metadata=replace(measurement.metadata, counter_values=tuple(map(tuple, values))),
        spatial_order=measurement.spatial_order,
    )


def _path(measurement: Measurement, row: Readouts) -> Points:
    """A readout's kx + i ky, as stored. Refuses one that leaves its plane."""
    path = forward_path(measurement, row)
    if path.shape[1] < 2 or len(path) != kept_samples(row) or not (np.abs(path) < 1e12).all():
        raise damaged("a readout's coordinates are missing or not finite")
    # A third column holds density weights, or kz, which is negative somewhere.
    if path.shape[1] > 2 and path[:, 2].min() < 0 and np.ptp(path[:, 2]) > np.abs(path).max() / 20:
        raise UnsuitableError(
            "its readouts move along kz, as in a 3D radial or cones scan. cspf reconstructs 2D "
            "trajectories, and stacks of them.",
            format=measurement.format,
            trajectory="3D",
        )
    return np.asarray(path[:, 0] + 1j * path[:, 1])


def _scaled(points: Points, scale: NDArray[np.float64]) -> Points:
    return np.asarray(points.real * scale[1] + 1j * scale[0] * points.imag)


def _unit(
    measurement: Measurement,
    rows: Readouts,
    paths: list[Points],
    share: float,
    matrix: int | None,
    findings: Findings,
) -> tuple[Encoding, NDArray[np.float64]]:
    """The encoding with a recon matrix, and what takes (ky, kx) to cycles a pixel of that.

    `rows` and their `paths` are one in `share` of a plane's readouts.
    """
    encoding, points = measurement.encoding, np.concatenate(paths)
    reach = float(np.abs(points.imag).max()), float(np.abs(points.real).max())
    if not min(reach) > 1e-12:
        raise CspfError("its trajectory doesn't span a plane of k-space.")
    stated = min(encoding.recon.matrix[1:]) > 1
    if stated and matrix and encoding.recon.matrix[1:] != (matrix, matrix):
        size = " × ".join(map(str, encoding.recon.matrix[1:]))
        raise CspfError(f"--matrix can't apply, since the file states its matrix ({size}).")
    if not stated:
        if matrix is None:
            matrix = _resolved_matrix(measurement, rows, paths, share, max(reach))
            findings.note(
                "matrix-assumed",
                f"The file states no matrix. Going by the trajectory it is {matrix} × {matrix}. "
                "--matrix sets another.",
            )
        recon = Space((encoding.recon.matrix[0], matrix, matrix), encoding.recon.field_of_view)
        encoding = replace(encoding, recon=recon, encoded=Space())
    limits.check_sizes(1, 1, encoding.recon.matrix[1:])
    if min(encoding.recon.matrix[1:]) < _SMALLEST_MATRIX:
        raise CspfError(f"a scan off the grid needs a matrix of {_SMALLEST_MATRIX} or more.")
    if not stated and max(reach) > 4:  # Cycles a field of view, as BART has them.
        return encoding, np.full(2, 1 / encoding.recon.matrix[2])
    if scale := pixel_scale(reach, encoding):
        return encoding, np.array(scale)
    findings.note(
        "trajectory-unit",
        f"The trajectory reaches {max(reach):.4g}, which fits no usual unit. That was taken as the "
        "edge of k-space, so the pixel size is unknown.",
    )
    unknown = replace(encoding.recon, field_of_view=(0, 0, 0))
    return replace(encoding, recon=unknown), np.full(2, 0.5 / max(reach))


def _resolved_matrix(
    measurement: Measurement, rows: Readouts, paths: list[Points], share: float, reach: float
) -> int:
    """The matrix that the trajectory's unit gives, or else the widest that its spacing allows."""
    if reach > 4:
        return 2 * math.ceil(reach - 0.2)
    steps = np.abs(np.concatenate([np.diff(path) for path in paths])) / (2 * reach)
    # Shots that lie 1/N apart fill the disc with a total length of πN/4.
    between = 4 / np.pi * steps.sum() * share
    if measurement.encoding.trajectory != "radial":
        return 2 * max(round(float(between) / 2), _SMALLEST_MATRIX)
    along = 2 * round(0.5 / max(float(np.median(steps)), 1e-6))
    profile = energies(to_image(read_lines(measurement, rows), [-1])).sum(axis=0)
    outer = np.abs(np.arange(len(profile)) / len(profile) - 0.5) > 0.25
    oversampled = (profile[outer] - profile.min()).sum() < 0.01 * profile.sum()
    return along // 2 if oversampled else along


def _partitions(
    measurement: Measurement, rows: Readouts, findings: Findings
) -> tuple[Axis, NDArray[np.integer]]:
    """The z axis, and each readout's index along it."""
    steps, encoding = rows["step"][:, 0], measurement.encoding
    flat = rows.copy()
    flat["step"][:, 1] = 0
    offsets = steps - image_centre(measurement, flat, encoding, findings)[0]
    z = lay_out(encoding, 0, int(offsets.min()), int(offsets.max()), findings)
    count = len(np.unique(offsets))
    if count <= np.ptp(offsets):
        raise UnsuitableError(
            "this stack skips partitions, and cspf needs every one up to a partial Fourier edge.",
            format=measurement.format,
            trajectory=encoding.trajectory,
        )
    if abs(int(offsets.min() + offsets.max())) > 1:
        findings.note(
            "partitions-zero-filled",
            f"Partial Fourier left out {abs(offsets.min() + offsets.max())} partitions of this "
            "stack. They were filled with zeros, which blurs the image along z.",
        )
    return z, z.indices(offsets)


def _read(
    measurement: Measurement,
    rows: Readouts,
    partitions: NDArray[np.integer],
    shape: tuple[int, int],
    scale: NDArray[np.float64],
) -> Shots:
    """One image's readouts, of which `shape` gives the partitions and coils."""
    order = np.lexsort((rows["average"], rows["step"][:, 1]))
    planes = [
        (z, rows[order[places]])
        for (z,), places in grouped(partitions[order, None]).items()
        if 0 <= z < shape[0]
    ]
    if not planes:
        return Shots(np.zeros((*shape, 0), np.complex64), np.zeros(0, complex), np.zeros(0, int))
    paths = [_scaled(_path(measurement, row), scale) for row in planes[0][1]]
    points, lengths = np.concatenate(paths), kept_samples(planes[0][1])
    starts, inside = (
        np.cumsum(lengths) - lengths,
        np.abs(points.view(float)).reshape(-1, 2).max(1) < 0.505,
    )
    samples = np.zeros((*shape, np.count_nonzero(inside)), np.complex64)
    plane = np.empty((shape[1], len(points)), np.complex64)
    for z, own in planes:
        if not np.array_equal(kept_samples(own), lengths) or not all(
            np.allclose(_scaled(_path(measurement, own[at]), scale), paths[at], atol=1e-4)
            for at in (0, len(own) // 2, -1)
        ):
            raise UnsuitableError(
                "the partitions of this stack differ in their trajectory, and cspf needs the same "
                "in each.",
                format=measurement.format,
            )
        for block in blocks(own):
            lines = read_trimmed(measurement, own[block])
            magnitudes(lines, 1)
            plane[:, starts[block, None] + np.arange(lines.shape[2])] = lines.swapaxes(0, 1)
        samples[z] = plane[:, inside]
    # A readout of zeros wasn't acquired.
    taken = np.repeat(
        np.logical_or.reduceat(plane.any(axis=0) | (len(planes) > 1), starts), lengths
    )
    kept = taken & inside
    samples = samples if taken.all() else samples[..., taken[inside]]
    return Shots(samples, points[kept], np.unique((np.cumsum(kept) - kept)[starts]))
