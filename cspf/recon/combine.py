"""Combining the coils of each plane, and putting the planes together as the images of a scan."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.coils import combined_phase, mix, principal_coil, shading
from cspf.mri.fourier import hann_window, offsets, resize
from cspf.mri.fourier.kernels import fast_root_sum_of_squares, fast_to_image, transform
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
        whitening = None if estimate.plain else self._whitening
        whitened = _images(kspace, padded, whitening)
        if combine:
            magnitude = combine(fast_to_image(kspace, padded) if whitening else whitened)
        else:
            magnitude = fast_root_sum_of_squares(whitened)
        if whitening and not combine:
            magnitude *= shading(kspace, whitening, padded)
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


def _images(kspace: Complex, padded: list[int], whitening: Whitening | None) -> Complex:
    """The whitened coil images. Rows that weren't acquired cost no time."""
    ky, kx = map(offsets, kspace.shape[1:])
    if not kspace[0].any(axis=1).all():  # One coil is quick to search, and rules out most.
        taken = kspace.any(axis=(0, 2)) | (ky == 0)
        kspace, ky = kspace.compress(taken, 1), ky[taken]
    kspace = mix(whitening.matrix, kspace) if whitening else kspace
    images = transform(kspace, -1, kx, offsets(padded[1]), padded[1], True)
    images = transform(images, -2, ky, offsets(padded[0]), padded[0], True)
    return images


def _flat(coils: Complex) -> Complex:
    return coils.reshape(len(coils), -1)
