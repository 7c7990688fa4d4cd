"""Reading a scan's frames for a solve: checked, and without the samples that a simulation drops."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.mri.arrays import Mask
from cspf.mri.calibration import calibration_volume
from cspf.mri.pattern import Pattern, Sampling, describe, support
from cspf.mri.scan import Frame, Scan
from cspf.recon.checks.sampling import check_centre, whole_readouts
from cspf.recon.subproblem import Index


@dataclass(frozen=True)
class FrameStatistics:
    """What is kept of a frame once its samples are gone.

    Attributes:
        mask: the samples used, packed into bits.
        used, wanted: how many samples were used, and how many the support has.
        whole: whether the file holds all of the support.
        pattern: what kind of mask it is.
        calibration: the shape of the block that the coil maps came from.
    """

    mask: NDArray[np.uint8]
    used: int
    wanted: int
    whole: bool
    pattern: Pattern
    calibration: tuple[int, ...]


class FrameReader:
    """Gives out a scan's frames, and keeps the statistics of each. Threads may share it.

    Args:
        keep: (z, y, x), the samples that a simulation keeps; None for all.
    """

    def __init__(self, scan: Scan, keep: Mask | None = None) -> None:
        self.scan, self._keep = scan, keep
        self.statistics: dict[Index, FrameStatistics] = {}

    def read(self, index: Index) -> tuple[Frame, Sampling] | None:
        """The frame at an index, or None if it has no signal.

        Raises:
            CspfError: if its sampling can't be solved.
        """
        frame = self.scan.frame(index)
        if not frame.lines.any():
            return None
        in_file = Sampling(frame.mask, support(frame.mask))
        try:
            frame = frame if self._keep is None else frame.keep(self._keep)
            frame = whole_readouts(frame) if self.scan.is_volume else frame
            check_centre(frame, in_file.support)
        except CspfError as error:
            simulated = "" if self._keep is None else "with this mask, "
            raise CspfError(f"{self.scan.name}: {simulated}{error}") from None
        self.statistics[index] = FrameStatistics(
            np.packbits(frame.mask),
            int(np.count_nonzero(frame.mask)),
            int(np.count_nonzero(in_file.support)),
            in_file.complete,
            describe(frame.mask),
            calibration_volume(frame).shape[1:],
        )
        return frame, Sampling(frame.mask, in_file.support)
