"""Noise: its level, and the mixing of coils that makes it white."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask

_DEAD = 1e-6
"""A direction with less than this share of the greatest noise power has none."""
_OUTER_SHARE = 0.1
_SAMPLES_PER_COIL = 20
_LARGEST_GAIN = 4
_QUIETEST = 30


@dataclass(frozen=True)
class Whitening:
    """A (coil, coil) matrix, its inverse, and the standard deviation of a sample after it."""

    matrix: Complex
    inverse: Complex
    level: float


def measured_whitening(covariance: Complex) -> Whitening | None:
    """From a noise scan, or None if that is all zeros. A dead channel is left as it is."""
    return _whitening(covariance.astype(complex), np.inf)


def estimated_whitening(kspace: Complex, mask: Mask, mixing: Complex) -> Whitening | None:
    """`outer_whitening` for the acquired samples of (coil, rows, columns), once they are mixed."""
    rows, columns = np.nonzero(mask)
    radius = np.hypot(rows / mask.shape[0] - 0.5, columns / mask.shape[1] - 0.5)
    outer = _outermost(radius, len(mixing))
    return sample_whitening(mixing @ kspace[:, rows[outer], columns[outer]])


def outer_whitening(samples: Complex, radius: NDArray[np.floating]) -> Whitening | None:
    """From the outermost of the samples (coil, point), which are mostly noise.

    They hold some signal too, so the level is an upper bound, and the gains are limited.
    """
    return sample_whitening(samples[:, _outermost(radius, len(samples))])


def noise_bound(measured: float | None, outer: Whitening) -> float:
    """The noise scan's level, unless the outermost samples show that it is on another scale."""
    return (
        measured if measured and outer.level / _QUIETEST < measured < outer.level else outer.level
    )


def _outermost(radius: NDArray[np.floating], coils: int) -> NDArray[np.intp]:
    count = max(round(_OUTER_SHARE * len(radius)), _SAMPLES_PER_COIL * coils)
    return np.argsort(radius, kind="stable")[-count:]


def sample_whitening(samples: Complex) -> Whitening | None:
    """From samples (coil, point) that are mostly noise, or None if they are all zeros."""
    wide = samples.astype(complex)
    return _whitening(wide @ wide.conj().T / wide.shape[1], _LARGEST_GAIN)


def _whitening(covariance: NDArray[np.complex128], largest: float) -> Whitening | None:
    """The Hermitian root: it whitens as Cholesky's factor does, and allows a singular matrix."""
    powers, basis = np.linalg.eigh(covariance)
    if not powers[-1] > 0:
        return None
    alive = powers > _DEAD * powers[-1]
    typical = powers[alive][(np.count_nonzero(alive) - 1) // 2]
    gains = np.minimum(np.sqrt(typical / np.where(alive, powers, typical)), largest)
    matrix, inverse = ((basis * g) @ basis.conj().T for g in (gains, 1 / gains))
    return Whitening(matrix.astype(np.complex64), inverse.astype(np.complex64), typical**0.5)
