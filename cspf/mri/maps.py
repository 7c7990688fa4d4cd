"""Coil sensitivity maps by ESPIRiT (Uecker et al. 2014)."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import hann_window, resize, to_image, uncentred
from cspf.mri.remember import remembered
from cspf.mri.tuning import (
    FAINTEST_SECOND_SET,
    KERNELS,
    MAP_GRID,
    SECOND_SET,
    SINGULAR_FLOOR,
)

MOST_REFERENCES = 128
"""More slices than a time series has. What is remembered of each takes under a megabyte."""


def espirit(
    calibration: Complex,
    shape: tuple[int, int],
    noise: float,
    floor: float = SINGULAR_FLOOR,
    mixing: Complex | None = None,
) -> Complex:
    """One or two sets of maps (set, coil, rows, columns), with the image's centre at index 0.

    At each pixel the sets are orthonormal, or the second is zero. Their phase is arbitrary. The
    first is never cropped, so that dark anatomy gets no holes.

    Args:
        calibration: fully sampled blocks (frame, coil, few rows, few columns).
        noise: the standard deviation of a sample.
        floor: the least singular value that counts as signal, as a share of the first.
        mixing: takes the coils of a reference scan to those of the maps. Many frames may share the
            reference, so its eigenvectors are remembered.
    """
    if calibration.shape[1] == 1:
        return np.ones((1, 1, *shape), np.complex64)
    coarse = min(shape[0], MAP_GRID), min(shape[1], MAP_GRID)
    if mixing is None:
        values, vectors = _coarse_maps(calibration, coarse, noise, floor)
    else:
        values, vectors = _reference_maps(calibration, coarse, noise, floor)
        vectors = (mixing @ vectors.reshape(*vectors.shape[:2], -1)).reshape(vectors.shape)
        vectors = orthonormal(vectors)
    maps = _stretched(_stretched(vectors.mT, shape[1]).mT, shape[0])
    if len(maps) > 1:
        down, across = map(_linear, values.shape, shape)
        maps[1] *= down @ values @ across.T > SECOND_SET
        orthonormal(maps)
    return maps


def orthonormal(maps: Complex) -> Complex:
    """Make one or two sets of maps (set, coil, rows, columns) orthonormal or zero, in place."""
    require(maps, np.complex64, (min(len(maps), 2), *maps.shape[1:]))
    _orthonormalise(maps)
    return maps


def _coarse_maps(
    calibration: Complex, shape: tuple[int, int], noise: float, floor: float
) -> tuple[Real, Complex]:
    """The second eigenvalue, and the vectors (set, coil, rows, columns) of the sets that count."""
    for side in KERNELS:  # A second set may only mean that the kernel is too small for the coils.
        matrices = pixel_matrices(calibration, [*shape], noise, floor, side)
        values, vectors = leading_eigenvectors(matrices)
        if values.max() > SECOND_SET:
            values[~_holds_signal(vectors[:, :, 1], values > SECOND_SET, calibration)] *= 0.9
        if (sets := 2 if values.max() > SECOND_SET else 1) == 1:
            break
    return values, np.ascontiguousarray(vectors[:, :, :sets].transpose(2, 3, 0, 1))


_reference_maps = remembered(MOST_REFERENCES)(_coarse_maps)


def _holds_signal(vectors: Complex, allowed: Mask, calibration: Complex) -> Mask:
    """The `allowed` pixels with signal along (rows, columns, coil), and their neighbours."""
    window = np.outer(*map(hann_window, calibration.shape[2:]))
    tapered = calibration / np.abs(calibration).max() * window
    images = uncentred(to_image(resize(tapered, vectors.shape[:2])))
    along = np.abs(np.vecdot(vectors, np.moveaxis(images, 1, -1))).max(axis=0)
    found = allowed & (along > FAINTEST_SECOND_SET * np.linalg.norm(images, axis=1).max())
    for axis in (0, 1):
        found = found | np.roll(found, 1, axis) | np.roll(found, -1, axis)
    return np.asarray(found)


def pixel_matrices(
    calibration: Complex, shape: list[int], noise: float, floor: float, side: int = KERNELS[-1]
) -> Complex:
    """(rows, columns, coil, coil): the projection on the calibration's patches, in image space."""
    coils = calibration.shape[1]
    sizes = [min(length, (length + 4) // 3, side) for length in calibration.shape[2:]]
    peak = float(np.abs(calibration).max()) or 1.0
    windows = sliding_window_view(calibration / peak, sizes, axis=(2, 3))
    patches = np.moveaxis(windows, 1, 3).reshape(-1, coils * math.prod(sizes))
    powers, basis = np.linalg.eigh(patches.T @ patches.conj())
    # Noise alone gives singular values up to σ(√m + √n).
    noise_edge = noise / peak * sum(map(math.sqrt, patches.shape))
    first = math.sqrt(powers[-1])
    threshold = np.clip(noise_edge, floor * first, first / 4)
    if noise_edge > first / 2:  # A plane of air, whose noise no second set should fit.
        threshold = 0.9 * first
    basis = basis[:, powers > threshold**2]

    projection = (basis @ basis.conj().T).reshape(coils, *sizes, coils, *sizes)
    lags = np.zeros((2 * sizes[0] - 1, 2 * sizes[1] - 1, coils, coils), np.complex64)
    for i, j in np.ndindex(*sizes):
        window = lags[sizes[0] - 1 - i :, sizes[1] - 1 - j :][: sizes[0], : sizes[1]]
        window += projection[..., i, j].transpose(1, 2, 0, 3)
    down, across = (
        np.exp(2j * np.pi * np.outer(np.arange(n) / n, np.arange(1 - size, size))) / size
        for n, size in zip(shape, sizes, strict=True)
    )
    rows = (down.astype(np.complex64) @ lags.reshape(len(lags), -1)).reshape(shape[0], -1, coils**2)
    return np.reshape(across.astype(np.complex64) @ rows, (*shape, coils, coils))


def leading_eigenvectors(matrices: Complex) -> tuple[Real, Complex]:
    """The second eigenvalue (rows, columns), and the first two vectors (rows, columns, set, coil).

    Subspace iteration with the eighth power costs a tenth of a full decomposition.
    """
    coils = matrices.shape[-1]
    power = matrices / np.maximum(np.linalg.norm(matrices, axis=(2, 3), keepdims=True), 1e-12)
    for _ in range(3):
        power = power @ power
    # A trace of the identity keeps the two vectors apart where the matrix has rank one.
    power += 1e-5 * np.trace(power, axis1=2, axis2=3)[..., None, None] * np.eye(coils, dtype="f")
    power += 1e-12 * np.eye(coils, dtype="f")
    # Two chirps, which no array of coils resembles.
    basis = np.exp(1j * np.outer(np.arange(1, coils + 1) ** 2, (1, 2))).astype(np.complex64)
    for _ in range(4):
        basis = power @ basis
        first, second = basis[..., 0], basis[..., 1]
        first /= np.linalg.norm(first, axis=-1, keepdims=True)
        second -= first * np.vecdot(first, second)[..., None]
        second /= np.maximum(np.linalg.norm(second, axis=-1, keepdims=True), 1e-18)
    values, turns = np.linalg.eigh(basis.conj().mT @ matrices @ basis)
    vectors = (basis @ turns[..., ::-1]).mT
    return np.ascontiguousarray(values[..., 0]), np.ascontiguousarray(vectors)


def _stretched(vectors: Complex, length: int) -> Complex:
    """Unit vectors (set, coil, rows, columns), interpolated to so many rows of a periodic axis.

    Their phases are arbitrary, so each is first turned to agree with the one in the row before it.
    """
    result = np.empty((*vectors.shape[:2], length, vectors.shape[3]), np.complex64)
    _stretch(np.ascontiguousarray(vectors, np.complex64), result)
    return result


def _linear(count: int, length: int) -> Real:
    """The matrix (length, count) that interpolates along a periodic axis."""
    distance = np.abs(np.arange(length)[:, None] * count / length - np.arange(count))
    return np.asarray((1 - np.minimum(distance, count - distance)).clip(0), np.float32)


@kernel
def _stretch(vectors: Complex, result: Complex) -> None:
    sets, coils, count, width = vectors.shape
    length, one = result.shape[2], np.float32(1)
    turns, others = np.empty(width, np.complex64), np.empty(width, np.complex64)
    alike, own = np.empty(width, np.float32), np.empty(width, np.float32)
    for s in range(sets):
        for row in range(count):
            after = (row + 1) % count
            turns[:] = 0
            for c in range(coils):
                for j in range(width):
                    turns[j] += vectors[s, c, after, j].conjugate() * vectors[s, c, row, j]
            for j in range(width):
                alike[j] = math.sqrt(turns[j].real ** 2 + turns[j].imag ** 2)
                turns[j] = turns[j] * (one / alike[j]) if alike[j] > 1e-9 else np.complex64(1)
            for i in range(-(-row * length // count), -(-(row + 1) * length // count)):
                far = np.float32(i * count / length - row)
                for j in range(width):
                    gain = one / math.sqrt(one - (far + far) * (one - far) * (one - alike[j]))
                    own[j], others[j] = gain * (one - far), turns[j] * (gain * far)
                for c in range(coils):
                    here, there, out = vectors[s, c, row], vectors[s, c, after], result[s, c, i]
                    for j in range(width):
                        out[j] = here[j] * own[j] + there[j] * others[j]


@kernel
def _orthonormalise(maps: Complex) -> None:
    sets, coils, rows, width = maps.shape
    overlap, gains = np.empty(width, np.complex64), np.empty(width, np.float32)
    for i in range(rows):
        for s in range(sets):
            for _ in range(2 * s):  # Twice, since what is left may be mostly rounding.
                overlap[:] = 0
                for c in range(coils):
                    for j in range(width):
                        overlap[j] += maps[0, c, i, j].conjugate() * maps[s, c, i, j]
                for c in range(coils):
                    for j in range(width):
                        maps[s, c, i, j] -= overlap[j] * maps[0, c, i, j]
            gains[:] = 0
            for c in range(coils):
                for j in range(width):
                    gains[j] += maps[s, c, i, j].real ** 2 + maps[s, c, i, j].imag ** 2
            for j in range(width):
                gains[j] = np.float32(gains[j] > 1e-10) / math.sqrt(gains[j] + np.float32(1e-30))
            for c in range(coils):
                for j in range(width):
                    maps[s, c, i, j] *= gains[j]
