"""The part of a frame that is tested and fitted: the middle of its readouts, in a few coils."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import compression
from cspf.mri.fourier import offsets
from cspf.mri.noise import sample_whitening
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import Frame

Indices = NDArray[np.intp]
Floats = NDArray[np.float64]

FEWEST_LINES = 12
"""Neighbouring lines about the centre, and samples in each, without which nothing can be told."""
_NOISE_LINES, _NOISE_SAMPLES = 24, 32


def power(values: NDArray[Any]) -> Real:
    """|values|²."""
    return np.asarray(values.real**2 + values.imag**2)


@dataclass(frozen=True)
class Excerpt:
    """Lines of one plane of k-space that holds the readout and passes through the centre.

    Attributes:
        lines: (line, coil, sample), in the file's coils, and divided by `peak`.
        ky: each line's distance from the centre, rising.
        kx: each sample's, in cycles a pixel.
        axis, size: the frame's axis along which `ky` runs (0: z, 1: y), and its length.
        mixing: (virtual coil, coil), which compresses and whitens the coils.
        noise: a bound on the power of the noise in one virtual coil's sample.
    """

    lines: Complex
    ky: Indices
    kx: Real
    axis: int
    size: int
    mixing: Complex
    noise: float
    peak: float

    @classmethod
    def of(cls, frame: Frame, samples: int, coils: int, axis: int = 1) -> "Excerpt | None":
        """At most so many samples and virtual coils. None if the frame's full centre is small."""
        middle = frame.mask.shape[1 - axis] // 2
        mask, numbers = (a.take(middle, 1 - axis) for a in (frame.mask, frame.line_numbers()))
        rows, columns = calibration_block(mask, samples)
        if min(rows.stop - rows.start, columns.stop - columns.start) < FEWEST_LINES:
            return None
        taken = np.flatnonzero(mask[:, columns].all(axis=1))
        lines = frame.lines[numbers[taken], :, columns]
        if not (peak := float(np.abs(lines).max())):
            return None
        lines /= peak
        ky, kx = taken - len(mask) // 2, offsets(mask.shape[1])[columns] / mask.shape[1]
        mixing = compression(lines[np.abs(ky) <= FEWEST_LINES].swapaxes(0, 1), coils)
        corners = mixing @ (_corners(frame.lines, numbers, mask) / peak)
        levels = power(corners).sum(axis=0)  # Without those that interference has drowned.
        if not (white := sample_whitening(corners[:, levels <= 10 * np.median(levels)])):
            return None
        mixing = white.matrix @ mixing
        noise = max(float(white.level) ** 2, 1e-14)
        return cls(lines, ky, kx.astype("f"), axis, len(mask), mixing, noise, peak)

    @cached_property
    def virtual(self) -> Complex:
        """(line, virtual coil, sample)."""
        return self.mixing @ self.lines

    @cached_property
    def signal(self) -> Floats:
        """Each line's share of the power above the noise, with that of the gaps beside it."""
        own = power(self.virtual).mean(axis=(1, 2), dtype=float) - self.noise
        own = np.maximum(own, 0) * np.gradient(self.ky).clip(max=4)
        return np.asarray(own / max(own.sum(), 1e-300))

    def only(self, chosen: NDArray[np.bool_]) -> "Excerpt":
        """Some of the lines."""
        return replace(self, lines=self.lines[chosen], ky=self.ky[chosen])

    def centre(self, most: int) -> "Excerpt":
        """The run of neighbouring lines about the centre, of at most so many."""
        (run,) = calibration_block(np.isin(offsets(self.size), self.ky), most)
        return self.only(np.isin(self.ky, offsets(self.size)[run]))


def _corners(lines: Complex, numbers: Indices, mask: NDArray[np.bool_]) -> Complex:
    """(coil, point): the outermost samples of the outermost lines."""
    rows = np.flatnonzero(mask.any(axis=1))
    rows = rows[np.argsort(-np.abs(rows - len(mask) // 2), kind="stable")[:_NOISE_LINES]]
    distance = np.abs(offsets(mask.shape[1])) * mask[rows].any(axis=0)
    columns = np.argsort(-distance, kind="stable")[: min(_NOISE_SAMPLES, len(distance) // 3)]
    return lines[numbers[rows]][..., columns].swapaxes(0, 1)[:, mask[rows][:, columns]]
