"""Removes readout oversampling, by cropping the field of view of each line."""

import numpy as np

from cspf.mri.arrays import Complex, Mask
from cspf.mri.fourier import dft, frequencies, inverse_dft

_ORDER, _CONTINUED = 8, 24


def crop_lines(lines: Complex, width: int) -> Complex:
    """Centred k-space of the central `width` pixels along the last axis.

    Both DFTs are unitary, so the image keeps its scale and white noise its variance. One phase
    ramp stands for the four shifts. Columns of zeros at either end count as not acquired, and
    what comes back in their place is to be masked by `crop_mask`.
    """
    length = lines.shape[-1]
    if width == length:
        return lines
    lines = _continued(lines)
    pixels = frequencies(width)
    ramp = np.exp(2j * np.pi * pixels * (width // 2 / width - length // 2 / length))
    image = inverse_dft(lines, -1)
    kept = np.concatenate([image[..., : width - width // 2], image[..., length - width // 2 :]], -1)
    kept *= ramp.astype(np.complex64)
    dft(kept, -1, kept)
    return kept.astype(np.complex64, copy=False)


def _continued(lines: Complex) -> Complex:
    """Short readouts, carried on past their ends by linear prediction.

    Cropping is a filter along the line, which would ring beside the edge of an asymmetric echo,
    where the signal is still strong. The predictor is fitted to all lines together.
    """
    flat = lines.reshape(-1, lines.shape[-1])
    if flat[:, 0].any() and flat[:, -1].any():
        return lines
    reached = np.flatnonzero(flat.any(axis=0))
    if len(reached) < 4 * _ORDER:
        return lines
    first, stop = int(reached[0]), int(reached[-1]) + 1
    known = flat[:, first:stop] / np.abs(flat[:, first:stop]).max()
    spectrum = (np.abs(dft(np.pad(known, ((0, 0), (0, _ORDER))), -1)) ** 2).sum(axis=0)
    correlation = inverse_dft(spectrum.astype(np.complex64), -1)[: _ORDER + 1].astype(complex)
    lags = np.subtract.outer(np.arange(_ORDER), np.arange(_ORDER))
    matrix = np.where(lags >= 0, correlation[np.abs(lags)], correlation[np.abs(lags)].conj())
    taps = np.linalg.solve(matrix + 1e-4 * correlation[0].real * np.eye(_ORDER), correlation[1:])
    flat = flat.copy()
    # Backwards, the same filter holds for the conjugate.
    for view, end, weights in (
        (flat, stop, taps),
        (flat[:, ::-1], flat.shape[1] - first, taps.conj()),
    ):
        for place in range(end, min(end + _CONTINUED, flat.shape[1])):
            view[:, place] = view[:, place - _ORDER : place] @ weights[::-1].astype(np.complex64)
    return flat.reshape(lines.shape)


def crop_mask(mask: Mask, width: int) -> Mask:
    """Which samples of `crop_lines` lie where the oversampled line was acquired."""
    length = mask.shape[-1]
    nearest = np.rint((np.arange(width) - width // 2) * length / width).astype(int) + length // 2
    return mask[..., nearest.clip(0, length - 1)]
