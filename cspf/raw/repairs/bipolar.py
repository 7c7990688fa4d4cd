"""Echoes of a bipolar train that are stored backwards, without the flag that says so."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Real
from cspf.mri.fourier import hann_window, to_image
from cspf.raw.measurement import Measurement, Readouts
from cspf.raw.probe import central_partition, middle_image, nearest, read_lines, usual_size

_LINES = 24
_ECHOES = 4
_SHIFTS = range(-3, 4)
"""Pixels by which chemical shift and the flip itself may displace an echo's image."""


def flip_bipolar_echoes(measurement: Measurement, findings: Findings) -> Measurement:
    """Flag every second echo as reversed, if its coil images mirror those of its neighbours."""
    every, encoding = measurement.image_rows, measurement.encoding
    echoes = np.unique(every["contrast"])
    if every["reversed"].any():
        return measurement
    _check_alternation(measurement, findings)
    if len(echoes) < 2:
        return measurement
    rows = central_partition(
        middle_image(every[every["contrast"] <= echoes[:_ECHOES][-1]], "contrast")
    )
    rows = nearest(rows, 1, encoding.centre[1] or float(np.median(rows["step"][:, 1])), _LINES)
    images = _coil_images(measurement, rows)
    if len(images) < 2:
        return measurement
    pairs = list(pairwise(images))
    direct = np.array([_difference(one, other) for one, other in pairs])
    mirrored = np.array([_difference(one, other[..., ::-1]) for one, other in pairs])
    if not (mirrored < 0.8 * direct).all():
        return measurement
    # Two contrasts may light up mirrored parts of an object. Its outline and its coils stay.
    totals = np.linalg.norm(images, axis=1, keepdims=True)
    levels = totals / totals.max(axis=(1, 2, 3), keepdims=True)
    seen = (levels > 0.025) & (levels.max(axis=0) > 0.5)
    one, other, *more = np.where(seen, images / np.maximum(totals, 1e-30), 0)
    gain = _difference(one, other) - _difference(one, other[..., ::-1])
    if not more and gain < 0.05 * np.sum(one**2):
        findings.note(
            "bipolar-echoes",
            "The two echoes look like mirror images, but their outlines and coils don't show that "
            "one was stored backwards, so neither was flipped.",
        )
        return measurement
    if not (mirrored < 0.5 * direct).all():
        findings.warn(
            "bipolar-echoes",
            "Every second echo may be mirrored along the readout, as in a bipolar train without "
            "flags. Compare the echoes, and convert the scan with its reversed readouts flagged.",
        )
        return measurement
    table = measurement.readouts.copy()
    table["reversed"] |= measurement.is_encoded & np.isin(table["contrast"], echoes[1::2])
    findings.repair(
        "bipolar-echoes",
        "Every second echo was stored backwards without a flag, as a bipolar readout acquires it, "
        "and was flipped.",
    )
    return replace(measurement, readouts=table)


def _check_alternation(measurement: Measurement, findings: Findings) -> None:
    """Warn if every second line of one image is mirrored. Which of them run forwards is unknown."""
    rows = usual_size(central_partition(middle_image(measurement.image_rows)))
    middle = max(len(rows) // 2 - _LINES, 0)
    if len(rows := rows[middle : middle + 2 * _LINES]) < _LINES:
        return
    power = np.abs(to_image(read_lines(measurement, rows), [-1])).astype(float) ** 2
    power /= power.sum(axis=(1, 2), keepdims=True) + 1e-300
    first, second, third, fourth = (np.sqrt(power[at::4].mean(axis=0)) for at in range(4))
    direct = _difference(first, second) + _difference(third, fourth)
    mirrored = _difference(first, second[:, ::-1]) + _difference(third, fourth[:, ::-1])
    alike = _difference(first, third) + _difference(second, fourth)
    if max(mirrored, alike) < 0.5 * direct:
        findings.warn(
            "bipolar-echoes",
            "Every second line is mirrored along the readout, as in EPI without flags. Convert the "
            "scan with its reversed readouts flagged, or with its trajectory.",
        )


def _coil_images(measurement: Measurement, rows: Readouts) -> Real:
    """(echo, coil, y, x): magnitudes from the lines that every echo has, each of length 1."""
    _, echo = np.unique(rows["contrast"], return_inverse=True)
    _, line = np.unique(rows["step"][:, 1], return_inverse=True)
    lines = read_lines(measurement, rows)
    kspace = np.zeros((echo.max() + 1, line.max() + 1, *lines.shape[1:]), np.complex64)
    kspace[echo, line] = lines
    kspace[:, ~kspace.any(axis=(2, 3)).all(axis=0)] = 0
    kspace *= hann_window(kspace.shape[1])[:, None, None]
    images = np.abs(to_image(kspace.swapaxes(1, 2)))
    lengths = np.sqrt((images**2).sum(axis=(1, 2, 3), keepdims=True))
    return np.asarray(images / np.maximum(lengths, 1e-30))


def _difference(image: Real, other: Real) -> float:
    """The least squared distance between two images of length 1, over small shifts along x."""
    return min(float(np.sum((image - np.roll(other, shift, -1)) ** 2)) + 1e-4 for shift in _SHIFTS)
