"""Whether a frame's sampling can be solved at all."""

import numpy as np

from cspf.errors import CspfError
from cspf.mri.arrays import Mask
from cspf.mri.multiband import slice_calibrations
from cspf.mri.pattern import SMALLEST_CALIBRATION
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
