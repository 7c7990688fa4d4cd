"""The non-uniform DFT in two dimensions, by Kaiser–Bessel gridding (Beatty et al. 2005).

    samples[j] = Σ image[y, x] · exp(−2πi (ky[j] y + kx[j] x)) / √pixels

A point of k-space is the complex number kx + i ky, in cycles a pixel. Images have their centre at
index 0. On the grid's own frequencies the transform is the unitary DFT.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.fourier import fast_length, frequencies, transform_in_place
from cspf.parallel import ONE_THREAD, ThreadPool

OVERSAMPLING, WIDTH = 1.25, 6
"""The error is then under 1e-3, and the DFTs, which take most of the time, are small."""
_COILS_TOGETHER = 4
"""They lie side by side in memory, to fill the vector lanes. Threads take whole groups."""
_TABLE = 2048
_DENSITY_STEPS, _DENSITY_GRID = 8, 2.0


class Nufft:
    """An `Operator` from images (coil, rows, columns) to samples (coil, point)."""

    def __init__(self, points: Points, shape: tuple[int, int], threads: ThreadPool = ONE_THREAD):
        self.shape, self.threads = shape, threads
        rows, columns = (fast_length(max(OVERSAMPLING * n, 2 * WIDTH)) for n in shape)
        self._grid = rows, columns
        top, down, row_gains = _axis(points.imag, shape[0], rows)
        left, across, column_gains = _axis(points.real, shape[1], columns)
        self._taps = top, left, down, across
        self._gains = np.asarray(np.outer(row_gains, column_gains) / math.prod(shape) ** 0.5, "f")

    def forward(self, x: Complex, out: Complex | None = None) -> Complex:
        out = np.empty((len(x), len(self._taps[0])), np.complex64) if out is None else out
        x = self._checked(np.ascontiguousarray(x, np.complex64), out)[0]
        self.threads.parallel_for(-(-len(x) // _COILS_TOGETHER), self._forward, x, out)
        return out

    def adjoint(self, z: Complex, out: Complex | None = None) -> Complex:
        out = np.empty((len(z), *self.shape), np.complex64) if out is None else out
        z = self._checked(out, np.ascontiguousarray(z, np.complex64))[1]
        self.threads.parallel_for(-(-len(z) // _COILS_TOGETHER), self._adjoint, z, out)
        return out

    def _checked(self, images: Complex, samples: Complex) -> tuple[Complex, Complex]:
        require(images, np.complex64, (len(samples), *self.shape))
        require(samples, np.complex64, (len(images), len(self._taps[0])))
        return images, samples

    def _forward(self, start: int, stop: int, images: Complex, samples: Complex) -> None:
        for first in range(start * _COILS_TOGETHER, stop * _COILS_TOGETHER, _COILS_TOGETHER):
            coils = slice(first, first + _COILS_TOGETHER)
            grid = self._empty_grid(len(images[coils]))
            _pad(images[coils], self._gains, grid)
            self._transform(grid, inverse=False)
            _interpolate(_flat(grid), *self._taps, samples[coils])

    def _adjoint(self, start: int, stop: int, samples: Complex, images: Complex) -> None:
        for first in range(start * _COILS_TOGETHER, stop * _COILS_TOGETHER, _COILS_TOGETHER):
            coils = slice(first, first + _COILS_TOGETHER)
            grid = self._empty_grid(len(samples[coils]))
            _spread(samples[coils], *self._taps, _flat(grid))
            self._transform(grid, inverse=True)
            _crop(grid, self._gains, images[coils])

    def _empty_grid(self, coils: int) -> Complex:
        """(rows, columns + WIDTH, coil). The last columns repeat the first, for the kernel."""
        return np.zeros((self._grid[0], self._grid[1] + WIDTH, coils), np.complex64)

    def _transform(self, grid: Complex, inverse: bool) -> None:
        """The 2D DFT, without the columns that hold nothing of the image."""
        columns, width = self.shape[1], self._grid[1]
        halves = grid[:, : columns - columns // 2], grid[:, width - columns // 2 : width]
        steps = [(half, 0) for half in halves] + [(grid[:, :width], 1)]
        for part, axis in steps[:: -1 if inverse else 1]:
            transform_in_place(part, axis, inverse)


class SliceSum:
    """An `Operator` from slices (slice, coil, rows, columns) to the samples that they share.

    Args:
        factors: (slice, point): each slice's own samples are multiplied by these, and summed.
    """

    def __init__(self, nufft: Nufft, factors: Complex) -> None:
        self.shape, self._nufft = (len(factors), *nufft.shape), nufft
        self._factors = np.asarray(factors[:, None], np.complex64)

    def forward(self, x: Complex, out: Complex | None = None) -> Complex:
        each = self._nufft.forward(x.reshape(-1, *x.shape[2:])).reshape(*x.shape[:2], -1)
        each *= self._factors
        return np.sum(each, axis=0, out=out)

    def adjoint(self, z: Complex, out: Complex | None = None) -> Complex:
        shape = (self.shape[0], len(z), *self.shape[1:])
        out = np.empty(shape, np.complex64) if out is None else out
        require(out, np.complex64, shape)
        each = (self._factors.conj() * z).reshape(-1, z.shape[1])
        self._nufft.adjoint(each, out.reshape(-1, *shape[2:]))
        return out


def density_weights(points: Points, shape: tuple[int, int]) -> Real:
    """The area of k-space that each point stands for, in cells of a grid of this shape.

    They come from Pipe and Menon's (1999) iteration, with a kernel about one cell wide. A lone
    point has 1, however far its neighbours are, so gridding is like zero-filling a Cartesian scan.
    """
    rows, columns = (max(round(_DENSITY_GRID * length), 2 * WIDTH) for length in shape)
    top, down, _ = _axis(points.imag, round(rows / OVERSAMPLING), rows)
    left, across, _ = _axis(points.real, round(columns / OVERSAMPLING), columns)
    weights, nearby = np.ones((2, 1, len(points)), np.complex64)
    for _ in range(_DENSITY_STEPS):
        grid = np.zeros((rows, 2 * (columns + WIDTH)), np.float32)
        _spread(weights, top, left, down, across, grid)
        _interpolate(grid, top, left, down, across, nearby)
        weights /= nearby.real
    # The kernel's integral is 1, so these are areas in cells of the finer grid.
    return np.asarray(np.minimum(weights[0].real * (math.prod(shape) / (rows * columns)), 1))


def kaiser_bessel(width: int, pixels: NDArray[Any], grid: int, steps: int) -> tuple[Real, Real]:
    """The kernel's weights (steps + 1, width), and the gain that undoes them at each pixel.

    Row i is for a point that lies `width / 2 − 1 + i / steps` cells past the first of its cells.
    `pixels` are the distances of an axis's pixels from its centre.
    """
    beta = np.pi * math.sqrt((width * (1 - len(pixels) / grid / 2)) ** 2 - 0.8)
    area = width * math.sinh(beta) / beta
    offsets = np.arange(width) + 1 - width / 2 - np.linspace(0, 1, steps + 1)[:, None]
    table = np.i0(beta * np.sqrt(np.maximum(1 - (2 * offsets / width) ** 2, 0))) / area
    root = np.sqrt(beta**2 - (np.pi * width * pixels / grid) ** 2)
    return table.astype(np.float32), np.asarray(area * root / (width * np.sinh(root)), np.float32)


def _axis(k: NDArray[Any], length: int, grid: int) -> tuple[NDArray[np.int32], Real, Real]:
    """Each point's first cell and its weights, and the gain that undoes them at each pixel."""
    table, gains = kaiser_bessel(WIDTH, frequencies(length), grid, _TABLE)
    first, weights = np.empty(len(k), np.int32), np.empty((len(k), WIDTH), np.float32)
    _look_up(np.asarray(k * grid, float), grid, table, first, weights)
    return first, weights, gains


def _flat(grid: Complex) -> Real:
    return grid.view(np.float32).reshape(len(grid), -1)


@kernel
def _look_up(
    cells: NDArray[np.float64], grid: int, table: Real, first: NDArray[np.int32], weights: Real
) -> None:
    for j in range(len(cells)):
        below = math.floor(cells[j])
        first[j] = (below + 1 - WIDTH // 2) % grid
        place = (cells[j] - below) * _TABLE
        row = min(int(place), _TABLE - 1)
        share = np.float32(place - row)
        for tap in range(WIDTH):
            weights[j, tap] = table[row, tap] + share * (table[row + 1, tap] - table[row, tap])


@kernel
def _pad(images: Complex, gains: Real, grid: Complex) -> None:
    coils, rows, columns = images.shape
    half, gap = columns - columns // 2, grid.shape[1] - WIDTH - columns
    for i in range(rows):
        line = grid[i if i < rows - rows // 2 else i + len(grid) - rows]
        for coil in range(coils):
            for j in range(columns):
                value, gain = images[coil, i, j], gains[i, j]
                line[j + gap * (j >= half), coil] = complex(value.real * gain, value.imag * gain)


@kernel
def _crop(grid: Complex, gains: Real, images: Complex) -> None:
    coils, rows, columns = images.shape
    half, gap = columns - columns // 2, grid.shape[1] - WIDTH - columns
    for i in range(rows):
        line = grid[i if i < rows - rows // 2 else i + len(grid) - rows]
        for coil in range(coils):
            for j in range(columns):
                value, gain = line[j + gap * (j >= half), coil], gains[i, j]
                images[coil, i, j] = complex(value.real * gain, value.imag * gain)


@kernel
def _interpolate(
    grid: Real,
    top: NDArray[np.int32],
    left: NDArray[np.int32],
    down: Real,
    across: Real,
    samples: Complex,
) -> None:
    rows, cell = len(grid), 2 * len(samples)
    span = WIDTH * cell
    for i in range(rows):
        for n in range(span):
            grid[i, grid.shape[1] - span + n] = grid[i, n]
    window = np.empty(span, np.float32)
    for j in range(len(top)):
        window[:] = 0
        for tap in range(WIDTH):
            row = top[j] + tap
            start, weight = left[j] * cell, down[j, tap]
            line = grid[row - rows * (row >= rows), start : start + span]
            for n in range(span):
                window[n] += weight * line[n]
        for coil in range(len(samples)):
            real = imaginary = np.float32(0)
            for tap in range(WIDTH):
                real += across[j, tap] * window[tap * cell + 2 * coil]
                imaginary += across[j, tap] * window[tap * cell + 2 * coil + 1]
            samples[coil, j] = complex(real, imaginary)


@kernel
def _spread(
    samples: Complex,
    top: NDArray[np.int32],
    left: NDArray[np.int32],
    down: Real,
    across: Real,
    grid: Real,
) -> None:
    rows, cell = len(grid), 2 * len(samples)
    span = WIDTH * cell
    window = np.empty(span, np.float32)
    for j in range(len(top)):
        for coil in range(len(samples)):
            value = samples[coil, j]
            for tap in range(WIDTH):
                window[tap * cell + 2 * coil] = across[j, tap] * value.real
                window[tap * cell + 2 * coil + 1] = across[j, tap] * value.imag
        for tap in range(WIDTH):
            row = top[j] + tap
            start, weight = left[j] * cell, down[j, tap]
            line = grid[row - rows * (row >= rows), start : start + span]
            for n in range(span):
                line[n] += weight * window[n]
    for i in range(rows):
        for n in range(span):
            grid[i, n] += grid[i, grid.shape[1] - span + n]
