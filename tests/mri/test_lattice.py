"""The closed-form start, and the channels and the memory that make routine scans quick."""

import numpy as np
import pytest

from cspf.mri.fourier import centred, offsets, to_image, to_kspace, uncentred
from cspf.mri.fourier.kernels import fast_root_sum_of_squares, fast_to_image
from cspf.mri.joint.data.subspace import Subspace, empty_rows, mix_rows, row_channels
from cspf.mri.lattice import Lattice, lattice_cell
from cspf.mri.maps import orthonormal
from cspf.mri.masks import simulate_mask
from cspf.mri.remember import remembered
from cspf.optim.vectors import random_like

SHAPE = 48, 36
Y, X = np.meshgrid(*map(offsets, SHAPE), indexing="ij")
CENTRE = (np.abs(Y) < 6) & (np.abs(X) < 6)
THIRDS = np.exp(2j * np.pi * np.outer([0.2, 0.2 + 1 / 3], Y[:, 0] // 2))
LATTICES = {
    "every second row": (Y % 2 == 0, None),
    "every third column, off the centre": (X % 3 == 1, None),
    "CAIPIRINHA": ((Y % 2 == 0) & ((X + Y // 2) % 2 == 0), None),
    "two slices": (Y % 2 == 0, THIRDS),
}


def noise(*shape, seed=0):
    return random_like(np.empty(shape, "F"), seed)


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("name", LATTICES)
def test_unfolding_gives_back_the_coil_images(name, sets):
    taken, factors = LATTICES[name]
    mask = taken | (CENTRE & (factors is None))
    cell = lattice_cell(mask[None], None if factors is None else (factors * taken[:, 0])[None])
    maps = np.stack([orthonormal(noise(sets, 16, *SHAPE, seed=n)) for n in range(len(cell))])
    images = (maps * noise(len(cell), sets, 1, *SHAPE)).sum(axis=1)
    relative = 1 if factors is None else (factors * factors[0].conj())[:, None, :, None]
    summed = (to_kspace(centred(images)) * relative).sum(axis=0) * taken / taken.mean()
    found = np.empty_like(images)
    g_factor = Lattice(cell, SHAPE).unfold(uncentred(to_image(summed)), maps, 0, found)
    np.testing.assert_allclose(found, images, atol=2e-3)
    assert 1 < g_factor < 2


def test_a_lattice_may_lack_a_line_but_random_lines_are_none():
    assert lattice_cell(((Y % 2 == 0) & (Y != 10))[None], None).ravel().tolist() == [1, 0]
    for mask in simulate_mask("lines", SHAPE, 0.5, 1, 0), Y % 7 == 0, Y > -99, Y % 4 < 2:
        assert lattice_cell(np.broadcast_to(mask, SHAPE)[None], None) is None


def test_each_band_of_rows_keeps_its_signal_in_few_channels():
    mixtures = np.repeat(noise(1, 6, 8, 3), 8, axis=1)[:, :44]
    images = mix_rows(mixtures, noise(1, 3, 44, 64))
    channels = row_channels(images + 0.01 * noise(*images.shape), False, True, 2, 2e-4)
    assert channels.shape == (1, 44, 3, 8)
    kept = mix_rows(channels.conj().mT, mix_rows(channels, images))
    np.testing.assert_allclose(kept, images, atol=0.04)
    assert row_channels(images, False, False, 2, 2e-4) is None


def test_only_rows_of_pure_noise_are_left_out():
    images = 0.01 * noise(1, 6, 96, 64)
    images[..., :20, :] += 1
    images[..., 75, 30:33] += 0.1
    empty = empty_rows(images, 2e-4)
    assert 20 < empty.start < 30 and 65 < empty.stop < 75
    assert empty_rows(images + 0.1, 2e-4) == slice(0, 0)
    subspace = Subspace(empty)
    back = subspace.expand(subspace.reduce(images[0], 0), 0)
    images[..., empty, :] = 0
    assert np.array_equal(back, images[0])


def test_a_result_is_remembered_by_the_content_of_its_arguments():
    calls = []
    total = remembered(4)(lambda array, gain: calls.append(1) or gain * array.sum())
    array = np.arange(6.0).reshape(2, 3)
    assert [total(array, 2), total(array.copy(), 2), len(calls)] == [30, 30, 1]
    array[0, 0] = 1
    assert [total(array, 2), total(array, 1), total(array.view(int) * 0, 1)] == [32, 16, 0]


@pytest.mark.parametrize("shape", [(7, 28), (44, 52), (154, 12)])
def test_lengths_with_larger_primes_transform_as_in_numpy(shape):
    kspace = noise(3, *shape)
    np.testing.assert_allclose(fast_to_image(kspace), to_image(kspace), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_coils_are_combined_at_any_scale(scale):
    images = noise(5, 3, 7)
    found = fast_root_sum_of_squares(images * np.float32(scale))
    np.testing.assert_allclose(found, np.linalg.norm(images, axis=0) * scale, rtol=1e-5)
