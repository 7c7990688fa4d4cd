"""The data term of slices that were excited together: their encoded sums keep the samples."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.fourier import offsets, resize, uncentred
from cspf.mri.fourier.kernels import Filter, transform
from cspf.mri.joint.data.cartesian import Cartesian
from cspf.mri.multiband import slices_per_sample
from cspf.mri.pattern import profile
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.parallel import ThreadPool


class Multiband(Cartesian):
    """A `Cartesian` term whose projection also keeps the mixtures of slices that no line measured.

    Its `mask` has the share of each frequency that was measured.
    """

    def __init__(self, stack: Stack, tuning: Tuning, threads: ThreadPool) -> None:
        super().__init__(stack, tuning, threads)
        assert stack.slice_factors is not None
        factors, overlap = stack.slice_factors, slices_per_sample(stack.slice_factors)
        self.sampled, self.mask = self.sampled / overlap, np.asarray(self.mask / overlap, "f")
        rows = np.flatnonzero(factors.any(axis=(0, 1)))
        self._ky = offsets(factors.shape[2])[rows]
        # For each line, orthonormal rows that span the mixtures which it measured.
        _, strengths, basis = np.linalg.svd(factors[..., rows].transpose(2, 0, 1), False)
        self._mixtures = np.ascontiguousarray(
            (basis * (strengths > 1e-3)[..., None]).transpose(1, 2, 0)[:, :, None], np.complex64
        )
        echo = uncentred(resize(profile(stack.masks, 2), self.grid.shape[1:]))
        self._echo = None if self.grid.transposed else Filter(echo.astype(np.float32))

    def empty_rows(self, images: Complex) -> slice:
        return slice(0, 0)

    def reduced(self, images: Complex, maps: Complex, empty: slice) -> tuple[Complex, Complex]:
        return images, maps  # Slices that lie far apart need all the coils.

    def project(self, images: Complex) -> Complex:
        self._threads.parallel_for(images.shape[1], self._project_coils, images)
        return images

    def _project_coils(self, start: int, stop: int, images: Complex) -> None:
        axis = -1 if self.grid.transposed else -2
        pixels, length = np.arange(images.shape[axis]), images.shape[axis]
        mixtures = self._mixtures if self.grid.transposed else self._mixtures.mT
        for coil in range(start, stop):
            lines = transform(images[:, coil], axis, pixels, self._ky, length, inverse=False)
            sums = (mixtures * lines).sum(axis=1, keepdims=True)
            sums = self._echo(sums) if self._echo else sums
            lines = (mixtures.conj() * sums).sum(axis=0)
            images[:, coil] -= transform(lines, axis, self._ky, pixels, length, inverse=True)
