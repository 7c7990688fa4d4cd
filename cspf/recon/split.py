"""Splitting a scan into subproblems, lazily: only the frames at work are ever in memory."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from cspf.mri.calibration import calibration_volume
from cspf.mri.multiband import acquired_factors, decoded, slice_calibrations
from cspf.mri.tuning import Coupling
from cspf.parallel import ThreadPool
from cspf.recon.coupling import Grouping
from cspf.recon.frames import FrameReader
from cspf.recon.subproblem import Estimate, Index, Region, Subproblem, joined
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
        at_once: how many fit into memory, if that is a limit.
        threads: how many may prepare them.
    """

    loaders: Sequence[Loader]
    fraction: float
    zero_filled: Sink | None
    solved: Sink | None
    at_once: int | None = None
    threads: int = 1


def split(
    frames: FrameReader,
    grouping: Grouping,
    zero_filled: Sink | None,
    solved: Sink | None,
    threads: int = 1,
) -> Generator[Stage, None, None]:
    """The stages that bring every plane of a scan to the two sinks.

    All frames of a 2D scan are one stage. A 3D scan has one for each frame or series, or more. Each
    stage must be finished, and let go of, before the next is asked for.
    """
    scan, groups = frames.scan, grouping.series(frames.scan.counts)
    whole = Stage((), 1.0 if solved else 0.0, zero_filled, solved, threads=threads)
    if scan.is_volume:
        each = replace(whole, fraction=whole.fraction / len(groups))
        for group in groups:
            yield from (_stacks if scan.shots else _volumes)(frames, group, grouping, each)
        return
    if scan.slice_groups:
        places = product(scan.slice_groups, np.ndindex(scan.counts[:-1]))
        together = ([(*index, at) for at in group] for group, index in places)
        yield replace(whole, loaders=[partial(_multiband, frames, some) for some in together])
        return
    parts = [(group, range(len(group))) for group in groups]
    if "slice" in grouping.axes:
        slabs = grouping.slabs(scan.counts[-1], "slice")
        parts = [([group[at] for at in slab], kept) for group in groups for slab, kept in slabs]
    loaders = [([partial(_slice, frames, index) for index in some], kept) for some, kept in parts]
    yield _stage(whole, loaders, grouping)


def middle_plane(frames: FrameReader, index: Index) -> Subproblem | None:
    """A 2D frame, or the ky–kz plane in the middle of a 3D one. None if it has no signal."""
    if not frames.scan.is_volume:
        return _slice(frames, index)
    read = frames.read(index)
    return read and ReadoutPlanes(index, *read, frames.scan.grid[2], 1)(0)


def _slice(frames: FrameReader, index: Index) -> Subproblem | None:
    if frames.scan.shots:
        return _shots(frames, index)
    if not (read := frames.read(index)):
        return None
    frame, sampling = read
    kspace, calibration = frame.to_grid()[:, 0], calibration_volume(frame)[:, 0]
    return Subproblem((kspace,), (sampling.across(0),), (calibration,), (Region(index),))


def _multiband(frames: FrameReader, indices: list[Index]) -> Subproblem | None:
    """The slices that were excited together, as planes that share their samples."""
    if frames.scan.shots:
        return _shots(frames, indices[0])
    if not (read := frames.read(indices[0])):
        return None
    frame, sampling = read
    return Subproblem(
        tuple(decoded(frame)),
        (sampling.across(0),) * len(indices),
        tuple(block[:, 0] for block in slice_calibrations(frame)),
        tuple(map(Region, indices)),
        coupling=Coupling.MULTIBAND,
        kept=tuple(range(len(indices))),
        slice_factors=acquired_factors(frame),
    )


def _shots(frames: FrameReader, index: Index) -> Subproblem | None:
    """A slice off the grid, or the slices that were excited with it."""
    planes = frames.read_shots(index)
    return planes.subproblem() if planes else None


def _stacks(
    frames: FrameReader, group: list[Index], grouping: Grouping, stage: Stage
) -> Iterator[Stage]:
    """A stage for each 3D trajectory of a group, and one for the stacks that split into planes."""
    from cspf.recon.non_cartesian import ShotPlanes
    from cspf.recon.shot_volume import ShotVolume

    stacks, each = [], stage.fraction / len(group)
    coupling = Coupling.VOLUME if grouping.axes else Coupling.MULTIBAND
    for index in group:
        planes = frames.read_shots(index)
        if isinstance(planes, ShotVolume):
            yield replace(stage, loaders=[partial(planes.subproblem, coupling)], fraction=each)
        elif isinstance(planes, ShotPlanes):
            stacks.append(planes.subproblem)
        del planes
    if stacks:
        stage = replace(stage, fraction=each * len(stacks))
        yield _across(stage, stacks, frames.scan.matrix[0], grouping)


def _volumes(
    frames: FrameReader, group: list[Index], grouping: Grouping, stage: Stage
) -> Iterator[Stage]:
    if not (reads := {index: read for index in group if (read := frames.read(index))}):
        return
    scan, samplings = frames.scan, {index: read[1] for index, read in reads.items()}
    asymmetric_echo = any(
        (one.support.any(axis=(0, 1)) & ~one.mask.any(axis=(0, 1))).any()
        for one in samplings.values()
    )
    grouping = grouping.beside(sum(frame.lines.nbytes for frame, _ in reads.values()))

    def cut(padded: int, count: int) -> list[ReadoutPlanes]:
        with ThreadPool(stage.threads) as pool:
            return [ReadoutPlanes(at, *read, padded, count, pool) for at, read in reads.items()]

    if not (asymmetric_echo and stage.solved):
        yield _across(stage, cut(scan.padded[2], scan.matrix[2]), scan.matrix[2], grouping)
        return
    # Solve the planes with the echo's missing side at zero, and then the slices for that side.
    volumes = cut(scan.grid[2], scan.grid[2])
    with ExitStack() as stack:
        slices = {
            index: stack.enter_context(Slices(scan, index, samplings[index], planes.brightness))
            for index, planes in zip(reads, volumes, strict=True)
        }
        half = replace(stage, fraction=stage.fraction / 2, zero_filled=None)
        first = replace(half, solved=lambda one: slices[one.statistics.region.index].add(one))
        yield _across(first, volumes, scan.grid[2], grouping)
        reads.clear()
        del volumes
        yield _across(half, list(slices.values()), scan.matrix[0], grouping)
    # The lines were transformed where they lay, so the zero-filled image has to read them again.
    for index in group:
        yield from _volumes(frames, [index], Grouping(), replace(stage, fraction=0, solved=None))


def _across(
    stage: Stage, volumes: Sequence[Callable[[int], Subproblem]], count: int, grouping: Grouping
) -> Stage:
    """The planes at each of `count` positions: those of a series of volumes, or slabs of one."""
    parts = [
        (
            [partial(volume, position) for volume in volumes for position in slab],
            kept if len(volumes) == 1 else range(len(volumes)),
        )
        for slab, kept in grouping.slabs(count, "volume")
    ]
    return _stage(stage, parts, grouping)


def _stage(
    stage: Stage, parts: Sequence[tuple[Sequence[Loader], range]], grouping: Grouping
) -> Stage:
    def load(planes: Sequence[Loader], kept: range) -> Subproblem | None:
        return joined([plane() for plane in planes], grouping.coupling, kept)

    loaders, most = [partial(load, *part) for part in parts], max(len(one) for one, _ in parts)
    return replace(stage, loaders=loaders, at_once=grouping.at_once(most))
