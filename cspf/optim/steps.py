"""The plain step and the Malitsky–Pock search, of which the primal-dual solvers are made."""

import math
from typing import NamedTuple

import numpy as np

from cspf.optim.points import blank_like, move
from cspf.optim.problem import FusedStep, Movement, Point, Vector
from cspf.optim.run import Run
from cspf.optim.vectors import deliver, inner, length, precision, squared_length

STEP_PRODUCT = 0.99  # τσ‖A‖²
STEP_SHRINK = 0.8  # μ
STEP_SAFETY = 0.99  # δ


class PlainStep:
    """One relaxed PDHG step (Chambolle and Pock 2011), in place: a FusedStep for any problem.

        x̂ = prox_τf(x − τA*z),   ẑ = prox_σg*(z + σA(2x̂ − x))

    Keeping Ax gives the objective at x̂ for no further application.

    Attributes:
        change: receives what a step adds to the point. It is made if the caller hasn't set it.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._operator = run, run.operator
        self._primal = np.empty_like(run.problem.start, order="C")
        self.change: Point | None = None

    def __call__(self, point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
        run = self._run
        forward_primal = run.forward_primal(point)
        change = self.change = self.change or blank_like(point)
        primal = primal_step(run, point, tau, self._primal)
        dual = self._operator.forward(primal, change.dual)
        objective = run.objective(primal, dual)

        dual += np.subtract(dual, forward_primal, out=change.forward_primal)
        dual_step(run, point.dual, sigma, dual)
        self._operator.adjoint(dual, change.adjoint_dual)

        np.subtract(primal, point.primal, out=change.primal)
        dual -= point.dual
        change.adjoint_dual -= point.adjoint_dual
        movement = measure(change, primal, objective)
        move(point, change, relaxation)
        return movement


def primal_step(run: Run, point: Point, tau: float, out: Vector) -> Vector:
    """out = prox_τf(x − τA*z)."""
    np.multiply(point.adjoint_dual, -tau, out=out)
    out += point.primal
    return deliver(run.f.prox(out, tau, out=out), out)


def dual_step(run: Run, dual: Vector, sigma: float, ahead: Vector) -> Vector:
    """ahead = prox_σg*(z + σ · ahead), where `ahead` holds A of the extrapolated x."""
    ahead *= sigma
    ahead += dual
    return deliver(run.g.conjugate_prox(ahead, sigma, out=ahead), ahead)


def fastest_step(run: Run) -> FusedStep:
    """The problem's fused step if it has one, otherwise the plain step in numpy."""
    fused_step = run.problem.fused_step
    if fused_step is None:
        return PlainStep(run)

    def counted(point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
        run.applications += 2
        if run.problem.fused_image:
            run.forward_primal(point)
        else:
            point.forward_primal = point.packed = None
        return fused_step(point, tau, sigma, relaxation)

    return counted


class SearchedStep(NamedTuple):
    """Where the Malitsky–Pock search went, and the τ and θ that it accepted."""

    point: Point
    movement: Movement
    tau: float
    theta: float


class MalitskyStep:
    """One step of Malitsky and Pock (2018), algorithm 1, with σ = βτ.

    It costs one application of A, and one of A* for each step size tried.

    Attributes:
        change: the new point less the old.
        spare: where the next step will put its point. After a step it is the old point.
    """

    def __init__(self, run: Run, like: Point) -> None:
        self._run, self._operator = run, run.operator
        self.change, self.spare = blank_like(like), blank_like(like)

    def __call__(self, point: Point, tau: float, theta: float, beta: float) -> SearchedStep:
        run, new, change = self._run, self.spare, self.change
        forward_primal = run.forward_primal(point)
        primal = primal_step(run, point, tau, new.primal)
        image = self._operator.forward(primal, new.forward_primal)
        np.subtract(primal, point.primal, out=change.primal)
        image_change = np.subtract(image, forward_primal, out=change.forward_primal)
        # Below this, A*ẑ − A*z is rounding, which must neither fail the test nor raise the step.
        rounding = 8 * precision(primal) * length(point.adjoint_dual)
        trial = tau * math.sqrt(1 + theta)
        while True:
            np.multiply(image_change, trial / tau, out=new.dual)
            new.dual += image
            dual_step(run, point.dual, beta * trial, new.dual)
            self._operator.adjoint(new.dual, new.adjoint_dual)
            way = length(np.subtract(new.dual, point.dual, out=change.dual))
            pull = length(np.subtract(new.adjoint_dual, point.adjoint_dual, change.adjoint_dual))
            if pull <= rounding and trial > tau and not change.primal.any():
                trial = tau
            elif math.sqrt(beta) * trial * (pull - rounding) > STEP_SAFETY * way:
                trial *= STEP_SHRINK
            else:
                break
        self.spare = point
        coupling, objective = (
            inner(change.primal, change.adjoint_dual),
            run.objective(primal, image),
        )
        movement = Movement(
            squared_length(change.primal), way * way, coupling, primal, objective, pull * pull
        )
        return SearchedStep(new, movement, trial, trial / tau)


def displacement(movement: Movement, beta: float) -> float:
    """‖(Δx, Δz/√β)‖: a residual for steps beyond 1/‖A‖, where the lifted one is no norm."""
    return math.sqrt(movement.primal + movement.dual / beta)


def stretch(movement: Movement) -> float:
    """‖A*Δz‖/‖Δz‖, a lower bound on ‖A‖; 0 if the step doesn't tell."""
    tells = movement.dual > 0 and math.isfinite(movement.adjoint)
    return math.sqrt(movement.adjoint / movement.dual) if tells else 0.0


def is_rounding(movement: Movement, point: Point) -> bool:
    """Whether Δz is so small beside z that rounding may have falsified `stretch`."""
    return movement.dual <= max(precision(point.dual), 1e-12) * squared_length(point.dual)


def measure(change: Point, candidate: Vector, objective: float) -> Movement:
    """The Movement of a plain step that changes the point by so much."""
    primal, adjoint = change.primal, change.adjoint_dual
    lengths = inner(primal, primal), inner(change.dual, change.dual)
    return Movement(*lengths, inner(primal, adjoint), candidate, objective, inner(adjoint, adjoint))
