"""Shots off the grid, which crowd at the centre of k-space and must agree there.

One small image for each coil is fitted to all shots' central samples, by turns with each shot's
gain, phase and shift. No coil maps are needed, so it works with one coil too.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Mask
from cspf.mri.coils import compression
from cspf.mri.consistency.excerpt import Floats, Indices, power
from cspf.mri.consistency.small_images import REACH, SmallPlanes, SmallVolume
from cspf.mri.fourier.volume_nufft import on_partitions
from cspf.mri.noise import readout_noise
from cspf.mri.scan import Shots

_MOST_SAMPLES, _ROUNDS = 24, 30
_PLAIN_LIMITS, _WEIGHTED_LIMITS = (0.04, 0.12), (0.015, 0.07)
"""The misfits from which a mend is tried and a warning given: for a plane, and for the others."""
_GAIN_JUMP = 0.15
_POOLED = 5
"""In 3D a shot shows its shift along one direction, so this many on either side share theirs."""


def check_shots(shots: Shots, findings: Findings, skipped: Collection[str]) -> Shots | None:
    """The shots, corrected if that proves itself. None if too few of them meet at the centre."""
    centre = _Centre(shots)
    if not centre.testable or not (model := centre.model(centre.near)).redundant:
        return None
    samples, near, held = centre.samples, centre.near, np.arange(len(centre.near)) % 3 == 1
    weights = model.weights[held, None]
    plain = shots.kz is None and shots.slice_factors is None
    suspect, failed = _PLAIN_LIMITS if plain else _WEIGHTED_LIMITS

    def misfit(values: Complex) -> float:
        left = (weights * (power(values - model(values))[held] - centre.noise)).sum()
        return float(np.sqrt(max(left, 0) / (weights * power(values)[held]).sum()))

    before = misfit(samples)
    if before < suspect:
        return shots
    trials = [_fit(centre, ~held, shifts) for shifts in (False, True)]
    left = [misfit(samples * centre.factors(one, near)[:, None]) for one in trials]
    # An error in a shift grows towards the edge of k-space, so shifts have to earn their place.
    shifted = left[1] < 0.5 * left[0] and left[0] > suspect
    errors, after = trials[shifted], left[shifted]
    if _changes_slowly(errors[:, 0]):
        errors[:, 0] = 0
    factors = centre.factors(errors, slice(None))
    radii = np.linalg.norm(centre.places, axis=1)
    change = float(np.sqrt(np.average(power(factors - 1), weights=1 / (1 + radii))))
    proven = after < 0.3 * before and change > 0.2
    if proven and centre.mendable and "readout-errors" not in skipped:
        findings.repair(
            "readout-errors",
            "The shots differ in phase, strength or place, as when the field is unstable or the "
            "patient has moved. Each was corrected by its samples near the centre of k-space.",
            change=change,
            error=0.06 * shifted,
        )
        shots = replace(shots, samples=shots.samples * factors)
    elif change > 0.2:
        # Errors that explain much of the misfit are real, however little of them shows here.
        failed, after = (0 if after < 0.5 * before and not plain else failed), before
    if after > failed:
        findings.warn(
            "inconsistent",
            f"The shots are not all views of one object: they disagree about {after:.0%} of the "
            "signal at the centre of k-space. The patient may have moved, or the trajectory may "
            "not be the one that was played. Expect streaks and blurring.",
            error=after,
        )
    return shots


def _changes_slowly(gains: Floats) -> bool:
    """Whether log gains follow the approach to a steady state or a recovery, and don't jump."""
    steps = np.diff(gains)
    between_jumps = np.cumsum(steps * (np.abs(steps) < _GAIN_JUMP))
    jumps = np.std(between_jumps) < 0.25 * np.std(gains) - 0.02
    return bool(np.std(steps) < 0.5 * np.std(gains) + 0.02 and not jumps)


class _Centre:
    """A frame's samples near the centre of k-space, or in a stack near that of each partition.

    Attributes:
        places: (point, axis) of all points, along x, y and perhaps z, in cycles a field of view.
        owners: each point's shot. The readouts of a stack that follow one path count as one.
        near: the points that are used.
        samples: theirs, (point, virtual coil).
        noise: a bound on the power of their noise, which contradicts itself too.
        mendable: whether the shots overlap enough to tell all their errors. The phase of a whole
            partition, or of one encoding of the slices, is that of another object.
    """

    def __init__(self, shots: Shots) -> None:
        self._shots, count = shots, len(shots.starts)
        self.owners = np.repeat(np.arange(count), np.diff(shots.starts, append=len(shots.points)))
        axes = [shots.points.real * shots.matrix, shots.points.imag * shots.matrix]
        self._partitions, self.mendable = 0, shots.slice_factors is None
        if shots.kz is not None:
            axes.append(shots.kz.astype(float) * shots.depth)
            self._partitions = shots.depth * on_partitions(shots.kz, shots.depth)
        self.places = np.column_stack(axes)
        radii = np.linalg.norm(self.places[:, : 2 if self._partitions else 3], axis=1)
        near = np.flatnonzero(radii <= REACH)
        near = self.near = near[:: len(near) // (_MOST_SAMPLES * count) + 1]
        plane = shots.samples[len(shots.samples) // 2]
        scale, met = np.abs(plane[:, near]).max(initial=0), len(np.unique(self.owners[near]))
        self.mendable &= met == count
        self.testable = scale > 0 and met >= max(count if shots.kz is None else 0, 6)
        if not self.testable:
            return
        samples = plane[:, near] / scale
        self.samples = (compression(samples, 4) @ samples).T
        quiet = plane[:, radii > 0.9 * radii.max()] if shots.kz is None else readout_noise(shots)
        self.noise = float(power(quiet / scale).mean())
        if self._partitions:
            ends = shots.points[np.append(shots.starts[1:], len(shots.points)) - 1].round(4)
            _, first, paths = np.unique(ends, return_index=True, return_inverse=True)
            self.owners = np.argsort(np.argsort(first))[paths][self.owners]
            self.mendable &= 2 * len(first) <= count

    def model(self, points: Indices) -> SmallPlanes | SmallVolume:
        """That of some of the points."""
        if self._shots.kz is not None:
            return SmallVolume(self.places[points], self._partitions)
        factors = self._shots.slice_factors
        return SmallPlanes(self.places[points], None if factors is None else factors[:, points])

    def factors(self, errors: Floats, points: Indices | slice) -> Complex:
        """What undoes errors (shot, term): a gain's logarithm, a phase, and its slopes in k."""
        owners = self.owners[points]
        slopes = np.vecdot(errors[owners, 2:], self.places[points])
        return np.asarray(np.exp(errors[owners, 0] + 1j * (errors[owners, 1] + slopes)), "F")


def _fit(centre: _Centre, used: Mask, shifts: bool) -> Floats:
    """Each shot's gain and phase, and perhaps its shift, from some of the central samples."""
    points, samples = centre.near[used], centre.samples[used]
    model, owners, places = centre.model(points), centre.owners[points], centre.places[points]
    errors = np.zeros((centre.owners.max() + 1, 2 + places.shape[1]))
    terms = np.column_stack([np.ones(len(points)), places])[:, : None if shifts else 1]
    count, weights = terms.shape[1], np.sqrt(model.weights)

    def summed(values: Floats) -> Floats:
        columns = values.reshape(len(values), -1).T
        sums = [np.bincount(owners, column, len(errors)) for column in columns]
        return np.array(sums, float).T.reshape(-1, *values.shape[1:])

    for _ in range(_ROUNDS):
        corrected = samples * centre.factors(errors, points)[:, None]
        wanted = model(corrected, again=True)
        overlap = weights * np.vecdot(corrected, wanted)
        strengths = np.abs(overlap)[:, None] * terms
        curvature = summed(strengths[:, :, None] * terms[:, None])
        curvature += (1e-4 * curvature[:, :1, :1] + 1e-20) * np.eye(count)
        pull = summed(strengths * np.angle(overlap)[:, None])[..., None]
        if count == 4:
            errors[:, 1:] += _pooled_step(curvature, pull, errors[:, 2:, None])[..., 0]
        else:
            errors[:, 1 : 1 + count] += np.linalg.solve(curvature, pull)[..., 0]
        sizes = [summed(weights * power(one).sum(axis=1)) + 1e-20 for one in (wanted, corrected)]
        errors[:, 0] += np.log(sizes[0] / sizes[1]) / 2
        errors[:, 0] = (errors[:, 0] - errors[:, 0].mean()).clip(-2, 2)
    errors[:, 1] -= np.angle(np.exp(1j * errors[:, 1]).sum())
    return errors


def _pooled_step(curvature: Floats, pull: Floats, shifts: Floats) -> Floats:
    """The Newton step (shot, 4, 1) for a phase of each shot's own, and a shift that its neighbours
    in the scan share."""

    def pooled(values: Floats) -> Floats:
        padded = np.pad(values, [(_POOLED, _POOLED), (0, 0), (0, 0)])
        return np.asarray(sliding_window_view(padded, 2 * _POOLED + 1, axis=0).sum(axis=-1))

    own, mixed = curvature[:, :1, :1], curvature[:, 1:, :1]
    reduced = curvature[:, 1:, 1:] - mixed @ mixed.mT / own
    wanted = reduced @ shifts + pull[:, 1:] - mixed * pull[:, :1] / own
    step = np.linalg.solve(pooled(reduced), pooled(wanted)) - shifts
    return np.concatenate([(pull[:, :1] - mixed.mT @ step) / own, step], axis=1)
