"""The joint model: minimise a prior's penalty on the coil images, subject to a data term.

A few short solves come first, and after each the prior is fitted to the image so far (iterative
reweighting; Candès, Wakin and Boyd 2008).
"""

from functools import partial

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.joint.coil_sums import summed_power, summed_product
from cspf.mri.joint.data.cartesian import Cartesian
from cspf.mri.joint.data.multiband import Multiband
from cspf.mri.joint.data.non_cartesian import NonCartesian
from cspf.mri.joint.data.volume import Volume
from cspf.mri.joint.error_estimate import ErrorEstimate, estimate_error
from cspf.mri.joint.parts import DataTerm, Prior
from cspf.mri.joint.patch_dct.prior import coil_maps, first_prior, give_phase
from cspf.mri.multiband import slices_per_sample
from cspf.mri.stack import ModelResult, Stack
from cspf.mri.tuning import PHASE_WINDOW, SINGLE_REWEIGHTINGS, Conditioning, Tuning, shortened
from cspf.optim import Solution, solve
from cspf.parallel import ALONE, Task


class JointModel:
    """A `Model` after the reweighting, with its `problem` set to start where that ended.

    Args:
        epsilon: how far each coil's k-space may lie from its samples, on a grid.
    """

    def __init__(self, stack: Stack, tuning: Tuning, task: Task = ALONE, epsilon: float = 0):
        self.tuning, self._task, self._epsilon = tuning, task, epsilon
        on_grid = Cartesian if stack.slice_factors is None else Multiband
        off_grid = NonCartesian if stack.support is None else Volume
        kind = off_grid if stack.off_grid else on_grid
        self.data: DataTerm = kind(stack, tuning, task.threads)
        self._brightness = stack.brightness * self.data.gain
        self._overlap = 1 if stack.slice_factors is None else slices_per_sample(stack.slice_factors)
        images, maps = self._start(stack)
        tuning = self.tuning
        self._first = images
        self.prior = first_prior(stack, self.data, images, tuning, task.threads, maps)
        dual = self.data.first_dual(self.prior)
        reweightings = tuning.reweightings[: SINGLE_REWEIGHTINGS if images.shape[1] == 1 else None]
        for number, iterations in enumerate(reweightings, 1):
            tau = tuning.tau * tuning.tau_rise ** (len(reweightings) + 1 - number)
            images = self._iterate(self.prior, images, dual, iterations, tau)
            self._first = images.copy() if not any(reweightings[: number - 1]) else self._first
            own = self.data.prior_dual(self.prior, dual) if any(reweightings[:number]) else None
            self.prior = self.prior.refit(self.data, images, own, tuning.radius * (number > 1))
        self.problem = self.data.problem(self.prior, images, dual, epsilon, tuning.tau)

    def _start(self, stack: Stack) -> tuple[Complex, Complex]:
        """The first images and their maps. It shortens the tuning, if they leave little to do."""
        data, threads = self.data, self._task.threads
        images, maps = data.start(), coil_maps(stack, data.grid, self.tuning.sets, threads)
        g_factor, blind = None, stack.borrows_calibration
        if isinstance(data, Cartesian) and images.shape[1] > 1:
            empty, g_factor = data.empty_rows(images), data.unfold(images, maps)
            # Folded images without a centre lack the very channels that would unfold them.
            if not self._epsilon and (g_factor or not blind):
                side = float(data.side.mean())
                step = (1 - side) / data.sampled if data.grid.lines else 1
                found = Conditioning(g_factor, blind, side, stack.noise, step)
                self.tuning = shortened(self.tuning, stack.coupling, found)
                images, maps = data.reduced(images, maps, empty)
        window = PHASE_WINDOW if g_factor else stack.centre_share
        give_phase(maps, data.grid, images, window, threads)
        return images, maps

    def finish(self, solution: Solution) -> ModelResult:
        """Estimate a solution's error, debias it and, if it is very noisy, denoise it."""
        del self.problem
        data, images, errors = self.data, solution.primal, self._errors(solution.primal)
        del self._first
        debiasing = None if self._epsilon else self.tuning.debiasing
        if debiasing and (tight := self.prior.tightened(data, images, self._brightness)):
            count, tau = debiasing.iterations, self.tuning.tau
            change = self._iterate(tight, images, solution.dual, count, tau)
            change -= images
            change = data.grid.low_resolution(change, debiasing.window, self._task.threads)
            change *= debiasing.gain
            images = np.add(images, change, out=change)
        images = self.prior.denoise(data, images, self._brightness)
        return ModelResult(partial(data.kspace, images), errors)

    def _iterate(
        self, prior: Prior, images: Complex, dual: Complex, count: int, tau: float
    ) -> Complex:
        """The coil images after some iterations, which move `dual` in place."""
        if not count:
            return images
        problem, callback = self.data.problem(prior, images, dual, 0, tau), self._task.on_iteration
        rho = self.tuning.relaxation
        return solve(problem, iterations=count, callback=callback, tau=tau, relaxation=rho).primal

    def _errors(self, images: Complex) -> list[ErrorEstimate]:
        """Each plane's estimated error, from how far the last solve moved its coil images."""
        data, power = self.data, summed_power(images)
        change, beyond = data.guessed(images - self._first)
        # From the start itself, about half of the move only takes out noise.
        guess = summed_product(images, change) * (1 if any(self.tuning.reweightings) else 0.5)
        side = np.zeros_like(power) if beyond is None else summed_product(images, beyond)
        parts = power, guess - side, side, self.prior.missed_power(images)[:, 0]
        figures = images.shape[1], self.prior.noise / data.gain * self._overlap**0.5, data.sampled
        errors = [estimate_error(plane, *figures) for plane in np.stack(parts, axis=1)]
        return [one.given(partial(data.filled, images, plane)) for plane, one in enumerate(errors)]
