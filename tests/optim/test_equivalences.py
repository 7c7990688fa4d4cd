"""The solvers against literal statements of their formulas, with dense A and B."""

import dataclasses
import itertools

import numpy as np
import pytest

from cspf.optim import L1, Ball, SquaredDistance, make_problem, solve
from cspf.optim.driver import METHODS
from cspf.optim.run import Options, Run
from cspf.optim.steps import PlainStep
from tests.optim.cases import normal

A, DATA, WEIGHT = normal(9, 12), normal(12, seed=1), 0.2
NORM = np.linalg.norm(A, 2)
LIFTING = 0.9 / NORM**2
B = np.linalg.cholesky(np.eye(9) / LIFTING - A @ A.T)
X0, Z0 = normal(12, seed=2), 0.1 * normal(9, seed=3)
PROBLEM = make_problem(SquaredDistance(DATA), L1(WEIGHT), A, X0, norm=NORM, dual_start=Z0)


def prox_f(x, tau):
    return (x + tau * DATA) / (1 + tau)


def plain(x, z, tau, sigma):
    new_x = prox_f(x - tau * A.T @ z, tau)
    return new_x, np.clip(z + sigma * A @ (2 * new_x - x), -WEIGHT, WEIGHT)


def inner_search(x, z, tau, theta, beta):
    new_x, trial = prox_f(x - tau * A.T @ z, tau), tau * np.sqrt(1 + theta)
    while True:
        ahead = new_x + trial / tau * (new_x - x)
        new_z = np.clip(z + beta * trial * A @ ahead, -WEIGHT, WEIGHT)
        stretched = np.sqrt(beta) * trial * np.linalg.norm(A.T @ (new_z - z))
        if stretched <= 0.99 * np.linalg.norm(new_z - z):
            return new_x, new_z, trial, trial / tau
        trial *= 0.8


def lifted_norm(dx, dz, tau):
    return np.linalg.norm(np.r_[dx - tau * A.T @ dz, -tau * B.T @ dz])


def iterates(solver, count, **options):
    steps = METHODS[solver].iterates(Run(PROBLEM), Options(**options))
    return (next(steps) for _ in range(count))


@pytest.mark.parametrize("relaxation", [1.0, 1.7])
def test_douglas_rachford_on_the_lifted_problem_is_pdhg(relaxation):
    x, z, tau = X0, Z0, 0.4
    for iterate in iterates("aoi", 40, tau=tau, relaxation=relaxation, trigger="never"):
        new_x, new_z = plain(x, z, tau, LIFTING / tau)
        np.testing.assert_allclose(iterate.candidate, new_x, atol=1e-12)
        np.testing.assert_allclose(iterate.point.dual, new_z, atol=1e-12)
        assert iterate.residual == pytest.approx(lifted_norm(new_x - x, new_z - z, tau))
        x, z = x + relaxation * (new_x - x), z + relaxation * (new_z - z)


@pytest.mark.parametrize("relaxation", [1.0, 1.7])
def test_pdhg_is_the_relaxed_plain_step(relaxation):
    x, z = X0, Z0
    for iterate in iterates("pdhg", 40, tau=0.4, relaxation=relaxation):
        new_x, new_z = plain(x, z, 0.4, 0.99 / NORM**2 / 0.4)
        x, z = x + relaxation * (new_x - x), z + relaxation * (new_z - z)
        np.testing.assert_allclose(iterate.candidate, new_x, atol=1e-12)
        np.testing.assert_allclose(iterate.point.dual, z, atol=1e-12)
        objective = np.sum((new_x - DATA) ** 2) / 2 + WEIGHT * np.abs(A @ new_x).sum()
        assert iterate.objective == pytest.approx(objective)


@pytest.mark.parametrize(("tau", "sigma"), [(0.4, LIFTING / 0.4), (0.05, 2.0), (3.0, 3.0)])
def test_the_residual_formula_equals_the_one_that_uses_b(tau, sigma):
    run = Run(PROBLEM)
    moved = PlainStep(run)(run.first_point(), tau, sigma, 1.5)
    new_x, new_z = plain(X0, Z0, tau, sigma)
    assert moved.residual(tau, LIFTING) == pytest.approx(lifted_norm(new_x - X0, new_z - Z0, tau))


def test_malitsky_is_the_published_search():
    x, z, tau, theta = X0, Z0, 1.0, 1.0
    for iterate in iterates("malitsky", 40, tau=tau, beta=3.0):
        x, z, tau, theta = inner_search(x, z, tau, theta, 3.0)
        assert (iterate.tau, iterate.sigma) == pytest.approx((tau, 3 * tau))
        np.testing.assert_allclose(iterate.candidate, x, atol=1e-12)


@pytest.mark.parametrize("beta", [None, 30.0])
def test_rpdhg_paper_is_the_papers_iterate_for_iterate(beta):
    x, z, tau, theta, search, last = X0, Z0, 1.0, 1.0, True, 0.0
    kinds = set()
    for iterate in iterates("rpdhg-paper", 50, beta=beta):
        trials = []
        for alpha in [*(20 / 1.4 ** np.arange(11)), 0.5] if search else [0.5]:
            inner_x, inner_z, new_tau, new_theta = inner_search(x, z, tau, theta, beta or 1)
            from_x, from_z, to_x, to_z = x, z, inner_x, inner_z
            if search:
                from_x, from_z = x + 2 * alpha * (inner_x - x), z + 2 * alpha * (inner_z - z)
                to_x, to_z = plain(from_x, from_z, new_tau, (beta or 1) * new_tau)
            dx, dz = to_x - from_x, to_z - from_z
            residual = lifted_norm(dx, dz, new_tau)
            trials.append((residual, alpha, from_x + 2 * alpha * dx, from_z + 2 * alpha * dz))
        passed = [trial for trial in trials if trial[0] <= 0.97 * trials[-1][0]]
        residual, alpha, x, z = passed[0] if passed else trials[-1]
        kinds.add((bool(search), alpha > 0.5))
        tau, theta = new_tau, new_theta
        search, last = alpha != 0.5 or residual < 0.95 * last, residual
        assert (iterate.alpha, iterate.tau) == pytest.approx((alpha, tau))
        np.testing.assert_allclose(iterate.point.primal, x, atol=1e-8)
        np.testing.assert_allclose(iterate.point.dual, z, atol=1e-8)
    assert kinds == {(False, False), (True, False), (True, True)}


@pytest.mark.parametrize("f", [SquaredDistance(DATA), L1(0.3), Ball(DATA, 1)])
@pytest.mark.parametrize("relaxation", [1.0, 1.5])
def test_aoi_is_the_published_search_with_dense_reflections(f, relaxation):
    tau, both = 0.02, np.c_[A, B]

    def reflect(y):
        """x, and half of Sy − y."""
        x = f.prox(y[:12], tau)
        mirrored = np.r_[2 * x - y[:12], -y[12:]]
        z = np.clip(LIFTING / tau * both @ mirrored, -WEIGHT, WEIGHT)
        return x, (mirrored - 2 * tau * both.T @ z - y) / 2

    run = Run(dataclasses.replace(PROBLEM, f=f))
    steps = METHODS["aoi"].iterates(run, Options(tau, relaxation=relaxation, trigger="always"))
    y, alpha, alphas = np.r_[X0, np.zeros(9)] - tau * both.T @ Z0, relaxation / 2, set()
    for iterate in itertools.islice(steps, 40):
        x, change = reflect(y)
        assert iterate.alpha == pytest.approx(alpha)
        np.testing.assert_allclose(iterate.candidate, x, atol=1e-9)
        trials = [*(20 / 1.4 ** np.arange(11)), relaxation / 2]
        lengths = np.array([np.linalg.norm(reflect(y + 2 * a * change)[1]) for a in trials])
        passed = (lengths <= 0.97 * lengths[-1]) & np.greater(trials, trials[-1])
        alpha = trials[passed.argmax() if passed.any() else -1]
        y = y + 2 * alpha * change
        alphas.add(alpha)
    assert len(alphas) > 1


@pytest.mark.parametrize(("solver", "most"), [("aoi", 6), ("rpdhg-paper", 8)])
def test_the_trials_of_a_search_share_their_applications_if_the_prox_is_affine(solver, most):
    history = solve(PROBLEM, solver, trigger="always", iterations=30).history
    assert history[-1].applications < 30 * most


def test_the_averaged_operator_search_never_lets_the_residual_grow():
    residuals = [iterate.residual for iterate in iterates("aoi", 60, tau=0.02, trigger="always")]
    assert np.all(np.diff(residuals) <= 1e-12)
    searched, fixed = (
        solve(PROBLEM, "aoi", tau=0.02, trigger=rule) for rule in ("always", "never")
    )
    assert len(searched.history) < 0.8 * len(fixed.history)
