"""PDHG with the Malitsky–Pock search for the step sizes."""

import math
from collections.abc import Iterator

from cspf.optim.first_step import guess_tau
from cspf.optim.run import Iterate, Options, Run
from cspf.optim.search import NOMINAL_ALPHA
from cspf.optim.steps import MalitskyStep, displacement


def malitsky(run: Run, options: Options) -> Iterator[Iterate]:
    """Repeat the search at a fixed ratio β = σ/τ: by default that of `pdhg` with the same τ."""
    point = run.first_point()
    if options.beta is None:
        tau = options.tau or guess_tau(run, point, run.norm)
        beta = 1 / (tau * run.norm) ** 2
    else:
        beta = options.beta
        tau = options.tau or 1 / (math.sqrt(beta) * (run.problem.norm or 1))
    step, theta = MalitskyStep(run, point), 1.0
    while True:
        point, moved, tau, theta = step(point, tau, theta, beta)
        residual = displacement(moved, beta)
        yield Iterate.after(moved, point, residual, tau, beta * tau, NOMINAL_ALPHA)
