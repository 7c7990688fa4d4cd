"""Errors of single readouts: a phase, a shift, a gain, a delay, or a gain for each coil.

They are fitted by turns with the prediction of each line from its neighbours, as Haskell et al.
(2018) fit motion by turns with the image. A shift along the phase encoding is a phase of each line.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import Excerpt, Floats, Indices, power
from cspf.mri.consistency.prediction import Prediction
from cspf.mri.fourier import hann_window, offsets, to_image, to_kspace

PHASE, SHIFT, GAIN, DELAY = range(4)
FIRST_COIL = 4
_ROUNDS, _GAIN_ROUNDS, _SEARCHES = 14, 4, (0, 1, 2, 4, 6, 8, 10)
_SETTLED = 0.015
"""A fit ends after a round that changes less than this share of the signal."""
_FARTHEST = 12
"""Pixels by which a line may lie from the first."""
_DAMPING = 0.004
_STEADINESS = np.array([2.0, 0.2, 0, 0])
"""What each jump from one line to the next costs. It keeps noise from adding up along k-space."""
_RESTRAINT = np.array([0, 0, 3.0, 1.0, 1.5])
"""What it costs to leave the first guess. No prediction can see a gain that changes slowly."""
_CLEAR_STEP = 0.35
"""One coil's level varies from line to line by chance, but by less than this logarithm."""


@dataclass(frozen=True)
class ReadoutErrors:
    """What undoes them: `values` (line, kind) for the lines at `ky`.

    The kinds are a phase in radians, a shift in pixels, the logarithm of a gain, a delay as the
    phase at the edge of the field of view, and perhaps the logarithm of each coil's own gain.
    """

    ky: Indices
    values: Floats

    def undo(self, lines: Complex, ky: Indices, kx: Real) -> Complex:
        """Lines (line, coil, sample), each corrected as the fitted line nearest to it."""
        values = self.values[np.abs(ky[:, None] - self.ky).argmin(axis=1)]
        turn = values[:, [PHASE]] + 2 * np.pi * values[:, [SHIFT]] * kx
        lines = lines * np.exp(values[:, [GAIN]] + 1j * turn).astype(np.complex64)[:, None]
        if values.shape[1] > FIRST_COIL:
            lines *= np.exp(values[:, FIRST_COIL:, None]).astype(np.float32)
        if values[:, DELAY].any():
            lines = _along_x(lines, np.exp(1j * values[:, DELAY, None, None] * _positions(kx)))
        return lines

    def applied_to(self, excerpt: Excerpt) -> Excerpt:
        """The corrected excerpt."""
        return replace(excerpt, lines=self.undo(excerpt.lines, excerpt.ky, excerpt.kx))


def fit_motion(excerpt: Excerpt) -> ReadoutErrors:
    """Each line's phase, shift and delay."""
    errors = _fit(excerpt, np.zeros((len(excerpt.ky), FIRST_COIL)), np.array([PHASE, SHIFT, DELAY]))
    _anchor(excerpt, errors.values)
    return errors


def sparing(errors: ReadoutErrors, signal: Floats) -> ReadoutErrors:
    """With zeros between jumps, where the object lay still and a fit would only add its drift."""
    values = errors.values
    phases = np.angle(np.exp(1j * values[:, PHASE]))
    jumps = np.hypot(np.angle(np.exp(1j * np.diff(phases))), np.diff(values[:, SHIFT]) / 3) > 0.5
    spared = values.copy()
    for run in np.split(np.arange(len(values)), np.flatnonzero(jumps) + 1) if jumps.any() else ():
        sizes = np.maximum(np.abs(phases[run]), np.abs(values[run, SHIFT]))
        still = np.average(sizes, weights=signal[run] + 1e-12) < 0.6
        spared[run] *= not (still and len(run) > len(values) / 6)
    return ReadoutErrors(errors.ky, spared)


def fit_gains(excerpt: Excerpt) -> ReadoutErrors:
    """Each line's gain, the same for all coils."""
    start = np.zeros((len(excerpt.ky), FIRST_COIL))
    start[:, [GAIN]] = _level_steps(excerpt, power(excerpt.virtual).sum(axis=1, keepdims=True))
    # What changes slowly may be the object's own.
    start[:, GAIN] -= _slow(start[:, GAIN])
    errors = _refined(excerpt, start, np.array([GAIN]), float(np.abs(start).max()) > 0.15)
    # If a few steps are all there is, the gain was switched, and is even between them.
    steps = np.diff(errors.values[:, GAIN], prepend=errors.values[0, GAIN])
    steps -= np.median(sliding_window_view(np.pad(steps, 2, "edge"), 5), axis=1)
    large = (np.abs(steps) > _CLEAR_STEP) & (np.diff(excerpt.ky, prepend=-excerpt.size) == 1)
    near = np.abs(excerpt.ky) < 12
    if 0 < large.sum() <= 4 and np.median(np.abs(steps[near & ~large])) < 0.04:
        gains = np.cumsum(steps * large)
        errors.values[:, GAIN] = gains - np.median(gains)
    return errors


def fit_coil_gains(excerpt: Excerpt) -> ReadoutErrors:
    """The gain of each coil in each line."""
    steps = _level_steps(excerpt, power(excerpt.lines))
    clear = np.abs(steps) > _CLEAR_STEP
    start = np.pad(steps * clear, ((0, 0), (FIRST_COIL, 0)))
    return _refined(excerpt, start, FIRST_COIL + np.arange(steps.shape[1]), clear.mean() > 0.02)


def _refined(excerpt: Excerpt, start: Floats, free: Indices, uneven: bool) -> ReadoutErrors:
    """Gains from the lines' levels, improved in the full centre. Across gaps they would drift."""
    if not uneven:
        return ReadoutErrors(excerpt.ky, 0 * start)
    run = np.isin(excerpt.ky, excerpt.centre(excerpt.size).ky)
    change = _fit(excerpt.only(run), start[run], free).values - start[run]
    # What all coils' gains have in common and changes slowly is the fit's own drift.
    change[:, free] -= _slow(change[:, free].mean(axis=1))[:, None]
    start[run] += change
    start[run] -= np.median(start[run], axis=0)  # A gain that all lines have is no error.
    return ReadoutErrors(excerpt.ky, start)


def _slow(values: Floats) -> Floats:
    """The mean of each value's neighbours, under a window of eleven."""
    window = hann_window(11) / hann_window(11).sum()
    return np.asarray(np.convolve(np.pad(values, 5, "reflect"), window, "valid"))


def _fit(excerpt: Excerpt, start: Floats, free: Indices) -> ReadoutErrors:
    """Improve some kinds of a first guess, and learn the prediction anew before each step."""
    values, trust, moving = start.copy(), None, free[0] == PHASE
    errors, lines = ReadoutErrors(excerpt.ky, values), excerpt.virtual
    for round_ in range(_ROUNDS if moving else _GAIN_ROUNDS):
        prediction = Prediction(errors.applied_to(excerpt), trust, fitting=True)
        before, lines = lines, prediction.excerpt.virtual
        if round_ > 3 and power(lines - before).sum() < _SETTLED**2 * power(lines).sum():
            break
        if moving and round_ in _SEARCHES:
            values[:, :GAIN] += _search(prediction)
            values[:, PHASE] = np.unwrap(values[:, PHASE])
            prediction.excerpt = errors.applied_to(excerpt)
        residuals, slack = prediction.residuals(), 0.3**round_ * moving
        values[:, free] -= _newton_step(prediction, residuals, values - start, free, slack)
        values[:, GAIN:] = values[:, GAIN:].clip(-3, 3)
        values[:, :GAIN] -= values[np.abs(excerpt.ky).argmin(), :GAIN]
        trust = np.minimum(1.5 / (prediction.excess(residuals) + 1e-9), 1) ** 2
    return errors


def _level_steps(excerpt: Excerpt, powers: Real) -> Floats:
    """(line, coil): the logarithms of the gains that put each line's level on a smooth curve."""
    ky, far = excerpt.ky, np.abs(excerpt.kx) > np.abs(excerpt.kx).max() / 8
    envelope = np.convolve(np.median(powers.sum(axis=1), axis=0), np.ones(5), "same") + 1e-30
    levels = np.log((powers / envelope)[..., far].mean(axis=2, dtype=float) + 1e-30) / 2
    bells = [np.log(ky**2 + width**2) for width in (6, 20)]
    basis = np.column_stack([*bells, np.ones(len(ky)), np.tanh(ky / 20)])
    steps = np.zeros_like(levels)
    for level, step in zip(levels.T, steps.T, strict=True):
        weights = np.ones(len(ky))
        for width in (1, 0.5, 0.3, 0.2, *[0.15] * 4):
            fit = np.linalg.lstsq(basis * weights[:, None], level * weights)[0]
            step[:] = basis @ fit - level
            weights = (1 + (step / width) ** 2) ** -0.5
    return np.asarray(steps.clip(-3, 3))


def directions(excerpt: Excerpt, free: Indices) -> Complex:
    """(line, kind, virtual coil, sample): how the lines change with each of some kinds of error."""
    lines, kx = excerpt.virtual, excerpt.kx
    if free[0] >= FIRST_COIL:
        return np.asarray(excerpt.mixing.T[:, :, None] * excerpt.lines[:, :, None])
    changes = [1j * lines, (2j * np.pi * kx).astype(np.complex64) * lines, lines]
    changes += [_along_x(lines, 1j * _positions(kx))] if DELAY in free else []
    return np.stack([changes[kind] for kind in free], axis=1)


def _search(prediction: Prediction) -> Floats:
    """(line, 2): a phase and a shift from a search, line by line, which Newton's steps can't make.

    A line moves with the one before it, unless another place fits clearly better.
    """
    parts = prediction.parts(prediction.excerpt.virtual)
    turns = 2 * np.pi * prediction.excerpt.kx[1:-1]
    shifts = np.arange(-_FARTHEST, _FARTHEST + 0.1, 0.5)
    waves, found = np.exp(1j * np.outer(turns, shifts)), np.zeros((len(parts), 2))
    for line in range(1, len(parts)):
        found[line] = found[line - 1]
        moved = found[prediction.sources[line]]
        factors = np.exp(1j * (moved[:, :1] + moved[:, 1:] * turns)).astype(np.complex64)
        before = (parts[line, :-1] * factors[:-1, :, None]).sum(axis=0)
        overlap = -np.vecdot(before, parts[line, -1])
        total, matches = power(before).sum() + power(parts[line, -1]).sum(), overlap @ waves
        best = np.abs(matches).argmax()
        if total - 2 * np.abs(matches[best]) < 0.8 * (total - 2 * (overlap @ factors[-1]).real):
            found[line] = -np.angle(matches[best]), shifts[best]
    return found


def _newton_step(
    prediction: Prediction, residuals: Complex, values: Floats, free: Indices, slack: float
) -> Floats:
    """(line, kind): a step on Σ log(‖e‖² / ‖z‖²) over the lines, and on the costs of the values.

    `slack` is the squared size below which those costs are quadratic and not logarithmic.
    """
    from scipy.linalg import LinAlgError, solveh_banded

    excerpt, kinds = prediction.excerpt, len(free)
    lines, changes, count = excerpt.virtual, directions(excerpt, free), len(values)
    samples = prediction.linked * np.count_nonzero(prediction.weights[0]) * lines.shape[1]
    scales = (samples / (power(residuals).sum(axis=(1, 2)) + 1e-9)).astype(np.float32)
    slopes = prediction.parts(changes).reshape(count, -1, residuals[0].size).view(np.float32)
    blocks = (slopes @ slopes.mT) * scales[:, None, None]
    # The upper bands of the Gauss–Newton matrix, as LAPACK stores them.
    width, bands = blocks.shape[1], np.zeros((blocks.shape[1], (count + 3) * kinds))
    for column in range(width):
        bands[-column - 1 :, column::kinds][:, :count] += blocks[:, : column + 1, column].T
    bands = bands[:, 3 * kinds :]

    pull = prediction.back(residuals * scales[:, None, None]).conj()
    level = prediction.over_sources(power(lines).sum(axis=1)[:, 1:-1]) * prediction.weights**2
    shares = prediction.weights**2 * (samples / (level.sum(axis=1) + 1e-30))[:, None]
    spread = np.zeros_like(shares)
    np.add.at(spread, prediction.sources, shares[:, None] * prediction.present[..., None])
    shrink = np.pad(spread, ((0, 0), (1, 1)))[:, None] * lines.conj()
    gradient = ((pull - shrink)[:, None] * changes).real.sum(axis=(2, 3), dtype=float)

    exact = bands.copy()
    if free[0] == PHASE:  # Turning noise changes nothing, which only the second derivatives know.
        moments = (pull * lines).real.sum(axis=1) @ (2 * np.pi * excerpt.kx[:, None]) ** [0, 1, 2]
        exact[-1, ::kinds] -= moments[:, 0]
        exact[-2, 1::kinds] -= moments[:, 1]
        exact[-1, 1::kinds] -= moments[:, 2]
    own, kind = values[:, free], free.clip(max=FIRST_COIL)
    jumps = np.diff(own, axis=0)
    ties = np.append(_STEADINESS, 0)[kind] / (jumps**2 + 1e-3 + slack)
    holds = _RESTRAINT[kind] / (own**2 + 0.01 + slack) + 1e-3
    gradient += holds * own - np.diff(ties * jumps, axis=0, prepend=0, append=0)
    exact[-1] += (holds + np.pad(ties, ((1, 0), (0, 0))) + np.pad(ties, ((0, 1), (0, 0)))).ravel()
    exact[-1 - kinds, kinds:] -= ties.ravel()
    for damping in _DAMPING * 3.0 ** np.arange(10):
        try:  # Half the damping must be enough, or the step could be of any length.
            solveh_banded(exact + damping / 2 * bands, gradient.ravel())
        except LinAlgError:
            continue
        return np.reshape(solveh_banded(exact + damping * bands, gradient.ravel()), own.shape)
    return 0 * own


def _anchor(excerpt: Excerpt, values: Floats) -> None:
    """Move the whole object, in place, to where most of its detail lay before the correction.

    Where the lines' phases say little of that, it is moved to the middle of the field of view.
    """
    ky, kx, lines = excerpt.ky / excerpt.size, excerpt.kx, excerpt.virtual
    turns = np.exp(1j * (values[:, [PHASE]] + 2 * np.pi * values[:, [SHIFT]] * kx))
    detail = power(lines).sum(axis=1) * np.hypot(ky[:, None], kx) ** 2
    pairs = np.flatnonzero(np.diff(excerpt.ky) == 1)
    turned = lines * turns[:, None]
    centring = np.vdot(turned[pairs], turned[pairs + 1]) / power(lines).sum()
    # Steady motion can put more of the detail into a ghost, but leaves the central lines alone.
    near = np.abs(excerpt.ky) <= 6
    central = np.exp(1j * values[near, PHASE]) / near.sum()
    down = across = 0.0
    for reach, step in ((excerpt.size / 2, 0.5), (0.5, 0.02)):
        ys = down + np.arange(-reach, reach, step)
        xs = across + np.arange(-min(reach, _FARTHEST), min(reach, _FARTHEST), step)
        matches = np.exp(-2j * np.pi * np.outer(ys, ky)) @ (detail * turns)
        matches = matches @ np.exp(-2j * np.pi * np.outer(kx, xs)) / detail.sum()
        bonus = (centring * np.exp(-2j * np.pi * ys / excerpt.size)).real
        bonus += np.abs(np.exp(-2j * np.pi * np.outer(ys, ky[near])) @ central)
        bonus *= reach > 1
        row, column = np.unravel_index((np.abs(matches) + bonus[:, None]).argmax(), matches.shape)
        down, across = float(ys[row]), float(xs[column])
    values[:, PHASE] -= 2 * np.pi * down * ky + np.angle(matches[row, column])
    values[:, SHIFT] -= across


def _positions(kx: Real) -> Floats:
    return np.asarray(2 * offsets(len(kx)) / len(kx))


def _along_x(lines: Complex, factors: Complex) -> Complex:
    """Lines, multiplied by factors at each position along the readout."""
    return to_kspace(to_image(lines, [-1]) * factors.astype(np.complex64), [-1])
