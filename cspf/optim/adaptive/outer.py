"""The default solver's search over the relaxation, which tries only what is likely to pass."""

import math

from cspf.optim.adaptive.backoff import Backoff
from cspf.optim.points import along, assign, subtract
from cspf.optim.problem import FusedStep, Movement, Point, Vector
from cspf.optim.search import REQUIRED_GAIN
from cspf.optim.vectors import sample, squared_length

LONG_ALPHA = 4.0
FIRST_SEARCH = 50
SAMPLES = 2**11


class LongStep:
    """Tries α = 4 now and then, and takes it if the residual falls by 3%.

    A trial costs a step and a copy of the point. So it is first foretold, for neither: as long as
    the proximal maps stay on one affine piece, the residual is affine along the line, and two
    successive steps give it for every α. A few thousand entries of x and z are enough for that.

    Attributes:
        promising: whether the next iteration should search.
    """

    def __init__(self, step: FusedStep, relaxation: float) -> None:
        self._step, self._relaxation = step, relaxation
        self._reach = 2 * LONG_ALPHA / relaxation  # in nominal steps
        self._backoff = Backoff(FIRST_SEARCH)
        self._samples: list[tuple[Vector, Vector]] = []
        self.promising = False

    def watch(self, point: Point, ratio: float, iteration: int, by_a_step: bool) -> None:
        """Take note of where an iteration has left the point: `by_a_step` like the last, or not.

        `ratio` is √(τ/σ), which puts z in the units of x.
        """
        if self.promising or not self._backoff.due(iteration):
            return
        if not by_a_step:
            self._samples.clear()
        self._samples.append((sample(point.primal, SAMPLES), sample(point.dual, SAMPLES)))
        if len(self._samples) == 3:
            self.promising = self._foretold(ratio)
            self._samples.clear()
            if not self.promising:
                self._backoff.report(iteration, paid=False)

    def search(
        self, point: Point, tau: float, sigma: float, iteration: int
    ) -> tuple[float, Movement]:
        """Make a step of the α that it returns, and the relaxed step that measured it."""
        step, relaxation, ahead = self._step, self._relaxation, point.copy()
        step(point, tau, sigma, relaxation)
        subtract(point, ahead, out=ahead)
        along(point, ahead, self._reach - 1, out=ahead)
        nominal = step(point, tau, sigma, relaxation)
        if nominal.candidate is not point.primal:
            nominal = nominal._replace(candidate=nominal.candidate.copy())
        long = step(ahead, tau, sigma, relaxation)
        level = (1 - REQUIRED_GAIN) * nominal.residual(tau, tau * sigma)
        paid = long.residual(tau, tau * sigma) < level
        self._backoff.report(iteration, paid)
        self.promising = paid and self._backoff.due(iteration + 1)
        if not paid:
            return relaxation / 2, nominal
        assign(point, ahead)
        return LONG_ALPHA, long

    def _foretold(self, ratio: float) -> bool:
        nominal = long = 0.0
        for weight, (first, second, third) in zip(
            (1, ratio * ratio), zip(*self._samples, strict=True), strict=True
        ):
            before, after = second - first, third - second
            nominal += weight * squared_length(after)
            long += weight * squared_length(before + self._reach * (after - before))
        return math.sqrt(long) < (1 - REQUIRED_GAIN) * math.sqrt(nominal)
