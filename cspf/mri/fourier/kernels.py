"""DFTs of eight lines at once, in the cache, for lengths with no large prime factor.

The lines are gathered side by side: a position is eight real parts and then eight imaginary parts.
Decimation in frequency leaves them in a scrambled order, from which decimation in time takes them
back. So a filter needs no pass that sorts them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.jit import inlined, kernel, require
from cspf.jit.simd import (
    Lanes,
    evens,
    high_halves,
    load,
    low_halves,
    odds,
    store,
    zip_high,
    zip_low,
)
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import dft, fast_length, inverse_dft, offsets
from cspf.parallel import ONE_THREAD, ThreadPool

Pair = tuple[Lanes, Lanes]
Indices = NDArray[np.int64]

_EIGHTS = tuple(range(0, 64, 8))
_RADICES = 13, 11, 7, 5, 3, 4, 2
"""Those above 5 are slower. They serve scanners' matrices, such as 176, 208 and 224."""
_HALF, _SIN_3 = np.float32(0.5), np.float32(0.75**0.5)
_COS_5, _COS_25, _SIN_5, _SIN_25 = (
    np.float32(wave(turn * np.pi)) for wave in (np.cos, np.sin) for turn in (0.4, 0.8)
)


class Plan(NamedTuple):
    """Each stage's radix, the (cos, sin) of every frequency, and the frequency at each position."""

    radices: Indices
    twiddles: Real
    order: Indices


def fast_width(least: float) -> int:
    """The next length with no prime factor above 5 that is a multiple of 8."""
    return 8 * fast_length(least / 8)


def has_plan(length: int) -> bool:
    """Whether these kernels can transform this length."""
    return length > 0 and math.prod(_RADICES) ** 20 % int(length) == 0


@lru_cache(64)
def plan(length: int) -> Plan:
    """The stages of a DFT of this length, whose prime factors must be among `_RADICES`."""
    if not has_plan(length):
        raise ValueError(f"The DFT kernels can't take a length of {length}.")
    radices, rest = [], length
    for radix in _RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    order = np.zeros(1, np.int64)
    for radix in radices[::-1]:
        order = np.add.outer(np.arange(radix), radix * order).ravel()
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Plan(np.array(radices, np.int64), twiddles.view(np.float32), order)


@lru_cache(64)
def _positions(length: int) -> Indices:
    """Where each frequency lies after the stages of a DFT."""
    return np.argsort(plan(length).order)


class Filter:
    """Multiplies the DFT of contiguous images (..., rows, columns) by real gains, in place.

    Args:
        gains: (plane, rows, columns), or (plane, 1, columns) for a DFT along the rows alone, with
            zero frequency at index 0. The images' first axis is the plane, unless all share one.
            `columns` is a `fast_width`.
    """

    def __init__(self, gains: Real) -> None:
        _, rows, columns = self._shape = gains.shape
        self._down, self._across = plan(rows), plan(columns)
        gains = np.asarray(gains / columns, np.float32)
        if rows == 1:
            self._gains = np.ascontiguousarray(gains[..., self._across.order])
            return
        # Each eight columns side by side. Where they have one gain throughout, they need no DFT.
        blocks = gains[:, self._down.order].reshape(len(gains), rows, -1, 8).swapaxes(1, 2)
        self._gains = np.ascontiguousarray(blocks).reshape(len(gains), -1, 8 * rows)
        self._even = np.asarray(np.ptp(self._gains, axis=2) == 0)
        self._gains[~self._even] /= rows
        self._places = _positions(columns)

    def __call__(self, images: Complex, threads: ThreadPool = ONE_THREAD) -> Complex:
        """Filter the images, and return them."""
        planes, rows, columns = self._shape
        wanted = [*images.shape[:-2], rows if rows > 1 else images.shape[-2], columns]
        wanted[0] = planes if planes > 1 else wanted[0]
        require(images, np.complex64, tuple(wanted), columns_of=8)
        flat = images.view(np.float32).reshape(-1, *images.shape[-2:], 2)
        arguments = (flat, self._gains, *self._across[:2])
        if len(self._down.order) == 1:
            threads.parallel_for(len(flat), _filter_rows, *arguments)
        else:
            columns = (self._places, self._even, *self._down[:2])
            threads.parallel_for(len(flat), _filter_planes, *arguments, *columns)
        return images


def transform(
    source: Complex, axis: int, taken: Indices, given: Indices, length: int, inverse: bool
) -> Complex:
    """The unitary DFT along axis −1 or −2, with any shift, padding or crop. Any length will do.

    Args:
        taken: where each entry of the source belongs among the `length`. The rest are zero.
        given: the entries of the DFT to return.
    """
    require(taken, np.int64, (source.shape[axis],))
    shape = list(source.shape)
    shape[axis] = len(given)
    if not has_plan(length) or source.shape[-1] % 4 or shape[-1] % 4:
        placed = np.zeros((*source.shape[:axis], length, *source.shape[axis:][1:]), np.complex64)
        np.moveaxis(placed, axis, 0)[taken] = np.moveaxis(source, axis, 0)
        return (inverse_dft if inverse else dft)(placed, axis, placed).take(given, axis)
    source, result = np.ascontiguousarray(source, np.complex64), np.empty(shape, np.complex64)
    radices, twiddles, _ = plan(length)
    places = _positions(length)[(-given if inverse else given) % length]
    before, after = (a.view(np.float32).reshape(-1, *a.shape[-2:], 2) for a in (source, result))
    _transform(before, after, axis == -1, taken % length, places, radices, twiddles)
    return result


def fast_to_image(kspace: Complex, shape: Sequence[int] | None = None) -> Complex:
    """`to_image` of k-space that is zero-padded to a shape, by these kernels."""
    for axis, length in zip((-1, -2), (shape or kspace.shape)[::-1], strict=False):
        kspace = transform(kspace, axis, offsets(kspace.shape[axis]), offsets(length), length, True)
    return kspace


def fast_root_sum_of_squares(images: Complex) -> Real:
    """`root_sum_of_squares` in one pass."""
    flat = np.ascontiguousarray(images, np.complex64).reshape(len(images), -1)
    result = np.empty(flat.shape[1], np.float32)
    _root_sum_of_squares(flat, result)
    return result.reshape(images.shape[1:])


@kernel
def _root_sum_of_squares(images: Complex, result: Real) -> None:
    power = np.zeros(len(result), np.float64)
    for image in images:
        for j in range(len(result)):
            power[j] += float(image[j].real) ** 2 + float(image[j].imag) ** 2
    for j in range(len(result)):
        result[j] = math.sqrt(power[j])


@kernel
def _transform(
    source: Real,
    result: Real,
    along_rows: bool,
    taken: Indices,
    given: Indices,
    radices: Indices,
    twiddles: Real,
) -> None:
    length = len(twiddles) // 2
    work, line = _scratch(length), _scratch(max(len(taken), len(given)))
    count, rows, columns, _ = source.shape
    gain = np.float32(length**-0.5)
    for image in range(1 if along_rows else count):
        for first in range(0, count * rows if along_rows else columns, 8):
            if along_rows:
                _gather_rows(source, first, count * rows, columns, line)
            else:
                _gather_columns(source, image, first, line)
            for j in range(16 * length if len(taken) < length else 0):
                work[j] = 0
            for j in range(len(taken)):
                _put(work, taken[j], 0, _get(line, j, 0))
            _stages(work, radices, twiddles, False)
            for j in range(len(given)):
                real, imaginary = _get(work, given[j], 0)
                _put(line, j, 0, (real * gain, imaginary * gain))
            if along_rows:
                _scatter_rows(line, first, count * rows, len(given), result)
            else:
                _scatter_columns(line, image, first, result)


@kernel
def _filter_rows(
    start: int, stop: int, images: Real, gains: Real, radices: Indices, twiddles: Real
) -> None:
    count, rows, columns, _ = images.shape
    work = _scratch(columns)
    for image in range(start, stop):
        own, end = gains[image * len(gains) // count, 0], (image + 1) * rows
        for first in range(image * rows, end, 8):
            _gather_rows(images, first, end, columns, work)
            _stages(work, radices, twiddles, False)
            for j in range(columns):
                _put(work, j, 0, _scaled(_get(work, j, 0), own[j]))
            _stages(work, radices, twiddles, True)
            _scatter_rows(work, first, end, columns, images)


@kernel
def _filter_planes(
    start: int,
    stop: int,
    images: Real,
    gains: Real,
    across: Indices,
    twiddles: Real,
    places: Indices,
    even: Mask,
    down: Indices,
    down_twiddles: Real,
) -> None:
    count, rows, columns, _ = images.shape
    # The odd length keeps the blocks of columns from competing for the same lines of the cache.
    height = (rows + 7) // 8 * 8 + 1
    work, plane = _scratch(columns), _scratch(height * columns // 8)
    for image in range(start, stop):
        own, top, end = image * len(gains) // count, image * rows, (image + 1) * rows
        for first in range(0, rows, 8):
            _gather_rows(images, top + first, end, columns, work)
            _stages(work, across, twiddles, False)
            _exchange(work, places, plane, first, height, False)
        for block in range(columns // 8):
            column, gain = plane[16 * height * block :], gains[own, block]
            if not even[own, block]:
                _stages(column, down, down_twiddles, False)
            for i in range(rows):
                _put(column, i, 0, _scaled(_get(column, i, 0), load(gain, 8 * i)))
            if not even[own, block]:
                _stages(column, down, down_twiddles, True)
        for first in range(0, rows, 8):
            _exchange(work, places, plane, first, height, True)
            _stages(work, across, twiddles, True)
            _scatter_rows(work, top + first, end, columns, images)


@kernel
def _exchange(work: Real, places: Indices, plane: Real, row: int, height: int, back: bool) -> None:
    """Between eight rows side by side, and the plane's blocks of eight columns side by side."""
    for j in range(0, len(places), 8):
        for part in (0, 8):
            at = 16 * (j // 8 * height + row) + part
            there = (at, at + 16, at + 32, at + 48, at + 64, at + 80, at + 96, at + 112)
            here = (
                16 * places[j] + part,
                16 * places[j + 1] + part,
                16 * places[j + 2] + part,
                16 * places[j + 3] + part,
                16 * places[j + 4] + part,
                16 * places[j + 5] + part,
                16 * places[j + 6] + part,
                16 * places[j + 7] + part,
            )
            if back:
                _transpose(plane, there, 0, work, here, 0)
            else:
                _transpose(work, here, 0, plane, there, 0)


@inlined
def _scratch(length: int) -> Real:
    """Room for so many positions, each on a cache line of its own."""
    return np.empty(16 * length, np.float32)


@kernel
def _stages(work: Real, radices: Indices, twiddles: Real, inverse: bool) -> None:
    """Unscaled: natural to scrambled order, or back. The inverse swaps the two parts."""
    length, part = len(twiddles) // 2, 8 if inverse else 0
    span = 1 if inverse else length
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if inverse else stage]
        gap = span if inverse else span // radix
        span = gap * radix if inverse else gap
        if radix == 4:
            _stage_of_4(work, length, gap, part, twiddles)
        elif radix == 3:
            _stage_of_3(work, length, gap, part, twiddles)
        elif radix == 5:
            _stage_of_5(work, length, gap, part, twiddles)
        elif radix > 5:
            _stage_of_any(work, length, gap, part, twiddles, radix)
        else:  # It is always the innermost stage, whose twiddles are 1.
            for i in range(0, length, 2):
                a, b = _get(work, i, 0), _get(work, i + 1, 0)
                _put(work, i, 0, _plus(a, b))
                _put(work, i + 1, 0, _minus(a, b))


@kernel
def _stage_of_3(work: Real, length: int, gap: int, part: int, twiddles: Real) -> None:
    for j in range(gap):
        turn = 2 * j * (length // (3 * gap))
        u, v = _twiddle(twiddles, turn), _twiddle(twiddles, 2 * turn)
        for i in range(j, length, 3 * gap):
            a, b, c = _get(work, i, part), _get(work, i + gap, part), _get(work, i + 2 * gap, part)
            if part and j:
                b, c = _times(b, u), _times(c, v)
            both, odd = _plus(b, c), _scaled(_minus(b, c), _SIN_3)
            b, c = _crossed(_minus(a, _scaled(both, _HALF)), odd)
            if j and not part:
                b, c = _times(b, u), _times(c, v)
            _put(work, i, part, _plus(a, both))
            _put(work, i + gap, part, b)
            _put(work, i + 2 * gap, part, c)


@kernel
def _stage_of_4(work: Real, length: int, gap: int, part: int, twiddles: Real) -> None:
    for j in range(gap):
        turn = 2 * j * (length // (4 * gap))
        u, v = _twiddle(twiddles, turn), _twiddle(twiddles, 2 * turn)
        w = _twiddle(twiddles, 3 * turn)
        for i in range(j, length, 4 * gap):
            a, b = _get(work, i, part), _get(work, i + gap, part)
            c, d = _get(work, i + 2 * gap, part), _get(work, i + 3 * gap, part)
            if part and j:
                b, c, d = _times(b, u), _times(c, v), _times(d, w)
            even, odd = _plus(a, c), _plus(b, d)
            b, d = _crossed(_minus(a, c), _minus(b, d))
            c = _minus(even, odd)
            if j and not part:
                b, c, d = _times(b, u), _times(c, v), _times(d, w)
            _put(work, i, part, _plus(even, odd))
            _put(work, i + gap, part, b)
            _put(work, i + 2 * gap, part, c)
            _put(work, i + 3 * gap, part, d)


@kernel
def _stage_of_5(work: Real, length: int, gap: int, part: int, twiddles: Real) -> None:
    for j in range(gap):
        turn = 2 * j * (length // (5 * gap))
        t, u = _twiddle(twiddles, turn), _twiddle(twiddles, 2 * turn)
        v, w = _twiddle(twiddles, 3 * turn), _twiddle(twiddles, 4 * turn)
        for i in range(j, length, 5 * gap):
            a, b, c = _get(work, i, part), _get(work, i + gap, part), _get(work, i + 2 * gap, part)
            d, e = _get(work, i + 3 * gap, part), _get(work, i + 4 * gap, part)
            if part and j:
                b, c, d, e = _times(b, t), _times(c, u), _times(d, v), _times(e, w)
            outer, inner, wide, narrow = _plus(b, e), _plus(c, d), _minus(b, e), _minus(c, d)
            b, e = _crossed(
                _plus(a, _plus(_scaled(outer, _COS_5), _scaled(inner, _COS_25))),
                _plus(_scaled(wide, _SIN_5), _scaled(narrow, _SIN_25)),
            )
            c, d = _crossed(
                _plus(a, _plus(_scaled(outer, _COS_25), _scaled(inner, _COS_5))),
                _minus(_scaled(wide, _SIN_25), _scaled(narrow, _SIN_5)),
            )
            if j and not part:
                b, c, d, e = _times(b, t), _times(c, u), _times(d, v), _times(e, w)
            _put(work, i, part, _plus(a, _plus(outer, inner)))
            _put(work, i + gap, part, b)
            _put(work, i + 2 * gap, part, c)
            _put(work, i + 3 * gap, part, d)
            _put(work, i + 4 * gap, part, e)


@kernel
def _stage_of_any(work: Real, length: int, gap: int, part: int, twiddles: Real, radix: int) -> None:
    given, around = _scratch(radix), 2 * (length // radix)
    for j in range(gap):
        turn = 2 * j * (length // (radix * gap))
        for i in range(j, length, radix * gap):
            for m in range(radix):
                value = _get(work, i + m * gap, part)
                _put(given, m, 0, _times(value, _twiddle(twiddles, m * turn)) if part else value)
            for q in range(radix):
                value, at = _get(given, 0, 0), 0
                for m in range(1, radix):
                    at += q * around
                    at -= 2 * length * (at >= 2 * length)
                    value = _plus(value, _times(_get(given, m, 0), _twiddle(twiddles, at)))
                value = value if part else _times(value, _twiddle(twiddles, q * turn))
                _put(work, i + q * gap, part, value)


@kernel
def _gather_rows(images: Real, first: int, end: int, columns: int, work: Real) -> None:
    """Eight rows from `first`. Those from `end` on repeat the last."""
    starts = _row_starts(first, end, columns)
    for j in range(0, 2 * columns, 8):
        _transpose(images, starts, j, work, _EIGHTS, 8 * j)


@kernel
def _scatter_rows(work: Real, first: int, end: int, columns: int, images: Real) -> None:
    starts = _row_starts(first, end, columns)
    for j in range(0, 2 * columns, 8):
        _transpose(work, _EIGHTS, 8 * j, images, starts, j)


@kernel
def _gather_columns(images: Real, image: int, first: int, work: Real) -> None:
    """Eight columns from `first`, or twice the last four."""
    _, rows, columns, _ = images.shape
    apart = 8 if first + 8 <= columns else 0
    for i in range(rows):
        at = 2 * ((image * rows + i) * columns + first)
        a, b = load(images, at), load(images, at + apart)
        _put(work, i, 0, (evens(a, b), odds(a, b)))


@kernel
def _scatter_columns(work: Real, image: int, first: int, images: Real) -> None:
    _, rows, columns, _ = images.shape
    apart = 8 if first + 8 <= columns else 0
    for i in range(rows):
        at, (real, imaginary) = 2 * ((image * rows + i) * columns + first), _get(work, i, 0)
        store(images, at + apart, zip_high(real, imaginary))
        store(images, at, zip_low(real, imaginary))


@inlined
def _row_starts(first: int, end: int, columns: int) -> tuple[int, ...]:
    width, last = 2 * columns, end - 1
    return (
        width * first,
        width * min(first + 1, last),
        width * min(first + 2, last),
        width * min(first + 3, last),
        width * min(first + 4, last),
        width * min(first + 5, last),
        width * min(first + 6, last),
        width * min(first + 7, last),
    )


@inlined
def _transpose(
    source: Real, taken: tuple[int, ...], at: int, target: Real, given: tuple[int, ...], to: int
) -> None:
    """Eight vectors as a matrix. Where targets coincide, the first of them counts."""
    a, b = load(source, taken[0] + at), load(source, taken[1] + at)
    a, b, c, d = _halves(a, b, load(source, taken[2] + at), load(source, taken[3] + at))
    e, f = load(source, taken[4] + at), load(source, taken[5] + at)
    e, f, g, h = _halves(e, f, load(source, taken[6] + at), load(source, taken[7] + at))
    store(target, given[7] + to, high_halves(d, h))
    store(target, given[6] + to, high_halves(c, g))
    store(target, given[5] + to, high_halves(b, f))
    store(target, given[4] + to, high_halves(a, e))
    store(target, given[3] + to, low_halves(d, h))
    store(target, given[2] + to, low_halves(c, g))
    store(target, given[1] + to, low_halves(b, f))
    store(target, given[0] + to, low_halves(a, e))


@inlined
def _halves(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, ...]:
    """Each half of four vectors, transposed as a 4 × 4 matrix."""
    a, b, c, d = zip_low(a, c), zip_low(b, d), zip_high(a, c), zip_high(b, d)
    return zip_low(a, b), zip_high(a, b), zip_low(c, d), zip_high(c, d)


@inlined
def _get(work: Real, position: int, part: int) -> Pair:
    return load(work, 16 * position + part), load(work, 16 * position + 8 - part)


@inlined
def _put(work: Real, position: int, part: int, value: Pair) -> None:
    store(work, 16 * position + part, value[0])
    store(work, 16 * position + 8 - part, value[1])


@inlined
def _twiddle(twiddles: Real, at: int) -> Pair:
    return twiddles[at], twiddles[at + 1]


@inlined
def _plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@inlined
def _minus(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@inlined
def _scaled(a: Pair, factor: Lanes) -> Pair:
    return a[0] * factor, a[1] * factor


@inlined
def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _crossed(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])
