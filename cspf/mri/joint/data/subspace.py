"""The part of the coil images that is worth solving for: few channels, where there is an object.

If no sample ties the rows together, each band of them sees fewer coils than the whole image does
(Zhang et al. 2013), and those that hold only noise can stay as they were acquired.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.fourier.kernels import has_plan
from cspf.mri.joint.coil_sums import summed_power
from cspf.mri.joint.patch_dct.power import blur
from cspf.mri.tuning import CHANNEL_OVER_NOISE, FAINTEST_CHANNEL, OBJECT_OVER_NOISE
from cspf.parallel import ONE_THREAD

_BAND, _MARGIN = 8, 4


@dataclass(frozen=True)
class Subspace:
    """Attributes:
    empty: the run of rows that is left out.
    channels: the `row_channels` of the other rows, or None for the coils themselves.
    """

    empty: slice
    channels: Complex | None = None

    def reduce(self, images: Complex, plane: int) -> Complex:
        """One plane's images or maps (..., coil, rows, columns) in this subspace."""
        if self.empty.stop > self.empty.start:
            images = np.delete(images, self.empty, -2)
        return images if self.channels is None else mix_rows(self._of(plane), images)

    def expand(self, images: Complex, plane: int) -> Complex:
        """The adjoint of `reduce`, for (channel, rows, columns)."""
        images = images if self.channels is None else mix_rows(self._of(plane).conj().mT, images)
        if not (count := self.empty.stop - self.empty.start):
            return images
        before, after = np.split(images, [self.empty.start], 1)
        return np.hstack([before, np.zeros((len(images), count, images.shape[2]), "F"), after])

    def _of(self, plane: int) -> Complex:
        assert self.channels is not None
        return np.asarray(self.channels[plane % len(self.channels)])


def empty_rows(images: Complex, noise: float) -> slice:
    """The rows outside the object, of zero-filled coil images (plane, coil, rows, columns).

    Their centre is at index 0. `noise` bounds the power of the noise in one coil's pixel.
    """
    power = blur(summed_power(images), ONE_THREAD)
    rows, least = power.shape[1], float(power.mean(axis=(0, 2)).min())
    if least > 1.5 * noise * images.shape[1]:
        return slice(0, 0)
    occupied = power.max(axis=(0, 2)) > OBJECT_OVER_NOISE * least
    occupied[0], middle = True, rows // 2
    start = int(np.flatnonzero(occupied[: middle + 1]).max()) + 1 + _MARGIN
    stop = middle + int(np.argmax(np.append(occupied[middle:], True))) - _MARGIN
    while stop > start and not has_plan(rows - (stop - start)):
        stop -= 1
    return slice(start, stop) if stop - start > rows / 20 else slice(0, 0)


def row_channels(
    images: Complex, shared: bool, lines: bool, fewest: int, noise: float
) -> Complex | None:
    """(plane, row, channel, coil), with orthonormal channels, for coil images (plane, coil, rows,
    columns). None if the coils are hardly more than the channels that hold the signal.

    Args:
        shared: whether one plane's channels serve all.
        lines: whether the rows are free of each other. If not, a plane is one band.
        noise: a bound on the power of the noise in one coil's pixel.
    """
    _, coils, rows, _ = images.shape
    if coils <= fewest:
        return None
    band, each = _BAND if lines else rows, images.swapaxes(1, 2)
    of_rows = np.stack([one @ one.conj().mT for one in each])
    covariance = np.add.reduceat(of_rows, np.arange(0, rows, band), axis=1)
    powers, basis = np.linalg.eigh(covariance.sum(axis=0, keepdims=True) if shared else covariance)
    totals = powers.sum(axis=(0, 1))
    noise = min(noise * images[:, 0].size, totals[0])
    least = max(CHANNEL_OVER_NOISE * noise, FAINTEST_CHANNEL * totals[-1])
    count = max(int(np.count_nonzero(totals > least)), fewest)
    if count > 0.9 * coils:
        return None
    channels = basis[..., : -count - 1 : -1].conj().mT
    # Each band's are turned towards the last one's, from edge to edge, so that they run smoothly.
    order = np.roll(range(channels.shape[1]), -(rows // 2 // band))
    left, _, right = np.linalg.svd(channels[:, order[:-1]] @ channels[:, order[1:]].conj().mT)
    turns = accumulate((left @ right).swapaxes(0, 1), np.matmul)
    for own, turn in zip(order[1:], turns, strict=True):
        channels[:, own] = turn @ channels[:, own]
    return np.repeat(channels, band, axis=1)[:, :rows]


def mix_rows(matrices: Complex, images: Complex) -> Complex:
    """Apply each row's matrix (..., row, new, old) to images (..., old, rows, columns)."""
    mixed = np.empty((*images.shape[:-3], matrices.shape[-2], *images.shape[-2:]), np.complex64)
    np.matmul(matrices, images.swapaxes(-3, -2), out=mixed.swapaxes(-3, -2))
    return mixed
