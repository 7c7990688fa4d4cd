"""The solve of a subproblem, told once for every encoding and every model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import mix
from cspf.mri.fourier import root_sum_of_squares
from cspf.mri.joint.model import JointModel
from cspf.mri.noise import Whitening
from cspf.mri.result import Trace
from cspf.mri.stack import Model, Stack
from cspf.mri.tuning import Coupling, tuning_for
from cspf.optim import Solution, solve
from cspf.parallel import ALONE, Task
from cspf.recon.cartesian import CartesianEncoding
from cspf.recon.encoding import Encoding, norm_of
from cspf.recon.options import Options
from cspf.recon.subproblem import Estimate, SolveStatistics, Subproblem


def solve_subproblem(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> Callable[[int], Estimate]:
    """Prepare, build the model, solve, finish and restore. Gives each plane's estimate by number.

    A plane that is empty or complete stays as it is.
    """
    wanted = list(map(subproblem.needs_solving, range(len(subproblem.regions))))
    if not any(wanted):
        return subproblem.zero_filled
    encoding = _encoding(subproblem)(subproblem, whitening, options, task.threads)
    stack = encoding.stack
    model = build_model(stack, options, task)
    solution = solve_model(model, options, task)
    result, trace = model.finish(solution), Trace(solution.history, solution.stopped)
    del model, solution  # Restoring a volume needs their memory.
    result = encoding.restore(result)

    series = stack.coupling is Coupling.SERIES
    shared = float(stack.masks.any(axis=0).mean() / stack.masks.mean()) if series else 1
    combine = result.combine and partial(_combine_as_model, result.combine, encoding.matrix)

    def estimate(number: int) -> Estimate:
        if not wanted[number]:
            return subproblem.zero_filled(number)
        kspace = result.kspace(number)
        statistics = SolveStatistics(
            subproblem.regions[number],
            trace,
            coils=len(encoding.matrix),
            error=result.errors[number] if result.errors else None,
            norm=norm_of(kspace),
            data_consistency_error=encoding.data_consistency_error(number),
            shared=shared,
            centre=stack.calibrations[0].shape[2:] if series else (),
        )
        return Estimate(kspace, statistics, combine)

    return estimate


def _encoding(subproblem: Subproblem) -> Callable[..., Encoding]:
    if subproblem.volume:
        from cspf.recon.volume_encoding import VolumeEncoding

        return VolumeEncoding
    if subproblem.off_grid:
        from cspf.recon.non_cartesian import NonCartesianEncoding

        return NonCartesianEncoding
    return CartesianEncoding


def build_model(stack: Stack, options: Options, task: Task = ALONE) -> Model:
    """The model that the options name, with the tuning for this stack."""
    trajectory = bool(stack.off_grid), stack.support is not None
    tuning = tuning_for(options.effort, stack.coupling, len(stack.kspace), *trajectory)
    if options.model == "homodyne":
        from cspf.mri.homodyne.model import HomodyneModel

        return HomodyneModel(stack, tuning, options.wavelet, options.epsilon or 0)
    tuning = replace(tuning, spare_channels=options.coils or tuning.spare_channels)
    return JointModel(stack, tuning, task, options.epsilon or 0)


def solve_model(model: Model, options: Options, task: Task = ALONE) -> Solution:
    """Run the solver that the options name. The paper's gets no first step, as in the paper."""
    return solve(
        model.problem,
        options.solver,
        iterations=options.iterations,
        tolerance=model.tuning.tolerance,
        limit=model.tuning.limit,
        callback=task.on_iteration,
        relaxation=model.tuning.relaxation if options.solver == "rpdhg" else None,
        tau=options.tau or (None if options.solver == "rpdhg-paper" else model.tuning.tau),
    )


def _combine_as_model(combine: Callable[[Complex], Real], matrix: Complex, images: Complex) -> Real:
    """A model's combination of its virtual coils, with the shading of the file's own coils."""
    virtual = mix(matrix, images)
    total = root_sum_of_squares(virtual)
    share = combine(virtual) / np.where(total > 0, total, 1)
    return np.asarray(root_sum_of_squares(images) * share)
