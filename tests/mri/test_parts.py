"""The contracts of `DataTerm` and `Prior`, for every entry of their tables."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from cspf.mri.data import DATA_TERMS
from cspf.mri.fourier import to_image, to_kspace
from cspf.mri.joint import joint_model
from cspf.mri.nufft import Nufft, density_weights
from cspf.mri.plane import OffGrid
from cspf.mri.priors import PRIORS
from cspf.optim import solve
from cspf.optim.functions import L1
from cspf.optim.operators import estimate_norm
from cspf.optim.run import Run
from cspf.optim.steps import fastest_step
from cspf.optim.vectors import deliver, inner, random_like
from cspf.parallel import ONE_THREAD
from tests.mri.off_grid import exact_samples, spokes
from tests.mri.test_joint import BRIEF, CASES, plane_of


@pytest.fixture(params=DATA_TERMS)
def term(request):
    return request.param


@pytest.fixture(params=CASES, ids=str)
def plane(request, term):
    plane = plane_of(*request.param)
    if term == "cartesian":
        return plane
    points, shape = spokes(15, 24).ravel(), plane.mask.shape
    samples = exact_samples(to_image(plane.kspace), points).astype(np.complex64)
    off_grid = OffGrid(samples, Nufft(points, shape), density_weights(points, shape))
    return replace(plane, off_grid=off_grid)


@pytest.fixture
def data(term, plane):
    return DATA_TERMS[term](plane)


@pytest.fixture(params=PRIORS)
def fitted(request, plane, data):
    """A prior that has been refitted once, with the primal and the dual that taught it."""
    prior = PRIORS[request.param](plane, data, BRIEF)
    dual = data.first_dual(prior)
    found = solve(data.problem(prior, data.start, dual, 0, ONE_THREAD), iterations=4, tau=0.05)
    return (
        prior.refit(data, found.primal, data.prior_dual(prior, found.dual)),
        found.primal,
        found.dual,
    )


def test_a_data_term_is_unitary_and_starts_at_the_samples(plane, data):
    x, images = random_like(data.start, 0), random_like(data.to_images(data.start), 1)
    assert inner(data.to_images(x), images) == pytest.approx(
        inner(x, data.from_images(images)), abs=1e-2
    )
    np.testing.assert_allclose(data.from_images(data.to_images(x)), x, atol=1e-4)
    np.testing.assert_allclose(data.kspace(data.start), plane.kspace, atol=1e-4)
    assert data.mask.shape == images.shape[1:] and data.mask.sum() == plane.mask.sum()


def test_a_prior_is_an_isometry_and_its_step_is_its_numpy_twins(data, fitted):
    prior, primal, dual = fitted
    w, images, dual = prior.operator, data.to_images(primal), data.prior_dual(prior, dual)
    x, z = random_like(images, 0), random_like(dual, 1)
    assert inner(w.forward(x), z) == pytest.approx(inner(x, w.adjoint(z)), abs=1e-2)
    np.testing.assert_allclose(w.adjoint(w.forward(x)), x, atol=1e-4)

    if step := prior.dual_step(ONE_THREAD):
        target = prior.penalty.conjugate_prox(dual + 19 * w.forward(images), 19)
        wanted = np.linalg.norm(target - dual) ** 2, prior.penalty.value(w.forward(images))
        moved = dual + 1.7 * (target - dual)
        assert step(images, dual, 19, 1.7) == pytest.approx(wanted, rel=2e-3)
        np.testing.assert_allclose(dual, moved, atol=2e-3)
        np.testing.assert_allclose(images, w.adjoint(target), atol=2e-3)


def test_together_a_has_its_adjoint_and_its_stated_norm(data, fitted):
    problem = data.problem(*fitted, 0, ONE_THREAD)
    a, x, z = problem.operator, random_like(problem.start, 0), random_like(problem.dual_start, 1)
    assert inner(a.forward(x), z) == pytest.approx(inner(x, a.adjoint(z)), abs=1e-2)
    assert estimate_norm(a, x, 40) == pytest.approx(problem.norm, rel=0.05)


@pytest.mark.parametrize("term", ["cartesian"])
def test_on_a_grid_a_is_an_isometry_and_b_completes_it(data, fitted):
    problem, lifting = data.problem(*fitted, 0, ONE_THREAD), 0.7
    a, b = problem.operator, problem.complement(lifting)
    x, z, w = (
        random_like(v, seed) for seed, v in enumerate([problem.start, *[problem.dual_start] * 2])
    )
    assert inner(b.forward(w), z) == pytest.approx(inner(w, b.adjoint(z)), abs=1e-2)
    np.testing.assert_allclose(a.adjoint(a.forward(x)), x, atol=1e-4)
    both = a.forward(a.adjoint(z)) + b.forward(b.adjoint(z))
    np.testing.assert_allclose(both, z / lifting, atol=1e-4)


def test_together_the_kernels_take_the_steps_of_plain_numpy(data, fitted):
    problem = data.problem(*fitted, 0, ONE_THREAD)
    runs = [Run(replace(problem, fused_step=None)), Run(problem)]
    points, steps = [run.first_point() for run in runs], [fastest_step(run) for run in runs]
    for _ in range(5):
        wanted, got = (
            step(point, 0.05, 19, 1.7) for step, point in zip(steps, points, strict=True)
        )
        assert got[:3] == pytest.approx(wanted[:3], rel=2e-3)
    for plain, fused in zip(*(point.parts()[:3] for point in points), strict=True):
        np.testing.assert_allclose(fused, plain, atol=max(2e-3, 5e-5 * np.abs(plain).max()))
    objective = problem.g.value(problem.operator.forward(got.candidate))
    assert got.objective == pytest.approx(objective, rel=1e-4)
    np.testing.assert_array_equal(problem.f.prox(got.candidate, 1), got.candidate)


@dataclass(frozen=True)
class FewPixels:
    """A whole prior in numpy: the ℓ₁ norm of the coil images themselves."""

    dual_shape: tuple
    penalty = L1()
    noise = 0.0

    @property
    def operator(self):
        return self

    def forward(self, x, out=None):
        return deliver(x.copy(), out)

    adjoint = forward

    def dual_step(self, threads):
        return None

    def refit(self, data, primal, dual):
        return self

    def denoise(self, data, primal, brightness):
        return primal

    def misfit(self, images):
        return 0 * images


def test_a_new_prior_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(PRIORS, "few pixels", lambda _, data, effort: FewPixels(data.start.shape))
    plane, stars = plane_of((32, 24), 1, "scattered"), np.zeros((1, 32, 24), np.complex64)
    stars.flat[np.random.default_rng(0).choice(stars.size, 12, replace=False)] = 1
    model = joint_model(
        replace(plane, kspace=to_kspace(stars) * plane.mask), prior_name="few pixels"
    )
    found = solve(model.problem, iterations=400, tau=0.05)
    np.testing.assert_allclose(model.coil_images(found.primal), stars, atol=0.01)
