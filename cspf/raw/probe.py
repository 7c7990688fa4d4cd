"""Reading a few of a measurement's readouts, to hold its header's claims against the samples."""

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, Readouts, blocks, kept_samples, read_trimmed
from cspf.raw.samples import magnitudes

_MOST_BYTES = 2**25
_GOLDEN_RATIO = (5**0.5 + 1) / 2


def middle_image(rows: Readouts, *free: str) -> Readouts:
    """The readouts of the middle slice's first image, with every value of the `free` counters.

    They have one size, and come in the order of acquisition.
    """
    for name in reversed(COUNTERS):
        if name not in free and len(rows):
            values = np.unique(rows[name])
            rows = rows[rows[name] == values[len(values) // 2 if name == "slice" else 0]]
    return usual_size(rows)


def usual_size(rows: Readouts) -> Readouts:
    """The readouts that have the commonest number of coils and of samples."""
    sizes = rows["coils"].astype(np.int64) << 32 | kept_samples(rows)
    values, counts = np.unique(sizes, return_counts=True)
    return np.asarray(rows[sizes == values[counts.argmax()]]) if len(rows) else rows


def spread(rows: Readouts, count: int) -> Readouts:
    """At most so many readouts from all over the table, at a stride that no trajectory shares."""
    if len(rows) <= count:
        return rows
    places = (np.arange(count) + np.arange(count) * _GOLDEN_RATIO % 1) * len(rows) / count
    return np.asarray(rows[np.unique(places.astype(int))])


def nearest(rows: Readouts, axis: int, step: float, count: int = 1) -> Readouts:
    """The readouts at the `count` counters along an axis (0: kz, 1: ky) that are nearest a step."""
    steps = np.unique(rows["step"][:, axis])
    chosen = steps[np.argsort(np.abs(steps - step), kind="stable")[:count]]
    return np.asarray(rows[np.isin(rows["step"][:, axis], chosen)])


def central_partition(rows: Readouts) -> Readouts:
    """The readouts at the median kz counter, which are all of them in a 2D scan."""
    return nearest(rows, 0, float(np.median(rows["step"][:, 0]))) if len(rows) else rows


def read_lines(measurement: Measurement, rows: Readouts) -> Complex:
    """(readout, coil, sample), trimmed and forward, of rows of one size, scaled to a peak of 1.

    If that would be large, it has only some of the coils.
    """
    coils, length = int(rows["coils"][0]), int(kept_samples(rows)[0])
    skip = -(-8 * len(rows) * coils * length // _MOST_BYTES)
    lines = np.empty((len(rows), len(range(0, coils, skip)), length), np.complex64)
    for places in blocks(rows):
        lines[places] = read_trimmed(measurement, rows[places])[:, ::skip]
    peak = float(magnitudes(lines, 1).max())
    return lines / np.float32(peak) if peak > 1e-35 else lines


def energies(lines: Complex) -> NDArray[np.float64]:
    """(readout, sample): the power of all coils."""
    return np.asarray((lines.real**2 + lines.imag**2).sum(axis=1), np.float64)
