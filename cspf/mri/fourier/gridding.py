"""From samples off the grid to Cartesian k-space, with nothing estimated."""

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask, Points, Real
from cspf.mri.fourier import centred, offsets, transform_plane
from cspf.mri.fourier.nufft import Nufft, SliceSum, density_weights
from cspf.mri.pattern import Sampling
from cspf.parallel import ONE_THREAD, ThreadPool

Coordinates = Real | tuple[NDArray[np.floating], ...]
"""The points' places along each axis of a grid, in cycles a pixel."""

_LONE_READOUT = 1.6
"""The density weight of a point on a readout with no other nearby, over the points' spacing."""


class Gridding:
    """The density-compensated adjoint of the NUFFT, for one trajectory and one grid.

    Attributes:
        sampling: the cells that hold a sample, and the disc or rectangle that the samples span.
    """

    def __init__(self, points: Points, shape: tuple[int, int], factors: Complex | None = None):
        self._nufft, self._weights = weighted_nufft(points, shape, factors)
        support = spanned(points, shape)
        self.sampling = Sampling(cells_of((points.imag, points.real), shape) & support, support)

    def __call__(self, samples: Complex) -> Complex:
        """Centred k-space (coil, rows, columns) from samples (coil, point), or each slice's."""
        images = self._nufft.adjoint(samples * self._weights)
        return np.asarray(centred(transform_plane(images, inverse=False)) * self.sampling.support)


def weighted_nufft(
    points: Points,
    shape: tuple[int, int],
    factors: Complex | None = None,
    threads: ThreadPool = ONE_THREAD,
) -> tuple[Nufft | SliceSum, Real]:
    """The transform of a plane, or of slices with `factors`, and its points' density weights."""
    nufft, weights = Nufft(points, shape, threads), density_weights(points, shape)
    if factors is None:
        return nufft, weights
    # Where no other readout tells the slices apart, they share each sample.
    spacing = float(np.median(np.abs(np.diff(points)))) * max(shape) if len(points) > 1 else 0
    lone = min(_LONE_READOUT * spacing, 1) or 1
    return SliceSum(nufft, factors), np.minimum(weights, np.float32(lone / len(factors)))


def cells_of(coordinates: Coordinates, shape: tuple[int, ...]) -> Mask:
    """The cells of centred k-space that are nearest to some point."""
    cells = np.zeros(shape, bool)
    cells.ravel()[cell_numbers(coordinates, shape)] = True
    return cells


def cell_numbers(coordinates: Coordinates, shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Each point's nearest cell of centred k-space, counted in C order."""
    numbers = np.zeros(len(coordinates[0]), np.intp)
    for k, length in zip(coordinates, shape, strict=True):
        numbers = numbers * length + (np.rint(k * length).astype(np.int32) + length // 2) % length
    return numbers


def measured_cells(points: Points, shape: tuple[int, int], factors: Complex | None) -> Mask:
    """(slice, rows, columns): the cells that hold samples of at least 1, 2, … encodings."""
    cells = cell_numbers((points.imag, points.real), shape)
    factors = np.ones((1, len(points)), np.complex64) if factors is None else factors
    turns = np.rint(np.angle(factors / factors[0]) * (6 / np.pi)) % 12
    distinct = np.unique(np.vstack([cells, turns[1:].astype(np.intp)]), axis=1)[0]
    counts = np.bincount(distinct, minlength=shape[0] * shape[1]).reshape(shape)
    return np.asarray(counts > np.arange(len(factors))[:, None, None])


def spanned(points: Points, shape: tuple[int, ...]) -> Mask:
    """The ellipse about the centre that holds the points or, if they reach its corners, the box."""
    reach = np.abs(points.imag).max() + 1e-9, np.abs(points.real).max() + 1e-9
    y, x = np.meshgrid(*(offsets(n) / n for n in shape), indexing="ij")
    radius = np.abs(points).max()
    if radius < 1.06 * max(reach) and min(reach) > 0.8 * max(reach):
        return np.asarray(np.hypot(y, x) <= radius + 0.5 / max(shape))
    return np.asarray(
        (np.abs(y) <= reach[0] + 0.5 / shape[0]) & (np.abs(x) <= reach[1] + 0.5 / shape[1])
    )


def spanned_volume(coordinates: Real, shape: tuple[int, ...]) -> Mask:
    """The ellipsoid about the centre that holds points (3, point), or else a stack's cylinder."""
    reach = np.maximum(coordinates.max(axis=1), -coordinates.min(axis=1)) + np.float32(1e-9)
    radius = float(np.linalg.norm(coordinates / reach[:, None], axis=0).max())
    z, y, x = np.ix_(*(offsets(n) / (n * most) for n, most in zip(shape, reach, strict=True)))
    if radius < 1.1:
        return np.asarray(np.sqrt(z * z + y * y + x * x) <= radius + 1 / max(shape))
    plane = spanned(coordinates[2] + 1j * coordinates[1], shape[1:])
    return np.asarray(plane & (np.abs(z) <= 1 + 0.5 / (shape[0] * reach[0])))
