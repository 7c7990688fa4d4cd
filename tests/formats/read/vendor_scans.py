"""Simulated k-space for the tests of the GE, Philips and Bruker readers."""

import numpy as np

from tests.formats.read.reference import coil_images, dft, error, zero_filled


def series(counts, shape, coils=3):
    """(*counts, coil, z, y, x), each image with other spots."""
    images = [dft(coil_images(shape, coils, seed)) for seed in range(np.prod(counts, dtype=int))]
    return np.reshape(images, (*counts, coils, *shape))


def spokes(count=48, samples=64, coils=2, recovery=0.0):
    """(coil, 1, spoke, sample) by the exact sum. With `recovery` the first spokes are weaker."""
    image = coil_images((1, 24, 24), coils)[:, 0]
    angles, radii = np.pi * np.arange(count) / count, (np.arange(samples) - samples // 2) / samples
    y, x = np.indices((24, 24)) - 12
    along = np.multiply.outer(np.sin(angles), y) + np.multiply.outer(np.cos(angles), x)
    waves = np.exp(-2j * np.pi * radii[:, None, None] * along[:, None])
    weights = 1 - recovery * np.exp(-np.arange(count) / count)
    return (np.einsum("cyx,sryx->csr", image, waves) * weights[:, None])[:, None]


def scaled_error(source, wanted):
    """The error of a file's images, whose scale is arbitrary. Axes of length 1 don't count."""
    images, wanted = zero_filled(source).squeeze(), wanted.squeeze()
    return error(images / np.linalg.norm(images), wanted / np.linalg.norm(wanted))
