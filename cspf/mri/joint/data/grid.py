"""The grid on which coil images are solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import fast_length, frequencies, offsets, resize, uncentred
from cspf.mri.fourier.kernels import Filter, transform
from cspf.mri.joint.data.subspace import Subspace
from cspf.parallel import ThreadPool


@dataclass(frozen=True)
class Grid:
    """Centres lie at index 0 in both domains, so that the loop needs no shifts.

    Attributes:
        plane: the shape of the plane, after `transposed` has been applied.
        shape: that with its margins, in lengths that the DFT is fast for.
        transposed: whether the plane's axes are swapped, to put the only sampled axis last.
        lines: whether the first axis is fully sampled. Its margin then counts as measured zeros.
        subspace: the rows and channels that are solved for, if not all.
    """

    plane: tuple[int, int]
    shape: tuple[int, int]
    transposed: bool
    lines: bool
    subspace: Subspace | None = None

    @classmethod
    def of(cls, masks: Mask, margin: float, periods: Sequence[int] = (1, 1)) -> "Grid":
        """For masks (plane, rows, columns). Each axis that is solved for grows by `margin`, and
        then to a multiple of its period, which has no prime factor above 5."""
        transposed = bool((masks == masks[..., :1]).all())
        rows, columns = masks.shape[:0:-1] if transposed else masks.shape[1:]
        lines = transposed or bool((masks == masks[:, :1]).all())
        down, across = periods[::-1] if transposed else periods
        across = math.lcm(across, 8)
        high = down * fast_length(max(rows if lines else rows * margin, 5) / down)
        wide = across * fast_length(columns * margin / across)
        return cls((rows, columns), (high, wide), transposed, lines)

    def orient(self, array: NDArray[Any]) -> NDArray[Any]:
        """Swap the last two axes if the grid is transposed. It is its own inverse."""
        return array.mT if self.transposed else array

    def place_masks(self, masks: Mask) -> Mask:
        """(plane, rows, columns), or one row for all if there are `lines`."""
        masks = self.orient(masks)[:, :1] if self.lines else masks
        return uncentred(resize(masks, (1 if self.lines else self.shape[0], self.shape[1])))

    def images(self, kspace: Complex) -> Complex:
        """Inverse DFT of centred k-space (..., rows, columns), zero-padded to the solver's grid."""
        images = np.multiply(self.orient(kspace), self.gain, order="C")
        for axis in (-1, -2):
            length = self.shape[axis]
            taken, given = offsets(self.plane[axis]), np.arange(length)
            images = transform(images, axis, taken, given, length, inverse=True)
        return np.ascontiguousarray(images)

    def kspace(self, images: Complex, plane: int = 0) -> Complex:
        """Centred DFT of one plane's images (coil, rows, columns), cropped to the plane's shape."""
        images = self.subspace.expand(images, plane) if self.subspace else images
        for axis in (-2, -1):
            length = self.shape[axis]
            taken, given = np.arange(length), offsets(self.plane[axis])
            images = transform(images, axis, taken, given, length, inverse=False)
        return np.asarray(np.multiply(self.orient(images), 1 / self.gain, order="C"))

    def low_resolution(self, images: Complex, share: float, threads: ThreadPool) -> Complex:
        """Filter in place, by a Hann window that spans this share of the plane's k-space."""
        rows, columns = images.shape[-2:]
        widths = share * self.plane[0] * rows / self.shape[0], share * self.plane[1]
        return _low_pass((rows, columns), widths)(images, threads)

    @property
    def gain(self) -> float:
        """Keeps the brightness of the image, which the margins would lower."""
        return math.sqrt(math.prod(self.shape) / math.prod(self.plane))


def hann(length: int, width: float) -> Real:
    distance = np.abs(frequencies(length)) / max(width, 8)
    return np.where(distance < 0.5, np.cos(np.pi * distance) ** 2, 0).astype(np.float32)


@lru_cache(16)
def _low_pass(shape: tuple[int, int], widths: tuple[float, float]) -> Filter:
    return Filter(np.outer(*map(hann, shape, widths))[None])
