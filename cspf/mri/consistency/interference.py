"""Signals from outside: a tone, which draws a zipper across the image, and bursts of noise."""

from collections.abc import Collection

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import Indices, power
from cspf.mri.fourier import dft, frequencies, hann_window
from cspf.mri.scan import LINES_AT_ONCE, Frame

_PROBED_LINES, _MOST_TONES = 32, 4
_PROMINENCE = 4
"""How many times the power of the frequencies about it a tone has, and a burst of the lines'."""
_FAINTEST = 0.03
"""A tone with a smaller share of the signal is left alone."""


def remove_tones(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """Subtract what has one frequency and one mix of coils in all readouts, but any phase.

    A thin object has one frequency too, but it fades towards the edge of k-space, or its phase
    moves evenly from line to line.
    """
    rows, columns = _outer_lines(frame), _common_columns(frame)
    if len(rows) < 12 or len(columns) < 32:
        return None
    span, scale = slice(columns[0], columns[-1] + 1), np.abs(frame.lines[rows]).max() or 1
    ky = np.nonzero(frame.mask.any(axis=2))[1][rows]
    for _ in range(_MOST_TONES):
        if not (tone := _strongest_tone(frame.lines[rows, :, span] / scale, ky)):
            break
        cycles, coils, strength = tone
        step = len(frame.lines) // 512 + 1
        share = (strength / power(frame.lines[::step, :, span] / scale).sum(axis=1).mean()) ** 0.5
        if share < _FAINTEST:
            break
        what = (
            "A signal from outside, such as a transmitter's, leaked in at one frequency. It draws "
            f"a line across the image, and has {share:.0%} of the signal's strength."
        )
        if "interference" in skipped:
            findings.warn("interference", what, error=share)
            break
        advice = "It was subtracted. If it recurs, check the room's door and the devices inside."
        findings.repair("interference", f"{what} {advice}", cycles_per_sample=cycles)
        wave = np.exp(2j * np.pi * cycles * np.arange(frame.lines.shape[2])).astype(np.complex64)
        acquired = frame.mask[frame.mask.any(axis=2)]
        for first in range(0, len(frame.lines), LINES_AT_ONCE):
            lines, waves = (
                a[first : first + LINES_AT_ONCE] for a in (frame.lines, acquired * wave)
            )
            amplitudes = _amplitudes(coils.conj() @ lines / scale, waves) * scale
            lines -= coils[:, None] * (amplitudes[:, None] * waves)[:, None]
    return frame


def drowned_lines(frame: Frame) -> NDArray[np.bool_]:
    """Which lines are far louder than their neighbours, evenly, at both ends of the readout."""
    columns, count = _common_columns(frame), len(frame.lines)
    if count < 12 or len(columns) < 32:
        return np.zeros(count, bool)
    ends = np.stack([columns[:16], columns[-16:]])
    samples = frame.lines[:, :: frame.lines.shape[1] // 9 + 1, ends]
    levels = np.median(power(samples / (np.abs(samples).max() or 1)).sum(axis=1), axis=2)
    around = np.median(sliding_window_view(np.pad(levels, ((4, 4), (0, 0)), "reflect"), 9, 0), 2)
    excess = (levels / np.maximum(around, np.median(levels) / 2 + 1e-30)).min(axis=1)
    # An object with straight edges has ridges, but through the centre, or in mirrored pairs.
    places = np.argwhere(frame.mask.any(axis=2)) - np.array(frame.mask.shape[:2]) // 2
    loud = (excess > _PROMINENCE * 1.5) & (np.abs(places[:, 1]) > 1)
    loud &= (np.abs(places[:, 0]) > 1) | (len(frame.mask) == 1)
    for line in np.flatnonzero(loud):
        apart = np.abs(places + places[line]).sum(axis=1)
        mirrored = levels[apart <= 1].max(initial=0) > levels[line].min() / 3
        loud[line] = (apart.min() == 0 and not mirrored) or _is_white(frame.lines[line][:, ends])
    return np.asarray(loud)


def _is_white(samples: Complex) -> bool:
    """Whether samples (coil, end, sample) are spread over the coils as only noise is."""
    flat = samples.reshape(len(samples), -1)
    strengths = np.linalg.svdvals(flat / np.abs(flat).max()) ** 2
    return len(flat) > 5 and bool(strengths[:2].sum() < (2 / len(flat)) ** 0.4 * strengths.sum())


def _outer_lines(frame: Frame) -> Indices:
    """Runs of neighbours from both ends of k-space, where the object is faint."""
    count = min(_PROBED_LINES // 2, len(frame.lines) // 4)
    return np.asarray(np.r_[:count, len(frame.lines) - count : len(frame.lines)])


def _common_columns(frame: Frame) -> Indices:
    """The samples that the outer lines all have, unless there are gaps between them."""
    places = np.argwhere(frame.mask.any(axis=2))[_outer_lines(frame)]
    columns = np.flatnonzero(frame.mask[*places.T].all(axis=0))
    return columns if len(columns) and np.ptp(columns) < len(columns) else columns[:0]


def _strongest_tone(lines: Complex, ky: Indices) -> tuple[float, Complex, float] | None:
    """Its cycles a sample, its unit vector of coils, and its power in a sample; None if none is."""
    length, window = lines.shape[2], hann_window(lines.shape[2])
    spectrum: Real = np.median(power(dft(lines * window, -1)).sum(axis=1), axis=0)
    beside = spectrum.take(np.add.outer((-6, -5, -4, -3, 3, 4, 5, 6), range(length)), mode="wrap")
    peak = int((prominence := spectrum / (np.quantile(beside, 0.7, axis=0) + 1e-30)).argmax())
    if prominence[peak] < _PROMINENCE:
        return None
    # The frequency and the coils come from every second line, and are proved on the others.
    cycles, width, times = frequencies(length)[peak] / length, 1 / length, np.arange(length)
    for _ in range(4):
        trials = cycles + np.linspace(-width, width, 9)
        waves = np.exp(-2j * np.pi * np.outer(times, trials)).astype(np.complex64)
        cycles, width = (
            float(trials[power(lines[::2] @ waves).sum(axis=(0, 1)).argmax()]),
            width / 4,
        )
    wave = np.exp(2j * np.pi * cycles * times).astype(np.complex64)
    found = lines @ wave.conj() / length
    coils = np.linalg.svd(found[::2], full_matrices=False)[2][0]
    amplitudes, mixed = found @ coils.conj(), coils.conj() @ lines[1::2]
    early, late = (part.mean(axis=1) for part in np.array_split(mixed * wave.conj(), 2, axis=1))
    steady = power(early - late).sum() < 0.15 * power(early + late).sum()
    one_mix = power(amplitudes[1::2]).sum() > 0.8 * power(found[1::2]).sum()
    positions = np.exp(2j * np.pi * np.outer(ky, np.arange(256) / 256))
    ends = zip(np.split(amplitudes, 2), np.split(positions, 2), strict=True)
    even = (
        sum(power(own @ waves).max() / len(own) for own, waves in ends)
        > 0.6 * power(amplitudes).sum()
    )
    if even or not (steady and one_mix):
        return None
    return cycles, coils, float(np.median(power(amplitudes)))


def _amplitudes(lines: Complex, waves: Complex) -> Complex:
    """Of a wave in each line (line, sample), by the samples where the object is faint."""
    weights = power(waves)
    for _ in range(3):
        amplitudes = np.vecdot(waves, lines * weights) / (weights.sum(axis=1) + 1e-30)
        left = np.pad(power(lines - amplitudes[:, None] * waves), ((0, 0), (4, 4)), "edge")
        level = sliding_window_view(left, 9, 1).mean(axis=2)
        weights = power(waves) / (level + 1e-6 * level.max() + 1e-30)
    return np.asarray(amplitudes)
