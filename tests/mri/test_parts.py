"""The contracts of `DataTerm` and `Prior`, on the grid and off it, for every coupling."""

from dataclasses import fields, replace

import numpy as np
import pytest

from cspf.mri.fourier import fast_length, resize, to_image
from cspf.mri.fourier.kernels import fast_width
from cspf.mri.fourier.nufft import Nufft, density_weights
from cspf.mri.joint.data.cartesian import Cartesian
from cspf.mri.joint.data.non_cartesian import NonCartesian
from cspf.mri.joint.parts import Sums
from cspf.mri.joint.patch_dct.prior import first_prior
from cspf.mri.joint.patch_dct.terms import Analysis, Penalty
from cspf.mri.stack import OffGrid
from cspf.optim import solve
from cspf.optim.operators import estimate_norm
from cspf.optim.run import Run
from cspf.optim.steps import fastest_step
from cspf.optim.vectors import inner, random_like, squared_length
from cspf.parallel import ONE_THREAD
from tests.mri.off_grid import exact_samples, spokes
from tests.mri.test_joint import STACKS, brief, stack_of


def close(got, wanted):
    np.testing.assert_allclose(got, wanted, atol=max(2e-3, 5e-5 * np.abs(wanted).max()))


@pytest.fixture(params=[Cartesian, NonCartesian])
def term(request):
    return request.param


@pytest.fixture(params=STACKS, ids=str)
def stack(request, term):
    stack = stack_of(*request.param)
    if term is Cartesian:
        return stack
    shape, planes = (fast_length(stack.masks.shape[1]), fast_width(stack.masks.shape[2])), []
    kspace = resize(stack.kspace, shape)
    for number, images in enumerate(to_image(kspace)):
        points = spokes(15 + number, 24, first=20 * number).ravel()
        samples = exact_samples(images, points).astype(np.complex64)
        planes.append(OffGrid(samples, Nufft(points, shape), density_weights(points, shape)))
    return replace(stack, kspace=kspace, masks=resize(stack.masks, shape), off_grid=tuple(planes))


@pytest.fixture
def data(term, stack):
    return term(stack, brief(stack), ONE_THREAD)


@pytest.fixture
def fitted(stack, data):
    """A prior that has been refitted once, with the primal and the dual that taught it."""
    prior = first_prior(stack, data, data.start(), brief(stack), ONE_THREAD)
    problem = data.problem(prior, data.start(), data.first_dual(prior), 0)
    found = solve(problem, iterations=4, tau=0.05)
    prior = prior.refit(data, found.primal, data.prior_dual(prior, found.dual), 2)
    return prior.tightened(data, found.primal, 1) or prior, found.primal, found.dual


def plain_step(operator, penalty, x, s, z, tau, sigma, rho):
    """A `PriorStep`, by its definition."""
    ahead = operator.forward(x - 2 * tau * s)
    target = penalty.conjugate_prox(z + sigma * ahead, sigma)
    change = operator.adjoint(target) - s
    sums = squared_length(s), squared_length(target - z), inner(s, change), penalty.value(ahead)
    x -= rho * tau * s
    z += rho * (target - z)
    s += rho * change
    return Sums(*sums)


def test_a_data_term_starts_at_the_samples(stack, data):
    start = data.start()
    np.testing.assert_allclose(data.grid.kspace(start), stack.kspace, atol=1e-4)
    assert np.linalg.norm(start) == pytest.approx(data.gain * np.linalg.norm(stack.kspace), 1e-4)
    assert data.mask.shape[1:] == start.shape[2:]


def test_a_prior_is_an_isometry_and_its_step_is_its_numpy_twins(data, fitted):
    prior, images, dual = fitted
    w, dual = prior.operator, data.prior_dual(prior, dual)
    x, z = random_like(images, 0), random_like(dual, 1)
    assert inner(w.forward(x), z) == pytest.approx(inner(x, w.adjoint(z)), abs=2e-2)
    np.testing.assert_allclose(w.adjoint(w.forward(x)), x, atol=1e-4)

    plain, fused = ([images.copy(), x / 5, dual.copy()] for _ in range(2))
    wanted = plain_step(w, prior.penalty, *plain, 0.05, 19, 1.7)
    assert prior.step()(*fused, 0.05, 19, 1.7) == pytest.approx(wanted, rel=2e-3)
    for got, right in zip(fused, plain, strict=True):
        close(got, right)


def test_the_patch_priors_kernels_are_its_numpy_terms(fitted):
    prior, images, _ = fitted
    w, g = prior.operator, prior.penalty
    plain_w, plain_g = (
        kind(*(getattr(fast, field.name) for field in fields(kind)))
        for kind, fast in ((Analysis, w), (Penalty, g))
    )
    x, z = random_like(images, 0), 9 * random_like(w.forward(images), 1)
    close(w.forward(x), plain_w.forward(x))
    close(w.adjoint(z), plain_w.adjoint(z))
    close(g.conjugate_prox(z, 19), plain_g.conjugate_prox(z, 19))
    assert g.value(z) == pytest.approx(plain_g.value(z), rel=1e-4)
    missed = np.abs(w.parts(plain_w.forward(x))[1]) ** 2
    close(prior.missed_power(x), missed.sum(axis=1, keepdims=True))


def test_together_a_has_its_adjoint_and_its_stated_norm(data, fitted):
    problem = data.problem(*fitted, 0)
    a, x, z = problem.operator, random_like(problem.start, 0), random_like(problem.dual_start, 1)
    assert inner(a.forward(x), z) == pytest.approx(inner(x, a.adjoint(z)), abs=2e-2)
    assert estimate_norm(a, x, 20) == pytest.approx(problem.norm, rel=0.05)


@pytest.mark.parametrize("term", [Cartesian])
def test_on_a_grid_b_completes_a(data, fitted):
    problem, lifting = data.problem(*fitted, 0), 0.7
    a, b = problem.operator, problem.complement(lifting)
    z, w = (random_like(problem.dual_start, seed) for seed in range(2))
    assert inner(b.forward(w), z) == pytest.approx(inner(w, b.adjoint(z)), abs=2e-2)
    both = a.forward(a.adjoint(z)) + b.forward(b.adjoint(z))
    np.testing.assert_allclose(both, z / lifting, atol=1e-4)


@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_together_the_kernels_take_the_steps_of_plain_numpy(data, fitted, epsilon):
    problem = data.problem(*fitted, epsilon)
    runs = [Run(replace(problem, fused_step=None)), Run(problem)]
    points, steps = [run.first_point() for run in runs], [fastest_step(run) for run in runs]
    for _ in range(4):
        wanted, got = (step(point, 0.05, 7, 1.7) for step, point in zip(steps, points, strict=True))
        assert got[:3] == pytest.approx(wanted[:3], rel=5e-3)
    for plain, fused in zip(*(point.parts()[:3] for point in points), strict=True):
        close(fused, plain)
    close(problem.f.prox(got.candidate, 1), got.candidate)
