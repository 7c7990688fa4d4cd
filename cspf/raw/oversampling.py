"""Removes readout oversampling, by cropping the field of view of each line."""

import numpy as np

from cspf.mri.arrays import Complex, Mask
from cspf.mri.fourier import dft, frequencies, inverse_dft


def crop_lines(lines: Complex, width: int) -> Complex:
    """Centred k-space of the central `width` pixels along the last axis.

    Both DFTs are unitary, so the image keeps its scale and white noise its variance. One phase
    ramp stands for the four shifts.
    """
    length = lines.shape[-1]
    if width == length:
        return lines
    pixels = frequencies(width)
    ramp = np.exp(2j * np.pi * pixels * (width // 2 / width - length // 2 / length))
    image = inverse_dft(lines, -1)
    kept = np.concatenate([image[..., : width - width // 2], image[..., length - width // 2 :]], -1)
    kept *= ramp.astype(np.complex64)
    dft(kept, -1, kept)
    return kept.astype(np.complex64, copy=False)


def crop_mask(mask: Mask, width: int) -> Mask:
    """Which samples of `crop_lines` lie where the oversampled line was acquired."""
    length = mask.shape[-1]
    nearest = np.rint((np.arange(width) - width // 2) * length / width).astype(int) + length // 2
    return mask[..., nearest.clip(0, length - 1)]
