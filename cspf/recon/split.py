"""Splitting a scan into subproblems, lazily: only the frames at work are ever in memory."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspf.mri.calibration import calibration_volume
from cspf.recon.frames import FrameReader
from cspf.recon.subproblem import Estimate, Index, Region, Subproblem
from cspf.recon.volume import ReadoutPlanes, Slices

Loader = Callable[[], Subproblem | None]
"""Reads a subproblem, or gives None for a frame without signal."""
Sink = Callable[[Estimate], None]


@dataclass(frozen=True)
class Stage:
    """Subproblems that can be solved side by side, and where their planes go.

    Attributes:
        fraction: their part of the scan's solving, for the progress bar.
        zero_filled: gets each plane as it was acquired, if given.
        solved: gets each plane's estimate. Without it nothing is solved.
    """

    loaders: Sequence[Loader]
    fraction: float
    zero_filled: Sink | None
    solved: Sink | None


def split(
    frames: FrameReader, zero_filled: Sink, solved: Sink | None
) -> Generator[Stage, None, None]:
    """The stages that bring every plane of a scan to the two sinks.

    All frames of a 2D scan are one stage. A 3D scan has one for each frame, or more. Each stage
    must be finished, and let go of, before the next is asked for.
    """
    indices = list(np.ndindex(frames.scan.counts))
    fraction = 1.0 if solved else 0.0
    if frames.scan.is_volume:
        for index in indices:
            yield from (_stack if frames.scan.shots else _volume)(
                frames, index, fraction / len(indices), zero_filled, solved
            )
    else:
        yield Stage(
            [partial(_slice, frames, index) for index in indices], fraction, zero_filled, solved
        )


def middle_plane(frames: FrameReader, index: Index) -> Subproblem | None:
    """A 2D frame, or the ky–kz plane in the middle of a 3D one. None if it has no signal."""
    if not frames.scan.is_volume:
        return _slice(frames, index)
    read = frames.read(index)
    return read and ReadoutPlanes(index, *read, frames.scan.grid[2], 1)(0)


def _slice(frames: FrameReader, index: Index) -> Subproblem | None:
    if frames.scan.shots:
        planes = frames.read_shots(index)
        return planes(0) if planes else None
    if not (read := frames.read(index)):
        return None
    frame, sampling = read
    kspace, calibration = frame.to_grid().swapaxes(0, 1), calibration_volume(frame)[:, 0]
    return Subproblem(kspace, (sampling.across(0),), (calibration,), (Region(index),))


def _stack(
    frames: FrameReader, index: Index, fraction: float, zero_filled: Sink, solved: Sink | None
) -> Iterator[Stage]:
    if planes := frames.read_shots(index):
        yield Stage(_each(planes, frames.scan.matrix[0]), fraction, zero_filled, solved)


def _volume(
    frames: FrameReader, index: Index, fraction: float, zero_filled: Sink, solved: Sink | None
) -> Iterator[Stage]:
    if not (read := frames.read(index)):
        return
    scan, sampling = frames.scan, read[1]
    asymmetric_echo = (sampling.support.any(axis=(0, 1)) & ~sampling.mask.any(axis=(0, 1))).any()
    if not (asymmetric_echo and solved):
        planes = ReadoutPlanes(index, *read, scan.padded[2], scan.matrix[2])
        yield Stage(_each(planes, scan.matrix[2]), fraction, zero_filled, solved)
        return
    # Solve the planes with the echo's missing side at zero, and then the slices for that side.
    planes = ReadoutPlanes(index, *read, scan.grid[2], scan.grid[2])
    with Slices(scan, index, sampling, planes.brightness) as slices:
        yield Stage(_each(planes, scan.grid[2]), fraction / 2, None, slices.add)
        del read, planes
        yield Stage(_each(slices, scan.matrix[0]), fraction / 2, None, solved)
    # The lines were transformed where they lay, so the zero-filled image has to read them again.
    yield from _volume(frames, index, 0, zero_filled, None)


def _each(load: Callable[[int], Subproblem], count: int) -> list[Loader]:
    return [partial(load, position) for position in range(count)]
