"""Noise: its level, and the mixing of coils that makes it white."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask
from cspf.mri.fourier import hann_window, inverse_dft, offsets
from cspf.mri.scan import Shots

_DEAD = 1e-6
"""A direction with less than this share of the greatest noise power has none."""
_OUTER_SHARE = 0.1
_SAMPLES_PER_COIL = 20
_LARGEST_GAIN = 4
_QUIETEST = 30
_FEWEST_TAPS, _MOST_TAPS, _MOST_POINTS = 5, 24, 100_000
_QUIET_BAND = 0.33
"""In cycles a sample. A field of view that is oversampled twice ends at 0.25."""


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
    """From the outermost acquired samples of (coil, rows, columns), once they are mixed."""
    rows, columns = np.nonzero(mask)
    radius = np.hypot(rows / mask.shape[0] - 0.5, columns / mask.shape[1] - 0.5)
    outer = _outermost(radius, len(mixing))
    return sample_whitening(mixing @ kspace[:, rows[outer], columns[outer]])


def background_whitening(kspace: Complex, mask: Mask, mixing: Complex) -> Whitening | None:
    """From the outer lines of (coil, ky, kx), once they are mixed, where they are faintest along x.

    Several slices together are too strong at the edge of k-space for `estimated_whitening`.
    """
    rows = np.flatnonzero(mask.any(axis=1))
    rows = rows[np.argsort(np.abs(offsets(len(rows))), kind="stable")[len(rows) // 2 :]]
    places = inverse_dft(np.tensordot(mixing, kspace[:, rows].compress(mask.any(0), 2), 1), -1)
    levels = (places.real**2 + places.imag**2).sum(axis=(0, 1))
    count = max(round(_OUTER_SHARE * len(levels)), -(-_SAMPLES_PER_COIL * len(mixing) // len(rows)))
    faint = places[..., np.argsort(levels, kind="stable")[:count]]
    return sample_whitening(faint.reshape(len(mixing), -1))


def outer_samples(samples: Complex, radius: NDArray[np.floating], coils: int) -> Complex:
    """The outermost of the samples (coil, point), mostly noise: enough for so many coils."""
    return samples[:, _outermost(radius, coils)]


def readout_noise(shots: Shots) -> Complex:
    """(coil, point): a narrow band of the readouts' spectrum, far from the centre of k-space.

    It has the samples' noise. If readouts are oversampled twice it has almost no signal, since it
    lies past the field of view, and short of where a receiver's filter weakens the noise.
    """
    samples, count = shots.samples[len(shots.samples) // 2], len(shots.points)
    taps = min(count // len(shots.starts) // 3, _MOST_TAPS)
    first = np.arange(0, count - taps, count // _MOST_POINTS | 1)
    readouts = np.searchsorted(shots.starts, [first, first + taps - 1], "right")
    if taps < _FEWEST_TAPS or not len(first := first[readouts[0] == readouts[1]]):
        return outer_samples(samples, shots.radii(), len(samples))
    first = first[_outermost(shots.radii()[first + taps // 2], len(samples))]
    band = hann_window(taps) * np.cos(2 * np.pi * _QUIET_BAND * np.arange(taps, dtype=np.float32))
    return np.asarray(samples[:, first[:, None] + np.arange(taps)] @ (band / np.linalg.norm(band)))


def noise_bound(measured: float | None, outer: Whitening) -> float:
    """The noise scan's level, unless the outermost samples show that it is on another scale."""
    return (
        measured if measured and outer.level / _QUIETEST < measured < outer.level else outer.level
    )


def _outermost(radius: NDArray[np.floating], coils: int) -> NDArray[np.intp]:
    count = max(round(_OUTER_SHARE * len(radius)), _SAMPLES_PER_COIL * coils)
    return np.argsort(radius, kind="stable")[-count:]


def sample_whitening(samples: Complex) -> Whitening | None:
    """From samples (coil, point) that are mostly noise, or None if they are all zeros.

    They hold some signal too, so the level is an upper bound, and the gains are limited.
    """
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
    return Whitening(matrix.astype(np.complex64), inverse.astype(np.complex64), math.sqrt(typical))
