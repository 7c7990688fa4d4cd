"""The grid on which the Cartesian data term is solved."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import centred, dft, fast_length, frequencies, inverse_dft, resize, uncentred

MARGIN = 1.1
"""The DFT joins opposite edges of k-space, which have nothing to do with each other. So each axis
that is solved for grows by this factor, and the margin is estimated like any missing sample."""


@dataclass(frozen=True)
class Grid:
    """Centres lie at index 0 in both domains, so that the loop needs no shifts.

    Attributes:
        plane: the shape of the plane, after `transposed` has been applied.
        shape: that with its margins.
        transposed: whether the plane's axes are swapped, to put the only sampled axis last.
        lines: whether the first axis is fully sampled. The unknown is then in image space along it.
    """

    plane: tuple[int, int]
    shape: tuple[int, int]
    transposed: bool
    lines: bool

    @classmethod
    def of(cls, mask: Mask, margin: float = MARGIN) -> "Grid":
        transposed = bool((mask == mask[:, :1]).all())
        rows, columns = mask.shape[::-1] if transposed else mask.shape
        lines = transposed or bool((mask == mask[:1]).all())
        shape = (rows if lines else fast_length(rows * margin), fast_length(columns * margin))
        return cls((rows, columns), shape, transposed, lines)

    def orient(self, array: NDArray[Any]) -> NDArray[Any]:
        """Swap the last two axes if the grid is transposed. It is its own inverse."""
        return array.mT if self.transposed else array

    def place_mask(self, mask: Mask) -> Mask:
        padded = resize(mask.T if self.transposed else mask, self.shape)
        return np.ascontiguousarray(uncentred(padded))

    def place(self, kspace: Complex) -> Complex:
        """The unknown that stands for centred k-space (coil, rows, columns)."""
        primal = uncentred(resize(self.orient(kspace), self.shape))
        primal = np.ascontiguousarray(primal) * self.gain
        return inverse_dft(primal, -2, primal) if self.lines else primal

    def kspace(self, primal: Complex) -> Complex:
        """The inverse of `place`, without the margins."""
        if self.lines:
            primal = dft(primal, -2)
        return np.asarray(self.orient(resize(centred(primal), self.plane)) / self.gain)

    def to_images(self, primal: Complex, out: Complex | None = None) -> Complex:
        """The unitary map from the unknown to coil images. `out` may be `primal`."""
        images = inverse_dft(primal, -1, out)
        return images if self.lines else inverse_dft(images, -2, images)

    def from_images(self, images: Complex, out: Complex | None = None) -> Complex:
        """Its inverse and adjoint."""
        primal = dft(images, -1, out)
        return primal if self.lines else dft(primal, -2, primal)

    def low_resolution(self, primal: Complex, share: float) -> Complex:
        """Coil images through a Hann window that spans this share of the plane's k-space."""
        down, across = (
            _hann(length, share * width)
            for length, width in zip(self.shape, self.plane, strict=True)
        )
        kept = np.flatnonzero(across)
        block = primal[..., kept] * across[kept]
        if self.lines:
            dft(block, -2, block)
        block *= down[:, None]
        low = np.zeros_like(primal)
        low[..., kept] = inverse_dft(block, -2, block)
        return inverse_dft(low, -1, low)

    @property
    def gain(self) -> float:
        """Keeps the brightness of the image, which the margins would lower."""
        return math.sqrt(math.prod(self.shape) / math.prod(self.plane))


def _hann(length: int, width: float) -> Real:
    distance = np.abs(frequencies(length)) / max(width, 8)
    return np.where(distance < 0.5, np.cos(np.pi * distance) ** 2, 0).astype(np.float32)
