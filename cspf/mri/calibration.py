"""The fully sampled centre of k-space that the coil maps come from."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import Frame

GOOD_CALIBRATION = 16


def centre_width(frame: Frame, source: Frame) -> int:
    """The least side of a source's full centre, along the frame's axes, up to a good width."""
    sides = zip(calibration_block(source.mask), frame.mask.shape, strict=True)
    return min(
        [*(side.stop - side.start for side, length in sides if length > 1), GOOD_CALIBRATION]
    )


def calibration_source(frame: Frame) -> Frame:
    """The frame's own centre if it is good, and else the larger of that and its other lines."""
    return max((frame, frame.calibration or frame), key=lambda source: centre_width(frame, source))


def calibration_volume(frame: Frame) -> Complex:
    """The fully sampled centre (coil, z, y, x)."""
    source = calibration_source(frame)
    z, y, x = calibration_block(source.mask)
    return np.moveaxis(source.lines[source.line_numbers()[z, y], :, x], 2, 0)
