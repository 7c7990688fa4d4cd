"""How the prior joins planes: a volume's by sums and differences, a series' by learnt bases."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.jit import kernel, require
from cspf.jit.simd import load, store
from cspf.mri.arrays import Complex, Real
from cspf.mri.joint.patch_dct.compiled import CompiledAnalysis
from cspf.mri.joint.patch_dct.edges import edge_direction, volume_directions
from cspf.mri.joint.patch_dct.transform import BLOCK
from cspf.mri.tuning import MEAN_SHARE, NEXT_BLOCKS, NEXT_PAIRS, Coupling
from cspf.parallel import ThreadPool


def steered(analysis: CompiledAnalysis, layers: Real, coupling: Coupling) -> CompiledAnalysis:
    """The analysis, turned to the edges of these layers, and to their course along a series."""
    images, threads = layers.view(np.complex64)[:, 0], analysis.threads
    if coupling is Coupling.VOLUME:
        orientation, tilt = volume_directions(images, threads)
        return replace(analysis, orientation=orientation, tilt=tilt)
    if coupling is Coupling.MULTIBAND:
        each = [edge_direction(image[None], threads) for image in images]
        return replace(analysis, orientation=np.concatenate(each))
    analysis = replace(analysis, orientation=edge_direction(images, threads), basis=None)
    if coupling is Coupling.SERIES:
        return replace(analysis, basis=principal_components(analysis.bands(layers), threads))
    return analysis


def haar(planes: int) -> Real:
    """(layer, plane): the first plane, the sum and the difference of each pair, and the last."""
    mixing = np.zeros((2 * planes, planes), np.float32)
    mixing[0, 0] = mixing[-1, -1] = 0.5**0.5
    for first in range(planes - 1):
        mixing[2 * first + 1 : 2 * first + 3, first : first + 2] = [[0.5, 0.5], [0.5, -0.5]]
    return mixing


def kinds_of(coupling: Coupling, planes: int) -> NDArray[np.intp]:
    """For each layer: 0 if it is like an image, or else which kind of change it is."""
    if coupling is Coupling.VOLUME:
        return np.array([0, *[0, 1] * (planes - 1), 0])
    return np.arange(planes) * (coupling is Coupling.SERIES)


def blur_through_planes(power: Real, threads: ThreadPool) -> None:
    """Average the power of each sum and difference with those on either side, in place."""
    require(power, np.float32, power.shape, columns_of=8)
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

    Each is turned so that its coefficients are as nearly real as they can be, which partial Fourier
    needs. That takes the sums of s sᵀ over a block's samples s, beside those of s sᴴ.
    """
    planes, _, _, rows, columns = bands.shape
    bands[:, :, 0] *= MEAN_SHARE
    sums = np.empty((2, -(-rows // BLOCK), columns // BLOCK, planes, planes), np.complex64)

    def measure(start: int, stop: int) -> None:
        for row in range(start, stop):
            strip = bands[..., row * BLOCK : (row + 1) * BLOCK, :]
            strip = strip.reshape(planes, -1, columns // BLOCK, BLOCK).transpose(2, 0, 1, 3)
            samples = strip.reshape(columns // BLOCK, planes, -1)
            sums[:, row] = samples @ samples.conj().mT, samples @ samples.mT

    def decompose(start: int, stop: int) -> None:
        vectors = np.linalg.eigh(sums[0, start:stop])[1][..., ::-1]
        squares = (vectors.conj() * (sums[1, start:stop] @ vectors.conj())).sum(axis=2)
        sums[0, start:stop] = vectors * np.exp(0.5j * np.angle(squares))[:, :, None]

    threads.parallel_for(sums.shape[1], measure)
    for axis in (1, 2):
        sums += NEXT_BLOCKS * (np.roll(sums, 1, axis) + np.roll(sums, -1, axis))
    threads.parallel_for(sums.shape[1], decompose)
    return np.array(sums[0])
