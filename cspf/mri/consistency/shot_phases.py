"""Interleaved shots that each saw the object with a smooth phase of their own, fitted blindly.

Shot s holds its lines of the DFT of exp(iφₛ) times the coil images.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import Excerpt, Floats, power
from cspf.mri.consistency.prediction import Prediction
from cspf.mri.consistency.readouts import DELAY, PHASE, ReadoutErrors
from cspf.mri.fourier import offsets, to_image, to_kspace

MOST_SHOTS = 8
_ORDERS = (1, 1, 1, 2, 2, 2, 4, 4, 4)
"""The degree of the polynomials in each round of the fit."""
_POWERS = [(down, order - down) for order in range(max(_ORDERS) + 1) for down in range(order + 1)]
_RESTRAINT = 30.0


@dataclass(frozen=True)
class ShotPhases:
    """`terms` (shot, term) of each interleaved shot's phase. Line ky belongs to shot ky % count."""

    terms: Floats

    def factors(self, shape: Sequence[int]) -> Complex:
        """exp(iφ) (shot, y, x), over the field of view."""
        return np.exp(1j * np.tensordot(self.terms, _polynomials(shape), 1)).astype(np.complex64)

    def inverse(self, block: Excerpt) -> Complex:
        """(x, ky, ky): the matrices that take the phases out of a run of neighbouring lines."""
        waves = _waves(block)
        own = self.factors((waves.shape[1], len(block.kx)))[block.ky % len(self.terms)]
        forward = (waves[..., None] * own).transpose(2, 0, 1) @ waves.conj().T
        damped = forward.conj().mT @ forward + 1e-3 * np.eye(len(waves), dtype=np.float32)
        return np.asarray(np.linalg.solve(damped, forward.conj().mT))

    def applied_to(self, block: Excerpt) -> Excerpt:
        """A run of neighbouring lines, as if all shots had the same phase."""
        return replace(block, lines=_by_column(self.inverse(block), block.lines))


def likely_shots(errors: ReadoutErrors) -> int:
    """The period with which the fitted phases and delays of neighbouring lines repeat, or 0."""
    steps = np.diff(errors.values, axis=0)
    steps = np.column_stack([np.exp(1j * steps[:, PHASE]), steps[:, DELAY] / 2])
    total, best, found = power(steps - steps.mean(axis=0)).sum() / (len(steps) - 1), 0.75, 0
    for count in range(2, min(MOST_SHOTS, len(steps) // 3) + 1):
        left = sum(
            power(steps[s::count] - steps[s::count].mean(axis=0)).sum() for s in range(count)
        )
        if (share := left / (len(steps) - count) / (total + 1e-12)) < best:
            best, found = 0.5 * share, count  # A multiple of the period has to fit far better.
    return found


def fit_shots(block: Excerpt, errors: ReadoutErrors, count: int) -> ShotPhases:
    """Gauss–Newton steps on the residuals of a run of lines, from the errors fitted to each."""
    terms, shots, waves = np.zeros((count, len(_POWERS))), block.ky % count, _waves(block)
    # A phase that rises evenly along ky only moves the image.
    turns = np.exp(1j * errors.values[:, PHASE])
    drift = np.angle(np.vdot(turns[:-count], turns[count:])) / count
    for shot in range(count):
        terms[shot, 0] = -np.angle((turns * np.exp(-1j * drift * block.ky))[shots == shot].sum())
        terms[shot, 1] = -errors.values[shots == shot, DELAY].mean()
    phases, shape = ShotPhases(terms), (waves.shape[1], len(block.kx))
    plain = replace(block, lines=block.virtual, mixing=np.eye(len(block.mixing), dtype="F"))
    for order in _ORDERS:
        inverse, used = phases.inverse(block), (order + 1) * (order + 2) // 2
        lines = _by_column(inverse, plain.lines)
        images = np.tensordot(waves.conj().T, to_image(lines, [-1]), 1)
        basis, changes = _polynomials(shape)[:used].astype(np.float32), []
        for shot, factor in list(enumerate(phases.factors(shape)))[1:]:
            seen = images[:, None] * (-1j * basis * factor).swapaxes(0, 1)[:, :, None]
            own = np.tensordot(waves[shots == shot], seen, 1)
            changes.append(_mix_lines(inverse[:, :, shots == shot], own))
        rows = _residuals(replace(plain, lines=lines), np.concatenate(changes, axis=1))
        holds = np.tile(_RESTRAINT * (np.arange(used) > 2) + 1e-3, count - 1)
        pull = rows[1:] @ rows[0] + holds * (terms - terms[0])[1:, :used].ravel()
        step = np.linalg.solve(rows[1:] @ rows[1:].T + np.diag(holds), pull)
        terms[1:, :used] -= step.reshape(count - 1, used)
    terms[:, 1:] -= terms[:, 1:].mean(axis=0)
    return phases


def _residuals(block: Excerpt, changes: Complex) -> Real:
    """The lines' residuals at unit variance, and then what each change (line, change, coil, x)
    adds to them, one in each row."""
    lines = np.concatenate([block.lines[:, None], to_kspace(changes, [-1])], axis=1)
    found = Prediction(block, fitting=True).residuals(lines)
    found *= np.sqrt(lines[0, 0].size / (power(found[:, :1]).sum((2, 3), keepdims=True) + 1e-9))
    return np.ascontiguousarray(found.swapaxes(0, 1)).reshape(found.shape[1], -1).view(np.float32)


def _polynomials(shape: Sequence[int]) -> Real:
    """(term, y, x): products of Legendre's, by rising degree."""
    y, x = (np.polynomial.legendre.legvander(2 * offsets(n) / n, max(_ORDERS)).T for n in shape)
    return np.array([np.outer(y[down], x[across]) for down, across in _POWERS])


def _waves(block: Excerpt) -> Complex:
    """(ky, y): the DFT to a block's lines, from more pixels, so that its ends don't meet."""
    count = len(block.ky) + 8
    waves = np.exp(-2j * np.pi * np.outer(block.ky, offsets(count)) / count) / count**0.5
    return np.asarray(waves, np.complex64)


def _mix_lines(matrices: Complex, profiles: Complex) -> Complex:
    """Apply a matrix (x, out, line) at each position to profiles (line, ..., x)."""
    flat = np.ascontiguousarray(
        profiles.reshape(len(profiles), -1, len(matrices)).transpose(2, 0, 1)
    )
    return np.reshape((matrices @ flat).transpose(1, 2, 0), (-1, *profiles.shape[1:]))


def _by_column(matrices: Complex, lines: Complex) -> Complex:
    return to_kspace(_mix_lines(matrices, to_image(lines, [-1])), [-1])
