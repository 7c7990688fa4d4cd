"""Trajectories, and samples on them by the exact sum. A point is kx + i ky, in cycles a pixel."""

import numpy as np

GOLDEN = np.pi * (5**0.5 - 1) / 2


def spokes(count, size, step=GOLDEN, first=0):
    """(spoke, sample), twice oversampled."""
    turns = np.exp(1j * step * np.arange(first, first + count))
    return np.outer(turns, np.arange(-size, size) / (2 * size))


def spirals(count, size, undersampling=1):
    """(interleave, sample) of Archimedean spirals."""
    turns = size / (2 * count * undersampling)
    times = np.sqrt(np.linspace(0, 1, int(5 * turns * size / 2), endpoint=False))
    angles = 2 * np.pi * (turns * times + np.arange(count)[:, None] / count)
    return times / 2 * np.exp(1j * angles)


def exact_samples(images, points):
    """(..., *points.shape) of centred images (..., y, x)."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2))
        for k, n in zip((points.imag, points.real), images.shape[-2:], strict=True)
    )
    samples = ((down @ images) * across).sum(axis=-1) / np.prod(images.shape[-2:]) ** 0.5
    return samples.reshape(*images.shape[:-2], *points.shape)


def exact_volume_samples(images, coordinates):
    """(coil, *points) of centred images (coil, z, y, x), at kz, ky and kx (3, *points)."""
    z, y, x = (
        np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2)).astype(np.complex64)
        for k, n in zip(coordinates, images.shape[1:], strict=True)
    )
    planes = (y[:, :, None] * x[:, None]).reshape(len(z), -1).T
    samples = (images.reshape(*images.shape[:2], -1) @ planes * z.T).sum(axis=1)
    return samples.reshape(-1, *coordinates.shape[1:]) / images[0].size ** 0.5


def ball_spokes(count, size):
    """(3, spoke, sample), twice oversampled, in the order of the 3D golden means."""
    z, turns = 0.4656 * np.arange(count) % 1, 2 * np.pi * 0.6823 * np.arange(count)
    ways = np.stack([z, np.sqrt(1 - z * z) * np.sin(turns), np.sqrt(1 - z * z) * np.cos(turns)])
    return ways[..., None] * np.arange(-size, size) / (2 * size)
