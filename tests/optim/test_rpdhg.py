"""How the default solver adapts, and what it promises to a problem with a fused step."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

from cspf.optim import L1, Problem, SquaredDistance, solve
from cspf.optim.adaptive.anderson import CYCLE, REGULARISATION, Anderson
from cspf.optim.adaptive.backoff import Backoff
from cspf.optim.adaptive.balance import PRIMAL_SHARE, Balance
from cspf.optim.driver import follow
from cspf.optim.operators import Matrix
from cspf.optim.points import move, packed
from cspf.optim.problem import Movement, Point
from cspf.optim.run import Options, Run
from cspf.optim.solvers.rpdhg import Parts, rpdhg
from tests.optim.cases import CASES, Tallied, lasso, normal, optimum, variation_1d


def run_parts(problem, iterations, tau=None, **parts):
    run = Run(problem)
    iterates = rpdhg(run, Options(tau), Parts(**parts))
    return follow(run, iterates, lambda record: "iterations" * (record.iteration == iterations))


def cost(solution, case):
    target = optimum(case)[0] * (1 + 1e-4)
    return next((r.applications for r in solution.history if r.best <= target), np.inf)


def test_it_beats_pdhg_at_its_best_step():
    problem = variation_1d()[0]
    runs = (solve(problem, "pdhg", tau=tau, iterations=150) for tau in np.geomspace(0.02, 5, 17))
    assert cost(solve(problem), variation_1d) < min(cost(run, variation_1d) for run in runs)


@pytest.mark.parametrize("tau", [1e-6, 1e6])
def test_a_callers_step_is_kept_for_thirty_iterations_and_then_corrected(tau):
    solution = solve(variation_1d()[0], tau=tau, limit=1000)
    assert [record.tau for record in solution.history[:30]] == pytest.approx([tau] * 30)
    assert solution.stopped == "converged"
    assert solution.objective == pytest.approx(optimum(variation_1d)[0], rel=1e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("norm", [0.1, 300.0])
def test_a_wrong_norm_is_corrected(case, norm):
    solution = solve(dataclasses.replace(case()[0], norm=norm), tolerance=1e-7, limit=2000)
    assert solution.stopped == "converged"
    assert solution.objective == pytest.approx(optimum(case)[0], rel=1e-5)


def test_a_warm_start_gets_a_shorter_first_step_and_pays():
    problem = variation_1d()[0]
    rough = solve(problem, iterations=20)
    cold = dataclasses.replace(problem, start=rough.primal)
    warm = dataclasses.replace(cold, dual_start=rough.dual)
    from_cold, from_warm = solve(cold), solve(warm)
    assert 0.1 <= from_warm.history[0].tau / from_cold.history[0].tau < 0.9
    assert cost(from_warm, variation_1d) < cost(from_cold, variation_1d)


def test_the_inner_search_pays_when_the_norm_is_overstated():
    problem = dataclasses.replace(variation_1d()[0], norm=20.0)
    searched, fixed = (run_parts(problem, 600, inner_search=flag) for flag in (True, False))
    assert cost(searched, variation_1d) < cost(fixed, variation_1d) / 3


def test_the_outer_search_comes_more_often_while_it_pays():
    fixed = {"balance": False, "anderson": False, "inner_search": False}
    problem = Problem(SquaredDistance(1.0), L1(0), Matrix(np.eye(2)), np.zeros(2), norm=1.0)
    paying = run_parts(problem, 200, tau=0.01, **fixed)
    assert sum(record.alpha > 1 for record in paying.history) > 100
    failing = run_parts(problem, 1000, tau=1e-3, **fixed)
    assert not any(record.alpha > 1 for record in failing.history)
    assert failing.history[-1].applications == 2001


def test_in_the_end_it_is_relaxed_pdhg_with_safe_steps():
    problem = lasso()[0]
    solution = run_parts(problem, 300, adaptive_iterations=20)
    ((tau, sigma, alpha),) = {(r.tau, r.sigma, r.alpha) for r in solution.history[20:]}
    assert tau * sigma * np.linalg.norm(problem.operator.forward(np.eye(10)), 2) ** 2 < 1
    assert alpha < 1
    assert solution.objective == pytest.approx(optimum(lasso)[0])


def test_backoff():
    backoff, attempts = Backoff(8), []
    for iteration in range(1, 100):
        if backoff.due(iteration):
            attempts.append(iteration)
            backoff.report(iteration, paid=iteration == 56)
    assert attempts == [8, 24, 56, 64, 80]


def test_anderson_jumps_to_the_best_combination_of_its_points_and_undoes_a_bad_jump():
    matrix, tau, sigma = normal(7, 6) / 6, 0.5, 2.0
    metric = np.block([[np.eye(6) / tau, -matrix.T], [-matrix, np.eye(7) / sigma]])

    def lifted(vector):
        return packed(Point(vector[:6], vector[6:], matrix.T @ vector[6:], matrix @ vector[:6]))

    point, points, steps = lifted(normal(13)), [], []
    anderson = Anderson(point)
    for iteration in range(1, 4 * CYCLE + 1):
        steps.append(normal(13, seed=iteration))
        anderson.next_step.packed[:] = lifted(steps[-1]).packed
        move(point, anderson.next_step, 1)
        points.append(point.packed.copy())
        assert not anderson.undo_if_worse(1.0, iteration)
        anderson.advance(1.0, tau, sigma, iteration)
        if iteration % CYCLE == 0:
            recent = np.array(steps[-2 * CYCLE :])
            gram = recent @ metric @ recent.T
            weights = np.linalg.inv(gram).sum(axis=0)
            best = weights @ points[-2 * CYCLE :] / weights.sum()
            np.testing.assert_allclose(point.packed, best, atol=100 * REGULARISATION)
    anderson.next_step.packed[:] = 1
    move(point, anderson.next_step, 1)
    assert anderson.undo_if_worse(2.0, 4 * CYCLE + 1)
    np.testing.assert_allclose(point.packed, points[-1])


def test_a_large_dual_is_measured_well_enough_from_a_sample():
    way = normal(8, 256, 256) * np.geomspace(1, 100, 8)[:, None, None] * np.hanning(256)
    balance = Balance(Point(np.zeros(1), np.zeros_like(way), np.zeros(1)), ratio=1e-3)
    balance.end_epoch(Point(np.ones(1), way, np.zeros(1)))
    assert balance.ratio == pytest.approx(PRIMAL_SHARE / np.linalg.norm(way), rel=0.05)


class Copies:
    """A = `count` copies of x, with a fused step for ½‖x − b‖² + ‖Ax‖₁/count, a copy at a time."""

    def __init__(self, data, count):
        self.data, self.count, self.steps = data, count, 0

    def forward(self, x, out=None):
        return np.multiply(np.ones((self.count, 1)), x, out=out)

    def adjoint(self, z, out=None):
        return z.sum(axis=0, out=out)

    def step(self, point, tau, sigma, relaxation):
        self.steps += 1
        new = (point.primal + tau * (self.data - point.adjoint_dual)) / (1 + tau)
        change, adjoint_change, squared = new - point.primal, 0, 0
        for row in point.dual:
            moved = np.clip(row + sigma * (new + change), -1 / self.count, 1 / self.count) - row
            row += relaxation * moved
            adjoint_change, squared = adjoint_change + moved, squared + moved @ moved
        point.primal += relaxation * change
        point.adjoint_dual += relaxation * adjoint_change
        objective = np.sum((new - self.data) ** 2) / 2 + np.abs(new).sum()
        coupling, pulled = change @ adjoint_change, adjoint_change @ adjoint_change
        return Movement(change @ change, squared, coupling, new, objective, pulled)

    def problem(self, uses):
        f, g = SquaredDistance(self.data), L1(1 / self.count)
        start, dual = np.zeros_like(self.data), np.zeros((self.count, self.data.size))
        operator = Tallied(self, uses)
        return Problem(f, g, operator, start, self.count**0.5, None, dual, self.step)


@pytest.mark.parametrize("solver", ["rpdhg", "pdhg"])
def test_a_short_fused_solve_is_fused_steps_and_nothing_else(solver):
    copies, uses = Copies(normal(4096), 128), []
    problem = copies.problem(uses)
    tracemalloc.start()
    solution = solve(problem, solver, tau=0.05, iterations=70)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (copies.steps, uses) == (70, ["adjoint"])
    assert solution.history[-1].applications == 141
    assert peak < problem.dual_start.nbytes / 3


def test_the_inner_search_beside_a_fused_step_needs_no_other_step_and_no_second_dual():
    copies, uses = Copies(2 * normal(4096), 128), []
    target = np.sum(np.minimum(np.abs(copies.data), 1) ** 2) / 2
    target += np.abs(L1().prox(copies.data, 1)).sum()

    def overstated(inner_search):
        problem = dataclasses.replace(copies.problem(uses), norm=20 * 128**0.5)
        tracemalloc.start()
        solution = run_parts(problem, 50, tau=0.01, inner_search=inner_search, balance=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return solution.objective / target - 1, peak / problem.dual_start.nbytes

    gap, memory = overstated(inner_search=True)
    assert (copies.steps, uses) == (50, ["adjoint"])
    assert memory < 1 / 3
    assert gap < 1e-3 < 0.03 < overstated(inner_search=False)[0]


def test_the_fused_step_gives_the_generic_iterates_searches_included():
    copies = Copies(2 * normal(20), 3)
    generic = dataclasses.replace(copies.problem([]), fused_step=None)
    plain = run_parts(generic, 45, tau=0.05, anderson=False, inner_search=False)
    fused = run_parts(copies.problem([]), 45, tau=0.05)
    assert [r.objective for r in fused.history] == pytest.approx(
        [r.objective for r in plain.history]
    )
    solution = run_parts(copies.problem([]), 600, tau=0.01, balance=False)
    assert any(record.alpha > 1 for record in solution.history)
    np.testing.assert_allclose(solution.primal, L1().prox(copies.data, 1), atol=1e-3)
