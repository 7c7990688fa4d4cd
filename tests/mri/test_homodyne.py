import cvxpy
import numpy as np
import pytest
import pywt

from cspf.errors import CspfError
from cspf.mri.fourier import resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.homodyne.model import HomodyneModel
from cspf.mri.homodyne.ramp import ramp_weights
from cspf.mri.masks import simulate_mask
from cspf.mri.phantom import simulate_kspace
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.optim import SOLVERS, solve
from cspf.optim.run import Run
from cspf.optim.steps import PlainStep, fastest_step
from cspf.optim.vectors import inner, random_like

SHAPES = [(32, 24), (31, 25), (30, 27)]
CUTS = {
    "none": np.s_[:0],
    "high rows": np.s_[-10:],
    "low rows": np.s_[:10],
    "high columns": np.s_[:, -7:],
    "low columns": np.s_[:, :7],
}


def cut(shape, *names):
    mask = np.ones(shape, bool)
    for name in names:
        mask[CUTS[name]] = False
    return mask


def model_of(kspace, mask, epsilon=0):
    kspace = (kspace * mask).astype(np.complex64)
    return HomodyneModel(Stack(kspace[None], mask[None], ()), Tuning(), epsilon=epsilon)


def head(shape, coils=2):
    return simulate_kspace((1, *shape), coils)[:, 0]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("names", [("none",), ("low rows",), ("high rows", "low columns")])
def test_a_and_b_pass_the_dot_test_and_complete_each_other(shape, names):
    mask = cut(shape, *names) & simulate_mask("poisson", shape, 0.5, 1, 0)
    problem = model_of(head(shape), mask).problem
    lifting = 0.9 / problem.norm**2
    a, b = problem.operator, problem.complement(lifting)
    z = random_like(a.forward(problem.start), 0)
    for operator in (a, b):
        x = random_like(operator.adjoint(z), 1)
        assert inner(operator.forward(x), z) == pytest.approx(
            inner(x, operator.adjoint(z)), abs=1e-3
        )
    np.testing.assert_allclose(
        a.forward(a.adjoint(z)) + b.forward(b.adjoint(z)), z / lifting, atol=2e-5
    )


def test_a_is_the_papers_formula():
    kspace, mask = head((32, 24)), cut((32, 24), "high rows")
    problem = model_of(kspace, mask).problem
    ramp = np.array([1] + [2] * 10 + [1 - k / 6 for k in range(-5, 6)] + [0] * 10)[:, None]
    phase = np.exp(-1j * np.angle(to_image(resize(kspace[:, 11:22], (32, 24)))))
    for image, found in zip(
        (phase * to_image(ramp * kspace)).real, problem.operator.forward(problem.start), strict=True
    ):
        levels = pywt.wavedec2(image, "db2", "periodization", 3)
        np.testing.assert_allclose(found, pywt.coeffs_to_array(levels)[0], atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("names", [*[(name,) for name in CUTS], ("high rows", "low columns")])
def test_a_real_object_is_recovered_exactly(shape, names):
    mask = cut(shape, *names)
    # Only what neither side holds is lost: a Nyquist line, or two corners.
    known = np.abs(to_kspace(to_image(mask.astype(np.complex64)).real)) > 0.25
    truth = to_image(known * to_kspace(np.random.default_rng(0).uniform(1, 3, (1, *shape))))
    truth *= np.exp(0.7j)
    model = model_of(to_kspace(truth), mask)
    result = model.finish(solve(model.problem, iterations=2))
    images = to_image(result.kspace(0))
    np.testing.assert_allclose(images, truth, atol=1e-4)
    np.testing.assert_allclose(result.combine(images), np.abs(truth[0]), atol=1e-4)


@pytest.mark.parametrize("kind", ["poisson", "lines"])
def test_sparse_edges_are_not_taken_for_partial_fourier(kind):
    for seed in range(10):
        assert ramp_weights(simulate_mask(kind, (96, 80), 0.3, 1, seed)).max() == 1
        ramp = ramp_weights(simulate_mask(kind, (96, 80), 0.3, 5 / 8, seed))
        assert (ramp[8:36] == 2).all()
        assert not ramp[60:].any()


@pytest.fixture(scope="module", params=[0, 0.3])
def tiny(request):
    """A model, and its optimum by cvxpy from the dense matrix of A."""
    mask = np.random.default_rng(0).random((16, 7)) < 0.5
    mask[6:11, 1:6], mask[0], mask[11:] = True, True, False
    problem = model_of(head((16, 7), 1), mask, request.param).problem
    start = problem.start.view(np.float32).ravel()
    units = np.eye(start.size, dtype=np.float32).view(np.complex64)
    matrix = np.stack([problem.operator.forward(u.reshape(problem.start.shape)) for u in units])
    measured = np.flatnonzero(np.repeat(mask[:11], 2))
    x = cvxpy.Variable(start.size)
    objective = cvxpy.Minimize(cvxpy.norm1(x @ matrix.reshape(start.size, -1)))
    miss = x[measured] - start[measured]
    near = cvxpy.norm2(miss) <= request.param if request.param else miss == 0
    return problem, cvxpy.Problem(objective, [near]).solve()


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_cvxpys_optimum(tiny, solver):
    problem, optimum = tiny
    found = solve(
        problem, solver, limit=3000, callback=lambda record: record.best < 1.001 * optimum
    )
    assert found.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("names", [("none",), ("high rows", "low columns")])
@pytest.mark.parametrize("epsilon", [0, 0.3, 1e3])
def test_the_fused_step_is_the_plain_step_in_numpy(shape, names, epsilon):
    mask = cut(shape, *names) & simulate_mask("poisson", shape, 0.5, 1, 0)
    run = Run(model_of(head(shape), mask, epsilon).problem)
    fused, plain = fastest_step(run), PlainStep(run)
    assert not isinstance(fused, PlainStep)
    point, twin = run.first_point(), run.first_point()
    for _ in range(6):
        found, expected = fused(point, 0.1, 2.0, 1.7), plain(twin, 0.1, 2.0, 1.7)
        for got, wanted in zip((*found, *point.parts()), (*expected, *twin.parts()), strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-4, atol=1e-4)


def test_each_coil_has_its_own_ball():
    problem = model_of(head((32, 24)), cut((32, 24), "high rows"), epsilon=0.5).problem
    away = random_like(problem.start, 0) * np.float32([1, 1e-3])[:, None, None]
    moved = problem.f.prox(problem.start + away, 1.0) - problem.start
    np.testing.assert_allclose(moved[0], 0.5 * away[0] / np.linalg.norm(away[0]), atol=1e-5)
    np.testing.assert_allclose(moved[1], away[1], atol=1e-5)


def test_roemer_keeps_the_signal_with_less_background_noise_than_sum_of_squares():
    kspace = head((64, 64), 8)
    plain = root_sum_of_squares(to_image(kspace))
    model = model_of(kspace, cut((64, 64)))
    combined = model.finish(solve(model.problem, iterations=1)).combine(to_image(kspace))
    np.testing.assert_allclose(combined[plain > 0.3], plain[plain > 0.3], rtol=0.03)
    assert combined[:5, :5].mean() < 0.7 * plain[:5, :5].mean()


def test_samples_without_a_full_centre_are_refused():
    mask = np.zeros((32, 24), bool)
    mask[::2] = True
    with pytest.raises(CspfError, match="--model joint"):
        model_of(head((32, 24)), mask)
