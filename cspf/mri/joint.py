"""The joint model of all coils, which is the default. See docs/method.md.

It minimises a prior's penalty on the coil images, subject to a data term. A few short solves come
first, and after each the prior is fitted to the image so far (iterative reweighting).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.data import DATA_TERMS
from cspf.mri.efforts import EFFORTS, Effort
from cspf.mri.error_estimate import ErrorEstimate, estimate_error
from cspf.mri.fourier import resize, root_sum_of_squares, to_image, uncentred
from cspf.mri.parts import DataTerm, Prior
from cspf.mri.plane import Model, Plane
from cspf.mri.priors import PRIORS
from cspf.mri.ramp import ramp_weights
from cspf.optim import Record, solve
from cspf.parallel import ONE_THREAD, ThreadPool

TAU = 0.05
"""The primal step that suits an image whose 99th percentile is 1."""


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
    dual = np.zeros(prior.dual_shape, np.complex64)
    for number, iterations in enumerate(effort.reweightings):
        problem = data.problem(prior, primal, dual, 0, threads)
        solution = solve(problem, iterations=iterations, tau=TAU, callback=callback)
        primal, dual = solution.primal, solution.dual
        first = first if number else primal
        prior = prior.refit(data, primal, dual)

    def coil_images(solved: Complex) -> Complex:
        return to_image(data.kspace(prior.denoise(data, solved, plane.brightness * data.gain)))

    problem = data.problem(prior, primal, dual, epsilon, threads)
    error = partial(_error, plane, data, prior, first)
    return Model(problem, coil_images, root_sum_of_squares, error)


def _error(
    plane: Plane, data: DataTerm, prior: Prior, first: Complex, solved: Complex
) -> ErrorEstimate:
    images = data.to_images(solved)
    missing_side = ramp_weights(plane.mask) == 0
    guess, side = (
        data.to_images((solved - first) * uncentred(resize(data.orient(part), data.mask.shape)))
        for part in (~missing_side, missing_side)
    )
    noise, sampled = prior.noise / data.gain, float(plane.mask.mean())
    return estimate_error(images, guess, side, prior.misfit(images), noise, sampled)
