import numpy as np
import pytest

from cspf.mri.fourier import resize, root_sum_of_squares, to_image
from cspf.mri.maps import espirit, leading_eigenvectors, pixel_matrices
from cspf.mri.phantom import Phantom, simulate_kspace


def centred_maps(kspace, block, noise=0.0):
    return np.fft.fftshift(espirit(resize(kspace, block)[None], kspace.shape[1:], noise), (2, 3))


@pytest.mark.parametrize(
    ("shape", "block", "noise"),
    [((96, 80), (24, 24), 0), ((75, 61), (8, 24), 0), ((40, 40), (24, 24), 0.1)],
)
def test_the_first_set_is_the_true_sensitivities(shape, block, noise):
    phantom = Phantom((1, *shape), 8, noise=noise)
    kspace = np.stack([phantom.kspace(coil)[0] for coil in range(8)])
    true = np.stack([phantom.sensitivity(coil)[0] for coil in range(8)])
    maps = centred_maps(kspace, block, noise)
    match = np.abs((maps[0].conj() * true).sum(axis=0)) / root_sum_of_squares(true)
    assert np.percentile(match[np.abs(phantom.image[0]) > 0.3], 2) > 0.98


def test_two_orthonormal_sets_hold_a_head_that_folds_over():
    kspace = simulate_kspace((1, 128, 72), 8, noise=0)[:, 0, ::2]
    maps, images = centred_maps(kspace, (24, 24)), to_image(kspace)
    gram = np.einsum("acyx,bcyx->abyx", maps.conj(), maps)
    np.testing.assert_allclose(gram[0, 0], 1, atol=1e-4)
    np.testing.assert_allclose(gram[0, 1], 0, atol=1e-4)
    np.testing.assert_allclose(gram[1, 1], np.round(gram[1, 1].real), atol=1e-4)
    held = np.linalg.norm(np.einsum("scyx,cyx->syx", maps.conj(), images), axis=(1, 2)) ** 2
    assert held[0] < 0.99 * np.linalg.norm(images) ** 2
    assert held.sum() > 0.998 * np.linalg.norm(images) ** 2


def test_subspace_iteration_agrees_with_lapack():
    kspace = simulate_kspace((1, 96, 48), 6)[:, 0, ::2]
    matrices = pixel_matrices(resize(kspace, (24, 24))[None], [20, 20], 0, 0.02)
    second, vectors = leading_eigenvectors(matrices)
    values, basis = np.linalg.eigh(matrices)
    folded, single = values[..., -2] > 0.9, values[..., -2] < 0.8 * values[..., -1]
    assert folded.any() and single.any()
    np.testing.assert_allclose(second[folded], values[folded][:, -2], atol=5e-3)
    assert np.abs(np.vecdot(vectors[single][:, 0], basis[single][..., -1])).min() > 0.999


@pytest.mark.parametrize("value", [0, 1])
def test_a_calibration_with_signal_nowhere_or_at_one_pixel_gives_unit_maps(value):
    maps = espirit(np.full((1, 2, 6, 5), value, np.complex64), (9, 6), 0)
    np.testing.assert_allclose(root_sum_of_squares(maps[0]), 1, atol=1e-4)


def test_a_second_set_is_kept_only_where_something_folds_over(monkeypatch):
    kspace = simulate_kspace((1, 128, 72), 8, noise=0)[:, 0, ::2]
    pruned = centred_maps(kspace, (24, 24))[1]
    monkeypatch.setattr("cspf.mri.maps.FAINTEST_SECOND_SET", 0)
    whole, images = centred_maps(kspace, (24, 24))[1], to_image(kspace)
    assert np.count_nonzero(pruned[0]) < np.count_nonzero(whole[0])
    held = [np.linalg.norm((one.conj() * images).sum(axis=0)) for one in (pruned, whole)]
    assert held[1] ** 2 - held[0] ** 2 < 0.002 * np.linalg.norm(images) ** 2
