"""Watches a solver: keeps the best iterate and the history, and measures convergence."""

import math
import time

import numpy as np

from cspf.optim.errors import DivergenceError
from cspf.optim.functions import Constraint
from cspf.optim.run import Iterate, Run
from cspf.optim.solution import Record, Solution
from cspf.optim.vectors import length


class Monitor:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._started = time.perf_counter()
        self._history: list[Record] = []
        self._best = np.empty_like(run.problem.start)
        self._best_objective = math.inf
        self._constrained = isinstance(run.g, Constraint)
        self._primal_size, self._adjoint_size = 0.0, run.problem.pull

    def record(self, iterate: Iterate) -> Record:
        iteration = len(self._history) + 1
        if math.isnan(iterate.objective) or not math.isfinite(iterate.residual):
            raise DivergenceError(
                f"The solver diverged at iteration {iteration}. Check that the data are finite, "
                "`norm` is at least ‖A‖, the adjoint is right, and f and g are convex."
            )
        # Objectives can't rank iterates that meet a constraint only in the limit: keep the last.
        unranked = self._constrained or iterate.objective == math.inf
        if unranked or iterate.objective <= self._best_objective:
            if not self._run.problem.keep_last:
                np.copyto(self._best, iterate.candidate)
            self._best_objective = iterate.objective
        record = Record(
            iteration,
            iterate.objective,
            self._best_objective,
            self._relative_residual(iterate, iteration),
            iterate.tau,
            iterate.sigma,
            iterate.alpha,
            self._run.applications,
            time.perf_counter() - self._started,
        )
        self._history.append(record)
        return record

    def solution(self, last: Iterate, stopped: str) -> Solution:
        history, dual = tuple(self._history), last.point.dual
        if last.point.packed is not None:
            dual = dual.copy()  # A view would keep the whole point alive.
        if self._run.problem.keep_last:
            return Solution(last.candidate, dual, last.objective, history, stopped)
        return Solution(self._best, dual, self._best_objective, history, stopped)

    def _relative_residual(self, iterate: Iterate, iteration: int) -> float:
        """The larger of the relative errors in the two conditions for an optimum.

        That in −A*z ∈ ∂f(x) is primal_residual/(τ‖A*z‖), and residual/‖x‖ bounds that in
        Ax ∈ ∂g*(z), so a poor τ can't pass for convergence. Each size is the largest seen, since
        either may tend to 0; they settle early and are taken only at powers of two.
        """
        if iteration.bit_count() == 1:
            self._primal_size = max(self._primal_size, length(iterate.candidate))
            self._adjoint_size = max(self._adjoint_size, length(iterate.point.adjoint_dual))
        primal, adjoint = self._primal_size, iterate.tau * self._adjoint_size
        if not (primal or adjoint):
            return float(iterate.residual > 0)
        dual_error = iterate.residual / (primal or adjoint)
        return max(dual_error, iterate.primal_residual / (adjoint or primal))
