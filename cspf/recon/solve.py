"""Solving a subproblem: whiten, compress, scale, run a model, and undo all but the last."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import mix
from cspf.mri.efforts import EFFORTS
from cspf.mri.fft import fast_to_image
from cspf.mri.fourier import resize, root_sum_of_squares, to_kspace
from cspf.mri.joint import JointModel, joint_model
from cspf.mri.noise import Whitening, estimated_whitening, noise_bound
from cspf.mri.plane import Model, Plane, Stack
from cspf.mri.result import Trace
from cspf.optim import Problem, Solution, solve
from cspf.parallel import ONE_THREAD, Task, ThreadPool
from cspf.recon.options import MODELS, Options
from cspf.recon.stacks import (
    brightness_of,
    for_maps,
    norm_of,
    shared_samples,
    virtual_coils,
    with_views_shared,
)
from cspf.recon.subproblem import Estimate, SolveStatistics, Subproblem

_ALONE = Task()


@dataclass(frozen=True)
class Prepared:
    """Planes as a model takes them. `matrix` takes the file's coils to theirs, `inverse` back."""

    stack: Stack
    matrix: Complex
    inverse: Complex


def solve_subproblem(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> Callable[[int], Estimate]:
    """Gives each plane's estimate by its number. What is empty or complete stays as it is."""
    planes = zip(subproblem.kspace, subproblem.samplings, strict=True)
    wanted = [bool(subproblem.off_grid or not one.complete) and k.any() for k, one in planes]
    if not any(wanted):
        return subproblem.zero_filled
    if subproblem.off_grid:
        from cspf.recon.non_cartesian import solve_shots

        estimate = solve_shots(subproblem, whitening, options, task)
    else:
        estimate = _solve_on_grid(subproblem, whitening, options, task)
    return lambda number: (estimate if wanted[number] else subproblem.zero_filled)(number)


def _solve_on_grid(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> Callable[[int], Estimate]:
    prepared = prepare(subproblem, whitening, options, task.threads)
    stack, combine = prepared.stack, None
    of_images: Callable[[Complex], Complex]
    if options.model == "joint":
        effort, epsilon = EFFORTS[options.effort], options.epsilon or 0
        joint = JointModel(stack, epsilon, effort, task.threads, task.on_iteration)
        solution = solve_problem(joint.problem, options, task)
        errors, images, of_images = (
            joint.errors(solution.primal),
            joint.finish(solution),
            joint.data.kspace,
        )
    else:
        model = build_model(stack.first, options, task)
        solution, errors = solve_problem(model.problem, options, task), []
        images, of_images = model.coil_images(solution.primal)[None], to_kspace
        combine = partial(_combine_as_model, model, prepared.matrix)
    centre = stack.calibrations[0].shape[2:] if stack.coupling == "series" else ()
    trace, shared = Trace(solution.history, solution.stopped), shared_samples(stack)

    def estimate(number: int) -> Estimate:
        # What compression left out keeps its samples.
        change, support = of_images(images[number]), subproblem.samplings[number].support
        change -= stack.kspace[number]
        kspace = resize(mix(prepared.inverse, change), support.shape)
        kspace += subproblem.kspace[number]
        if not support.all():
            kspace *= support
        error, region = errors[number] if errors else None, subproblem.regions[number]
        statistics = SolveStatistics(
            region, trace, len(change), error, norm_of(kspace), 0, shared, centre
        )
        return Estimate(kspace, statistics, combine)

    return estimate


def _combine_as_model(model: Model, matrix: Complex, images: Complex) -> Real:
    virtual = mix(matrix, images)
    total = root_sum_of_squares(virtual)
    share = model.combine(virtual) / np.where(total > 0, total, 1)
    return np.asarray(root_sum_of_squares(images) * share)


def prepare(
    subproblem: Subproblem,
    whitening: Whitening | None,
    options: Options,
    threads: ThreadPool = ONE_THREAD,
) -> Prepared:
    """Whiten, compress and scale the planes of a subproblem alike. They must not be all zeros.

    `whitening` is by the noise scan. Empty margins of k-space are cut off.
    """
    samplings, norms = subproblem.samplings, list(map(norm_of, subproblem.kspace))
    extent = np.max([sampling.extent for sampling in samplings], axis=0).tolist()
    alike = all(np.array_equal(one.mask, samplings[0].mask) for one in samplings)
    masks = np.stack([resize(one.mask, extent) for one in samplings[: 1 if alike else None]])
    # Scanners' scales run to the limits of float32, where squares overflow or vanish.
    strongest, joint = int(np.argmax(norms)), options.model == "joint"
    unit = norms[strongest] / 4
    matrix, inverse = virtual_coils(subproblem, whitening, options)
    matrix, inverse = matrix / unit, inverse * unit

    quiet, noise, faintest = subproblem.quiet, 0.0, 0
    if quiet is None:
        faintest = norms.index(min(filter(None, norms)))
        quiet = subproblem.kspace[faintest]
    if outer := estimated_whitening(resize(quiet, extent), masks[faintest % len(masks)], matrix):
        noise = noise_bound(whitening.level / unit if whitening else None, outer)
        if joint:
            matrix, inverse = outer.matrix @ matrix, inverse @ outer.inverse
    kspace = mix(matrix, resize(subproblem.kspace[strongest], extent))
    scale = brightness_of(root_sum_of_squares(fast_to_image(kspace)))
    relative = (subproblem.brightness or 0) * norm_of(kspace) / (scale * norms[strongest]) or 1
    matrix, inverse = matrix / scale, inverse * scale

    planes = np.empty((len(norms), *kspace.shape), np.complex64)

    def place(number: int) -> None:
        if number == strongest:
            np.multiply(kspace, 1 / scale, out=planes[number])
        else:
            planes[number] = mix(matrix, resize(subproblem.kspace[number], extent))

    threads.map(place, range(len(planes)))
    blocks = [mix(matrix, block) for block in subproblem.calibrations]
    calibrations = for_maps(blocks, subproblem.coupling)
    stack = Stack(planes, masks, calibrations, float(noise) / scale, relative, subproblem.coupling)
    return Prepared(with_views_shared(stack), matrix, inverse)


def build_model(plane: Plane, options: Options, task: Task = _ALONE) -> Model:
    """The model that the options name."""
    model: Model = resolve_name(MODELS[options.model].build)(plane, options, task)
    return model


def build_joint(plane: Plane, options: Options, task: Task) -> Model:
    """The default model, after its reweighting."""
    effort = EFFORTS[options.effort]
    return joint_model(plane, options.epsilon or 0, effort, task.threads)


def build_homodyne(plane: Plane, options: Options, task: Task) -> Model:
    """The paper's model."""
    from cspf.mri.homodyne import homodyne_model

    return homodyne_model(plane, options.epsilon or 0, options.wavelet)


def solve_problem(problem: Problem, options: Options, task: Task = _ALONE) -> Solution:
    """Run the solver that the options name. The paper's gets no first step, as in the paper."""
    defaults = MODELS[options.model]
    return solve(
        problem,
        options.solver,
        iterations=options.iterations,
        tolerance=EFFORTS[options.effort].tolerance,
        limit=defaults.limit,
        callback=task.on_iteration,
        tau=options.tau or (None if options.solver == "rpdhg-paper" else defaults.tau),
    )
