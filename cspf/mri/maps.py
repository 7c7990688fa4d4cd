"""Coil sensitivity maps by ESPIRiT (Uecker et al. 2014)."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.jit import kernel
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import hann_window, resize, to_image, uncentred
from cspf.mri.tuning import (
    FAINTEST_SECOND_SET,
    LARGEST_KERNEL,
    MAP_GRID,
    SECOND_SET,
    SINGULAR_FLOOR,
)


def espirit(
    calibration: Complex, shape: tuple[int, int], noise: float, floor: float = SINGULAR_FLOOR
) -> Complex:
    """One or two sets of maps (set, coil, rows, columns), with the image's centre at index 0.

    At each pixel the sets are orthonormal, or the second is zero. Their phase is arbitrary. The
    first is never cropped, so that dark anatomy gets no holes.

    Args:
        calibration: fully sampled blocks (frame, coil, few rows, few columns).
        noise: the standard deviation of a sample.
        floor: the least singular value that counts as signal, as a share of the first.
    """
    if calibration.shape[1] == 1:
        return np.ones((1, 1, *shape), np.complex64)
    coarse = [min(length, MAP_GRID) for length in shape]
    values, vectors = leading_eigenvectors(pixel_matrices(calibration, coarse, noise, floor))
    if values.max() > SECOND_SET:
        values[~_holds_signal(vectors[:, :, 1], calibration)] *= 0.9
    sets = 2 if values.max() > SECOND_SET else 1
    maps = np.zeros((sets, calibration.shape[1], *shape), np.complex64)
    _interpolate(vectors, values, maps)
    return maps


def _holds_signal(vectors: Complex, calibration: Complex) -> Mask:
    """Where the calibration's image has signal along (rows, columns, coil), or a neighbour has."""
    window = np.outer(*map(hann_window, calibration.shape[2:]))
    tapered = calibration / np.abs(calibration).max() * window
    images = uncentred(to_image(resize(tapered, vectors.shape[:2])))
    along = np.abs(np.vecdot(vectors, np.moveaxis(images, 1, -1))).max(axis=0)
    found = along > FAINTEST_SECOND_SET * np.linalg.norm(images, axis=1).max()
    for axis in (0, 1):
        found = found | np.roll(found, 1, axis) | np.roll(found, -1, axis)
    return np.asarray(found)


def pixel_matrices(calibration: Complex, shape: list[int], noise: float, floor: float) -> Complex:
    """(rows, columns, coil, coil): the projection on the calibration's patches, in image space."""
    coils = calibration.shape[1]
    sizes = [min(length, (length + 4) // 3, LARGEST_KERNEL) for length in calibration.shape[2:]]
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


@kernel
def _interpolate(vectors: Complex, values: Real, maps: Complex) -> None:
    """Bilinear interpolation of v vᴴ, which has no arbitrary phase, applied to the nearest v."""
    sets, coils, rows, columns = maps.shape
    high, wide = values.shape
    corners = np.empty((2, 4, 4, coils), np.complex64)
    found = np.empty((2, coils), np.complex64)
    for top in range(high):
        for left in range(wide):
            ys = (top, top, (top + 1) % high, (top + 1) % high)
            xs = (left, (left + 1) % wide, left, (left + 1) % wide)
            for s in range(sets):
                for near in range(4):
                    for far in range(4):
                        v, u = vectors[ys[far], xs[far], s], vectors[ys[near], xs[near], s]
                        overlap = np.complex64(0)
                        for c in range(coils):
                            overlap += v[c].conjugate() * u[c]
                        for c in range(coils):
                            corners[s, near, far, c] = v[c] * overlap
            for i in range(-(-top * rows // high), -(-(top + 1) * rows // high)):
                for j in range(-(-left * columns // wide), -(-(left + 1) * columns // wide)):
                    y, x = i * high / rows - top, j * wide / columns - left
                    shares = ((1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x)
                    near, value = 2 * (y > 0.5) + (x > 0.5), 0.0
                    for far in range(4):
                        value += shares[far] * values[ys[far], xs[far]]
                    for s in range(sets if value > SECOND_SET else 1):
                        _blend(corners[s, near], shares, found, s)
                        for c in range(coils):
                            maps[s, c, i, j] = found[s, c]


@kernel
def _blend(corners: Complex, shares: tuple[float, ...], found: Complex, s: int) -> None:
    """found[s] = the weighted sum of the corners, made orthonormal to the set before it."""
    coils = found.shape[1]
    for c in range(coils):
        total = np.complex64(0)
        for far in range(4):
            total += np.float32(shares[far]) * corners[far, c]
        found[s, c] = total
    if s:
        overlap = np.complex64(0)
        for c in range(coils):
            overlap += found[0, c].conjugate() * found[1, c]
        for c in range(coils):
            found[1, c] -= overlap * found[0, c]
    power = np.float32(1e-30)
    for c in range(coils):
        power += found[s, c].real ** 2 + found[s, c].imag ** 2
    scale = np.float32(1) / np.sqrt(power)
    for c in range(coils):
        found[s, c] *= scale
