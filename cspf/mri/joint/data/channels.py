"""Coil compression for each position along a fully sampled axis (Zhang et al. 2013).

A band of rows sees fewer coils than the whole image does. If no sample ties the rows together, each
band can be solved in a few channels of its own.
"""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.tuning import CHANNEL_OVER_NOISE, FAINTEST_CHANNEL

_BAND = 8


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
    return np.repeat(basis[..., : -count - 1 : -1].conj().mT, band, axis=1)[:, :rows]


def mix_rows(matrices: Complex, images: Complex) -> Complex:
    """Apply each row's matrix (..., row, new, old) to images (plane, old, rows, columns)."""
    mixed = np.empty((len(images), matrices.shape[-2], *images.shape[2:]), np.complex64)
    np.matmul(matrices, images.swapaxes(1, 2), out=mixed.swapaxes(1, 2))
    return mixed
