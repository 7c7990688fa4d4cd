"""Averages whose phases differ, and which would cancel where their k-space is simply added."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Mask
from cspf.mri.calibration import calibration_source, calibration_volume
from cspf.mri.consistency.excerpt import power
from cspf.mri.consistency.unfolding import (
    PHASE_WINDOW,
    phase_factors,
    relative_phases,
    without_phases,
)
from cspf.mri.fourier import resize
from cspf.mri.pattern import SMALLEST_CALIBRATION, calibration_block
from cspf.mri.scan import Frame

_LINES, _SAMPLES = 32, 48
_LEAST_LOSS = 0.02
"""The share of the signal that must cancel before anything is changed."""


def align_averages(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """Average anew, without each one's smooth phase, if that makes samples agree better that the
    phases weren't taken from. In a volume the phase is one number for each average."""
    if frame.averages is None:
        return frame
    centres = frame.averages(_LINES)
    scale = np.float32(max(float(np.abs(one.lines).max(initial=0)) for one in centres) or 1)
    width = min(_SAMPLES, frame.mask.shape[2])
    planes = [resize(_middle(one), [width]) / scale for one in centres]
    masks = [plane.any(axis=(0, 2)) for plane in planes]
    if not (loss := _loss(planes)) > _LEAST_LOSS:
        return frame
    volume, calibration = len(frame.mask) > 1, _calibration(frame, centres, masks)
    calibration = None if volume or calibration is None else calibration / scale
    low = relative_phases(planes, masks, calibration)
    low = resize(low, (1, 1)) if volume else low
    aligned = _aligned(planes, masks, low, calibration)
    held = resize(np.ones((PHASE_WINDOW,) * 2), planes[0].shape[1:]) == 0
    before, after = (_loss([plane * held for plane in some]) for some in (planes, aligned))
    # Outside the window there may be only noise, which then can't speak against it.
    proven = after < 0.8 * before if before else _loss(aligned) < 0.5 * loss
    if proven and "averages" not in skipped:
        findings.repair(
            "averages",
            "The averages differ in phase, as in diffusion imaging or when the field drifts, and "
            f"would have cancelled {loss:.0%} of the signal. Their phases were removed first.",
            loss=loss,
        )
        frame = _averaged_anew(frame, low, calibration)
        loss = _loss(aligned)
    if loss > 3 * _LEAST_LOSS:
        findings.warn(
            "averages",
            f"The averages disagree, and about {loss:.0%} of the signal cancels between them. Dark "
            "areas may not be real. The patient may have moved, or they may be different images.",
            error=loss,
        )
    return frame


def _middle(frame: Frame) -> Complex:
    """(coil, ky, kx) at the centre of kz."""
    return frame.to_grid()[:, len(frame.mask) // 2]


def _loss(planes: Sequence[Complex]) -> float:
    """The share of the signal that cancels in the mean, beyond what the noise explains."""
    stack = np.stack(planes)
    counts = stack.any(axis=1).sum(axis=0)
    if not (shared := counts > 1).any():
        return 0
    own = (np.linalg.norm(stack, axis=1).sum(axis=0)[shared] / counts[shared]) ** 2
    scatter = own - power(stack.sum(axis=0)).sum(axis=0)[shared] / counts[shared] ** 2
    # Noise scatters all samples alike, and a phase scatters each by its strength.
    noise = float(np.mean(scatter[own <= np.quantile(own, 0.3)]))
    lost, signal = float(np.mean(scatter)) - noise, float(np.mean(own)) - noise
    return 1 - (1 - min(lost / signal, 1)) ** 0.5 if lost > 0.5 * noise else 0


def _calibration(frame: Frame, centres: Sequence[Frame], masks: Sequence[Mask]) -> Complex | None:
    """A centre (coil, ky, kx) that no mean has spoilt, if the averages need coil maps at all."""
    if frame.lines.shape[1] == 1 or all(mask.all() for mask in masks):
        return None
    source = calibration_source(replace(centres[0], calibration=frame.calibration))
    sides = [side.stop - side.start for side in calibration_block(source.mask)[1:]]
    return calibration_volume(source)[:, 0] if min(sides) >= SMALLEST_CALIBRATION else None


def _aligned(
    planes: Sequence[Complex], masks: Sequence[Mask], low: Complex, calibration: Complex | None
) -> list[Complex]:
    """Each average's k-space (coil, ky, kx) without its phase."""
    aligned = without_phases(planes, masks, phase_factors(low, planes[0].shape[1:]), calibration)
    return [new * old.any(axis=0) for new, old in zip(aligned, planes, strict=True)]


def _averaged_anew(frame: Frame, low: Complex, calibration: Complex | None) -> Frame:
    assert frame.averages
    averages = [one.keep(frame.mask) for one in frame.averages(None)]
    if len(frame.mask) > 1:
        lines = [
            one.lines / turn for one, turn in zip(averages, phase_factors(low, (1, 1)), strict=True)
        ]
    else:
        masks = [one.mask[0].any(axis=1) for one in averages]
        aligned = _aligned([*map(_middle, averages)], masks, low, calibration)
        lines = [k[:, mask].swapaxes(0, 1) for k, mask in zip(aligned, masks, strict=True)]
    numbers, counts = frame.line_numbers(), np.zeros(frame.lines[:, :1].shape, np.float32)
    frame.lines[...] = 0
    for one, own in zip(averages, lines, strict=True):
        acquired = np.asarray(one.mask.any(axis=2))
        frame.lines[numbers[acquired]] += own
        counts[numbers[acquired], 0] += one.mask[acquired]
    frame.lines[...] /= np.maximum(counts, 1)
    return frame
