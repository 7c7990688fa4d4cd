"""Slices that were excited together: what a frame's samples say of each, before any unfolding."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.calibration import calibration_volume
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import Frame


def acquired_factors(frame: Frame) -> Complex:
    """A multiband frame's factors (encoding, slice, y), with zeros for the lines that it lacks."""
    assert frame.multiband
    return np.asarray(frame.multiband.factors * frame.mask.any(axis=2, keepdims=True).mT, "F")


def decoded(frame: Frame) -> Complex:
    """The least k-space (slice, coil, y, x) that gives a multiband frame's samples.

    A line that has as many encodings as slices is exact. With one, each slice gets an equal share.
    """
    inverse = np.linalg.pinv(acquired_factors(frame).transpose(2, 0, 1), rtol=1e-3)
    return np.asarray(np.einsum("yse,ceyx->scyx", inverse, frame.to_grid()))


def slice_calibrations(frame: Frame) -> list[Complex]:
    """The fully sampled centre (coil, z, y, x) of each slice that a frame holds."""
    if not frame.multiband:
        return [calibration_volume(frame)]
    if frame.multiband.references:
        return list(map(calibration_volume, frame.multiband.references))
    separate = frame.mask.sum(axis=0) >= frame.multiband.factors.shape[1]
    return list(decoded(frame)[:, :, None, *calibration_block(separate)])


def slices_per_sample(factors: Complex) -> float:
    """How many slices share each acquired line, for the `acquired_factors` of a frame."""
    taken = np.asarray(factors.any(axis=1))
    return max(factors.shape[1] * np.count_nonzero(taken.any(axis=0)) / np.count_nonzero(taken), 1)
