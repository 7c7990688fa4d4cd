"""Finds the centre of k-space in the counters and in each readout."""

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.raw.measurement import (
    Encoding,
    Measurement,
    Readouts,
    blocks,
    columns_of,
    grouped,
    kept_samples,
    read_trimmed,
)
from cspf.raw.samples import energy_along, magnitudes

_PROBED_READOUTS = 1024


def image_centre(
    measurement: Measurement, rows: Readouts, encoding: Encoding, findings: Findings
) -> NDArray[np.int64]:
    """The counters (z, y) at the centre: from the header, the readouts, or else the samples."""
    centres = []
    for axis in range(2):
        steps = rows["step"][:, axis]
        first, last, length = int(steps.min()), int(steps.max()), encoding.encoded.matrix[axis]
        middle = (first + last + 1) // 2
        stated = encoding.centre[axis] or int(np.median(rows["centre_step"][:, axis]))
        if first == last:
            centre = first
        elif stated:
            centre = stated
        elif last - first + 1 == length:
            centre = middle
        else:
            peak = _strongest_step(measurement, rows, axis)
            usual = [length // 2, middle] if length > 1 and last < length else [middle]
            centre = next((one for one in usual if abs(one - peak) <= 2), peak)
            # Without its central lines, a scan is strongest beside the gap.
            if not np.any(np.abs(steps - usual[0]) <= 1) and first < usual[0] < last:
                centre = usual[0]
            findings.note(
                "centre-assumed",
                f"The file doesn't say where the centre of k{'zy'[axis]} is. "
                f"Going by the signal, it was put at counter {centre}.",
            )
        centres.append(centre)
    return np.array(centres)


def calibration_centre(rows: Readouts, stated: NDArray[np.integer]) -> NDArray[np.int64]:
    """The same for a separate calibration scan, whose lines are often counted from 0."""
    centres = []
    for axis in range(2):
        first, last = int(rows["step"][:, axis].min()), int(rows["step"][:, axis].max())
        middle = (first + last + 1) // 2
        candidates = (int(stated[axis]), int(np.median(rows["centre_step"][:, axis])))
        near = (one for one in candidates if abs(one - middle) <= (last - first) / 4)
        centres.append(next(near, middle))
    return np.array(centres)


def find_centre_samples(
    measurement: Measurement, rows: Readouts, encoding: Encoding
) -> NDArray[np.int64]:
    """The index of the centre in each readout, once that is trimmed and runs forward."""
    kept = kept_samples(rows)
    centre_samples = np.zeros(len(rows), np.int64)
    forward: dict[int, int] = {}
    keys = np.column_stack([columns_of(rows, "reversed", "centre_sample", "discard_before"), kept])
    for (backward, stated, discarded, length), places in grouped(keys).items():
        echo = stated - discarded
        if stated == 0 or not 0 <= echo < length:
            echo = forward.get(length) or _unstated_echo(measurement, rows[places], encoding)
        elif backward:
            # Writers count a reversed readout's centre before the flip, or after it.
            either = (echo, length - 1 - echo)
            # Those of a partial echo lie far apart, and it may lack either side.
            if forward.get(length) in either and abs(either[0] - either[1]) <= 4:
                echo = forward[length]
            elif length // 2 in either:
                echo = length // 2
            else:
                peak = _strongest_sample(measurement, rows[places])
                echo = min(either, key=lambda one: abs(one - peak))
        if not backward:
            forward[length] = echo
        centre_samples[places] = echo
    return centre_samples


def _unstated_echo(measurement: Measurement, rows: Readouts, encoding: Encoding) -> int:
    length, encoded = int(kept_samples(rows)[0]), encoding.encoded.matrix[2]
    if length >= encoded:
        return length // 2
    peak = _strongest_sample(measurement, rows)
    usual = (length // 2, length - (encoded - encoded // 2), encoded // 2)
    return next((one for one in usual if abs(one - peak) <= 2), peak)


def _nearest_the_middle(rows: Readouts, axes: list[int]) -> Readouts:
    steps = rows["step"][:, axes]
    distance = np.abs(steps - np.median(steps, axis=0)).sum(axis=1)
    return rows[np.sort(np.argsort(distance, kind="stable")[:_PROBED_READOUTS])]


def _strongest_step(measurement: Measurement, rows: Readouts, axis: int) -> int:
    rows = _nearest_the_middle(rows, [1 - axis])
    strength = np.zeros(len(rows))
    for places in blocks(rows):
        strength[places] = energy_along(magnitudes(read_trimmed(measurement, rows[places]), 1), 0)
    return int(rows["step"][strength.argmax(), axis])


def _strongest_sample(measurement: Measurement, rows: Readouts) -> int:
    """For rows of one trimmed length."""
    rows = _nearest_the_middle(rows, [0, 1])
    level = [magnitudes(read_trimmed(measurement, rows[places]), 1) for places in blocks(rows)]
    return int(energy_along(np.concatenate(level), 1).argmax())
