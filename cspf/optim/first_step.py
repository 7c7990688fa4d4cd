"""A first primal step that scales with the problem, read from the proximal maps.

The prox of a function h carries a point some way towards the minimisers of h. The step at which it
has gone two thirds of that way is h's own scale of steps: 2/weight for a squared distance, and
about the size of the entries over the weight for ℓ₁. A constraint has none.
"""

import math
from collections.abc import Callable
from statistics import geometric_mean

from cspf.optim.functions import Constraint
from cspf.optim.problem import Function, Point, Vector
from cspf.optim.run import Run
from cspf.optim.vectors import length

# Steps from 1e-24 to 1e24 are tried, which leaves float32 room for the data.
WIDEST = 1e24
SHARE = 2 / 3
# The search ends with the correction that follows a trial of about this relative error.
ACCURACY = 0.25
MOST_TRIALS = 20
# From a warm start, σ grows by up to WARM_REACH, until it moves z by this share of the most it can.
WARM_SHARE = 0.15
WARM_REACH = 100.0


def guess_tau(run: Run, point: Point, norm: float) -> float:
    """A τ for the steps τσ = 1/norm². It usually costs no application."""
    image = run.forward_primal(point)
    f_step, g_step = _own_step(run.f, point.primal), _own_step(run.g, image)
    if not (f_step or g_step):
        # The start minimises one function and the other is a constraint: look from nearer to it.
        pull = run.operator.adjoint(run.g.prox(image, 1.0) - image) / norm**2
        primal = run.f.prox(point.primal, 1.0) + pull
        f_step = _own_step(run.f, primal)
        g_step = _own_step(run.g, run.operator.forward(primal))
    elif g_step and point.dual.any():
        g_step = 1 / _warm_sigma(run.g, point.dual, image, 1 / g_step)
    # A step t for g is a dual step σ = 1/t, and so τ = t/norm².
    guesses = [step for step in (f_step, g_step / norm**2) if step]
    return geometric_mean(guesses) if guesses else 1 / norm


def _own_step(function: Function, vector: Vector) -> float:
    """The step described above, or 0 if there is none."""
    if isinstance(function, Constraint):
        return 0.0

    def distance(step: float) -> float:
        return length(function.prox(vector, step) - vector)

    whole = distance(WIDEST)
    if not 0 < whole < math.inf:
        return 0.0
    # This guess scales as the step does, so the search takes the same course in any units.
    value = function.value(vector)
    step = whole * whole / value if 0 < value < math.inf else 1.0
    step = _step_for(SHARE, lambda step: distance(step) / whole, step, 1 / WIDEST, WIDEST)
    return step if step > 1 / WIDEST else 0.0


def _warm_sigma(g: Function, dual: Vector, image: Vector, cold: float) -> float:
    """The large entries of Ax set the cold step, but a warm z has only the small ones to learn."""

    def distance(sigma: float) -> float:
        return length(g.conjugate_prox(dual + sigma * image, sigma) - dual)

    whole, high = distance(WARM_REACH**3 * cold), WARM_REACH * cold
    if not 0 < whole < math.inf:
        return cold
    middle = math.sqrt(WARM_REACH) * cold
    return _step_for(WARM_SHARE, lambda sigma: distance(sigma) / whole, middle, cold, high)


def _step_for(
    share: float, rising: Callable[[float], float], step: float, low: float, high: float
) -> float:
    """The step between `low` and `high` at which `rising` goes from 0 to 1 through `share`.

    Its odds are about proportional to the step, and exactly so for a squared distance. So the
    secant method on both logarithms needs two or three trials, and bisection is its safeguard.
    """
    below, above, slope = 0.0, math.inf, 1.0
    last: tuple[float, float] | None = None
    step = min(max(step, low), high)
    for _ in range(MOST_TRIALS):
        gone = min(max(rising(step), 1e-6), 1 - 1e-6)
        error = math.log(gone / (1 - gone) * (1 - share) / share)
        if last:
            slope = max((error - last[1]) / math.log(step / last[0]), 0.25)
        last = step, error
        below, above = (step, above) if error < 0 else (below, step)
        step = min(max(step * math.exp(-error / slope), low), high)
        if abs(error) < ACCURACY or step == last[0]:
            break
        if not below < step < above:
            step = math.sqrt(below * above)
    return step
