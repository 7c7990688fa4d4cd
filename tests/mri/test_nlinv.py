import numpy as np
import pytest

from cspf.mri.fourier import to_image
from cspf.mri.fourier.gridding import weighted_nufft
from cspf.mri.nlinv import central_images, conjugate_gradients, missed_share
from cspf.mri.phantom import simulate_kspace
from cspf.mri.stack import OffGrid
from cspf.optim.vectors import random_like
from tests.mri.off_grid import exact_samples, spokes

SIZE = 32
DISC = np.hypot(*(np.indices((SIZE, SIZE)) - SIZE // 2)) < SIZE / 2 - 1
IMAGES = to_image(simulate_kspace((1, SIZE, SIZE), 6, noise=0)[:, 0] * DISC)


def test_conjugate_gradients_solve_what_numpy_solves():
    factor, wanted = (random_like(np.empty(shape, "F"), 0) for shape in ((6, 6), 6))
    matrix = factor @ factor.conj().T + 5 * np.eye(6, dtype="F")
    found = conjugate_gradients(lambda x: matrix @ x, wanted, 6)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, wanted), atol=5e-3)


def central(samples, points):
    return OffGrid(samples, *weighted_nufft(points, (SIZE, SIZE)))


def test_the_coils_fill_the_gaps_between_few_spokes():
    points = spokes(13, SIZE).ravel()
    samples = exact_samples(IMAGES, points).astype("F")
    together = central_images(measured := central(samples, points))
    alone = [central_images(central(coil[None], points))[0] for coil in samples]
    errors = [np.linalg.norm(np.fft.fftshift(x, (1, 2)) - IMAGES) for x in (together, alone)]
    assert errors[0] < 0.8 * errors[1]
    assert missed_share(measured.nufft, together, samples, 0) < 0.05


def test_spokes_that_contradict_each_other_are_missed_but_noise_is_not():
    points = spokes(40, SIZE)
    samples = exact_samples(IMAGES, points).astype("F")
    noise = 0.3 * np.abs(samples).mean()
    noisy = samples + random_like(samples, 0) * np.float32(noise / 2**0.5)
    samples[:, ::2] *= -1
    shares = []
    for values, level in ((noisy, noise), (samples, 0)):
        one = central(values.reshape(6, -1), points.ravel())
        shares.append(missed_share(one.nufft, central_images(one), one.samples, level))
    assert shares[0] < 0.05 and shares[1] == pytest.approx(1, abs=0.25)
