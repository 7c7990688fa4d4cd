"""Combining the coils of each plane, and putting the planes together as the images of a scan."""

import math

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.coils import combined_phase, mix, principal_coil, shading
from cspf.mri.fourier import hann_window, resize, root_sum_of_squares, to_image
from cspf.mri.fourier.kernels import fast_to_image
from cspf.mri.noise import Whitening
from cspf.mri.scan import Scan
from cspf.recon.subproblem import Estimate, Index


class Combiner:
    """Images (repetition, set, phase, contrast, slice, z, y, x), built a plane at a time.

    Threads may add different planes at once.

    Args:
        whitening: by the noise scan, if there is one.
        references: for each slice, the centre of k-space (coil, z, y, x) by which the phases of
            its coils are combined. Without them no phase is kept.
    """

    def __init__(
        self, scan: Scan, whitening: Whitening | None, references: dict[int, Complex] | None = None
    ) -> None:
        self._scan, self._whitening = scan, whitening
        # Only then does the faster DFT make up for loading its kernels.
        self._large = math.prod((*scan.counts, scan.coils, *scan.padded)) > 2**21
        self.magnitude = np.zeros((*scan.counts, *scan.matrix), np.float32)
        self.phase = None if references is None else np.zeros_like(self.magnitude)
        self._references = {slice_: self._whiten(low) for slice_, low in (references or {}).items()}
        if self._references:
            self._principal = principal_coil(np.hstack([*map(_flat, self._references.values())]))

    def add(self, estimate: Estimate) -> None:
        """Zero-fill a plane to the recon pixel size, combine its coils, and crop it into place."""
        kspace, combine, region = estimate.kspace, estimate.combine, estimate.statistics.region
        index, axis, position = region.index, region.axis, region.position
        padded, matrix = (np.delete(shape, axis).tolist() for shape in self._shapes)
        images = fast_to_image(kspace, padded) if self._large else to_image(resize(kspace, padded))
        whitened = self._whiten(images)
        magnitude = combine(images) if combine else root_sum_of_squares(whitened)
        if self._whitening and not combine:
            magnitude *= shading(kspace, self._whitening, padded)
        place = (*index, *(position if other == axis else slice(None) for other in range(3)))
        self.magnitude[place] = resize(magnitude, matrix)
        if self.phase is not None and kspace.any():
            reference = self._reference(index[-1], axis, position)
            self.phase[place] = resize(combined_phase(whitened, reference, self._principal), matrix)

    @property
    def _shapes(self) -> tuple[Index, Index]:
        return self._scan.padded, self._scan.matrix

    def _whiten(self, coils: Complex) -> Complex:
        return mix(self._whitening.matrix, coils) if self._whitening else coils

    def _reference(self, slice_: int, axis: int, position: int) -> Complex:
        """The slice's reference, transformed along `axis` at one position."""
        low = np.moveaxis(self._references[slice_], axis + 1, -1)
        padded, matrix = (shape[axis] for shape in self._shapes)
        k = np.arange(low.shape[-1]) - low.shape[-1] // 2
        wave = np.exp(2j * np.pi * k * (position - matrix // 2) / padded)
        return np.asarray(low @ (wave * hann_window(len(k))), np.complex64)


def _flat(coils: Complex) -> Complex:
    return coils.reshape(len(coils), -1)
