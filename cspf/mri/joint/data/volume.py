"""The data term of a 3D trajectory, each of whose samples holds all planes of a volume."""

from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.joint.data.grid import Grid, hann
from cspf.mri.joint.data.non_cartesian import NonCartesian
from cspf.mri.joint.parts import Prior
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.optim import Problem
from cspf.parallel import ThreadPool
from cspf.resources import release_memory


class Volume(NonCartesian):
    """A `NonCartesian` term that keeps one copy of the coil images, which the solves overwrite.

    That is the memory of the stack's `kspace`, so `start` can be called only once.
    """

    _in_place = True

    def __init__(self, stack: Stack, tuning: Tuning, threads: ThreadPool) -> None:
        super().__init__(stack, tuning, threads)
        assert stack.support is not None
        self.grid = _VolumeGrid(self.grid.plane, self.grid.shape, transposed=False, lines=False)
        self.sampled = min(float(stack.masks.sum() / stack.support.sum()), 1)
        acquired = np.flatnonzero(stack.masks.any(axis=(1, 2)))
        self._side = np.asarray(stack.support.any(axis=(1, 2)), np.float32)
        self._side[max(acquired[0] - 1, 0) : acquired[-1] + 2] = 0

    def start(self) -> Complex:
        planes = self._first
        self._threads.map(lambda one: np.copyto(one, self.grid.images(one)), [*planes])
        return planes

    def problem(
        self, prior: Prior, start: Complex, dual: Complex, epsilon: float, tau: float = 0
    ) -> Problem:
        release_memory()  # Fitting a prior leaves as much behind as a copy of the coil images.
        return super().problem(prior, start, dual, epsilon, tau)

    def guessed(self, change: Complex) -> tuple[Complex, Complex | None]:
        if not self._side.any():
            return change, None
        return change, _filter_planes(change.copy(), np.fft.ifftshift(self._side), self._threads)


@dataclass(frozen=True)
class _VolumeGrid(Grid):
    def low_resolution(self, images: Complex, share: float, threads: ThreadPool) -> Complex:
        """Through the planes too, or the phase would learn what partial Fourier along kz lacks."""
        images = super().low_resolution(images, share, threads)
        return _filter_planes(images, hann(len(images), share * len(images)), threads)


def _filter_planes(images: Complex, gains: Real, threads: ThreadPool) -> Complex:
    """Multiply the DFT along the first axis by gains, with zero frequency first, in place."""
    import scipy.fft

    def filter_row(row: int) -> None:
        lines = scipy.fft.fft(images[:, :, row], axis=0) * gains[:, None, None]
        images[:, :, row] = scipy.fft.ifft(lines, axis=0, overwrite_x=True)

    threads.map(filter_row, range(images.shape[2]))
    return images
