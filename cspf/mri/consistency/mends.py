"""The mends that a frame which fails the test is offered. Each must prove itself to be made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspf.mri.calibration import calibration_volume
from cspf.mri.consistency.dropping import stray_lines, without_lines
from cspf.mri.consistency.excerpt import Excerpt, Floats, power
from cspf.mri.consistency.misfit import breaks
from cspf.mri.consistency.prediction import SPAN, Prediction, can_predict, held_out_gain
from cspf.mri.consistency.readouts import (
    DELAY,
    GAIN,
    SHIFT,
    ReadoutErrors,
    fit_coil_gains,
    fit_gains,
    fit_motion,
    sparing,
)
from cspf.mri.consistency.shot_phases import (
    ShotPhases,
    fit_shots,
    likely_shots,
)
from cspf.mri.consistency.unfolding import phase_factors, relative_phases, without_phases
from cspf.mri.fourier import hann_window, offsets, resize, to_image
from cspf.mri.scan import LINES_AT_ONCE, Frame
from cspf.mri.tuning import CALIBRATION_WIDTH

_SAMPLES, _COILS, _PILOT_LINES = 64, 8, 32
_PROOF = 2.0
"""The least `held_out_gain` of a mend. On sound scans it stays under 1."""
_LEAST_CHANGE = 0.04
"""A mend that would change less of the signal isn't worth its own error."""
_LEFT = {"phase": 0.065, "motion": 0.1, "gain": 0.09, "coils": 0.09}
"""The error that is left of a correction which changes all of a fully sampled scan's signal."""

Fit = Callable[[Excerpt], ReadoutErrors]


@dataclass(frozen=True)
class Mend:
    """A mended copy of a frame.

    Attributes:
        form: "motion", "phase", "gain", "coils", "shots" or "dropped".
        change: the share of the signal that it changes.
        lines: the ky, from the centre, of the lines that it changes most.
        shots: how many there are, for that form.
        natural: whether it only undoes the decay along an echo train, which is no damage.
        error: roughly what its own uncertainty leaves in the image.
    """

    frame: Frame
    form: str
    change: float
    lines: tuple[int, ...] = ()
    shots: int = 0
    natural: bool = False
    error: float = 0


def fitted_mend(frame: Frame, axis: int) -> Mend | None:
    """The correction that suits the central lines best, fitted to all lines and proved."""
    excerpt = Excerpt.of(frame, _SAMPLES, _COILS, axis)
    if excerpt is None or not can_predict(excerpt.ky):
        return None
    pilot = excerpt.centre(_PILOT_LINES)
    motion = fit_motion(pilot)
    shots = likely_shots(motion) if len(frame.mask) == 1 else 0
    # Motion may also lie beyond the central lines. A form with more to fit has to gain more.
    best = max(held_out_gain(pilot, motion.applied_to(pilot)), _PROOF)
    mend = partial(_by_readout, frame, excerpt, fit_motion)
    # The levels of few lines, or of a volume's central ones, fall too steeply to tell a gain from.
    enough = len(frame.mask) == 1 and len(pilot.ky) >= 20
    for fit, share in ((fit_gains, 1), (fit_coil_gains, 0.85)) if enough else ():
        errors = fit(pilot)
        if errors.values.any():
            gain = share * held_out_gain(pilot, errors.applied_to(pilot))
            if gain > best:
                best, mend = gain, partial(_by_readout, frame, excerpt, fit)
    if shots:
        phases = fit_shots(pilot, motion, shots)
        if held_out_gain(pilot, phases.applied_to(pilot)) > max(0.9 * best, _PROOF):
            return _by_shot(frame, pilot, phases)
    return mend()


def dropping_mend(frame: Frame, axis: int) -> Mend | None:
    """The frame without its stray lines, if their held-out samples are amiss too."""
    excerpt = Excerpt.of(frame, _SAMPLES, _COILS, axis)
    if excerpt is None or len(frame.mask) > 1 or not (stray := stray_lines(excerpt)).any():
        return None
    surprise = Prediction(excerpt, np.where(stray, 1e-3, 1.0), fitting=True).surprise()
    near = np.convolve(stray, np.ones(SPAN))[: len(stray)] > 0
    if near.all() or np.median(surprise[stray]) < np.median(surprise[~near]) + 0.3:
        return None
    ky = np.flatnonzero(frame.mask[0].any(axis=1)) - excerpt.size // 2
    if not (mended := without_lines(frame, np.isin(ky, excerpt.ky[stray]))):
        return None
    change = float(excerpt.signal[stray].sum()) ** 0.5
    return Mend(mended, "dropped", change, tuple(excerpt.ky[stray].tolist()), error=change / 4)


def _by_readout(frame: Frame, excerpt: Excerpt, fit: Fit) -> Mend | None:
    errors = _plainest(excerpt, fit(excerpt)) if fit is fit_motion else fit(excerpt)
    corrected = errors.applied_to(excerpt)
    changes = power(corrected.virtual - excerpt.virtual).sum(axis=(1, 2))
    change = float(changes.sum() / power(corrected.virtual).sum()) ** 0.5
    if change < _LEAST_CHANGE or held_out_gain(excerpt, corrected) < _PROOF:
        return None
    lines, length = np.empty_like(frame.lines), frame.mask.shape[2]
    acquired = np.asarray(frame.mask.any(axis=2))
    ky, kx = np.nonzero(acquired)[excerpt.axis] - excerpt.size // 2, offsets(length) / length
    for part in _chunks(len(lines)):
        lines[part] = errors.undo(frame.lines[part], ky[part], kx.astype(np.float32))
    lines *= frame.mask[acquired][:, None]
    spread = np.sqrt(np.average(errors.values**2, axis=0, weights=excerpt.signal**0.5 + 1e-9))
    form = "phase" if fit is fit_motion else "gain" if fit is fit_gains else "coils"
    form = "motion" if spread[SHIFT] > max(0.5, 2 * spread[DELAY]) else form
    worst = tuple(excerpt.ky[changes > changes.max() / 4].tolist())
    # On damaged real scans, what a fit to each line leaves grows with the gaps between the lines.
    error = _LEFT[form] * min(change, 1) ** 0.5 * (np.ptp(excerpt.ky) + 1) / len(excerpt.ky)
    if len(np.unique(errors.values.round(6), axis=0)) <= 5:  # A few steps are fitted closely.
        error /= 4
    natural = fit is fit_gains and _is_decay(errors.values[excerpt.signal > 1e-4, GAIN])
    return Mend(replace(frame, lines=lines), form, change, worst, natural=natural, error=error)


def _plainest(excerpt: Excerpt, errors: ReadoutErrors) -> ReadoutErrors:
    """The correction that spares the lines which seem sound, if it fits nearly as well."""
    spared = sparing(errors, excerpt.signal)
    if np.array_equal(spared.values, errors.values):
        return errors
    plain, full = (one.applied_to(excerpt) for one in (spared, errors))
    as_likely = held_out_gain(excerpt, plain) > 0.85 * held_out_gain(excerpt, full)
    return spared if as_likely and breaks(plain).drift < breaks(full).drift + 0.015 else errors


def _is_decay(gains: Floats) -> bool:
    """Whether the signal steps up to one peak and then down, as along the echoes of a train."""
    steps = np.diff(-gains)
    steps -= np.median(steps)
    signs = np.sign(steps[np.abs(steps) > max(0.12, np.abs(steps).max() / 3)])
    return bool((np.diff(signs) <= 0).all())


def _by_shot(frame: Frame, pilot: Excerpt, phases: ShotPhases) -> Mend:
    kspace, count, block = frame.to_grid()[:, 0], len(phases.terms), phases.applied_to(pilot)
    shape, acquired = kspace.shape[1:], frame.mask[0].any(axis=1)
    masks = [acquired & (offsets(pilot.size) % count == shot) for shot in range(count)]
    inner = block.only(np.abs(block.ky - block.ky.mean()) < len(block.ky) / 2 - 1)
    centre, factors = resize(inner.lines.swapaxes(0, 1), [CALIBRATION_WIDTH]), phases.factors(shape)
    doubt = _doubt(inner, phases)
    if frame.calibration and 3 * count <= len(kspace):  # Its maps unfold each shot alone.
        centre, doubt = calibration_volume(frame.calibration)[:, 0], 0
        small = resize(kspace, [min(length, _SAMPLES) for length in shape]) / np.float32(pilot.peak)
        rows = [resize(mask, small.shape[1:2]) for mask in masks]
        factors = phase_factors(relative_phases([small] * count, rows, centre), shape)
    mended = sum(without_phases([kspace] * count, masks, factors, centre)) * frame.mask[0]
    lines = np.ascontiguousarray(mended[:, acquired].swapaxes(0, 1))
    change = float(power(block.virtual - pilot.virtual).sum() / power(block.virtual).sum()) ** 0.5
    error = change / 15 + doubt
    return Mend(replace(frame, lines=lines), "shots", change, shots=count, error=min(error, 0.5))


def _doubt(block: Excerpt, phases: ShotPhases) -> float:
    """The error that a blind fit of shots may leave, judged from the corrected block's image.

    Where shots are opposed, their lines can't tell the object from its ghost. And a ghost in the
    air fits the coils well, but shows by having the coil vector of the place that it repeats.
    """
    count, kspace = len(phases.terms), block.virtual.swapaxes(0, 1)
    shape = count * -(-len(block.ky) // count), len(block.kx)
    images = to_image(resize(kspace * hann_window(len(block.ky))[:, None] ** 0.5, shape))
    own = power(images).sum(axis=0)
    opposed = np.average(np.abs(phases.factors(shape).mean(axis=0)) < 0.4, weights=own)
    other = np.roll(images, shape[0] // count * (count // 2), axis=1)
    there = power(other).sum(axis=0)
    repeated = power((images.conj() * other).sum(axis=0)) > 0.9 * own * there
    ghost = np.minimum(own, there)[repeated].sum() / own.sum()
    return float(0.6 * opposed**0.5 + ghost**0.5)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(first, first + LINES_AT_ONCE) for first in range(0, count, LINES_AT_ONCE))
