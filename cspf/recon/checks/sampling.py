"""Whether a frame's sampling can be solved at all."""

import numpy as np

from cspf.errors import CspfError
from cspf.mri.arrays import Mask
from cspf.mri.calibration import calibration_source
from cspf.mri.pattern import SMALLEST_CALIBRATION, calibration_block
from cspf.mri.scan import Frame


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
    if not (support & ~frame.mask).any():
        return
    sides = [side.stop - side.start for side in calibration_block(calibration_source(frame).mask)]
    least = np.minimum(frame.mask.shape, SMALLEST_CALIBRATION if frame.lines.shape[1] > 1 else 1)
    if (sides < least).any():
        found = " × ".join(str(side) for side in sides[frame.mask.shape[0] == 1 :])
        raise CspfError(
            f"the centre of k-space is not fully sampled (the full block there is {found}), so "
            f"there is nothing to calibrate on. It takes {least.max()} samples a side or more."
        )
