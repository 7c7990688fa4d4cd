"""Whether a frame's sampling can be solved at all."""

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.arrays import Mask, Real
from cspf.mri.multiband import slice_calibrations
from cspf.mri.pattern import SMALLEST_CALIBRATION, calibration_block
from cspf.mri.scan import Frame

SMALL_OVERLAP = 4
"""Samples past the centre on the short side, below which partial Fourier has no phase to go by."""
_FEWEST_PARTITIONS, _FEW_PARTITIONS = 3, 7
"""The central partitions without which a stack that skips some is refused, and is doubted."""


def whole_readouts(frame: Frame) -> Frame:
    """A 3D frame whose lines all hold the same samples, as the transform along them needs."""
    acquired = frame.mask[frame.mask.any(axis=2)]
    common = acquired.all(axis=0)
    if (acquired == common).all():
        return frame
    if np.count_nonzero(common) * len(acquired) < 0.9 * np.count_nonzero(acquired):
        raise CspfError(
            "this 3D scan is undersampled along all three axes. cspf needs whole readouts: give "
            "a mask that varies only across ky and kz."
        )
    return frame.keep(np.broadcast_to(common, frame.mask.shape))


def check_centre(frame: Frame, support: Mask) -> None:
    """Refuse a frame that has samples missing, and too small a centre to calibrate on."""
    if not (frame.multiband or (support & ~frame.mask).any()):
        return
    sides = np.min([block.shape[1:] for block in slice_calibrations(frame)], axis=0)
    least = np.minimum(support.shape, SMALLEST_CALIBRATION if frame.lines.shape[1] > 1 else 1)
    if (sides < least).any():
        found = " × ".join(str(side) for side in sides[len(support) == 1 :])
        raise CspfError(
            f"the centre of k-space is not fully sampled (the full block there is {found}), so "
            f"there is nothing to calibrate on. It takes {least.max()} samples a side or more."
        )


def check_partitions(kz: Real, depth: int, coils: int, findings: Findings) -> None:
    """Refuse, or warn of, a stack whose missing partitions can't be filled in."""
    acquired = np.zeros(depth, bool)
    acquired[(np.rint(kz * depth).astype(int) + depth // 2) % depth] = True
    places, (block,) = np.flatnonzero(acquired) - depth // 2, calibration_block(acquired)
    central, gaps = block.stop - block.start, np.diff(places)
    step = np.median(gaps[gaps > 1]) if (gaps > 1).any() else 1
    if central < _FEWEST_PARTITIONS and (step > 1 or not central):
        raise CspfError(
            f"this stack has only {central} neighbouring partition{'s' * (central != 1)} at the "
            f"centre of k-space, too few to calibrate on. It takes {_FEWEST_PARTITIONS} or more."
        )
    if step > 1 and central < min(_FEW_PARTITIONS, depth // 2):
        findings.warn(
            "poor-calibration",
            f"The calibration is poor: only {central} neighbouring partitions were acquired at the "
            "centre of k-space, so the coil maps may be wrong, and slices may fold over.",
        )
    elif step > coils:
        findings.warn(
            "too-sparse",
            f"The partitions are too sparse for these coils: about 1 in {step:.2g}. Fold-over may "
            "remain, and may look like anatomy.",
        )
    short, long = sorted((-places[0], places[-1]))
    if short < min(SMALL_OVERLAP - 1, long - 1):
        findings.warn(
            "no-phase",
            "Partial Fourier along z stops almost at the centre of k-space, so the phase is "
            "unknown. Expect blurring and dark patches.",
        )
