"""Readouts that fit neither the lines before them nor those after, and are left to the solver."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.mri.consistency.excerpt import Excerpt, Floats
from cspf.mri.consistency.prediction import SPAN, TAPS, Prediction, can_predict, patches
from cspf.mri.scan import Frame
from cspf.mri.tuning import CALIBRATION_WIDTH

MOST_DROPPED = 0.25
_STRAY = 1.7
"""How many times the usual residual a line has from both sides, if it is dropped."""


def stray_lines(excerpt: Excerpt) -> NDArray[np.bool_]:
    """Which lines to drop. Each round learns the prediction without those found so far."""
    stray = np.zeros(len(excerpt.ky), bool)
    for _ in range(6):
        kept = np.flatnonzero(~stray)
        rest = excerpt.only(~stray)
        mirrored = replace(rest, lines=rest.lines[::-1], ky=-rest.ky[::-1])
        if not can_predict(rest.ky):
            break
        excess = np.minimum(_excess(rest), _excess(mirrored)[::-1])
        around = np.maximum(np.roll(excess, 1), np.roll(excess, -1))
        found = (excess > max(_STRAY, excess.max() / 4)) & (excess >= around)
        found &= np.abs(rest.ky) > 1  # No other line can stand in for the strongest.
        if not found.any() or stray.sum() + found.sum() > MOST_DROPPED * len(stray):
            break
        stray[kept[found]] = True
    return stray


def _excess(excerpt: Excerpt) -> Floats:
    trust = None
    for _ in range(3):
        prediction = Prediction(excerpt, trust, fitting=True)
        excess = prediction.excess(prediction.residuals())
        trust = np.minimum(1 / (excess + 1e-9), 1) ** 3
    return excess


def without_lines(frame: Frame, dropped: NDArray[np.bool_]) -> Frame | None:
    """A copy without some of its lines, or None if it can't do without them.

    The coil maps need a full centre, so those that lie there are interpolated and kept.
    """
    acquired, lines = np.array(frame.mask.any(axis=2)), frame.lines
    places = np.argwhere(acquired)
    calibrates = lines.shape[1] > 1 and not (frame.calibration or frame.multiband)
    reach = CALIBRATION_WIDTH // 2 if calibrates else 2
    central = dropped & (np.abs(places - np.array(acquired.shape) // 2) <= reach).all(axis=1)
    if central.any():
        excerpt = Excerpt.of(frame, max(frame.mask.shape), 16)
        if excerpt is None or len(acquired) > 1 or lines.shape[1] == 1:
            return None
        ky = places[:, 1] - excerpt.size // 2
        holes = np.isin(excerpt.ky, ky[dropped])
        if not can_predict(excerpt.ky[~holes]) or not np.isin(ky[central], excerpt.ky).all():
            return None
        first = round(float(excerpt.kx[0]) * frame.mask.shape[2]) + frame.mask.shape[2] // 2
        filled = _interpolated(excerpt, holes)[np.isin(excerpt.ky, ky[central])] * excerpt.peak
        lines = lines * ~central[:, None, None]
        lines[central, :, first + 1 : first + len(excerpt.kx) - 1] = filled[..., 1:-1]
    kept = central | ~dropped
    acquired[*places[~kept].T] = False
    return replace(frame, lines=lines[kept], mask=frame.mask & acquired[..., None])


def _interpolated(excerpt: Excerpt, holes: NDArray[np.bool_]) -> Complex:
    """The lines, with each hole's expected value, given the lines on both sides of it."""
    covariance = Prediction(excerpt.only(~holes)).covariance
    known, lines = patches(excerpt.virtual), excerpt.lines.copy()
    width, unmixing = known.shape[2], np.linalg.pinv(excerpt.mixing)
    wanted = SPAN // 2 * width + np.arange(width).reshape(TAPS, -1)[TAPS // 2]
    for hole in np.flatnonzero(holes):
        lags = excerpt.ky - excerpt.ky[hole] + SPAN // 2
        near = np.flatnonzero((lags >= 0) & (lags < SPAN) & ~holes)
        given = (lags[near, None] * width + np.arange(width)).ravel()
        weights = np.linalg.solve(
            covariance[np.ix_(given, given)], covariance[np.ix_(given, wanted)]
        )
        sources = known[near].swapaxes(0, 1).reshape(known.shape[1], -1)
        lines[hole, :, 1:-1] = unmixing @ (sources @ weights.conj()).T
    return lines
