"""The default solver: over-relaxed PDHG that tunes itself as it goes. See docs/solver.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from cspf.optim.adaptive.anderson import Anderson
from cspf.optim.adaptive.balance import Balance
from cspf.optim.adaptive.outer import LongStep
from cspf.optim.adaptive.size import StepSize
from cspf.optim.first_step import guess_tau
from cspf.optim.points import assign
from cspf.optim.problem import Movement, Point
from cspf.optim.run import Iterate, Options, Run
from cspf.optim.search import NOMINAL_ALPHA
from cspf.optim.solvers.pdhg import fixed_steps
from cspf.optim.steps import STEP_PRODUCT, MalitskyStep, PlainStep, displacement, fastest_step

RELAXATION = 1.95
# Without Anderson's jumps to cancel it, the oscillation that over-relaxation brings must fade.
PLAIN_RELAXATION = 1.7
# A caller's τ stays for this many iterations, which may be all that a short solve has.
TRUSTED_ITERATIONS = 30
# The same, if it is the problem's `proven_tau`.
PROVEN_ITERATIONS = 200
ROUGH_LANCZOS_STEPS = 3


@dataclass(frozen=True)
class Parts:
    """What is at work, for the ablation benchmark.

    Attributes:
        adaptive_iterations: after so many, the solver is plain relaxed PDHG, which converges.
    """

    first_step: bool = True
    balance: bool = True
    anderson: bool = True
    inner_search: bool = True
    outer_search: bool = True
    adaptive_iterations: int = 5000


ALL_PARTS = Parts()


def rpdhg(run: Run, options: Options, parts: Parts = ALL_PARTS) -> Iterator[Iterate]:
    """Relaxed plain steps, with a search or a jump among them whenever one is likely to pay."""
    point, step = run.first_point(), fastest_step(run)
    if run.problem.in_place:
        parts = replace(parts, balance=False, outer_search=False)
    fused = run.problem.fused_step is not None
    # A fused step's point isn't packed: the vectors of a jump would cost more than it saves.
    anderson = Anderson(point) if parts.anderson and point.packed is not None else None
    relaxation = options.relaxation or (RELAXATION if anderson else PLAIN_RELAXATION)
    # A rough estimate may be too low. StepSize raises it as soon as a step shows that.
    norm = run.norm if fused or run.problem.norm else run.measure_norm(ROUGH_LANCZOS_STEPS)
    size = StepSize(norm, run.measure_norm, fused)
    tau = options.tau or (guess_tau(run, point, norm) if parts.first_step else size.value)
    first_change = 0
    if options.tau:
        first_change = PROVEN_ITERATIONS if tau == run.problem.proven_tau else TRUSTED_ITERATIONS
    balance = Balance(point, tau / size.value, first_change if parts.balance else math.inf)
    outer = LongStep(step, relaxation)

    for iteration in range(1, parts.adaptive_iterations + 1):
        tau, sigma = size.value * balance.ratio, size.value / balance.ratio
        alpha, beta, ordinary = relaxation / 2, sigma / tau, False
        if size.searching:
            alpha = NOMINAL_ALPHA
            moved, tau = _inner_search(run, point, tau, beta)
            sigma = beta * tau
            size.adopt(math.sqrt(tau * sigma), moved)
        elif outer.promising and not (anderson and anderson.on_trial):
            alpha, moved = outer.search(point, tau, sigma, iteration)
        else:
            if anderson and isinstance(step, PlainStep):
                step.change = anderson.next_step
            moved = step(point, tau, sigma, relaxation)
            ordinary = not size.observe(moved, point)
        residual = moved.residual(tau, tau * sigma) if ordinary else displacement(moved, beta)
        yield Iterate.after(moved, point, residual, tau, sigma, alpha)

        if anderson and anderson.undo_if_worse(residual, iteration):
            ordinary = False
        if iteration == balance.epoch_end:
            balance.end_epoch(point)
            size.end_epoch(may_search=parts.inner_search)
            ordinary = False
        if anderson and ordinary:
            anderson.advance(residual, tau, sigma, iteration)
            ordinary = not anderson.on_trial
        elif anderson:
            anderson.forget()
        if parts.outer_search:
            outer.watch(point, balance.ratio, iteration, ordinary)

    tau = balance.ratio * math.sqrt(STEP_PRODUCT) / run.norm
    yield from fixed_steps(run, point, tau, options.relaxation or PLAIN_RELAXATION)


def _inner_search(run: Run, point: Point, tau: float, beta: float) -> tuple[Movement, float]:
    """A Malitsky–Pock step in place, and the τ that it accepted."""
    new, moved, tau, _ = MalitskyStep(run, point)(point, tau, 1.0, beta)
    assign(point, new)
    return moved, tau
