"""Simulated scans with 3D trajectories, and multiband scans off the grid, built in memory.

Paths are (3, shot, sample): kz, ky and kx in cycles a voxel. Samples come from finufft, which is no
dependency of cspf.
"""

from typing import NamedTuple

import finufft
import numpy as np

from cspf.mri.fourier import offsets, resize, to_image, to_kspace
from cspf.mri.phantom import Phantom
from cspf.mri.scan import Scan, Shots

VOLUME = (-3, -2, -1)
GOLDEN = np.pi * (5**0.5 - 1) / 2


def directions(count):
    """(3, shot) over the whole sphere, in the order of the 3D golden means."""
    z, turn = 2 * (0.4656 * np.arange(count) % 1) - 1, 2 * np.pi * (0.6823 * np.arange(count) % 1)
    return np.stack([z, np.sqrt(1 - z**2) * np.sin(turn), np.sqrt(1 - z**2) * np.cos(turn)])


def whole_spokes(count, size):
    return directions(count)[..., None] * np.arange(-size, size) / (2 * size)


def half_spokes(count, size):
    return whole_spokes(count, size)[..., size:]


def cones(count, size):
    (z, y, x), radii = directions(count)[..., None], np.linspace(0, 1, 5 * size) ** 0.8 / 2
    twisted = (x + 1j * y) * radii * np.exp(3j * np.pi * (2 * radii) ** 1.5)
    return np.stack([z * radii, twisted.imag, twisted.real])


def stack(count, size, partitions, depth, turning=False):
    """Golden-angle spokes, each played in all of some partitions before the next."""
    kz, shot = (a.ravel()[:, None] for a in np.meshgrid(np.array(partitions), np.arange(count)))
    points = np.exp(1j * GOLDEN * (shot + turning * count * kz)) * offsets(2 * size) / (2 * size)
    return np.stack([kz / depth + 0 * points.real, points.imag, points.real])


class Case(NamedTuple):
    """Samples (coil, shot, sample), their paths, the right image, and any factors (slice, shot)."""

    samples: np.ndarray
    paths: np.ndarray
    reference: np.ndarray
    factors: np.ndarray | None = None

    def scan(self):
        (coils, count, length), (kz, ky, kx) = self.samples.shape, self.paths.reshape(3, -1)
        flat, shape = self.factors is not None, self.reference.shape
        shots = Shots(
            self.samples.reshape(1, coils, -1).astype(np.complex64),
            kx + 1j * ky,
            np.arange(count) * length,
            kz=None if flat else kz.astype(np.float32),
            slice_factors=np.repeat(self.factors, length, 1).astype("F") if flat else None,
        )
        slices, grid = (shape[0], (1, *shape[1:])) if flat else (1, shape)
        groups = (tuple(range(slices)),) * flat
        sizes = (1, 1, 1, 1, slices), coils, grid, grid, grid
        return Scan("scan", "", *sizes, None, "radial", lambda _: shots, slice_groups=groups)


def coil_images(shape, coils, seed, height=0.0):
    """(coil, z, y, x) of the head phantom, drawn twice as fine."""
    fine = Phantom(tuple(2 * n if n > 1 else 1 for n in shape), coils, seed, 0, height)
    return np.stack([to_image(resize(fine.kspace(c), shape), VOLUME) for c in range(coils)])


def sampled(images, paths):
    angles, images = 2 * np.pi * paths.reshape(3, -1), np.ascontiguousarray(images, complex)
    samples = finufft.nufft3d2(*angles, images, isign=-1, eps=1e-5, nthreads=1)
    return samples.reshape(-1, *paths.shape[1:]) / images[0].size ** 0.5


def volume(paths, shape, coils, seed, noise=0.02):
    """`noise` is that of all coils together in a full scan, over the image's brightness."""
    images = coil_images(shape, coils, seed)
    is_stack = not np.ptp(paths[0], axis=1).any()
    return _case(sampled(images, paths), paths, _resolved(images, is_stack), seed, noise)


def multiband(slices, count, size, coils, seed, aligned=False, noise=0.02):
    """Golden-angle spokes that take the Fourier encodings in turn, or each all of them."""
    shots = np.arange(count)
    points = np.exp(1j * GOLDEN * (shots // slices if aligned else shots))[:, None]
    points = points * offsets(2 * size) / (2 * size)
    paths = np.stack([0 * points.real, points.imag, points.real])
    factors = np.exp(-2j * np.pi * np.outer(np.arange(slices), shots) / slices)
    each = [coil_images((1, size, size), coils, seed, z) for z in np.linspace(-0.5, 0.5, slices)]
    samples = sum(f[:, None] * sampled(one, paths) for f, one in zip(factors, each, strict=True))
    reference = np.concatenate([_resolved(one, True) for one in each])
    return _case(samples, paths, reference, seed, noise)._replace(factors=factors)


def _resolved(images, cylinder):
    """The root sum of squares, without the corners of k-space that no shot reaches."""
    z, y, x = np.ix_(*(offsets(n) / n for n in images.shape[1:]))
    inside = (0 if cylinder else z * z) + y * y + x * x <= 0.25
    return np.linalg.norm(to_image(to_kspace(images, VOLUME) * inside, VOLUME), axis=0)


def _case(samples, paths, reference, seed, noise):
    level = noise * np.percentile(reference, 99) / (2 * len(samples)) ** 0.5
    samples += np.random.default_rng(seed).normal(0, level, (*samples.shape, 2)) @ (1, 1j)
    return Case(samples, paths, reference)
