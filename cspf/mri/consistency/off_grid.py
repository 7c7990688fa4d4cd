"""Radial and spiral shots, which crowd at the centre of k-space and must agree there.

One small image for each coil is fitted to all shots' central samples, by turns with each shot's
gain, phase and shift. No coil maps are needed, so it works with one coil too.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Points
from cspf.mri.coils import compression
from cspf.mri.consistency.excerpt import Floats, Indices, power
from cspf.mri.scan import Shots

_REACH, _FIELD = 4, 2
"""The cycles from the centre that are used, and the image's width, both in the shots' own field."""
_MOST_SAMPLES, _ROUNDS = 24, 30
_SUSPECT, _FAILED = 0.04, 0.12


def check_shots(shots: Shots, findings: Findings, skipped: Collection[str]) -> Shots | None:
    """The shots, corrected if that proves itself. None if too few of them meet at the centre."""
    if shots.kz is not None or shots.slice_factors is not None:
        return None
    owners = np.searchsorted(shots.starts, np.arange(len(shots.points)), "right") - 1
    cycles = shots.points * shots.matrix
    near = np.flatnonzero(np.abs(cycles) <= _REACH)
    near = near[:: len(near) // (_MOST_SAMPLES * len(shots.starts)) + 1]
    samples = shots.samples[len(shots.samples) // 2][:, near]
    if len(np.unique(owners[near])) < max(len(shots.starts), 6) or not samples.any():
        return None
    samples = samples / np.abs(samples).max()
    samples = (compression(samples, 4) @ samples).T
    model = _smooth_basis(cycles[near])
    if len(near) < 1.5 * model.shape[1]:
        return None
    # Noise contradicts itself too. The outermost samples bound it.
    outer = shots.samples[len(shots.samples) // 2][:, np.abs(cycles) > 0.9 * np.abs(cycles).max()]
    scale = np.abs(shots.samples[len(shots.samples) // 2][:, near]).max()
    noise, held = float(power(outer / scale).mean()), np.arange(len(near)) % 3 == 1

    def misfit(values: Complex) -> float:
        left = power(values - model @ (model.conj().T @ values))[held].mean() - noise
        return float(np.sqrt(max(left, 0) / power(values)[held].mean()))

    if (before := misfit(samples)) < _SUSPECT:
        return shots
    fitted = samples[~held], cycles[near][~held], owners[near][~held]
    trials = [_fit(*fitted, terms) for terms in (1, 3)]
    left = [misfit(samples * _factors(one, cycles[near], owners[near])[:, None]) for one in trials]
    # An error in a shift grows towards the edge of k-space, so shifts have to earn their place.
    shifted = left[1] < 0.5 * left[0] and left[0] > _SUSPECT
    errors, after = trials[shifted], left[shifted]
    # A strength that changes slowly is the approach to a steady state, or a recovery.
    if np.std(np.diff(errors[:, 0])) < 0.5 * np.std(errors[:, 0]) + 0.02:
        errors[:, 0] = 0
    factors = _factors(errors, cycles, owners)
    change = float(np.sqrt(np.average(power(factors - 1), weights=1 / (1 + np.abs(cycles)))))
    if after < 0.3 * before and change > 0.2 and "readout-errors" not in skipped:
        findings.repair(
            "readout-errors",
            "The shots differ in phase, strength or place, as when the field is unstable or the "
            "patient has moved. Each was corrected by its samples near the centre of k-space.",
            change=change,
            error=0.06 * shifted,
        )
        shots = replace(shots, samples=shots.samples * factors)
    elif change > 0.2:
        after = before
    if after > _FAILED:
        findings.warn(
            "inconsistent",
            f"The shots are not all views of one object: they disagree about {after:.0%} of the "
            "signal at the centre of k-space. The patient may have moved, or the trajectory may "
            "not be the one that was played. Expect streaks and blurring.",
            error=after,
        )
    return shots


def _smooth_basis(cycles: Points) -> Complex:
    """(point, vector): an orthonormal basis of what any object within the field gives there."""
    pixels = np.linspace(-_FIELD / 2, _FIELD / 2, 2 * _FIELD * _REACH + 1) * 0.75
    places = np.add.outer(1j * pixels, pixels).ravel()
    places = places[np.abs(places) <= 0.8 * _FIELD / 2]
    waves = np.exp(-2j * np.pi * np.outer(cycles, places.conj()).real).astype(np.complex64)
    strengths, vectors = np.linalg.eigh((waves.conj().T @ waves).astype(complex))
    kept = strengths > 1e-5 * strengths[-1]
    return np.asarray(waves @ (vectors[:, kept] / np.sqrt(strengths[kept])), np.complex64)


def _factors(errors: Floats, cycles: Points, owners: Indices) -> Complex:
    """What undoes errors (shot, 4): a gain's logarithm, a phase, and its slopes in kx and ky."""
    gain, phase, across, down = errors[owners].T
    return np.asarray(np.exp(gain + 1j * (phase + across * cycles.real + down * cycles.imag)), "F")


def _fit(samples: Complex, cycles: Points, owners: Indices, count: int) -> Floats:
    """Each shot's gain, and `count` terms of its phase, from samples (point, coil)."""
    model, errors = _smooth_basis(cycles), np.zeros((owners.max() + 1, 4))
    terms = np.column_stack([np.ones(len(cycles)), cycles.real, cycles.imag])[:, :count]

    def summed(values: Floats) -> Floats:
        return np.add.reduceat(values, np.searchsorted(owners, np.arange(len(errors))))

    for _ in range(_ROUNDS):
        corrected = samples * _factors(errors, cycles, owners)[:, None]
        wanted = model @ (model.conj().T @ corrected)
        overlap, size = np.vecdot(corrected, wanted), np.sqrt(power(corrected).sum(axis=1))
        strengths = np.abs(overlap)[:, None] * terms
        curvature = summed(strengths[:, :, None] * terms[:, None])
        curvature += (1e-4 * curvature[:, :1, :1] + 1e-20) * np.eye(count)
        pull = summed(strengths * np.angle(overlap)[:, None])
        errors[:, 1 : 1 + count] += np.linalg.solve(curvature, pull[..., None])[..., 0]
        errors[:, 0] += (
            np.log((summed(power(wanted).sum(axis=1)) + 1e-20) / (summed(size**2) + 1e-20)) / 2
        )
        errors[:, 0] = (errors[:, 0] - errors[:, 0].mean()).clip(-2, 2)
    errors[:, 1] -= np.angle(np.exp(1j * errors[:, 1]).sum())
    return errors
