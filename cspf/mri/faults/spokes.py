"""What lagging gradients and their eddy currents do to the spokes of a radial scan.

A spoke in the direction n moves by S n, for one symmetric 2 × 2 matrix S, and gains the phase p·n
(Moussavi et al. 2014). Two spokes have the same samples where they truly cross (RING; Rosenzweig et
al. 2019), and S and p are fitted to make that so.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Points
from cspf.mri.coils import compression

_COILS = 4
_LARGEST, _SMALLEST = 5, 0.05
"""The delays that are looked for, in samples."""
_FINER = 16


class SpokeErrors(NamedTuple):
    """S in samples, and p in radians."""

    delays: NDArray[np.float64]
    phase: NDArray[np.float64]


def spoke_errors(lines: Complex, spokes: Points) -> SpokeErrors | None:
    """From lines (spoke, coil, sample) and their stated places (spoke, sample).

    None if the spokes cross where they should, or nothing tells where they do.
    """
    steps = spokes[:, -1] - spokes[:, 0]
    if not np.abs(steps).all():
        return None
    along = steps / np.abs(steps)
    # Each spoke's stated start, as its distance along and beside the spoke, in samples.
    starts = spokes[:, 0] / steps * (spokes.shape[1] - 1)
    even = np.abs(np.diff(spokes) / steps[:, None] * (spokes.shape[1] - 1) - 1).max() < 0.05
    reach = 4 * _LARGEST
    if (
        not even
        or not ((-starts.real > _LARGEST) & (spokes.shape[1] + starts.real > _LARGEST)).all()
    ):
        return None
    one, other = np.nonzero(np.triu(np.abs(np.outer(along, along.conj()).imag) > 0.5))
    if len(one) < 6:
        return None
    lines = compression(lines.swapaxes(0, 1), _COILS) @ lines
    offsets = np.arange(-reach * _FINER, reach * _FINER + 1) / _FINER
    samples = np.arange(lines.shape[2])
    fine = np.array(
        [
            np.sinc(np.subtract.outer(offsets - start.real, samples)) @ line.T
            for start, line in zip(starts, lines, strict=True)
        ]
    )

    def differences(errors: NDArray[np.float64]) -> NDArray[np.float64]:
        x, y, xy, phase_x, phase_y = errors
        turns = np.exp(-1j * (phase_x * along.real + phase_y * along.imag))[:, None]
        moved = x * along.real + xy * along.imag + 1j * (xy * along.real + y * along.imag)
        moved += 1j * along * starts.imag
        apart, sine = moved[other] - moved[one], (along[one].conj() * along[other]).imag
        values = []
        for spoke, crossing in ((one, other), (other, one)):
            distance = (apart.conj() * along[crossing]).imag / sine
            place = ((distance + reach) * _FINER).clip(0, len(offsets) - 1.001)
            below, share = place.astype(int), (place % 1)[:, None]
            value = fine[spoke, below] * (1 - share) + fine[spoke, below + 1] * share
            values.append(value * turns[spoke])
        sizes = [np.linalg.norm(value, axis=1, keepdims=True) + 1e-20 for value in values]
        # With several coils a spoke's brightness needn't count, as on the way to a steady state.
        if lines.shape[1] == 1:
            sizes = [(sizes[0] + sizes[1]) / 2] * 2
        return np.asarray((values[0] / sizes[0] - values[1] / sizes[1]).view(float).ravel())

    def cost(errors: NDArray[np.float64]) -> float:
        return float(np.mean(differences(errors) ** 2))

    def fitted(errors: NDArray[np.float64], free: int) -> NDArray[np.float64]:
        units = np.eye(5)[:free]
        for _ in range(8):
            here = differences(errors)
            slopes = np.array([differences(errors + 0.01 * unit) - here for unit in units]) / 0.01
            step = np.linalg.lstsq(slopes.T, -here)[0] @ units
            errors = min((errors + share * step for share in (0, 0.25, 1)), key=cost)
        return errors

    trials = np.outer(np.arange(-_LARGEST, _LARGEST + 0.1, 0.25), [1, 1, 0, 0, 0])
    errors = fitted(min(trials, key=cost), 3)
    # A delay and an object off the centre give such a phase too, so it has to earn its place.
    if cost(with_phase := fitted(errors, 5)) < 0.5 * cost(errors):
        errors = with_phase
    if np.abs(errors).max() < _SMALLEST or not cost(errors) < 0.7 * cost(np.zeros(5)):
        return None
    return SpokeErrors(errors[[[0, 2], [2, 1]]], errors[3:])
