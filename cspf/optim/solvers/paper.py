"""rPDHG as McManus, Becker and Dwork give it (arXiv 2503.17575), with their constants."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from cspf.optim.points import along, blank_like, subtract
from cspf.optim.problem import Movement, Point
from cspf.optim.run import Iterate, Options, Run
from cspf.optim.search import (
    LIFTING_FRACTION,
    NOMINAL_ALPHA,
    TrialImages,
    Trigger,
    search_relaxation,
)
from cspf.optim.steps import MalitskyStep, displacement, dual_step, measure, primal_step
from cspf.optim.vectors import inner, precision, squared_length

# Of a point's parts: x and A*z, and z and Ax.
PRIMAL_PARTS, DUAL_PARTS = slice(0, None, 2), slice(1, None, 2)


def rpdhg_paper(run: Run, options: Options) -> Iterator[Iterate]:
    """The search over the relaxation, around the Malitsky–Pock search for the steps."""
    point = run.first_point()
    lifting = LIFTING_FRACTION / run.norm**2
    tau, beta, theta = options.tau or 1.0, options.beta or 1.0, 1.0
    trigger = Trigger(options.trigger)
    inner_search = MalitskyStep(run, point)
    outer_search = OuterSearch(run, inner_search, beta, lifting)
    drift = 1.0
    while True:
        origin = (point.primal.copy(), point.dual.copy()) if trigger.needs_direction else None
        alpha = NOMINAL_ALPHA
        point, moved, tau, theta = inner_search(point, tau, theta, beta)
        if trigger.active:
            residual_at = partial(outer_search.residual, point, tau)
            alpha = search_relaxation(residual_at, NOMINAL_ALPHA, trigger.alphas)
            point, moved = outer_search.accept(point, alpha)
        direction = origin and (
            point.primal - origin[0],
            (point.dual - origin[1]) / math.sqrt(beta),
        )
        trigger.observe(alpha != NOMINAL_ALPHA, moved.residual(tau, lifting), direction or ())
        # Each extrapolation multiplies the rounding in the kept Ax and A*z by 2α − 1.
        drift = 1 + drift * (2 * alpha - 1) ** 2
        if drift**3 * precision(point.primal) > 1:
            run.refresh(point)
            drift = 1.0
        residual = displacement(moved, beta)
        yield Iterate.after(moved, point, residual, tau, beta * tau, alpha)


class OuterSearch:
    """Tries points on the line of the inner search's step, each by the plain step from it.

    The residual's ⟨Δx, A*Δz⟩ is also ⟨AΔx, Δz⟩, so only the trial that is accepted needs A*.
    And since its square is at least (1 − ϑ‖A‖²)‖Δx‖², many a trial fails before z is touched.
    """

    def __init__(self, run: Run, inner_search: MalitskyStep, beta: float, lifting: float) -> None:
        self._run, self._inner, self._beta, self._lifting = run, inner_search, beta, lifting
        like = inner_search.spare
        self._nominal, self._long, self._change = (blank_like(like) for _ in range(3))
        self._images = TrialImages(run.operator, like.primal, like.dual)
        self._nominal_residual = 0.0

    def residual(self, target: Point, tau: float, alpha: float) -> float:
        """That of the candidate 2α times as far along as the inner search's `target`.

        It is infinity if it is sure to be above the nominal one, which must be asked for first.
        """
        run, change, nominal = self._run, self._change, alpha == NOMINAL_ALPHA
        candidate, new = (target, self._nominal) if nominal else (self._inner.spare, self._long)
        if not nominal:
            self._place(target, alpha, PRIMAL_PARTS)
        primal = primal_step(run, candidate, tau, new.primal)
        moved = squared_length(np.subtract(primal, candidate.primal, out=change.primal))
        if not nominal:
            if (1 - LIFTING_FRACTION) * moved > self._nominal_residual**2:
                return math.inf
            self._place(target, alpha, DUAL_PARTS)
        forward = self._images.first if nominal else self._images.later
        image = forward(alpha, primal, run.forward_primal(new))
        image_change = np.subtract(image, run.forward_primal(candidate), change.forward_primal)
        dual_step(run, candidate.dual, self._beta * tau, np.add(image, image_change, out=new.dual))
        dual_change = np.subtract(new.dual, candidate.dual, out=change.dual)
        products = squared_length(dual_change), inner(image_change, dual_change)
        residual = Movement(moved, *products, primal, math.nan).residual(tau, self._lifting)
        if nominal:
            self._nominal_residual = residual
        return residual

    def _place(self, target: Point, alpha: float, parts: slice) -> None:
        """Work out these parts of a long step's candidate."""
        points = (target, self._inner.change, self._inner.spare)
        for start, slope, end in zip(*(point.parts()[parts] for point in points), strict=True):
            np.multiply(slope, 2 * alpha - 1, out=end)
            end += start

    def accept(self, target: Point, alpha: float) -> tuple[Point, Movement]:
        """The authors relax the candidate's plain step by the same α, and go on from there."""
        run, change, nominal = self._run, self._change, alpha == NOMINAL_ALPHA
        candidate, new = (target, self._nominal) if nominal else (self._inner.spare, self._long)
        run.operator.adjoint(new.dual, new.adjoint_dual)
        subtract(new, candidate, out=change)
        moved = measure(change, new.primal, run.objective(new.primal, run.forward_primal(new)))
        if nominal:
            self._nominal = target
            return new, moved
        along(candidate, change, 2 * alpha, out=target)
        return target, moved
