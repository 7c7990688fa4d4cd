import dataclasses
import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from cspf.optim import (
    L1,
    SOLVERS,
    Convex,
    DivergenceError,
    ProblemError,
    SquaredDistance,
    Zero,
    make_problem,
    solve,
)
from cspf.optim.operators import Matrix
from tests.optim.cases import Tallied, lasso, least_squares, normal, variation_1d


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_best_iterate_is_returned_with_its_history(solver):
    problem = variation_1d()[0]
    solution = solve(problem, solver, iterations=25, tolerance=1, limit=3)
    history = solution.history
    assert solution.stopped == "iterations"
    assert [record.iteration for record in history] == list(range(1, 26))
    objectives = [record.objective for record in history]
    assert [record.best for record in history] == list(np.minimum.accumulate(objectives))
    image = problem.operator.forward(solution.primal)
    actual = problem.f.value(solution.primal) + problem.g.value(image)
    assert solution.objective == min(objectives) == pytest.approx(actual)


def test_a_worse_later_iterate_does_not_replace_the_best():
    problem, options = variation_1d()[0], {"tau": 10, "relaxation": 1.9}
    solution = solve(problem, "pdhg", callback=lambda r: r.objective > r.best, **options)
    assert solution.stopped == "callback"
    earlier = solve(problem, "pdhg", iterations=len(solution.history) - 1, **options)
    np.testing.assert_array_equal(solution.primal, earlier.primal)


def test_a_feasible_start_does_not_beat_an_optimum_that_is_approached_from_outside():
    class AtMostOne(Convex):
        def value(self, x):
            return 0.0 if x.max() <= 1 else np.inf

        def prox(self, x, step, out=None):
            return np.minimum(x, 1)

    problem = make_problem(SquaredDistance(3.0), AtMostOne(), np.eye(1))
    solution = solve(problem, "pdhg", tau=0.3)
    assert solution.history[0].objective < solution.history[-1].objective == np.inf
    assert solution.primal == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_application_is_counted(solver):
    problem, uses = lasso()[0], []
    tallied = dataclasses.replace(
        problem,
        operator=Tallied(problem.operator, uses),
        complement=lambda lifting: Tallied(problem.complement(lifting), uses),
    )
    counts = []
    solution = solve(tallied, solver, iterations=60, callback=lambda _: counts.append(len(uses)))
    assert [record.applications for record in solution.history] == counts


@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_may_share_a_problem_which_stays_as_it_was(solver):
    start, dual = normal(10), normal(14)
    problem = dataclasses.replace(lasso()[0], start=start.copy(), dual_start=dual.copy())
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: solve(problem, solver, iterations=80), range(3)))
    for result in results:
        np.testing.assert_array_equal(result.primal, solve(problem, solver, iterations=80).primal)
    np.testing.assert_array_equal(problem.start, start)
    np.testing.assert_array_equal(problem.dual_start, dual)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_operator_may_return_its_argument(solver):
    data, identity = normal(6), LinearOperator((6, 6), lambda x: x, lambda z: z, dtype=float)
    solution = solve(make_problem(SquaredDistance(data), L1(0.3), identity), solver)
    np.testing.assert_allclose(solution.primal, data - np.clip(data, -0.3, 0.3), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_finished_solve_frees_its_problem_without_the_garbage_collector(solver):
    problem = lasso()[0]
    alive = weakref.ref(problem)
    gc.disable()
    try:
        solve(problem, solver, iterations=60)
        del problem
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_operator_may_ignore_out_and_change_the_precision(solver):
    class Halve:
        def forward(self, x, out=None):
            return x.astype(np.float64) / 2

        def adjoint(self, z, out=None):
            return z.astype(np.float32) / 2

    def complement(lifting):
        return Matrix(np.sqrt(1 / lifting - 0.25) * np.eye(6))

    data = normal(6, dtype=np.float32)
    problem = make_problem(SquaredDistance(data), L1(), Halve(), 0 * data, complement=complement)
    solution = solve(problem, solver)
    assert (solution.primal.dtype, solution.dual.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(solution.primal, data - np.clip(data, -0.5, 0.5), atol=1e-3)


def test_a_tighter_tolerance_runs_longer():
    loose, tight = (solve(lasso()[0], tolerance=tolerance) for tolerance in (1e-2, 1e-9))
    assert len(loose.history) < len(tight.history)
    assert tight.history[-1].residual <= 1e-9 < tight.history[-2].residual


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "admm"}, "Choose from rpdhg"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": 2.5}, "iterations"),
        ({"limit": -1}, "limit"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"tau": 0}, "tau"),
        ({"tau": np.inf}, "tau"),
        ({"relaxation": 2}, "relaxation"),
        ({"beta": 1}, "rpdhg has no option beta"),
        ({"solver": "aoi", "trigger": "often"}, "no trigger"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ProblemError, match=message):
        solve(lasso()[0], **options)


def test_aoi_says_that_it_needs_b():
    with pytest.raises(ProblemError, match="complement"):
        solve(dataclasses.replace(lasso()[0], complement=None), "aoi")


def test_pdhg_reports_a_norm_that_is_too_small():
    with pytest.raises(DivergenceError, match="at least"):
        solve(dataclasses.replace(lasso()[0], norm=1.0), "pdhg")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", SOLVERS)
def test_data_that_are_not_numbers_raise_an_error(solver):
    with pytest.raises(DivergenceError):
        solve(dataclasses.replace(lasso()[0], f=SquaredDistance(np.nan)), solver)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_prox_that_drives_the_iterates_away_raises_an_error(solver):
    class Repelling(Zero):
        def prox(self, x, step, out=None):
            return 3 * np.abs(x) + 1

    with pytest.raises(DivergenceError):
        solve(dataclasses.replace(lasso()[0], f=Repelling()), solver)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["rpdhg-paper", "pdhg", "malitsky"])
def test_a_run_that_diverges_raises_an_error(solver):
    class WrongSign(Matrix):
        def adjoint(self, z, out=None):
            return -super().adjoint(z)

    problem = dataclasses.replace(least_squares()[0], operator=WrongSign(normal(15, 4)), norm=6)
    with pytest.raises(DivergenceError):
        solve(problem, solver)


def test_importing_and_solving_load_no_scipy():
    script = (
        "import sys; from cspf.optim import *;"
        "solve(make_problem(SquaredDistance(1.0), L1(), [[1, 2]]));"
        "print(*{'scipy', 'numba', 'cspf.mri'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()
