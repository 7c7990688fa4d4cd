"""A receiver or a converter that cut off the peak of k-space."""

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import centre
from cspf.mri.scan import Frame, Shots

_FEWEST, _CENTRAL_SAMPLES = 3, 4096


def clipped_samples(samples: Complex) -> int:
    """How many samples have a real or imaginary part that was cut off at one common limit.

    A simulated object may have several equal peaks by symmetry, but those agree in their other
    part too. Coarsely rounded data have ties anywhere, and don't count.
    """
    parts = np.abs(np.ascontiguousarray(samples).view(np.float32)).reshape(-1, 2)
    limit = parts.max(initial=0)
    at_limit = np.flatnonzero(parts.ravel() == limit)
    if not _FEWEST <= len(at_limit) < parts.size / 4 or not limit > 4 * np.median(parts):
        return 0
    others = np.unique(np.rint(parts.ravel()[at_limit ^ 1] / limit * 1000))
    below = np.unique(parts[(parts > limit / 4) & (parts < limit)])
    finely_rounded = len(below) < 2 or np.diff(below).min() < limit / 50 or len(below) < 8
    return len(at_limit) if len(others) >= _FEWEST and finely_rounded else 0


def check_clipping(samples: Complex, findings: Findings) -> None:
    """Warn if samples from the centre of k-space are clipped."""
    if clipped_samples(samples):
        findings.warn(
            "clipping",
            "The peak of k-space is clipped: the signal overflowed the receiver or the converter. "
            "The contrast is wrong, and the background glows. Scan again with a lower receiver "
            "gain.",
        )


def check_frame(frame: Frame, findings: Findings) -> Frame:
    """Warn if the central lines of a frame are clipped, which shows unless they were filtered."""
    block = tuple(centre(length, min(length, 8)) for length in frame.mask.shape[:2])
    numbers = frame.line_numbers()[block][frame.mask[block].any(axis=2)]
    check_clipping(frame.lines[numbers], findings)
    return frame


def check_shots(shots: Shots, findings: Findings) -> Shots:
    """Warn if the samples nearest the centre of a trajectory are clipped."""
    central = np.argpartition(shots.radii(), min(_CENTRAL_SAMPLES, len(shots.points) - 1))
    central = central[:_CENTRAL_SAMPLES]
    check_clipping(shots.samples[..., central], findings)
    return shots
