from dataclasses import replace

import cvxpy
import numpy as np
import pytest
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from cspf.mri.data.grid import Grid
from cspf.mri.efforts import Effort
from cspf.mri.fourier import root_sum_of_squares, to_image, to_kspace
from cspf.mri.joint import joint_model
from cspf.mri.pattern import calibration_block
from cspf.mri.phantom import simulate_kspace
from cspf.mri.plane import Plane
from cspf.mri.priors.patch_dct.prior import edge_direction
from cspf.mri.priors.patch_dct.transform import analyse, steer, synthesise
from cspf.optim import SOLVERS, solve
from cspf.optim.vectors import random_like
from cspf.parallel import ONE_THREAD, ThreadPool

BRIEF = Effort((4,))
CASES = [
    ((32, 24), 4, "scattered"),
    ((31, 25), 4, "rows"),
    ((30, 27), 3, "columns"),
    ((31, 24), 1, "scattered"),
    ((32, 25), 6, "folded"),
]


def plane_of(shape, coils, kind):
    """A "folded" head is larger than the field of view, and so needs a second set of maps."""
    fold = 1 + (kind == "folded")
    kspace = simulate_kspace((1, fold * shape[0], shape[1]), coils)[:, 0, ::fold]
    draw = {"rows": (shape[0], 1), "columns": (1, shape[1])}.get(kind, shape)
    mask = np.random.default_rng(0).random(draw) < 0.4
    mask[tuple(slice(max(n // 2 - n // 4, 0), n // 2 + n // 4 + 1) for n in draw)] = True
    mask = np.broadcast_to(mask, shape)
    kspace = kspace * mask
    kspace /= np.percentile(root_sum_of_squares(to_image(kspace)), 99)
    return Plane(kspace, mask, kspace[:, *calibration_block(mask)], 0.02)


def problem_of(case, threads=ONE_THREAD, epsilon=0):
    return joint_model(plane_of(*case), epsilon, BRIEF, threads).problem


@pytest.mark.parametrize("size", [3, 5])
def test_the_frame_is_the_dct_of_every_patch(size):
    image = random_like(np.empty((1, 9, 8), np.complex64), 0)
    patches = sliding_window_view(np.pad(image[0], (0, size - 1), "wrap"), (size, size))
    wanted = scipy.fft.dctn(patches, axes=(2, 3), norm="ortho").reshape(9, 8, -1) / size
    bands = analyse(image, size)
    np.testing.assert_allclose(bands[0], np.moveaxis(wanted, 2, 0), atol=1e-5)
    np.testing.assert_allclose(synthesise(bands, size), image, atol=1e-5)


@pytest.mark.parametrize("degrees", [20, 45, 110])
def test_steering_gathers_an_oblique_wave_into_the_bands_along_it(degrees):
    y, x = np.mgrid[:24, :24]
    angle = np.radians(degrees)
    bands = analyse(np.exp(0.5j * (x * np.cos(angle) + y * np.sin(angle)))[None].astype("F"), 3)
    steer(bands, 3, edge_direction(bands, 3))
    power = (np.abs(bands[0, :, 4:16, 4:16]) ** 2).sum(axis=(1, 2))
    assert power[3] < 1e-3 * power[1]
    assert power[4] + power[6] < 0.15 * power[2]


def test_two_steerings_make_their_product():
    bands = random_like(np.empty((2, 9, 4, 5), np.complex64), 0)
    one, other = np.exp(1j * np.random.default_rng(1).uniform(-4, 4, (2, 4, 5))).astype("F")
    twice = steer(steer(bands.copy(), 3, one), 3, other)
    np.testing.assert_allclose(twice, steer(bands, 3, one * other), atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_grid_holds_the_image_with_its_centre_at_zero(case):
    plane = plane_of(*case)
    grid = Grid.of(plane.mask, margin=1)
    padded = Grid.of(plane.mask)
    np.testing.assert_allclose(padded.kspace(padded.place(plane.kspace)), plane.kspace, atol=1e-4)
    images = grid.orient(np.fft.fftshift(grid.to_images(grid.place(plane.kspace)), (1, 2)))
    assert np.linalg.norm(to_kspace(images)) == pytest.approx(
        grid.gain * np.linalg.norm(plane.kspace), rel=1e-4
    )
    if images.shape == plane.kspace.shape:
        np.testing.assert_allclose(images, to_image(plane.kspace), atol=1e-4)


def test_a_folded_head_gets_a_second_set_of_maps():
    assert len(problem_of(CASES[-1]).g.analysis.maps) == 2


@pytest.mark.parametrize("case", CASES[::2])
def test_threads_change_no_bit(case):
    with ThreadPool(3) as threads:
        shared, alone = (
            solve(problem_of(case, t), iterations=5, tau=0.05) for t in (threads, ONE_THREAD)
        )
    np.testing.assert_array_equal(shared.primal, alone.primal)
    assert shared.objective == alone.objective


@pytest.fixture(scope="module", params=[0, 0.2])
def tiny(request):
    """A problem, and its optimum by cvxpy from the dense matrix of A."""
    problem = problem_of(((5, 12), 2, "columns"), epsilon=request.param)
    samples, penalty = problem.f.samples, problem.g
    units = np.eye(2 * samples.size, dtype=np.float32).view(np.complex64)
    columns = [
        penalty.analysis.parts(problem.operator.forward(u.reshape(samples.shape))) for u in units
    ]
    bands, misfit = (
        np.stack(part).view(np.float32).astype(float) for part in zip(*columns, strict=True)
    )
    x = cvxpy.Variable(len(units))
    huber = cvxpy.huber(x @ bands.reshape(len(units), -1), penalty.threshold) / (
        2 * penalty.threshold
    )
    by_pixel = misfit.reshape(len(units), 2, -1, 2)
    stacked = cvxpy.vstack([x @ by_pixel[:, c, :, part] for c in range(2) for part in range(2)])
    objective = penalty.weights.ravel() @ huber
    objective += penalty.misfit_weight * cvxpy.sum(cvxpy.norm(stacked, axis=0))
    measured, flat = np.flatnonzero(np.repeat(problem.f.mask, 2)), samples.view(np.float32).ravel()
    places = [measured + coil * len(units) // 2 for coil in range(2)]
    radius = problem.f.epsilon
    misses = [x[place] - flat[place] for place in places]
    near = [cvxpy.norm2(miss) <= radius if radius else miss == 0 for miss in misses]
    return problem, cvxpy.Problem(cvxpy.Minimize(objective), near).solve(solver="CLARABEL")


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_cvxpys_optimum(tiny, solver):
    problem, optimum = tiny
    cold = replace(problem, start=problem.f.samples, dual_start=None)
    found = solve(cold, solver, limit=3000, callback=lambda record: record.best < 1.001 * optimum)
    assert found.objective == pytest.approx(optimum, rel=1e-3)
