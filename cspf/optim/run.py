"""What the solvers share during one solve: the options, the counted operator, the first point."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cspf.optim.operators import LANCZOS_STEPS, estimate_norm
from cspf.optim.points import packed
from cspf.optim.problem import Movement, Operator, Point, Problem, Vector
from cspf.optim.vectors import deliver


@dataclass(frozen=True)
class Options:
    """See `solve`. None leaves the choice to the solver."""

    tau: float | None = None
    beta: float | None = None
    relaxation: float | None = None
    trigger: str | None = None


class Iterate(NamedTuple):
    """What a solver yields. The vectors are valid until it is resumed.

    Attributes:
        candidate: the feasible x at which `objective` was taken.
        residual: the fixed-point residual, in the units of x.
        primal_residual: its first part ‖Δx − τA*Δz‖, or a bound on that.
    """

    candidate: Vector
    objective: float
    point: Point
    residual: float
    primal_residual: float
    tau: float
    sigma: float
    alpha: float

    @classmethod
    def after(
        cls, moved: Movement, point: Point, residual: float, tau: float, sigma: float, alpha: float
    ) -> "Iterate":
        """The iterate that a primal-dual step has led to."""
        primal = residual
        if moved.adjoint:
            squared = moved.primal - 2 * tau * moved.coupling + tau * tau * moved.adjoint
            primal = math.sqrt(abs(squared))
        return cls(moved.candidate, moved.objective, point, residual, primal, tau, sigma, alpha)


class Run:
    """A problem being solved. Nothing in it is shared between threads."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.f, self.g = problem.f, problem.g
        self.applications = 0

    @property
    def operator(self) -> "Counted":
        """Made anew each time: keeping it would be a cycle, and hold the problem's arrays."""
        return Counted(self.problem.operator, self)

    @cached_property
    def norm(self) -> float:
        """‖A‖, estimated if the problem doesn't know it."""
        return float(self.problem.norm or self.measure_norm())

    def measure_norm(self, steps: int = LANCZOS_STEPS) -> float:
        """An estimate that costs two applications a step. Any bound serves for A = 0."""
        return estimate_norm(self.operator, self.problem.start, steps) or 1.0

    def first_point(self) -> Point:
        """The start: packed, unless a fused step is to work on the problem's own z."""
        problem = self.problem
        primal = problem.start if problem.in_place else np.array(problem.start, order="C")
        dual = problem.dual_start
        if dual is None:
            image = self.operator.forward(primal).copy()
            point = Point(primal, np.zeros_like(image), np.zeros_like(primal), image)
        elif problem.fused_step is not None and problem.adjoint_start is not None:
            point = Point(primal, dual, problem.adjoint_start)
        else:
            point = Point(primal, dual, self.operator.adjoint(dual, np.empty_like(primal)))
        if problem.fused_step is not None:
            # Only where speed is all is it worth spoiling the problem for a second solve.
            return point
        self.forward_primal(point)
        return packed(point)

    def forward_primal(self, point: Point) -> Vector:
        """Ax, applied only if the point doesn't hold it."""
        if point.forward_primal is None:
            point.forward_primal = self.operator.forward(point.primal, np.empty_like(point.dual))
        return point.forward_primal

    def refresh(self, point: Point) -> None:
        """Apply A and A* anew, to rid the point of the rounding that extrapolation has grown."""
        self.operator.adjoint(point.dual, point.adjoint_dual)
        if point.forward_primal is not None:
            self.operator.forward(point.primal, point.forward_primal)

    def objective(self, primal: Vector, forward_primal: Vector) -> float:
        return float(self.f.value(primal) + self.g.value(forward_primal))


@dataclass(frozen=True)
class Counted:
    """An operator whose every use is added to the run's count, and which never ignores `out`."""

    operator: Operator
    run: Run

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        self.run.applications += 1
        return deliver(self.operator.forward(x, out), out)

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        self.run.applications += 1
        return deliver(self.operator.adjoint(z, out), out)
