import numpy as np
import pytest

from cspf.mri.fourier import resize, to_image
from cspf.mri.fourier.kernels import Filter, fast_to_image, transform
from cspf.optim.vectors import random_like
from cspf.parallel import ThreadPool


def noise(*shape):
    return random_like(np.empty(shape, np.complex64), sum(shape))


@pytest.mark.parametrize("shape", [(5, 8), (13, 24), (16, 40), (27, 64), (50, 120), (96, 200)])
def test_a_filter_is_numpys(shape):
    images, random = noise(2, 3, *shape), np.random.default_rng(0)
    for rows in (1, shape[0])[: 1 + (shape[0] != 13)]:
        gains = random.random((2, rows, shape[1])).astype("f")
        gains[0, :, :8], gains[1, :, -8:] = 0, 1
        wanted = np.fft.ifft2(np.fft.fft2(images) * gains[:, None])
        with ThreadPool(3) as threads:
            np.testing.assert_allclose(Filter(gains)(images.copy(), threads), wanted, atol=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_a_transform_is_the_exact_sum(seed):
    random = np.random.default_rng(seed)
    source, axis = noise(2, *random.choice([4, 7, 12, 20, 36], 2)), -1 - seed % 2
    length = random.choice([36, 37, 40, 45, 64, 75])
    taken = np.arange(source.shape[axis]) - random.integers(source.shape[axis])
    given, inverse = np.arange(random.choice([8, 11, 28])) - 5, seed % 4 < 2
    matrix = np.exp((2j if inverse else -2j) * np.pi * np.outer(given, taken) / length)
    wanted = source @ matrix.T if axis == -1 else matrix @ source
    got = transform(source, axis, taken, given, length, inverse)
    np.testing.assert_allclose(got, wanted / length**0.5, atol=2e-5)


@pytest.mark.parametrize("shape", [(12, 16), (15, 24), (22, 23)])
def test_the_fast_image_is_the_plain_one(shape):
    kspace = noise(3, 9, 12)
    wanted = to_image(resize(kspace, shape))
    np.testing.assert_allclose(fast_to_image(kspace, shape), wanted, atol=1e-5)
