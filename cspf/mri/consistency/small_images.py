"""What any object gives near the centre of k-space, where shots off the grid crowd.

A model takes samples (point, coil) to the nearest ones that a small image for each coil gives.
Places are (point, axis), along x, y and perhaps z, in cycles a field of view.
"""

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import Floats
from cspf.mri.fourier import fast_length
from cspf.mri.fourier.volume_nufft import VolumeNufft, volume_weights
from cspf.mri.nlinv import conjugate_gradients

REACH = 4
"""The cycles from the centre that are used."""
_FIELD, _VOLUME_FIELD, _VOXELS = 2, 1.6, 16
"""An image's width in the shots' own field, and a volume's with its voxels a side."""


class SmallPlanes:
    """The exact projection for a plane, or for slices with `factors` (slice, point).

    Attributes:
        weights: each point's in the fit. Rising ones show a shift that the very centre hides.
        redundant: whether there are enough points to contradict each other.
    """

    def __init__(self, places: Floats, factors: Complex | None) -> None:
        pixels = np.linspace(-_FIELD / 2, _FIELD / 2, 2 * _FIELD * REACH + 1) * 0.75
        grid = np.add.outer(1j * pixels, pixels).ravel()
        grid = grid[np.abs(grid) <= 0.8 * _FIELD / 2]
        waves = np.exp(-2j * np.pi * places @ [grid.real, grid.imag]).astype(np.complex64)
        self._basis = _orthonormal(waves)
        self.weights: Real = np.ones(len(places), np.float32)
        self.redundant = len(places) >= 1.5 * self._basis.shape[1]
        if factors is not None:
            self.weights = np.asarray(np.square(places).sum(axis=1) + 0.25, np.float32)
            rows = (factors * np.sqrt(self.weights))[..., None]
            self._basis = _orthonormal(np.hstack([*(rows * self._basis)]))
            self.redundant = len(places) >= 1.2 * self._basis.shape[1]

    def __call__(self, samples: Complex, again: bool = False) -> Complex:
        roots = np.sqrt(self.weights)[:, None]
        return np.asarray(self._basis @ (self._basis.conj().T @ (roots * samples)) / roots)


class SmallVolume:
    """A least-squares fit by conjugate gradients, with the attributes of `SmallPlanes`.

    Its weights are those of the density.

    Args:
        partitions: how many a stack has, each of which is then fitted alone. Otherwise 0.
    """

    redundant = True

    def __init__(self, places: Floats, partitions: int) -> None:
        shape = (fast_length(partitions or _VOXELS), _VOXELS, _VOXELS)
        widths = (1 if partitions else _VOLUME_FIELD, _VOLUME_FIELD, _VOLUME_FIELD)
        coordinates = np.array((places[:, ::-1] * widths / shape).T, np.float32, order="C")
        self._nufft, self.weights = (
            VolumeNufft(coordinates, shape),
            volume_weights(coordinates, shape),
        )
        self._images: Complex | None = None

    def __call__(self, samples: Complex, again: bool = False) -> Complex:
        """With `again`, the samples are much like the last, whose images are a good start."""
        nufft, weights, rest = self._nufft, self.weights, samples.T
        start = self._images if again else None
        if start is not None:
            rest = rest - nufft.forward(start)
        self._images = conjugate_gradients(
            lambda images: nufft.adjoint(weights * nufft.forward(images)),
            nufft.adjoint(weights * rest),
            20 if start is None else 2,
            1e-3,
        )
        if start is not None:
            self._images += start
        return nufft.forward(self._images).T


def _orthonormal(waves: Complex) -> Complex:
    """(point, vector): an orthonormal basis of what some columns span."""
    strengths, vectors = np.linalg.eigh((waves.conj().T @ waves).astype(complex))
    kept = strengths > 1e-5 * strengths[-1]
    return np.asarray(waves @ (vectors[:, kept] / np.sqrt(strengths[kept])), np.complex64)
