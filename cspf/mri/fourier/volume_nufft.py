"""The non-uniform DFT in three dimensions, by Kaiser–Bessel gridding (Beatty et al. 2005).

    samples[j] = Σ image[z, y, x] · exp(−2πi (kz[j] z + ky[j] y + kx[j] x)) / √voxels

Coordinates are (3, point): kz, ky and kx in cycles a voxel. A volume is a stack of planes (plane,
coil, rows, columns), with its centre at plane n // 2 and at index 0 within each.

Eight coils go through each step side by side. The DFT along z comes first. Then each plane of the
grid is made, used by the points near it, and dropped, so the whole grid is never in memory.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.jit import inlined, kernel, require
from cspf.jit.simd import load, splat, store, total
from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import fast_length, frequencies, offsets
from cspf.mri.fourier.kernels import (
    _EIGHTS,
    Indices,
    _get,
    _plus,
    _put,
    _row_starts,
    _scaled,
    _scratch,
    _stages,
    _transpose,
    plan,
)
from cspf.mri.fourier.nufft import OVERSAMPLING, kaiser_bessel
from cspf.parallel import ONE_THREAD, ThreadPool

WIDTH = 5
"""The error is then under 3e-3. A sixth cell would take 1.7 times the work at each point."""
COILS_TOGETHER = 8
_BITS = 10
_STEPS = 1 << _BITS
"""A point's place is rounded to one of so many steps of a cell."""
_DENSITY_STEPS, _DENSITY_GRID = 8, 2.5
_ZERO = np.float32(0)


class _Axis(NamedTuple):
    """The DFT's plan, where it leaves each frequency, and each pixel's cell and gain."""

    radices: Indices
    twiddles: Real
    places: Indices
    cells: Indices
    gains: Real


class _Taps(NamedTuple):
    """The points, sorted by their first plane of the grid.

    Attributes:
        steps: (point, 3): the first cell along z, y and x, in `_STEPS` of a cell.
        order: each one's number among the samples.
        starts: the first point of each plane, and their count.
        tables: (3, step, 8): the kernel's weights along each axis, and then zeros.
        depth: how many planes a point touches.
    """

    steps: NDArray[np.int32]
    order: NDArray[np.int32]
    starts: Indices
    tables: Real
    depth: int


class VolumeNufft:
    """An `Operator` from a volume to samples (coil, point). Its rows are a multiple of 4 long."""

    def __init__(
        self, coordinates: Real, shape: tuple[int, ...], threads: ThreadPool = ONE_THREAD
    ) -> None:
        self.shape, self.threads = shape, threads
        grid = [fast_length(max(OVERSAMPLING * n, 2 * WIDTH)) for n in shape]
        exact = fast_length(shape[0]) == shape[0] and on_partitions(coordinates[0], shape[0])
        grid[0] = shape[0] if exact else grid[0]
        pixels = offsets(shape[0]), frequencies(shape[1]), frequencies(shape[2])
        self._taps, gains = _taps(coordinates, pixels, grid, exact)
        self._axes = tuple(
            _Axis(*plan(n)[:2], np.argsort(plan(n).order), at % n, gain / len(at) ** 0.5)
            for n, at, gain in zip(grid, pixels, gains, strict=True)
        )

    def forward(self, x: Complex, out: Complex | None = None) -> Complex:
        out = np.empty((x.shape[1], len(self._taps.order)), np.complex64) if out is None else out
        self._transform(np.ascontiguousarray(x, np.complex64), out, adjoint=False)
        return out

    def adjoint(self, z: Complex, out: Complex | None = None) -> Complex:
        shape = (self.shape[0], len(z), *self.shape[1:])
        out = np.empty(shape, np.complex64) if out is None else out
        self._transform(out, np.ascontiguousarray(z, np.complex64), adjoint=True)
        return out

    def _transform(self, images: Complex, samples: Complex, adjoint: bool) -> None:
        (planes, rows, columns), (z, y, x) = self.shape, self._axes
        require(images, np.complex64, (planes, len(samples), rows, columns), columns_of=4)
        require(samples, np.complex64, (len(samples), len(self._taps.order)))
        size = len(z.places) * rows * columns * 16
        room = np.empty(size + 16, np.float32)
        hybrid = room[-(room.ctypes.data // 4) % 16 :][:size].reshape(len(z.places), -1)
        for first in range(0, len(samples), COILS_TOGETHER):
            some = samples[first : first + COILS_TOGETHER].view(np.float32)
            along = images.view(np.float32), first, z, y.gains, x.gains
            if not adjoint:
                self.threads.parallel_for(rows, _along_z, hybrid, adjoint, *along)
            across = some, self._taps, y, x
            self.threads.parallel_for(len(hybrid), _across_z, hybrid, adjoint, *across)
            if adjoint:
                self.threads.parallel_for(rows, _along_z, hybrid, adjoint, *along)


def on_partitions(kz: Real, planes: int) -> bool:
    """Whether every point lies on a frequency of so many planes, as in a stack."""
    cycles = kz * np.float32(planes)
    return bool(np.abs(cycles - np.rint(cycles)).max(initial=0) < 1e-3)


def volume_weights(
    coordinates: Real, shape: tuple[int, ...], threads: ThreadPool = ONE_THREAD
) -> Real:
    """The volume of k-space that each point stands for, in cells of a grid of this shape.

    They come from Pipe and Menon's (1999) iteration, with a kernel about one cell wide. A lone
    point has 1, however far its neighbours are.
    """
    grid = [max(round(_DENSITY_GRID * n), 2 * WIDTH) for n in shape]
    exact = on_partitions(coordinates[0], shape[0])
    grid[0] = shape[0] if exact else grid[0]
    taps, _ = _taps(coordinates, tuple(offsets(round(n / OVERSAMPLING)) for n in grid), grid, exact)
    weights, nearby = np.ones((2, len(taps.order)), np.float32)
    for _ in range(_DENSITY_STEPS):
        threads.parallel_for(grid[0], _smooth, weights, taps, grid[1], grid[2], nearby)
        weights /= nearby
    nearby[taps.order] = np.minimum(weights * (math.prod(shape) / math.prod(grid)), 1)
    return np.array(nearby)


def _taps(
    coordinates: Real, pixels: tuple[Indices, ...], grid: list[int], exact: bool
) -> tuple[_Taps, list[Real]]:
    """The points on a grid, and each axis's gains. With `exact` kz, a point has one plane."""
    require(coordinates, np.float32, (3, coordinates.shape[1]))
    steps = np.empty(coordinates.shape[::-1], np.int32)
    tables, gains = np.zeros((3, _STEPS, 8), np.float32), []
    for axis, (k, at, n) in enumerate(zip(coordinates, pixels, grid, strict=True)):
        if exact and axis == 0:
            steps[:, 0], tables[0, :, 0] = np.rint(k * n).astype(np.int32) % n * _STEPS, 1
            gains.append(np.ones(len(at), np.float32))
            continue
        table, gain = kaiser_bessel(WIDTH, at, n, _STEPS)
        cells = np.rint(k * np.float32(n * _STEPS)).astype(np.int32) - (WIDTH - 2) * _STEPS // 2
        steps[:, axis], tables[axis, :, :WIDTH] = cells % (n * _STEPS), table[:-1]
        gains.append(gain)
    order = np.argsort((steps[:, 0] >> _BITS) * grid[2] + (steps[:, 2] >> _BITS), kind="stable")
    steps = steps.take(order, axis=0)
    starts = np.searchsorted(steps[:, 0] >> _BITS, np.arange(grid[0] + 1))
    return _Taps(steps, order.astype(np.int32), starts, tables, 1 if exact else WIDTH), gains


@kernel
def _along_z(
    start: int,
    stop: int,
    hybrid: Real,
    adjoint: bool,
    images: Real,
    first: int,
    z: _Axis,
    row_gains: Real,
    column_gains: Real,
) -> None:
    """Between some rows of eight coils' images, from the `first` on, and `hybrid` (kz, y, x)."""
    planes, coils, rows, _ = images.shape
    columns, length = len(column_gains), len(z.places)
    apart = length | 1  # An odd distance keeps the lines from competing for the cache.
    lines, row = _scratch(columns * apart), _scratch(columns)
    for i in range(start, stop):
        if adjoint:
            _swap_lines(hybrid, i, columns, z.places, lines, apart, True)
            for j in range(columns):
                _stages(lines[16 * j * apart :], z.radices, z.twiddles, True)
        else:
            _clear(lines)
        for plane in range(planes):
            at = _row_starts(plane * coils + first, (plane + 1) * coils, rows * columns)
            cell, gain = z.cells[plane], z.gains[plane] * row_gains[i]
            if adjoint:
                for j in range(columns):
                    value = _get(lines, j * apart + cell, 0)
                    _put(row, j, 0, _scaled(value, gain * column_gains[j]))
                for j in range(0, 2 * columns, 8):
                    _transpose(row, _EIGHTS, 8 * j, images, at, 2 * i * columns + j)
            else:
                for j in range(0, 2 * columns, 8):
                    _transpose(images, at, 2 * i * columns + j, row, _EIGHTS, 8 * j)
                for j in range(columns):
                    value = _scaled(_get(row, j, 0), gain * column_gains[j])
                    _put(lines, j * apart + cell, 0, value)
        if not adjoint:
            for j in range(columns):
                _stages(lines[16 * j * apart :], z.radices, z.twiddles, False)
            _swap_lines(hybrid, i, columns, z.places, lines, apart, False)


@kernel
def _swap_lines(
    hybrid: Real, i: int, columns: int, places: Indices, lines: Real, apart: int, fetch: bool
) -> None:
    for plane in range(len(places)):
        own, place = hybrid[plane], places[plane]
        for j in range(columns):
            if fetch:
                _put(lines, j * apart + place, 0, _get(own, i * columns + j, 0))
            else:
                _put(own, i * columns + j, 0, _get(lines, j * apart + place, 0))


@kernel
def _across_z(
    start: int,
    stop: int,
    hybrid: Real,
    adjoint: bool,
    samples: Real,
    taps: _Taps,
    y: _Axis,
    x: _Axis,
) -> None:
    """Between `hybrid` and the samples: forwards those whose first plane is in the range, and
    backwards the planes in it. Every sum then has one order, however the planes are divided.

    `ring` holds the last few planes of the grid, as (kx, ky), with the first ky repeated.
    """
    planes, depth, width = len(hybrid), taps.depth, len(x.places)
    height = len(y.places) + WIDTH
    size = 16 * width * height
    ring, work = _scratch(depth * width * height), _scratch(max(width, height))
    _clear(ring)
    for plane in range(start + 1 - depth, stop):
        own, slot = plane % planes, plane % depth
        if adjoint:
            first, last = max(start - plane, 0), min(stop - plane, depth)
            _spread(samples, taps, own, first, last, slot, width, height, ring)
            if plane >= start:
                _from_plane(ring[slot * size :][:size], y, x, work, hybrid[own])
            continue
        newest = (plane + depth - 1) % depth
        _to_plane(hybrid[(plane + depth - 1) % planes], y, x, work, ring[newest * size :][:size])
        if plane >= start:
            _interpolate(ring, taps, own, slot, width, height, samples)


@kernel
def _to_plane(image: Real, y: _Axis, x: _Axis, work: Real, plane: Real) -> None:
    """The 2D DFT of a padded image, without the rows that hold nothing."""
    rows, columns, length, width = len(y.cells), len(x.cells), len(y.places), len(x.places)
    height = length + WIDTH
    for i in range(rows):
        _clear(work)
        for j in range(columns):
            _put(work, x.cells[j], 0, _get(image, i * columns + j, 0))
        _stages(work, x.radices, x.twiddles, False)
        for j in range(width):
            _put(plane, j * height + i, 0, _get(work, x.places[j], 0))
    for j in range(width):
        _clear(work)
        for i in range(rows):
            _put(work, y.cells[i], 0, _get(plane, j * height + i, 0))
        _stages(work, y.radices, y.twiddles, False)
        for i in range(height):
            _put(plane, j * height + i, 0, _get(work, y.places[i - length * (i >= length)], 0))


@kernel
def _from_plane(plane: Real, y: _Axis, x: _Axis, work: Real, image: Real) -> None:
    """The adjoint of `_to_plane`. It leaves the plane empty."""
    rows, columns, length, width = len(y.cells), len(x.cells), len(y.places), len(x.places)
    height = length + WIDTH
    for j in range(width):
        for i in range(height):
            value, place = _get(plane, j * height + i, 0), y.places[i - length * (i >= length)]
            _put(work, place, 0, _plus(value, _get(work, place, 0)) if i >= length else value)
        _stages(work, y.radices, y.twiddles, True)
        for i in range(rows):
            _put(plane, j * height + i, 0, _get(work, y.cells[i], 0))
    for i in range(rows):
        for j in range(width):
            _put(work, x.places[j], 0, _get(plane, j * height + i, 0))
        _stages(work, x.radices, x.twiddles, True)
        for j in range(columns):
            _put(image, i * columns + j, 0, _get(work, x.cells[j], 0))
    _clear(plane)


@kernel
def _interpolate(
    ring: Real, taps: _Taps, plane: int, slot: int, width: int, height: int, samples: Real
) -> None:
    parts, depth = np.empty(16, np.float32), taps.depth
    for point in range(taps.starts[plane], taps.starts[plane + 1]):
        top, left, through, down, across = _taps_of(taps, point)
        real = imaginary = splat(_ZERO)
        for a in range(depth):
            first = (slot + a - depth * (slot + a >= depth)) * width
            for b in range(WIDTH):
                at = (first + left + b - width * (left + b >= width)) * height + top
                line = _scaled(_get(ring, at, 0), down[0])
                for c in range(1, WIDTH):
                    line = _plus(line, _scaled(_get(ring, at + c, 0), down[c]))
                weight = through[a] * across[b]
                real, imaginary = real + weight * line[0], imaginary + weight * line[1]
        _put(parts, 0, 0, (real, imaginary))
        at = 2 * taps.order[point]
        for coil in range(len(samples)):
            samples[coil, at], samples[coil, at + 1] = parts[coil], parts[8 + coil]


@kernel
def _spread(
    samples: Real,
    taps: _Taps,
    plane: int,
    nearest: int,
    farthest: int,
    slot: int,
    width: int,
    height: int,
    ring: Real,
) -> None:
    """The adjoint of `_interpolate`, into some of the planes that the points touch."""
    parts, depth = np.zeros(16, np.float32), taps.depth
    for point in range(taps.starts[plane], taps.starts[plane + 1]):
        top, left, through, down, across = _taps_of(taps, point)
        at = 2 * taps.order[point]
        for coil in range(len(samples)):
            parts[coil], parts[8 + coil] = samples[coil, at], samples[coil, at + 1]
        value, shares = _get(parts, 0, 0), (down[0], down[1], down[2], down[3], down[4])
        for a in range(nearest, farthest):
            first = (slot + a - depth * (slot + a >= depth)) * width
            for b in range(WIDTH):
                at = (first + left + b - width * (left + b >= width)) * height + top
                line = _scaled(value, through[a] * across[b])
                for c in range(WIDTH):
                    _put(ring, at + c, 0, _plus(_get(ring, at + c, 0), _scaled(line, shares[c])))


@kernel
def _smooth(
    start: int, stop: int, weights: Real, taps: _Taps, rows: int, columns: int, nearby: Real
) -> None:
    """Spread real weights and interpolate them again, at the points of some first planes."""
    planes, depth, height = len(taps.starts) - 1, taps.depth, rows + 8
    size, slots = columns * height, 2 * depth - 1
    ring = np.zeros(slots * size, np.float32)
    for ahead in range(start + 1 - depth, stop + depth - 1):
        for reading in range(2):
            plane = ahead - reading * (depth - 1)
            own, wanted = plane % planes, plane >= start or not reading
            for point in range(taps.starts[own], taps.starts[own + wanted]):
                top, left, through, down, across = _taps_of(taps, point)
                shares, found = load(down, 0), splat(_ZERO)
                for a in range(depth):
                    first = (plane + a) % slots * size + top
                    for b in range(WIDTH):
                        at = first + (left + b - columns * (left + b >= columns)) * height
                        weight = through[a] * across[b]
                        if reading:
                            found += weight * load(ring, at)
                        else:
                            store(ring, at, load(ring, at) + weight * weights[point] * shares)
                if reading:
                    nearby[point] = total(found * shares)
            if reading:
                ring[plane % slots * size :][:size] = 0
                continue
            for at in range(plane % slots * size, (plane % slots + 1) * size, height):
                both = load(ring, at) + load(ring, at + rows)
                store(ring, at, both)
                store(ring, at + rows, both)


@inlined
def _taps_of(taps: _Taps, point: int) -> tuple[int, int, Real, Real, Real]:
    """A point's first row and column, and its weights along z, y and x."""
    z, y, x = taps.steps[point, 0], taps.steps[point, 1], taps.steps[point, 2]
    tables, last = taps.tables, _STEPS - 1
    return y >> _BITS, x >> _BITS, tables[0, z & last], tables[1, y & last], tables[2, x & last]


@inlined
def _clear(work: Real) -> None:
    for at in range(0, len(work), 8):
        store(work, at, splat(_ZERO))
