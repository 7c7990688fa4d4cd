"""How the prior joins planes: a volume's by sums and differences, a series' by learnt bases."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.jit import kernel
from cspf.jit.simd import load, store
from cspf.mri.arrays import Complex, Real
from cspf.mri.priors.patch_dct.transform import BLOCK
from cspf.parallel import ThreadPool

MEAN_SHARE = 0.3
"""The factor on a patch's mean, beside its detail, in the covariance along a series."""
NEIGHBOURS = 0.15
"""The share that each neighbouring block has in a block's covariance, along each axis."""
NEXT_PAIRS = 0.22
"""The share that each neighbouring pair of planes has in a pair's power."""


@dataclass(frozen=True)
class Constants:
    """What differs between the ways of coupling.

    Attributes:
        own_level: how far a band's typical size is its own (1), and not that of all details (0).
        change_weight: the factor on the weights of the layers that are changes.
        mean_weight: a further factor on those of the patch's mean in them.
        imaginary: the factor on the weights of the imaginary parts.
        strength: the factor on all the bands' weights.
        threshold: Huber's, as a share of the noise in a band.
        misfit: γ for two coils and little noise.
    """

    own_level: float
    change_weight: float
    mean_weight: float
    imaginary: float
    strength: float
    threshold: float
    misfit: float


CONSTANTS = {
    "": Constants(0.6, 1, 0, 1.1, 1, 0.5, 2.6),
    "volume": Constants(0.3, 1.6, 1.5, 2, 0.6, 1, 2),
    "series": Constants(0.15, 1, 0.4, 1, 0.5, 0.45, 3.5),
}
OFF_GRID_MISFIT = 3.5
"""The `misfit` of a single plane off the grid, where no debiasing follows."""


def haar(planes: int) -> Real:
    """(layer, plane): the first plane, the sum and the difference of each pair, and the last."""
    mixing = np.zeros((2 * planes, planes), np.float32)
    mixing[0, 0] = mixing[-1, -1] = 0.5**0.5
    for first in range(planes - 1):
        mixing[2 * first + 1 : 2 * first + 3, first : first + 2] = [[0.5, 0.5], [0.5, -0.5]]
    return mixing


def kinds_of(coupling: str, planes: int) -> NDArray[np.intp]:
    """For each layer: 0 if it is like an image, or else which kind of change it is."""
    if coupling == "volume":
        return np.array([0, *[0, 1] * (planes - 1), 0])
    return np.arange(planes)


def blur_through_planes(power: Real, threads: ThreadPool) -> None:
    """Average the power of each sum and difference with those on either side, in place."""
    threads.parallel_for(power.shape[2], _blur_pairs, power.reshape(*power.shape[:3], -1))


@kernel
def _blur_pairs(start: int, stop: int, power: Real) -> None:
    layers, sets, _, length = power.shape
    share, last = np.float32(NEXT_PAIRS), np.empty(length, np.float32)
    for band in range(start, stop):
        for s in range(sets):
            for first in range(1, 3):
                for j in range(0, length, 8):
                    store(last, j, load(power[first, s, band], j))
                for layer in range(first, layers - 1, 2):
                    own = power[layer, s, band]
                    after = power[layer + 2 * (layer + 3 < layers), s, band]
                    for j in range(0, length, 8):
                        value = load(own, j)
                        bend = load(last, j) + load(after, j) - value - value
                        store(own, j, value + share * bend)
                        store(last, j, value)


def cosine_basis(planes: int, shape: tuple[int, ...]) -> Complex:
    """The DCT along a series, for every block of an image."""
    basis = np.cos(np.pi * np.outer(np.arange(planes) + 0.5, np.arange(planes)) / planes)
    blocks = [-(-length // BLOCK) for length in shape]
    return np.tile(basis / np.linalg.norm(basis, axis=0), (*blocks, 1, 1)).astype(np.complex64)


def principal_components(bands: Complex, threads: ThreadPool) -> Complex:
    """Each block's eigenvectors along a series, the strongest first. It spoils the bands.

    They are turned to be as nearly real as the image is.
    """
    planes, _, _, rows, columns = bands.shape
    bands[:, :, 0] *= MEAN_SHARE
    blocks = np.empty((-(-rows // BLOCK), columns // BLOCK, planes, planes), np.complex64)

    def measure(start: int, stop: int) -> None:
        for row in range(start, stop):
            strip = bands[..., row * BLOCK : (row + 1) * BLOCK, :]
            strip = strip.reshape(planes, -1, columns // BLOCK, BLOCK).transpose(2, 0, 1, 3)
            samples = strip.reshape(columns // BLOCK, planes, -1)
            blocks[row] = samples @ samples.conj().mT

    def decompose(start: int, stop: int) -> None:
        vectors = np.linalg.eigh(blocks[start:stop])[1][..., ::-1]
        phase = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=2)[:, :, None], 2)
        phase[..., 0] = vectors[..., 0].sum(axis=2, keepdims=True)
        blocks[start:stop] = vectors * np.exp(-1j * np.angle(phase))

    threads.parallel_for(len(blocks), measure)
    for axis in (0, 1):
        blocks += NEIGHBOURS * (np.roll(blocks, 1, axis) + np.roll(blocks, -1, axis))
    threads.parallel_for(len(blocks), decompose)
    return blocks
