"""Solving a subproblem: whiten, compress, scale, run a model, and undo all but the last."""

from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import compression, mix
from cspf.mri.efforts import EFFORTS
from cspf.mri.fourier import resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.joint import joint_model
from cspf.mri.noise import Whitening, estimated_whitening, noise_bound
from cspf.mri.plane import Model, Plane
from cspf.mri.result import Trace
from cspf.optim import Solution, solve
from cspf.parallel import Task
from cspf.recon.options import MODELS, Options
from cspf.recon.subproblem import Estimate, SolveStatistics, Subproblem, zero_filled_estimates

_ALONE = Task()


@dataclass(frozen=True)
class Prepared:
    """A plane as a model takes it. `matrix` takes the file's coils to its own, `inverse` back."""

    plane: Plane
    matrix: Complex
    inverse: Complex


def solve_subproblem(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> list[Estimate]:
    """An estimate of each plane. One that is empty, or lacks nothing, comes back as it is."""
    if subproblem.off_grid and subproblem.kspace.any():
        from cspf.recon.non_cartesian import solve_shots

        return [solve_shots(subproblem, whitening, options, task)]
    estimates = zero_filled_estimates(subproblem)
    for number, sampling in enumerate(subproblem.samplings):
        if not sampling.complete and subproblem.kspace[number].any():
            estimates[number] = _solve_plane(subproblem, number, whitening, options, task)
    return estimates


def _solve_plane(
    subproblem: Subproblem, number: int, whitening: Whitening | None, options: Options, task: Task
) -> Estimate:
    prepared = prepare(subproblem, number, whitening, options)
    model = build_model(prepared.plane, options, task)
    solution = solve_model(model, options, task)
    solved, support = (
        to_kspace(model.coil_images(solution.primal)),
        subproblem.samplings[number].support,
    )
    # What compression left out keeps its samples.
    change = resize(mix(prepared.inverse, solved - prepared.plane.kspace), support.shape)
    kspace = (subproblem.kspace[number] + change) * support
    statistics = SolveStatistics(
        subproblem.regions[number],
        Trace(solution.history, solution.stopped),
        len(solved),
        model.error(solution.primal) if model.error else None,
        float(np.linalg.norm(kspace.astype(complex))),
    )
    if model.combine is root_sum_of_squares:
        return Estimate(kspace, statistics)

    def combine(images: Complex) -> Real:
        virtual = mix(prepared.matrix, images)
        total = root_sum_of_squares(virtual)
        share = model.combine(virtual) / np.where(total > 0, total, 1)
        return np.asarray(root_sum_of_squares(images) * share)

    return Estimate(kspace, statistics, combine)


def prepare(
    subproblem: Subproblem, number: int, whitening: Whitening | None, options: Options
) -> Prepared:
    """Whiten, compress and scale one plane of a subproblem, which must not be all zeros.

    `whitening` is by the noise scan. Empty margins of k-space are cut off.
    """
    samples, sampling = subproblem.kspace[number], subproblem.samplings[number]
    calibration, brightness = subproblem.calibrations[number], subproblem.brightness
    mask, kspace = resize(sampling.mask, sampling.extent), resize(samples, sampling.extent)
    # Scanners' scales run to the limits of float32, where squares overflow or vanish.
    peak = float(np.abs(kspace).max())
    matrix = whitening.matrix if whitening else np.eye(len(kspace), dtype=np.complex64)
    inverse = whitening.inverse if whitening else matrix
    joint = options.model == "joint"

    # The paper's model takes each coil alone and as it is.
    virtual = compression(
        mix(matrix, calibration), options.coils or (None if joint else len(kspace))
    )
    matrix, inverse = virtual @ matrix / peak, inverse @ virtual.conj().T * peak
    kspace = mix(matrix, kspace)
    noise = 0.0
    if outer := estimated_whitening(kspace, mask):
        noise = noise_bound(whitening.level / peak if whitening else None, outer)
        if joint:
            matrix, inverse = outer.matrix @ matrix, inverse @ outer.inverse
            kspace = mix(outer.matrix, kspace)

    scale = _brightness(kspace)
    matrix, inverse = matrix / scale, inverse * scale
    relative = brightness / _brightness(samples) if brightness else 1
    calibration = mix(matrix, calibration)
    plane = Plane(kspace / scale, mask, calibration, float(noise) / scale, relative)
    return Prepared(plane, matrix, inverse)


def build_model(plane: Plane, options: Options, task: Task = _ALONE) -> Model:
    """The model that the options name."""
    model: Model = resolve_name(MODELS[options.model].build)(plane, options, task)
    return model


def build_joint(plane: Plane, options: Options, task: Task) -> Model:
    """The default model, after its reweighting."""
    effort = EFFORTS[options.effort]
    return joint_model(plane, options.epsilon or 0, effort, task.threads, task.on_iteration)


def build_homodyne(plane: Plane, options: Options, task: Task) -> Model:
    """The paper's model."""
    from cspf.mri.homodyne import homodyne_model

    return homodyne_model(plane, options.epsilon or 0, options.wavelet)


def solve_model(model: Model, options: Options, task: Task = _ALONE) -> Solution:
    """Run the solver that the options name. The paper's gets no first step, as in the paper."""
    defaults = MODELS[options.model]
    return solve(
        model.problem,
        options.solver,
        iterations=options.iterations,
        tolerance=EFFORTS[options.effort].tolerance,
        limit=defaults.limit,
        callback=task.on_iteration,
        tau=options.tau or (None if options.solver == "rpdhg-paper" else defaults.tau),
    )


def _brightness(kspace: Complex) -> float:
    """The zero-filled image's 99th percentile, unless it is a few bright pixels on nothing."""
    image = root_sum_of_squares(to_image(kspace))
    return max(float(np.percentile(image, 99)), 1e-3 * float(image.max())) or 1.0
