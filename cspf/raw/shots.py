"""Makes a scan of readouts that don't lie on a grid: radial, spiral or any other trajectory.

A stack has planar readouts, in partitions that are evenly spaced along kz. The readouts of any
other 3D scan move along kz themselves.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.scan import COUNTERS, Frame, Scan, Shots
from cspf.raw import limits
from cspf.raw.assemble import counter_values, counters_at, geometry_of, require_signal
from cspf.raw.centres import image_centre
from cspf.raw.checks import check_positions
from cspf.raw.given_trajectory import check_scheme
from cspf.raw.layout import Axis, lay_out
from cspf.raw.measurement import Measurement, Readouts, columns_of, grouped, kept_samples
from cspf.raw.noise import noise_covariance
from cspf.raw.probe import central_partition, middle_image, spread
from cspf.raw.shot_reader import ShotReader, checked_paths
from cspf.raw.trajectory import forward_path, moves_along_kz
from cspf.raw.trajectory_unit import SMALLEST_MATRIX, find_unit

_PROBED_READOUTS, _FEWEST_READOUTS = 512, 8


def assemble_shots(measurement: Measurement, findings: Findings, matrix: int | None) -> Scan:
    """Sort the readouts into images, and find the unit of their coordinates.

    Args:
        matrix: the user's size for the images, where the file states none.
    """
    values = counter_values(measurement, measurement.image_rows)
    rows = measurement.image_rows
    coils, counts = int(rows["coils"][0]), tuple(map(len, values))
    first = middle_image(rows)
    some = [forward_path(measurement, row) for row in spread(first, 64)]
    volume = moves_along_kz(some, together=not np.ptp(rows["step"][:, 0]))
    whole, first = first, first if volume else central_partition(first)
    # A few spokes that turn from partition to partition show their reach only together.
    probed = spread(first if len(first) >= _FEWEST_READOUTS else whole, _PROBED_READOUTS)
    nominal = measurement.nominal if volume else None  # A delay doesn't change a volume's matrix.
    stated = replace(measurement, coordinates=nominal) if nominal else measurement
    paths = checked_paths(stated, probed, 2 + volume)
    encoding, scale = find_unit(measurement, probed, paths, len(first), matrix, findings)
    shape = np.array(encoding.recon.matrix[-len(scale) :])
    pixel = (np.array(encoding.recon.field_of_view[-len(scale) :]) / shape).tolist()

    # A recon matrix that is finer than the samples is reached by interpolation, after the solve.
    edges = 2 * np.abs(paths).max(axis=(0, 1)) * scale
    edges = edges if volume else edges.max()
    coarse = np.minimum(np.maximum(np.ceil(shape * edges), SMALLEST_MATRIX), shape)
    grid = np.where(edges > 0.9, shape, coarse).astype(int).tolist()
    if volume:
        z, partitions = Axis(grid[0], grid[0], int(shape[0]), int(shape[0]), pixel[0]), None
    else:
        z, partitions = _partitions(measurement, rows, findings)
    padded = (z.padded, *encoding.recon.matrix[1:])
    limits.check_sizes(math.prod(counts), coils, padded)
    limits.check_pixels(math.prod(counts) * math.prod(padded), int(kept_samples(rows).sum()), coils)
    require_signal(measurement, rows)
    check_positions(rows, findings)
    if measurement.given and encoding.trajectory == "radial" and not volume:
        check_scheme(measurement, first, findings)
    reader = ShotReader(measurement, coils, z.grid, scale * shape / grid)
    images = grouped(columns_of(rows, *COUNTERS))

    def shots(index: tuple[int, ...]) -> Shots:
        places = images.get(counters_at(values, index), np.zeros(0, int))
        if partitions is None:
            return reader.free(rows[places])
        return reader.stacked(rows[places], partitions[places])

    def frame(_: tuple[int, ...]) -> Frame:
        raise CspfError(
            f"this needs a Cartesian scan, and the trajectory is {encoding.trajectory}."
        )

    return Scan(
        name="",
        format=measurement.format,
        counts=counts,
        coils=coils,
        grid=(z.grid, grid[-2], grid[-1]),
        padded=padded,
        matrix=(z.matrix, *encoding.recon.matrix[1:]),
        frame=frame,
        trajectory=encoding.trajectory if encoding.trajectory in ("radial", "spiral") else "other",
        shots=shots,
        noise=noise_covariance(measurement, rows, findings),
        geometry=geometry_of(
            measurement, rows, (z.pixel, pixel[-2], pixel[-1]), z.grid > 1, findings
        ),
        metadata=replace(measurement.metadata, counter_values=tuple(map(tuple, values))),
        spatial_order=measurement.spatial_order,
    )


def _partitions(
    measurement: Measurement, rows: Readouts, findings: Findings
) -> tuple[Axis, NDArray[np.integer]]:
    """The z axis, and each readout's index along it."""
    steps, encoding = rows["step"][:, 0], measurement.encoding
    flat = rows.copy()
    flat["step"][:, 1] = 0
    offsets = steps - image_centre(measurement, flat, encoding, findings)[0]
    z = lay_out(encoding, 0, int(offsets.min()), int(offsets.max()), findings)
    return z, z.indices(offsets)
