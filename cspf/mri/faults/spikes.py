"""Spikes: sparks during the scan, a sample or two long, each of which stripes the whole image.

A periodic object has sharp peaks in k-space too. But each of those has a twin on the other side of
the centre, and is as broad as the centre's own peak.
"""

from collections.abc import Collection
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Real
from cspf.mri.scan import LINES_AT_ONCE, Frame

_PROMINENCE = 30
"""How many times the power of the samples about it a spike has, at the least."""
_CHANCE = 1e-8
"""How often one sample of noise may pass for a candidate."""
_REACH = 3
_LONGEST = 3
_MOST_TRIED = 256
_CENTRE = 3


def remove_spikes(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """Subtract each spike from its line, in the frame's own memory."""
    if "spikes" in skipped or len(frame.lines) < 8 or frame.lines.shape[2] < 16:
        return None
    places = np.argwhere(frame.mask.any(axis=2))
    power, removed = _power(frame.lines), []
    for line, x in islice(_candidates(power), _MOST_TRIED):
        if _is_spike(frame, places, power, line, x):
            acquired = frame.mask[tuple(places[line])]
            frame.lines[line] -= _fit(frame.lines[line], acquired, x)[0]
            power[line] = _power(frame.lines[line : line + 1], frame.lines)
            removed.append((*places[line], x))
    if removed:
        named = (dict(zip(("kz", "ky", "kx"), place, strict=True)) for place in removed)
        where = [
            {axis: at for axis, at in one.items() if axis != "kz" or len(frame.mask) > 1}
            for one in named
        ]
        findings.repair(
            "spikes",
            "Spikes were removed from k-space. They come from sparks, and stripe the image. If "
            "they recur, have the scanner checked.",
            *where,
        )
    return frame


def _power(lines: Complex, scale_of: Complex | None = None) -> Real:
    """(line, x): that of all coils, on a scale at which the squares stay within float32."""
    source = lines if scale_of is None else scale_of
    scale = np.float32(1 / max(float(np.abs(source[len(source) // 2]).max()), 1e-30))
    power = np.empty((len(lines), lines.shape[2]), np.float32)
    for first in range(0, len(lines), LINES_AT_ONCE):
        parts = (lines[first : first + LINES_AT_ONCE] * scale).view(np.float32)
        squares = np.einsum("lcx,lcx->lx", parts, parts)
        power[first : first + LINES_AT_ONCE] = squares[:, ::2] + squares[:, 1::2]
    return power


def _candidates(power: Real) -> list[tuple[int, int]]:
    """The samples that tower over the lines before and after theirs, the strongest first."""
    before, after = np.r_[2, : len(power) - 1], np.r_[1 : len(power), len(power) - 3]
    # A first look at the two samples next to each leaves few for the full test.
    with np.errstate(over="ignore"):
        lines, columns = np.nonzero(power > _PROMINENCE / 14 * (power[before] + power[after]) * 2)
    window = (columns[:, None] + np.arange(-_REACH, _REACH + 1)).clip(0, power.shape[1] - 1)
    around = np.hstack([power[side[lines, None], window] for side in (before, after)]).astype(float)
    counts, own = np.count_nonzero(around, axis=1), power[lines, columns]
    # The fewer samples there are to compare with, the higher noise alone may tower over them.
    by_chance = _CHANCE ** (-1 / np.maximum(counts, 1)) - 1
    kept = (counts >= 4) & (own > by_chance * around.sum(axis=1))
    kept &= own >= power[lines[:, None], window].max(axis=1, initial=0)
    order = np.flatnonzero(kept)[np.argsort(-own[kept], kind="stable")]
    return list(zip(lines[order].tolist(), columns[order].tolist(), strict=True))


def _is_spike(frame: Frame, places: NDArray[np.intp], power: Real, line: int, x: int) -> bool:
    shape, here = np.array(frame.mask.shape), np.append(places[line], x)
    near = np.flatnonzero((np.abs(places - shape[:2] // 2) <= _CENTRE).all(axis=1))
    columns = slice(max(shape[2] // 2 - _CENTRE, 0), shape[2] // 2 + _CENTRE + 1)
    if len(near) == 0 or (np.abs(here - shape // 2) <= _CENTRE).all():
        return False
    row, column = np.unravel_index(
        power[near, columns].argmax(), (len(near), columns.stop - columns.start)
    )
    centre = np.append(places[near[row]], columns.start + column)

    _, left = _fit(frame.lines[line], frame.mask[tuple(places[line])], x)
    if not left < 1 / _PROMINENCE:
        return False
    if _on_a_ridge(power[:, x], line) or _on_a_ridge(power[line], x, _LONGEST):
        return False
    # A simulated object's peaks wrap around the edges of k-space.
    twin = 2 * centre - here
    twins = np.flatnonzero(((places - twin[:2] + 1) % shape[:2] <= 2).all(axis=1))
    about_twin = power[twins][:, (twin[2] + np.arange(-1, 2)) % shape[2]]
    if about_twin.max(initial=0) > power[line, x] / 10:
        return False
    unseen = np.count_nonzero(about_twin) < 9
    if unseen and (_in_a_row_of_peaks(power[:, x], line) or _in_a_row_of_peaks(power[line], x)):
        return False
    if (twin >= 0).all() and (twin < shape).all() and frame.mask[tuple(twin)]:
        return True
    # Where the twin wasn't acquired, only a peak narrower than the centre's is surely a spike.
    _, broad = _fit(frame.lines[near[row]], frame.mask[tuple(centre[:2])], int(centre[2]))
    return left < broad / 2 or (
        left < 0.1 / _PROMINENCE and broad > 0.01 / _PROMINENCE and left < broad
    )


def _on_a_ridge(power: Real, place: int, gap: int = 1) -> bool:
    """Whether the nearest acquired samples of a row, from `gap` away on, are strong too."""
    sides = (power[place + gap :], power[: max(place + 1 - gap, 0)][::-1])
    return any(side[side > 0][:1].sum() > power[place] / 8 for side in sides)


def _in_a_row_of_peaks(power: Real, place: int) -> bool:
    """Whether another sample of a row, far from its middle, is about as strong."""
    places = np.arange(len(power))
    far = (np.abs(places - place) > _REACH) & (np.abs(places - len(power) // 2) > len(power) / 8)
    return bool(power[far].max(initial=0) > power[place] / 4)


def _fit(line: Complex, acquired: NDArray[np.bool_], x: int) -> tuple[Complex, float]:
    """The spike near a sample of a line (coil, x), and the relative power left in its surroundings.

    Removing the readout's oversampling turns a spike into a sinc between the samples. A burst is
    fitted by a few of those.
    """
    length = line.shape[1]
    samples, spike = line.astype(complex), np.zeros(line.shape, complex)
    offsets = np.arange(length) - x
    peak = float((np.abs(samples[:, x]) ** 2).sum())
    ring = acquired & (np.abs(offsets) <= 2 * _REACH)
    sincs = _sinc(offsets - np.arange(-12, 13)[:, None] / 8, length) * acquired
    sincs = sincs[np.linalg.norm(sincs, axis=1) > 0.7]
    chosen: list[int] = []
    left = np.inf
    while len(chosen) < _LONGEST:
        rest = (samples - spike)[:, ring] @ sincs[:, ring].conj().T
        gains = (np.abs(rest) ** 2).sum(axis=0) / (np.abs(sincs[:, ring]) ** 2).sum(axis=1)
        beside = (np.abs(samples - spike)[:, ring & (np.abs(offsets) > 2)] ** 2).sum(axis=0)
        if chosen and not (len(beside) and gains.max() > _PROMINENCE * beside.mean()):
            break
        chosen.append(int(gains.argmax()))
        amplitudes = np.linalg.lstsq(sincs[chosen][:, ring].T, samples[:, ring].T, rcond=1e-2)[0]
        spike = amplitudes.T @ sincs[chosen]
        residual = float((np.abs(samples - spike)[:, ring] ** 2).sum())
        left = residual / max(int(np.count_nonzero(ring)) - len(chosen), 1) / max(peak, 1e-300)
    return spike.astype(np.complex64), left


def _sinc(distance: NDArray[np.floating], length: int) -> NDArray[np.complex128]:
    """A unit sample at a fractional distance, on a centred grid of this length (Dirichlet)."""
    periodic = np.sinc(distance) / np.sinc(distance / length)
    return np.asarray(periodic * np.exp(1j * np.pi * distance / length * (1 - length % 2)))
