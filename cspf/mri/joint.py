"""The joint model of all coils, which is the default. See docs/method.md.

It minimises a prior's penalty on the coil images, subject to a data term. A few short solves come
first, and after each the prior is fitted to the image so far (iterative reweighting).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.coil_sums import summed_power, summed_product
from cspf.mri.data import DATA_TERMS
from cspf.mri.efforts import EFFORTS, Effort
from cspf.mri.error_estimate import ErrorEstimate, estimate_error
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.plane import Model, Plane, Stack
from cspf.mri.priors import PRIORS
from cspf.optim import Record, Solution, solve
from cspf.parallel import ONE_THREAD, ThreadPool


class Debiasing(NamedTuple):
    """Iterations that undo the penalty's shrinkage.

    What they change is mostly noise at high frequencies. So it passes a Hann `window` over this
    share of k-space, with a `gain` that makes up for the window and the few iterations.
    """

    iterations: int
    window: float
    gain: float


DEBIASING = {
    "": Debiasing(3, 1.35, 1.5),
    "volume": Debiasing(5, 3, 1.2),
    "series": Debiasing(3, 1.35, 2),
}
OFF_GRID_DEBIASING = {"series": Debiasing(6, 1.2, 3)}
"""Off the grid, only a series gains enough contrast to be worth the noise."""


class JointModel:
    """A stack after the reweighting, with the last `problem` set to start where that ended.

    Args:
        callback: follows the iterations before and after the last solve.
    """

    def __init__(
        self,
        stack: Stack,
        epsilon: float = 0,
        effort: Effort = EFFORTS["normal"],
        threads: ThreadPool = ONE_THREAD,
        callback: Callable[[Record], bool | None] | None = None,
        prior_name: str = "patch-dct",
    ) -> None:
        self._brightness, self._callback = stack.brightness, callback
        table = OFF_GRID_DEBIASING if stack.off_grid else DEBIASING
        self._debiasing = None if epsilon else table.get(stack.coupling)
        data = DATA_TERMS["non-cartesian" if stack.off_grid else "cartesian"](
            stack, effort, threads
        )
        images = self._first = data.start()
        self.data, self.prior = data, PRIORS[prior_name](stack, data, images, effort, threads)
        dual = data.first_dual(self.prior)
        reweightings = effort.reweightings[: 2 if images.shape[1] == 1 else None]
        for number, iterations in enumerate(reweightings, 1):
            problem = data.problem(self.prior, images, dual, 0)
            images = solve(problem, iterations=iterations, tau=data.tau, callback=callback).primal
            del problem
            self._first = images if number == 1 else self._first
            radius = effort.radius * (number > 1)
            self.prior = self.prior.refit(data, images, data.prior_dual(self.prior, dual), radius)
        self.problem = data.problem(self.prior, images, dual, epsilon)

    def finish(self, solution: Solution) -> Complex:
        """The coil images of a solution, debiased and, if they are very noisy, denoised.

        It lets go of the problem.
        """
        del self.problem, self._first
        data, images, brightness = self.data, solution.primal, self._brightness * self.data.gain
        if self._debiasing and (tight := self.prior.tightened(data, images, brightness)):
            count, window, gain = self._debiasing
            problem = data.problem(tight, images, solution.dual, 0)
            change = solve(problem, iterations=count, tau=data.tau, callback=self._callback).primal
            del problem
            change -= images
            change = data.low_resolution(change, window)
            change *= gain
            images = np.add(images, change, out=change)
        return self.prior.denoise(data, images, brightness)

    def errors(self, images: Complex) -> list[ErrorEstimate]:
        """What a solution's primal says of each plane's error."""
        data, change, power = self.data, images - self._first, summed_power(images)
        guess, side = summed_product(images, change), np.zeros_like(power)
        if (beyond := data.missing_side(change)) is not None:
            side = summed_product(images, beyond)
        parts = power, guess - side, side, self.prior.missed_power(images)[:, 0]
        figures = images.shape[1], self.prior.noise / data.gain, data.sampled
        return [estimate_error(plane, *figures) for plane in np.stack(parts, axis=1)]


def joint_model(
    plane: Plane,
    epsilon: float = 0,
    effort: Effort = EFFORTS["normal"],
    threads: ThreadPool = ONE_THREAD,
) -> Model:
    """A lone plane's last problem, for any solver. Its images are the solution's own."""
    model = JointModel(Stack.of(plane), epsilon, effort, threads)
    return Model(model.problem, lambda x: to_image(model.data.kspace(x[0])), root_sum_of_squares)
