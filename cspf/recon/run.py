"""The whole way from a scan to its images, from top to bottom."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import chain

import numpy as np
from threadpoolctl import threadpool_limits

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.metrics import relative_error, structural_similarity
from cspf.mri.multiband import slice_calibrations
from cspf.mri.noise import Whitening, measured_whitening
from cspf.mri.result import Images, Reconstruction, Trace
from cspf.mri.scan import Scan, middle_first
from cspf.mri.stack import Stack
from cspf.parallel import Executor, Task
from cspf.recon.cartesian import CartesianEncoding
from cspf.recon.checks import CHECKS, MENDS
from cspf.recon.checks.result import check_result, coils_used, estimated_error
from cspf.recon.combine import Combiner
from cspf.recon.coupling import Grouping, choose_grouping, describe_coupling
from cspf.recon.frames import FrameReader
from cspf.recon.options import MODELS, Options
from cspf.recon.simulate import check_options, refuse_unsuitable, simulated_mask
from cspf.recon.solve import solve_subproblem
from cspf.recon.split import Loader, Sink, Stage, middle_plane, split
from cspf.recon.subproblem import Index, SolveStatistics
from cspf.recon.volume_memory import require_room
from cspf.resources import available_cores


def reconstruct_scan(
    scan: Scan, options: Options, progress: Callable[[float], None] | None = None
) -> Reconstruction:
    """Read, split, solve and combine every frame, and check the result.

    `progress` gets the fraction done.
    """
    refuse_unsuitable(scan, options)
    keep, whitening = simulated_mask(scan, options), _whitening(scan)
    grouping = choose_grouping(scan, options)
    threads = options.threads or available_cores()
    executor = Executor(threads, MODELS[options.model].usual, progress)

    def run_task(stage: Stage, load: Loader, task: Task) -> list[SolveStatistics]:
        """One subproblem, from its samples to its part of the images."""
        if (subproblem := load()) is None:
            return []
        estimate_of = stage.solved and solve_subproblem(subproblem, whitening, options, task)

        def deliver(number: int) -> list[SolveStatistics]:
            if stage.zero_filled:
                stage.zero_filled(subproblem.zero_filled(number))
            if not (stage.solved and estimate_of):
                return []
            stage.solved(estimate := estimate_of(number))
            return [estimate.statistics]

        return list(chain(*task.threads.map(deliver, subproblem.kept)))

    def run_all(
        frames: FrameReader, zero_filled: Sink | None, solved: Sink | None
    ) -> list[SolveStatistics]:
        statistics: list[SolveStatistics] = []
        stages = split(frames, grouping if solved else Grouping(), zero_filled, solved, threads)
        # The matrices are small, and the cores are busy with our own threads.
        with threadpool_limits(1, "blas"), closing(stages):
            for stage in stages:
                work = partial(run_task, stage)
                statistics += chain(
                    *executor.map(work, stage.loaders, stage.fraction, stage.at_once)
                )
                # They hold a volume's samples, which must go before the next is read.
                del stage, work
        return statistics

    # Solve every frame.
    frames = FrameReader(
        scan, keep, options.skip_repair, admit=partial(require_room, scan, options)
    )
    zero_filled = Combiner(scan, whitening)
    solved = Combiner(scan, whitening, _phase_references(frames) if options.complex else None)
    solves: dict[Index, list[SolveStatistics]] = {}
    for solve in run_all(frames, zero_filled.add, solved.add):
        solves.setdefault(solve.region.index, []).append(solve)
    image, found = solved.magnitude, [frames.statistics[index] for index in solves]
    if not found:
        raise _empty(scan)
    if not np.isfinite(image).all():
        raise CspfError(f"{scan.name}: the samples are too large for float32. Scale them down.")

    # If samples were dropped from a fully sampled scan, all of them give the right image.
    reference = None
    if keep is not None and all(frame.whole for frame in found):
        full = Combiner(scan, whitening)
        sound = {index for index, frame in frames.statistics.items() if not any(frame.findings)}
        run_all(FrameReader(scan, None, options.skip_repair, sound=sound), full.add, None)
        reference = full.magnitude

    # Solve the mended frames again as they were acquired, for the report.
    unmended = None
    if mended := {index for index, frame in frames.statistics.items() if frame.mended}:
        plain = Combiner(scan, whitening)
        plain.magnitude[...] = image
        wanted = {
            index for group in grouping.series(scan.counts) if mended & {*group} for index in group
        }
        run_all(FrameReader(scan, keep, {*options.skip_repair, *MENDS}, wanted), None, plain.add)
        unmended = plain.magnitude

    # Say what was assumed, and what is doubtful.
    findings = Findings(scan.findings)
    check_options(scan, options, findings)
    check_result(scan, frames.statistics, solves, findings)
    every = list(chain(*solves.values()))
    if grouping.axes and all(frame.along_kz for frame in found):
        grouping = Grouping(("volume",))
    describe_coupling(grouping, options, any(one.trace.history for one in every), findings)
    mask = np.unpackbits(found[0].mask, count=math.prod(scan.grid)).reshape(scan.grid)
    paths, heights = _drawn_shots(scan, min(solves))
    return Reconstruction(
        images=Images(image, solved.phase, scan.geometry, scan.metadata, scan.spatial_order),
        zero_filled=zero_filled.magnitude,
        reference=reference,
        mask=mask.view(bool),
        simulated=keep is not None,
        sampled=sum(frame.used / frame.overlap for frame in found)
        / sum(frame.wanted for frame in found),
        traces=_traces(scan, solves),
        estimated_error=estimated_error(image, frames.statistics, every),
        error=None if reference is None else relative_error(image, reference),
        ssim=None if reference is None else structural_similarity(image, reference),
        coils=scan.coils,
        coils_used=coils_used(scan, every),
        findings=tuple(findings),
        checked=tuple(code for code in CHECKS if all(code in frame.checked for frame in found)),
        kspace_pictures=frames.pictures(),
        trajectory=scan.trajectory,
        shots=paths,
        kz=heights,
        unmended=unmended,
    )


def first_plane(scan: Scan, options: Options) -> Stack:
    """The plane nearest the middle of the scan, as `reconstruct_scan` would give it to a model."""
    frames = FrameReader(scan, simulated_mask(scan, options), options.skip_repair)
    for index in middle_first(scan.counts):
        if subproblem := middle_plane(frames, index):
            return CartesianEncoding(subproblem, _whitening(scan), options).stack
    raise _empty(scan)


def _whitening(scan: Scan) -> Whitening | None:
    return None if scan.noise is None else measured_whitening(scan.noise)


def _phase_references(frames: FrameReader) -> dict[int, Complex]:
    """The centre of k-space of each slice's first image."""
    references: dict[int, Complex] = {}
    for index in np.ndindex(frames.scan.counts):
        if index[-1] in references:
            continue
        slices = [other[-1] for other in frames.scan.excited_with(index)]
        if frames.scan.shots:
            if planes := frames.read_shots(index):
                references |= zip(slices, planes.centres(), strict=True)
        elif read := frames.read(index):
            references |= zip(slices, slice_calibrations(read[0]), strict=True)
            del read
    return references


def _drawn_shots(scan: Scan, index: Index) -> tuple[tuple[Points, ...], tuple[Real, ...]]:
    """The path of each of a frame's readouts if they are off the grid, and its kz if it has one."""
    if scan.shots is None:
        return (), ()
    shots = scan.shots(index)
    heights = () if shots.kz is None else tuple(np.split(shots.kz, shots.starts[1:]))
    return tuple(np.split(shots.points, shots.starts[1:])), heights


def _traces(scan: Scan, solves: dict[Index, list[SolveStatistics]]) -> tuple[Trace, ...]:
    """One for each solve, in the order of the frames, and an empty one for each empty frame."""
    traces: list[Trace] = []
    for index in np.ndindex(scan.counts):
        traces += [solve.trace for solve in solves.get(index, ())] or [Trace((), "")]
    return tuple(traces)


def _empty(scan: Scan) -> CspfError:
    return CspfError(f"{scan.name}: every sample is zero, so there is nothing to reconstruct.")
