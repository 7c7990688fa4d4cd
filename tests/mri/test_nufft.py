import numpy as np
import pytest

from cspf.mri.fourier import uncentred
from cspf.mri.fourier.nufft import Nufft, density_weights
from cspf.optim.vectors import inner, random_like
from cspf.parallel import Executor
from tests.mri.off_grid import exact_samples, spirals, spokes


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
