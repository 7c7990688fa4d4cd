"""How much power each band has near each pixel, from which the prior's weights follow."""

import numpy as np

from cspf.jit import kernel, require
from cspf.jit.simd import least, load, splat, store
from cspf.mri.arrays import Complex, Real
from cspf.mri.tuning import LIKENESS
from cspf.parallel import ThreadPool

_ONE, _QUARTER, _FOUR, _SIX, _SIXTEENTH = map(np.float32, (1, 0.25, 4, 6, 1 / 16))
_TAPS = tuple(map(np.float32, (0.14, 0.23, 0.26, 0.23, 0.14)))


def squared(bands: Complex) -> Real:
    """|bands|²."""
    power = np.abs(bands)
    power *= power
    return np.asarray(power)


def blurred(images: Real, threads: ThreadPool) -> Real:
    """A copy of images (..., rows, columns), smoothed by the binomial filter 1 4 6 4 1."""
    return blur(np.array(images, np.float32, order="C"), threads)


def blur(images: Real, threads: ThreadPool) -> Real:
    """By the binomial filter 1 4 6 4 1, both ways, in place. Rows are a multiple of 8 long."""
    require(images, np.float32, images.shape, columns_of=8)
    flat = images.reshape(-1, *images.shape[-2:])
    threads.parallel_for(len(flat), _blur_each, flat)
    return images


def of_similar_patches(
    power: Real, image: Real, detail: Real, size: int, radius: int, threads: ThreadPool
) -> Real:
    """The mean of `power` (band, rows, columns) over nearby patches that look like each one.

    Args:
        image: the magnitude, by which patches are compared.
        detail: the power of the detail and the noise at each patch.
        size: the side of a patch, which starts at its pixel.
        radius: how far away they are looked for.
    """
    out, scale = np.empty_like(power), np.asarray(1 / (LIKENESS * detail), np.float32)
    for plane in (image, scale):
        require(plane, np.float32, power.shape[1:], columns_of=8)
    margin = radius + 2
    image = np.roll(image, (-(size // 2),) * 2, (0, 1))
    image, wide = (
        np.pad(a, [(0, 0)] * (a.ndim - 2) + [(margin, margin), (margin + 8, margin + 8)], "wrap")
        for a in (image, power)
    )
    threads.parallel_for(len(scale), _average, wide, image, scale, radius, out)
    return out


@kernel
def _blur_each(start: int, stop: int, images: Real) -> None:
    _, rows, columns = images.shape
    line = np.empty(columns + 16, np.float32)
    for image in range(start, stop):
        own, first = images[image].copy(), image * rows
        for i in range(rows):
            a, b = (i - 2) % rows * columns, (i - 1) % rows * columns
            c, d, e = i * columns, (i + 1) % rows * columns, (i + 2) % rows * columns
            for j in range(0, columns, 8):
                outer, inner = (
                    load(own, a + j) + load(own, e + j),
                    load(own, b + j) + load(own, d + j),
                )
                store(line, 8 + j, _SIXTEENTH * (outer + _FOUR * inner + _SIX * load(own, c + j)))
            store(line, 0, load(line, columns))
            store(line, columns + 8, load(line, 8))
            for j in range(0, columns, 8):
                outer = load(line, j + 6) + load(line, j + 10)
                inner = load(line, j + 7) + load(line, j + 9)
                value = _SIXTEENTH * (outer + _FOUR * inner + _SIX * load(line, j + 8))
                store(images, (first + i) * columns + j, value)


@kernel
def _average(
    start: int, stop: int, power: Real, image: Real, scale: Real, radius: int, out: Real
) -> None:
    count, rows, columns = out.shape
    (high, wide), margin, side = image.shape, radius + 2, 2 * radius + 1
    line, shares = np.empty(columns + 16, np.float32), np.empty((side**2, columns), np.float32)
    moves = np.empty(side**2, np.int64)
    for n in range(side**2):
        moves[n] = (n // side - radius) * wide + n % side - radius
    for i in range(start, stop):
        here = (i + margin) * wide + margin + 8
        for n in range(side**2):
            move = moves[n]
            for j in range(-8, columns + 8, 8):
                distance = splat(np.float32(0))
                for tap in range(5):
                    at = here + (tap - 2) * wide + j
                    difference = load(image, at) - load(image, at + move)
                    distance += _TAPS[tap] * difference * difference
                store(line, j + 8, distance)
            for j in range(0, columns, 8):
                distance = splat(np.float32(0))
                for tap in range(5):
                    distance += _TAPS[tap] * load(line, j + 6 + tap)
                # (1 + d/4)⁻⁴ stands for exp(−d), and is kept from the slow, denormal numbers.
                rise = least(_QUARTER * distance * load(scale, i * columns + j), np.float32(100))
                share = _ONE / ((_ONE + rise) * (_ONE + rise))
                store(shares, n * columns + j, share * share)
        for j in range(0, columns, 8):
            weight = splat(np.float32(0))
            for n in range(side**2):
                weight += load(shares, n * columns + j)
            for band in range(count):
                value, at = splat(np.float32(0)), band * high * wide + here + j
                for n in range(side**2):
                    value += load(shares, n * columns + j) * load(power, at + moves[n])
                store(out, (band * rows + i) * columns + j, value / weight)
