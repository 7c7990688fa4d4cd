"""A centre of k-space that the header states, and that the samples contradict."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.raw.layout import zero_filled_length
from cspf.raw.measurement import Measurement, kept_samples
from cspf.raw.probe import central_partition, energies, middle_image, nearest, read_lines


def find_true_centre(measurement: Measurement, findings: Findings) -> Measurement:
    """Put the centre of a partial Fourier scan or a partial echo where its signal peaks.

    Converters give the middle of what was acquired, or of the full matrix, whichever side was left
    out. An axis with all its samples is left alone, since its image doesn't depend on the centre.
    """
    for axis in (1, 0):
        measurement = _centre_of_steps(measurement, axis, findings)
    return _centre_of_readouts(measurement, findings)


def _centre_of_steps(measurement: Measurement, axis: int, findings: Findings) -> Measurement:
    every, encoding = measurement.image_rows, measurement.encoding
    first, last = int(every["step"][:, axis].min()), int(every["step"][:, axis].max())
    counted = int(np.median(every["centre_step"][:, axis]))
    stated, full = encoding.centre[axis] or counted, zero_filled_length(encoding, axis)
    if not stated or not 6 <= last - first + 1 < full:
        return measurement
    rows = middle_image(measurement.encoded_rows if encoding.calibration != "separate" else every)
    rows = central_partition(rows) if axis else nearest(rows, 1, encoding.centre[1], 3)
    rows = rows[(rows["step"][:, axis] >= first) & (rows["step"][:, axis] <= last)]
    if len(rows) == 0:
        return measurement
    energy = np.zeros(last - first + 1)
    lines = energies(read_lines(measurement, rows)).sum(axis=1)
    np.maximum.at(energy, rows["step"][:, axis] - first, lines)
    centre = _better_centre(energy, stated - first, full, counted - first if counted else None)
    if centre is None:
        return measurement
    _record(findings, f"k{'zy'[axis]}", "counter", stated, centre + first)
    z, y, x = (centre + first if one == axis else old for one, old in enumerate(encoding.centre))
    return measurement.with_encoding(replace(encoding, centre=(z, y, x)))


def _centre_of_readouts(measurement: Measurement, findings: Findings) -> Measurement:
    rows, encoding = middle_image(measurement.image_rows), measurement.encoding
    rows = rows[rows["reversed"] == rows["reversed"].min()]
    length, full = int(kept_samples(rows)[0]), zero_filled_length(encoding, 2)
    stated, discarded = int(rows["centre_sample"][0]), int(rows["discard_before"][0])
    # Which end a reversed readout's centre is counted from is decided when it is placed.
    if rows["reversed"][0] or not stated or not 6 <= length < full:
        return measurement
    rows = central_partition(rows)
    rows = nearest(rows, 1, encoding.centre[1] or float(np.median(rows["step"][:, 1])), 16)
    energy = energies(read_lines(measurement, rows)).sum(axis=0)
    centre = _better_centre(energy, stated - discarded, full, None)
    if centre is None:
        return measurement
    table = measurement.readouts.copy()
    alike = (table["centre_sample"] == stated) & (kept_samples(table) == length)
    table["centre_sample"][measurement.is_encoded & alike] = centre + discarded
    _record(findings, "the readout", "sample", stated, centre + discarded)
    return replace(measurement, readouts=table)


def _better_centre(
    energy: NDArray[np.float64], stated: int, full: int, counted: int | None
) -> int | None:
    """The index of the true centre in a profile of energy, or None to keep the stated one.

    Args:
        energy: at each position from the first acquired one to the last; 0 at those in between
            that weren't acquired.
        full: the length of the axis without partial Fourier.
        counted: what the readouts themselves give as the centre, if they do.
    """
    span, peak = len(energy), int(np.convolve(energy, (1, 2, 1), "same").argmax())
    acquired = energy[energy > 0]
    # A scan that was stopped early is strongest near its end, and one of noise has no peak.
    if len(acquired) < 6 or energy[peak - 1 : peak + 2].max(initial=0) < 8 * max(
        acquired[0], acquired[-1], float(np.median(acquired))
    ):
        return None
    miss, twin = abs(peak - stated), 2 * stated - peak
    if (
        0 <= twin < span
        and miss > 2
        and energy[max(twin - 1, 0) : twin + 2].max() > energy[peak] / 3
    ):
        return None  # Tags or a periodic object give peaks on both sides of the centre.
    if counted is not None and 2 * abs(peak - counted) + 1 < miss:
        return counted
    # A poor shim displaces the echo by a few samples too, and that is part of the image's phase.
    usual = full // 2, span - (full - full // 2)
    for reaching_the_edge in usual:
        if miss > max(4, full / 40) and abs(peak - reaching_the_edge) <= min(
            miss / 4, 2 + full / 64
        ):
            return reaching_the_edge
    if miss > max(7, span / 8) and min(abs(stated - one) for one in usual) > 1:
        return int(np.clip(peak, span - (full - full // 2), full // 2))
    return None


def _record(findings: Findings, axis: str, unit: str, stated: int, centre: int) -> None:
    findings.repair(
        "kspace-centre",
        f"The header puts the centre of {axis} at {unit} {stated}, but the signal peaks at "
        f"{centre}, as in partial Fourier. The missing side was estimated about that centre.",
        stated=stated,
        found=centre,
    )
