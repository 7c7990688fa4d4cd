import numpy as np
import pytest

from cspf.mri.fourier import uncentred
from cspf.mri.fourier.nufft import Nufft, SliceSum, density_weights
from cspf.mri.fourier.volume_nufft import VolumeNufft, volume_weights
from cspf.optim.vectors import inner, random_like
from cspf.parallel import Executor
from tests.mri.off_grid import ball_spokes, exact_samples, exact_volume_samples, spirals, spokes


def scattered(seed):
    random = np.random.default_rng(seed)
    shape, coils = tuple(random.integers(5, 50, 2).tolist()), int(random.integers(1, 10))
    points = np.append(random.uniform(-0.5, 0.5, (300, 2)) @ (1, 1j), [0, 0.5 + 0.5j, -0.5 - 0.5j])
    return points, random_like(np.empty((coils, *shape), np.complex64), seed)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_exact_sum_and_has_its_adjoint(seed):
    points, images = scattered(seed)
    nufft, wanted = Nufft(points, images.shape[1:]), exact_samples(images, points)
    got = nufft.forward(uncentred(images))
    assert np.linalg.norm(got - wanted) < 1e-3 * np.linalg.norm(wanted)
    z = random_like(got, 99)
    assert inner(got, z) == pytest.approx(inner(uncentred(images), nufft.adjoint(z)), abs=2e-3)


def test_threads_change_no_bit():
    points, images = scattered(0)
    images = np.concatenate([images] * 9)

    def both_ways(_, task):
        nufft = Nufft(points, images.shape[1:], task.threads)
        return nufft.adjoint(nufft.forward(images))

    (one,), (three,) = (Executor(count, 1, None).map(both_ways, [0], 1) for count in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_density_weights_are_the_area_that_a_point_stands_for():
    points = spokes(256, 48, np.pi / 256).ravel()
    weights, radii = density_weights(points, (48, 48)), np.abs(points) * 48
    middle = (radii > 4) & (radii < 20)
    np.testing.assert_allclose(weights[middle], radii[middle] * np.pi / 256 / 2, rtol=0.03)
    area = density_weights(spirals(8, 48, 0.7).ravel(), (48, 48)).sum()
    assert area == pytest.approx(np.pi * 24**2, rel=0.08)


@pytest.mark.parametrize(
    ("shape", "coils", "stack"),
    [((9, 7, 12), 3, False), ((12, 10, 8), 9, True), ((7, 16, 4), 1, True), ((2, 5, 8), 8, False)],
)
def test_in_3d_it_is_the_exact_sum_and_has_its_adjoint_on_any_threads(shape, coils, stack):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 300)).astype("f")
    points[:, :2] = 0.5, -0.5
    if stack:
        points[0] = np.rint(points[0] * shape[0]) / shape[0]
    images = random_like(np.empty((coils, *shape), np.complex64), 0)
    x, wanted = uncentred(images).swapaxes(0, 1), exact_volume_samples(images, points)
    z = random_like(wanted.astype("F"), 1)

    def all_of_it(_, task):
        nufft = VolumeNufft(points, shape, task.threads)
        return nufft.forward(x), nufft.adjoint(z), volume_weights(points, shape, task.threads)

    (one,), (three,) = (Executor(count, 1, None).map(all_of_it, [0], 1) for count in (1, 3))
    assert np.linalg.norm(one[0] - wanted) < 3e-3 * np.linalg.norm(wanted)
    assert inner(one[0], z) == pytest.approx(inner(x, one[1]), abs=2e-3)
    assert all(map(np.array_equal, one, three))


def test_in_3d_density_weights_are_the_volume_that_a_point_stands_for():
    points = ball_spokes(1500, 16)
    weights = volume_weights(points.reshape(3, -1).astype("f"), (16,) * 3).reshape(1500, -1)
    radii = np.arange(4, 13) / 2
    np.testing.assert_allclose(weights.mean(axis=0)[20:29], np.pi * radii**2 / 1500, rtol=0.04)


def test_slices_are_summed_with_their_factors():
    points, images = scattered(1)
    slices, factors = np.stack([images, images[::-1]]), np.exp(1j * np.outer([1, 2], points.real))
    both = SliceSum(Nufft(points, images.shape[1:]), factors)
    got, wanted = both.forward(uncentred(slices)), exact_samples(slices, points) * factors[:, None]
    assert np.linalg.norm(got - wanted.sum(axis=0)) < 1e-3 * np.linalg.norm(got)
    z = random_like(got, 2)
    assert inner(got, z) == pytest.approx(inner(uncentred(slices), both.adjoint(z)), abs=2e-3)
