"""The joint model of all coils, which is the default. See docs/method.md.

It minimises a prior's penalty on the coil images, subject to a data term. A few short solves come
first, and after each the prior is fitted to the image so far (iterative reweighting).
"""

from collections.abc import Callable
from functools import partial

from cspf.mri.arrays import Complex
from cspf.mri.data import DATA_TERMS
from cspf.mri.efforts import EFFORTS, Effort
from cspf.mri.error_estimate import ErrorEstimate, estimate_error
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.parts import DataTerm, Prior
from cspf.mri.plane import Model, Plane
from cspf.mri.priors import PRIORS
from cspf.optim import Record, solve
from cspf.parallel import ONE_THREAD, ThreadPool


def joint_model(
    plane: Plane,
    epsilon: float = 0,
    effort: Effort = EFFORTS["normal"],
    threads: ThreadPool = ONE_THREAD,
    callback: Callable[[Record], bool | None] | None = None,
    data_term: str = "cartesian",
    prior_name: str = "patch-dct",
) -> Model:
    """The last problem, set to start where the reweighting ended. `callback` follows that."""
    data = DATA_TERMS[data_term](plane)
    prior = PRIORS[prior_name](plane, data, effort)
    primal = first = data.start
    dual = data.first_dual(prior)
    for number, iterations in enumerate(effort.reweightings):
        problem = data.problem(prior, primal, dual, 0, threads)
        solution = solve(problem, iterations=iterations, tau=data.tau, callback=callback)
        primal, dual = solution.primal, solution.dual
        first = first if number else primal
        prior = prior.refit(data, primal, data.prior_dual(prior, dual))

    def coil_images(solved: Complex) -> Complex:
        return to_image(data.kspace(prior.denoise(data, solved, plane.brightness * data.gain)))

    problem = data.problem(prior, primal, dual, epsilon, threads)
    error = partial(_error, data, prior, first)
    return Model(problem, coil_images, root_sum_of_squares, error)


def _error(data: DataTerm, prior: Prior, first: Complex, solved: Complex) -> ErrorEstimate:
    images, (guess, side) = data.to_images(solved), data.gaps_and_side(solved - first)
    noise = prior.noise / data.gain
    return estimate_error(images, guess, side, prior.misfit(images), noise, data.sampled)
