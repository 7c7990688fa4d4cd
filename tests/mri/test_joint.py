from dataclasses import replace

import cvxpy
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from cspf.mri.fourier import resize, root_sum_of_squares, to_image
from cspf.mri.joint.data.grid import Grid
from cspf.mri.joint.model import JointModel
from cspf.mri.joint.patch_dct.edges import edge_direction
from cspf.mri.joint.patch_dct.power import blurred, of_similar_patches
from cspf.mri.joint.patch_dct.transform import analyse, steer, synthesise
from cspf.mri.pattern import calibration_block
from cspf.mri.phantom import simulate_kspace
from cspf.mri.stack import Stack
from cspf.mri.tuning import Coupling, tuning_for
from cspf.optim import SOLVERS, solve
from cspf.optim.vectors import random_like
from cspf.parallel import ONE_THREAD, Task, ThreadPool
from cspf.recon.encoding import for_maps

CASES = [
    ((32, 24), 4, "scattered"),
    ((31, 25), 4, "rows"),
    ((30, 27), 3, "columns"),
    ((31, 24), 1, "scattered"),
    ((32, 25), 6, "folded"),
]
STACKS = [
    *((*case, Coupling.NONE, 1) for case in CASES),
    ((20, 24), 3, "rows", Coupling.SERIES, 5),
    ((22, 25), 6, "folded", Coupling.SERIES, 2),
    ((20, 24), 3, "scattered", Coupling.VOLUME, 3),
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
    return kspace, mask


def stack_of(shape, coils, kind, coupling=Coupling.NONE, planes=1):
    """Planes that differ by a shift of one pixel each."""
    full, mask = plane_of(shape, coils, kind)
    turns = np.exp(2j * np.pi * np.outer(np.arange(planes), np.arange(shape[1])) / shape[1])
    kspace = (full * turns[:, None, None]).astype(np.complex64)
    blocks = list(kspace[:, :, *calibration_block(mask)])
    return Stack(kspace, mask[None], for_maps(blocks, coupling), 0.02, coupling=coupling)


def brief(stack):
    return replace(tuning_for("normal", stack.coupling), reweightings=(4,))


def model_of(case, threads=ONE_THREAD, epsilon=0):
    stack = stack_of(*case)
    return JointModel(stack, brief(stack), Task(threads), epsilon)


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
    wave = np.exp(0.5j * (x * np.cos(angle) + y * np.sin(angle)))[None].astype("F")
    bands = steer(analyse(wave, 3), 3, edge_direction(wave, ONE_THREAD)[0])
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
    full, mask = plane_of(*case)
    grid = Grid.of(mask[None], 1.1)
    images = grid.images(full)
    np.testing.assert_allclose(grid.kspace(images), full, atol=1e-4)
    wanted = grid.gain * to_image(resize(grid.orient(full), grid.shape))
    np.testing.assert_allclose(np.fft.fftshift(images, (1, 2)), wanted, atol=1e-4)


def test_the_blur_is_binomial():
    wanted = images = np.random.default_rng(0).random((2, 5, 16), np.float32)
    for axis in (1, 2):
        wanted = scipy.ndimage.convolve1d(wanted, np.array([1, 4, 6, 4, 1]) / 16, axis, mode="wrap")
    np.testing.assert_allclose(blurred(images, ONE_THREAD), wanted, atol=1e-6)


def test_power_is_averaged_over_similar_patches_alone():
    power = np.random.default_rng(0).random((2, 12, 16), np.float32)
    flat, stripes = np.ones((12, 16), "f"), np.tile(np.arange(16, dtype="f") ** 2, (12, 1))
    for image, window in ((flat, (1, 5, 5)), (stripes, (1, 5, 1))):
        got = of_similar_patches(power, image, flat / 100, 3, 2, ONE_THREAD)
        wanted = scipy.ndimage.uniform_filter(power, window, mode="wrap")
        np.testing.assert_allclose(got, wanted, atol=1e-4)


def test_a_folded_head_gets_a_second_set_of_maps():
    assert model_of(CASES[-1]).prior.operator.maps.shape[1] == 2


@pytest.mark.parametrize("case", STACKS[::2] + STACKS[5::2])
def test_threads_change_no_bit(case):
    with ThreadPool(3) as threads:
        shared, alone = (
            solve(model_of(case, t).problem, iterations=5, tau=0.05) for t in (threads, ONE_THREAD)
        )
    np.testing.assert_array_equal(shared.primal, alone.primal)
    assert shared.objective == alone.objective


@pytest.fixture(scope="module", params=[0, 0.2])
def tiny(request):
    """A problem, and its optimum by cvxpy from the dense matrices of W and the DFT."""
    model = model_of(((5, 7), 2, "columns"), epsilon=request.param)
    penalty, start = model.prior.penalty, model.data.start()
    units = np.eye(2 * start.size, dtype=np.float32).view(np.complex64).reshape(-1, *start.shape)
    columns = [penalty.analysis.parts(penalty.analysis.forward(unit)) for unit in units]
    bands, misfit = (
        np.stack(part).view(np.float32).astype(float) for part in zip(*columns, strict=True)
    )
    x = cvxpy.Variable(len(units))
    huber = cvxpy.huber(x @ bands.reshape(len(units), -1), penalty.threshold)
    by_pixel = misfit.reshape(len(units), 2, -1, 2)
    stacked = cvxpy.vstack([x @ by_pixel[:, c, :, part] for c in range(2) for part in range(2)])
    weights = np.outer(penalty.weights, (1, penalty.imaginary)).ravel()
    objective = weights @ huber / (2 * penalty.threshold)
    objective += penalty.misfit_weights.ravel() @ cvxpy.norm(stacked, axis=0)
    sampling = np.fft.fft2(units[:, 0], norm="ortho")[..., model.data.mask[0]].astype(complex)
    change, radius = x - start.view(np.float32).ravel(), request.param * model.data.gain
    misses = [change @ np.ascontiguousarray(sampling[:, coil]).view(float) for coil in range(2)]
    near = [cvxpy.norm2(miss) <= radius if radius else miss == 0 for miss in misses]
    optimum = cvxpy.Problem(cvxpy.Minimize(objective), near).solve(solver="CLARABEL")
    return replace(model.problem, start=start, dual_start=None, adjoint_start=None), optimum


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_reaches_cvxpys_optimum(tiny, solver):
    problem, optimum = tiny
    found = solve(problem, solver, limit=3000, callback=lambda row: row.best < 1.001 * optimum)
    assert found.objective == pytest.approx(optimum, rel=1e-3)
    reached = problem.g.value(problem.operator.forward(problem.f.prox(found.primal, 1)))
    assert reached == pytest.approx(optimum, rel=1e-2)
