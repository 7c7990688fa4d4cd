"""From samples off the grid to Cartesian k-space, with nothing estimated."""

import numpy as np

from cspf.mri.arrays import Complex, Mask, Points
from cspf.mri.fourier import centred, offsets, transform_plane
from cspf.mri.fourier.nufft import Nufft, density_weights
from cspf.mri.pattern import Sampling


class Gridding:
    """The density-compensated adjoint of the NUFFT, for one trajectory and one grid.

    Attributes:
        sampling: the cells that hold a sample, and the disc or rectangle that the samples span.
    """

    def __init__(self, points: Points, shape: tuple[int, int]) -> None:
        self._nufft = Nufft(points, shape)
        self._weights = density_weights(points, shape)
        support = spanned(points, shape)
        self.sampling = Sampling(cells_of(points, shape) & support, support)

    def __call__(self, samples: Complex) -> Complex:
        """Centred k-space (coil, rows, columns) from samples (coil, point)."""
        images = self._nufft.adjoint(samples * self._weights)
        return np.asarray(centred(transform_plane(images, inverse=False)) * self.sampling.support)


def cells_of(points: Points, shape: tuple[int, int]) -> Mask:
    """The cells of centred k-space that are nearest to some point."""
    rows, columns = (
        (np.rint(k * length).astype(int) + length // 2) % length
        for k, length in zip((points.imag, points.real), shape, strict=True)
    )
    cells = np.zeros(shape, bool)
    cells[rows, columns] = True
    return cells


def spanned(points: Points, shape: tuple[int, int]) -> Mask:
    """The ellipse about the centre that holds the points or, if they reach its corners, the box."""
    reach = np.abs(points.imag).max() + 1e-9, np.abs(points.real).max() + 1e-9
    y, x = np.meshgrid(*(offsets(n) / n for n in shape), indexing="ij")
    radius = np.abs(points).max()
    if radius < 1.06 * max(reach) and min(reach) > 0.8 * max(reach):
        return np.asarray(np.hypot(y, x) <= radius + 0.5 / max(shape))
    return np.asarray(
        (np.abs(y) <= reach[0] + 0.5 / shape[0]) & (np.abs(x) <= reach[1] + 0.5 / shape[1])
    )
