"""Douglas–Rachford on the lifted problem, with the averaged-operator search.

With C = [A B] and CC* = I/ϑ, it minimises f(x) + δ₀(w) + g(Ax + Bw). At a fixed α it is PDHG with
τσ = ϑ, under y = (x − τA*z, −τB*z) (O'Connor and Vandenberghe 2020).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cspf.optim.errors import ProblemError
from cspf.optim.first_step import guess_tau
from cspf.optim.points import blank_like
from cspf.optim.problem import Operator, Point, Vector
from cspf.optim.run import Counted, Iterate, Options, Run
from cspf.optim.search import (
    LIFTING_FRACTION,
    NOMINAL_ALPHA,
    TrialImages,
    Trigger,
    search_relaxation,
)
from cspf.optim.steps import dual_step
from cspf.optim.vectors import deliver, inner, length, squared_length


class Lifted(NamedTuple):
    """A vector of the lifted space."""

    free: Vector
    slack: Vector


class DouglasRachford:
    """A lifted point y, and its reflections: x = prox_τf(y), and v − τC*z with z = prox_σg*(σCv).

    C of the change is carried along, since CC* is known. So a step applies only A, A* and B*, and
    a trial at most A.

    Attributes:
        point: the x and z of the reflections at y.
        change: ½(Sy − y).
        lengths: those of the two parts of `change`.
    """

    def __init__(
        self, run: Run, complement: Operator, start: Point, tau: float, sigma: float
    ) -> None:
        self._run, self._operator, self._complement = run, run.operator, complement
        self._tau, self._sigma = tau, sigma
        self.point, self._nominal, self._long = (blank_like(start) for _ in range(3))
        self._images = TrialImages(self._operator, start.primal, start.dual)
        self._free = np.empty_like(start.primal)
        self._change_image, self._gap, self._dual_change = (
            np.empty_like(start.dual) for _ in range(3)
        )
        free, slack = start.primal - tau * start.adjoint_dual, -tau * complement.adjoint(start.dual)
        self._lifted = Lifted(free, slack)
        self.change = Lifted(np.empty_like(free), np.empty_like(slack))
        # Here Cy = Ax − z/σ, so that the first reflections are a plain step.
        primal = deliver(run.f.prox(free, tau), self.point.primal)
        image = self._operator.forward(primal, self.point.forward_primal)
        gap = np.subtract(image, run.forward_primal(start), out=self._change_image)
        dual_step(run, start.dual, sigma, np.add(image, gap, out=self.point.dual))
        self._finish(start.dual)

    def residual(self, alpha: float, nominal: bool) -> float:
        """‖½(Sy − y)‖ at y + α(Sy − y), which is ‖e − τC*Δz‖ for an e that is at hand."""
        tau, here, new = self._tau, self.point, self._nominal if nominal else self._long
        self._reflect(alpha, nominal)
        free = np.subtract(new.primal, self._free, out=self._free)
        free -= np.multiply(here.adjoint_dual, tau, out=new.adjoint_dual)
        dual_change = np.subtract(new.dual, here.dual, out=self._dual_change)
        squared = squared_length(free) + ((2 * alpha - 1) * self.lengths[1]) ** 2
        squared += tau / self._sigma * squared_length(dual_change)
        return math.sqrt(abs(squared - 2 * tau * inner(self._gap, dual_change)))

    def advance(self, alpha: float, nominal: bool, tried: bool) -> None:
        """Go to y + α(Sy − y). If that was `tried`, its x and z are known."""
        if not tried:
            self._reflect(alpha, nominal)
        for part, change in zip(self._lifted, self.change, strict=True):
            if alpha != NOMINAL_ALPHA:
                change *= 2 * alpha
            part += change
        old = self.point
        if nominal:
            self.point, self._nominal = self._nominal, old
            self._gap_at(alpha, old, self.point, out=self._change_image)
        else:
            self.point, self._long = self._long, old
        self._finish(old.dual)
        if not nominal:
            # Carrying C of the change through a long step would multiply its rounding by 2α − 1.
            self._operator.forward(self.change.free, self._change_image)
            self._change_image += self._complement.forward(self.change.slack, self._gap)

    def _reflect(self, alpha: float, nominal: bool) -> None:
        run, here, new = self._run, self.point, self._nominal if nominal else self._long
        np.multiply(self.change.free, 2 * alpha, out=self._free)
        self._free += self._lifted.free
        deliver(run.f.prox(self._free, self._tau, out=new.primal), new.primal)
        forward = self._images.first if nominal else self._images.later
        image = forward(alpha, new.primal, run.forward_primal(new))
        gap = self._gap_at(alpha, here, new, out=self._gap)
        dual_step(run, here.dual, self._sigma, np.add(image, gap, out=new.dual))

    def _gap_at(self, alpha: float, here: Point, new: Point, out: Vector) -> Vector:
        """The new Ax, less the new Cy, less the present z/σ: that is Ce."""
        image, old_image = self._run.forward_primal(new), self._run.forward_primal(here)
        if alpha == NOMINAL_ALPHA:
            np.subtract(image, old_image, out=out)
        else:
            np.multiply(self._change_image, 1 - 2 * alpha, out=out)
            out += image
            out -= old_image
        return out

    def _finish(self, old_dual: Vector) -> None:
        """Complete the reflections from their x and z, with `_change_image` holding Ce."""
        point, (free, slack) = self.point, self.change
        self._operator.adjoint(point.dual, point.adjoint_dual)
        np.multiply(point.adjoint_dual, -self._tau, out=free)
        free += point.primal
        free -= self._lifted.free
        self._complement.adjoint(point.dual, slack)
        slack *= -self._tau
        slack -= self._lifted.slack
        self.lengths: tuple[float, float] = length(free), length(slack)
        dual_change = np.subtract(point.dual, old_dual, out=self._dual_change)
        dual_change *= 1 / self._sigma
        self._change_image -= dual_change


def aoi(run: Run, options: Options) -> Iterator[Iterate]:
    if run.problem.complement is None:
        raise ProblemError(
            "The aoi solver needs B with AA* + BB* = I/ϑ, and this A is not a small matrix. "
            "Give a `complement`, or use rpdhg, which needs none."
        )
    point = run.first_point()
    lifting = LIFTING_FRACTION / run.norm**2
    tau = options.tau or guess_tau(run, point, run.norm)
    complement = Counted(run.problem.complement(lifting), run)
    sigma, trigger = lifting / tau, Trigger(options.trigger)
    splitting = DouglasRachford(run, complement, point, tau, sigma)
    alpha = nominal = options.relaxation / 2 if options.relaxation else NOMINAL_ALPHA

    def residual_at(alpha: float) -> float:
        return splitting.residual(alpha, alpha == nominal)

    while True:
        point, lengths = splitting.point, splitting.lengths
        objective = run.objective(point.primal, run.forward_primal(point))
        residuals = math.hypot(*lengths), lengths[0]
        yield Iterate(point.primal, objective, point, *residuals, tau, sigma, alpha)
        searched = trigger.active
        alpha = search_relaxation(residual_at, nominal, trigger.alphas) if searched else nominal
        splitting.advance(alpha, alpha == nominal, tried=searched)
        trigger.observe(alpha != nominal, math.hypot(*splitting.lengths), splitting.change)
