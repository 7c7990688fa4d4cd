"""What the values of k-space say: which were acquired, and where their energy lies."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import centre

NO_SIGNAL = "every sample is zero, so there is nothing to reconstruct."

# Zeros in up to this fraction of the acquired lines are measured values, whatever the data's type.
_STRAY_ZEROS = 0.03
# Leaves room for the sums of a DFT.
_LARGEST = 1e34


def magnitudes(samples: Complex, coil_axis: int) -> Real:
    """|re| + |im| summed over the coils: no squares, so no scale underflows. Refuses NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.abs(np.ascontiguousarray(samples).view(np.float32))
        parts = parts.reshape(*samples.shape, 2).sum(axis=coil_axis)
        level: Real = parts[..., 0] + parts[..., 1]
    if not level.max(initial=0) < _LARGEST:
        raise CspfError(
            "some samples are NaN, infinite or too large for single precision, and would spoil "
            "the whole image. Export the data again; samples that weren't acquired must be zero."
        )
    return level


def acquired(level: Real) -> Mask:
    """Tell the zeros that were measured from the samples that were left out. `level` is (z, y, x).

    Rounding to integers leaves zeros inside acquired lines. It also leaves samples that are one
    unit from zero, about four for each zero, which no sampling mask does.
    """
    mask = level > 0
    lines = mask.any(axis=2, keepdims=True) & mask.any(axis=(0, 1))
    holes = lines & ~mask
    count, total = np.count_nonzero(holes), np.count_nonzero(lines)
    if count == 0:
        return mask
    unit = float(level.min(where=mask, initial=np.inf))
    units = np.count_nonzero(mask & (level <= 1.01 * unit)) if level.max() > 20 * unit else 0
    if count > max(2 * units, _STRAY_ZEROS * total):
        return mask | _lone_holes_at_centre(mask, 13 if units >= 4 else 3)
    return np.asarray(lines & ~_patches(holes) if count < 0.1 * total else lines)


def _patches(holes: Mask) -> Mask:
    """The holes that fill a 3 × 3 patch along (y, x), which chance doesn't do."""
    if min(holes.shape[1:]) < 3:
        return np.zeros_like(holes)

    def around(plane: Mask, combine: np.ufunc) -> Mask:
        wide = np.pad(plane, ((0, 0), (1, 1), (1, 1)))
        wide = combine(combine(wide[:, :-2], wide[:, 1:-1]), wide[:, 2:])
        return np.asarray(combine(combine(wide[..., :-2], wide[..., 1:-1]), wide[..., 2:]))

    return around(around(holes, np.logical_and), np.logical_or)


def _lone_holes_at_centre(mask: Mask, width: int) -> Mask:
    """One or two zeros in an otherwise full centre, which would break up the calibration block."""
    holes = np.zeros_like(mask)
    widths = [min(length, width) for length in mask.shape]
    middle = tuple(map(centre, mask.shape, widths))
    missing = ~mask[middle]
    if 0 < np.count_nonzero(missing) <= 1 + (width > 3):
        around = sliding_window_view(np.pad(missing, 1), (3, 3, 3)).sum(axis=(3, 4, 5))
        holes[middle] = missing & (around == 1)
    return holes


def energy_along(level: NDArray[Any], axis: int) -> NDArray[np.float64]:
    """The mean square of the non-zero levels at each position of an axis, or 0."""
    axes = list(range(level.ndim))
    kept = axes[axis]
    sums = np.einsum(level, axes, level, axes, [kept], dtype=np.float64)
    counts = np.count_nonzero(level, tuple(other for other in axes if other != kept))
    return np.asarray(sums / np.maximum(counts, 1))


def sharpness(energy: NDArray[np.float64]) -> float:
    """How many times a peak near the centre stands above its surroundings; 0 for one elsewhere."""
    length, peak = len(energy), int(energy.argmax())
    if not energy[peak] > 0 or abs(peak - length // 2) > max(length // 8, 1):
        return 0
    reach = max(length // 8, 8)
    nearby = energy[max(peak - reach, 0) : peak + reach + 1]
    nearby = np.sort(nearby[nearby > 0])
    return float(energy[peak] / nearby[(len(nearby) - 1) // 2])


def peak_of(energy: NDArray[np.float64]) -> tuple[int, float]:
    """Where along an axis the energy is greatest, and the `sharpness` of that peak."""
    peak = int(energy.argmax())
    return peak, sharpness(np.roll(energy, len(energy) // 2 - peak))


def off_centre_axes(level: Real) -> list[int]:
    """The axes along which the energy has no peak at the centre, as that of k-space has."""
    return [
        axis
        for axis, length in enumerate(level.shape)
        if length >= 6 and sharpness(energy_along(level, axis)) < (3 if length >= 32 else 1.5)
    ]
