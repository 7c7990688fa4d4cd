"""Ψ: the DCT of every square patch of a periodic image, steered along its edges.

It is a Parseval frame, whatever the steering.
"""

from functools import cache

import numpy as np

from cspf.mri.arrays import Complex, Real

Filters = tuple[tuple[np.float32, ...], ...]

BLOCK = 8
"""The side of the squares of pixels that share a basis along a series."""


@cache
def cosine_filters(size: int) -> Filters:
    """The rows of the orthonormal DCT-II over √size. As tuples, so that kernels unroll them."""
    filters = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    filters /= np.linalg.norm(filters, axis=1, keepdims=True) * np.sqrt(size)
    return tuple(map(tuple, filters.astype(np.float32)))


def analyse(images: Complex, size: int) -> Complex:
    """(set, rows, columns) to (set, size², rows, columns). Band 0 is the patch's mean."""
    bands = _split(_split(images, size, axis=-2), size, axis=-1)
    return bands.reshape(len(images), size**2, *images.shape[1:])


def synthesise(bands: Complex, size: int) -> Complex:
    """The adjoint of `analyse`, and its left inverse."""
    square = bands.reshape(len(bands), size, size, *bands.shape[2:])
    return _merge(_merge(square, axis=-1), axis=-2)


def steer(bands: Complex, size: int, turn: Complex) -> Complex:
    """Rotate the lowest bands in place, as derivatives rotate when the axes turn by an angle θ.

    An oblique edge then falls into few bands. `turn` is exp(iθ) at each pixel; its conjugate undoes
    it, and two turns make their product.
    """
    _turn(bands[:, 1], bands[:, size], turn)
    _turn(bands[:, size + 2], bands[:, 2 * size + 1], turn)
    # Of the second derivatives the Laplacian stays, and the two saddles turn twice as fast.
    across, down, diagonal = bands[:, 2], bands[:, 2 * size], bands[:, size + 1]
    laplacian, saddle = (across + down) * 0.5**0.5, (across - down) * 0.5**0.5
    _turn(saddle, diagonal, turn * turn)
    across[...], down[...] = (laplacian + saddle) * 0.5**0.5, (laplacian - saddle) * 0.5**0.5
    return bands


def lean(bands: Complex, tilt: Complex) -> None:
    """Rotate steered bands (layer, set, band, rows, columns) in place, out of the planes.

    The inner layers are the sum and the difference of each pair of planes. A derivative across an
    edge in the sum is turned into the derivative through the planes, which the difference holds one
    band lower. An edge that is oblique to the planes then leaves the difference nearly empty.
    """
    for order in (0, 1):
        _turn(bands[1:-1:2, :, order + 1], bands[2:-1:2, :, order], tilt[order::2, None])


def rotate(bands: Complex, basis: Complex) -> Complex:
    """Apply each block's matrix (block row, block column, out, in) along the first axis."""
    rows, columns = (np.arange(length) // BLOCK for length in bands.shape[-2:])
    return np.asarray(np.einsum("yxkt,t...yx->k...yx", basis[rows][:, columns], bands))


def _turn(first: Complex, second: Complex, turn: Complex) -> None:
    cosine, sine = turn.real, turn.imag
    first[...], second[...] = cosine * first + sine * second, cosine * second - sine * first


def _split(images: Complex, size: int, axis: int) -> Complex:
    shifted = np.stack([np.roll(images, -tap, axis) for tap in range(size)], axis=-3)
    return _mix(np.array(cosine_filters(size)), shifted)


def _merge(bands: Complex, axis: int) -> Complex:
    size = bands.shape[-3]
    taps = _mix(np.array(cosine_filters(size)).T, bands)
    images = taps[..., 0, :, :].copy()
    for tap in range(1, size):
        images += np.roll(taps[..., tap, :, :], tap, axis)
    return images


def _mix(matrix: Real, images: Complex) -> Complex:
    """Apply a real matrix along the third axis from the end."""
    flat = np.ascontiguousarray(images).reshape(*images.shape[:-2], -1).view(np.float32)
    return np.reshape((matrix @ flat).view(np.complex64), images.shape)
