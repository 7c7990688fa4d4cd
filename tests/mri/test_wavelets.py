import numpy as np
import pytest
import pywt

from cspf.mri.homodyne.wavelets import LEVELS, CompiledDb2, LibraryWavelet, wavelet_named
from cspf.pipeline.settings import WAVELETS

NAMES = ("db2", "haar", "db4", "sym8", "coif3")
SHAPES = [(1, 1), (1, 9), (9, 1), (2, 3), (5, 4), (16, 16), (180, 230), (217, 181)]


def applied(transform, image):
    image = image.copy()
    transform(image, np.full_like(image, np.nan))
    return image


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", NAMES)
def test_even_sizes_agree_with_the_multilevel_transform_of_pywavelets(name):
    image = noise((40, 64))
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(image, name, "periodization", LEVELS))
    np.testing.assert_allclose(applied(wavelet_named(name).analyse, image), expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", NAMES)
def test_any_size_is_orthogonal(name, shape):
    image, wavelet = noise(shape), wavelet_named(name)
    coefficients = applied(wavelet.analyse, image)
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(image), rel=1e-5)
    np.testing.assert_allclose(applied(wavelet.synthesise, coefficients), image, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_equal_pywavelets_at_any_size(shape):
    ours, theirs = (
        applied(one.analyse, noise(shape)) for one in (CompiledDb2(), LibraryWavelet("db2"))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_the_offered_wavelets_exist_and_are_orthogonal():
    for family, orders in WAVELETS.items():
        assert all(pywt.Wavelet(f"{family}{order}").orthogonal for order in orders)
