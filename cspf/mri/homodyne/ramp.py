"""The homodyne ramp R, which makes up for the side of k-space that partial Fourier leaves out."""

import numpy as np

from cspf.mri.arrays import Mask, Real
from cspf.mri.pattern import describe, support


def ramp_weights(mask: Mask) -> Real:
    """R on the grid of a 2D mask. It is positive exactly on the partial Fourier region.

    R(k) + R(−k) = 2 wherever either lies in the region. So R is 2 where only this side was
    acquired, and 1 at the centre and wherever else a point is its own mirror.
    """
    lines = (np.asarray(mask.any(axis=other)) for other in (1, 0))
    share = np.outer(*map(_axis_ramp, lines, describe(mask).missing_side)) * support(mask)
    mirror = np.ix_(*((2 * (length // 2) - np.arange(length)) % length for length in mask.shape))
    both = share + share[mirror]
    return np.asarray(2 * share / np.where(both > 0, both, 1), np.float32)


def _axis_ramp(acquired: Mask, missing_side: str) -> Real:
    """Falls linearly to 0 just past the end of the short side, and is flat if there is none."""
    if not missing_side:
        return np.ones(len(acquired), np.float32)
    k = (np.arange(len(acquired)) - len(acquired) // 2) * (1 if missing_side == "high" else -1)
    return np.asarray(np.clip(1 - k / (k[acquired].max() + 1), 0, 2), np.float32)
