"""Eight float32 values at once, for kernels whose loops the compiler doesn't vectorise by itself.

`Lanes` take + − * / with each other and with a float32, `abs`, `least` and `most`. Each function
says here in numpy what it means. Inside a kernel it is an instruction or two
(`compiler/lanes.py`), on one AVX register or two of SSE or NEON, and checks no bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float32]

WIDTH = 8
Lanes = Any
SHUFFLES: dict[Callable[..., Lanes], tuple[int, ...]] = {}
"""The lanes that each picks, of one argument or of two in a row."""


class _Value(np.ndarray[Any, Any]):
    """Lanes are values, as in a register: after `a = b`, `a += c` leaves `b` alone."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__


def load(array: Real, index: int) -> Lanes:
    """Eight values of a contiguous array, counted from its first."""
    return _span(array, index, WIDTH).copy().view(_Value)


def load_twice(array: Real, index: int) -> Lanes:
    """Four values, each in two lanes, as factors for four complex numbers."""
    return _span(array, index, WIDTH // 2).repeat(2)


def store(array: Real, index: int, lanes: Lanes) -> None:
    """Write eight values into a contiguous array, counted from its first."""
    _span(array, index, WIDTH)[:] = lanes


def prefetch(array: Real, index: int) -> None:
    """Start to fetch that place into the cache. It may lie outside the array."""


def splat(number: float | np.float32) -> Lanes:
    """One number in every lane."""
    return np.full(WIDTH, number, np.float32).view(_Value)


def total(lanes: Lanes) -> np.float32:
    """The sum of the lanes."""
    return np.float32(lanes.sum())


def root(lanes: Lanes) -> Lanes:
    """The square root of each lane."""
    return np.sqrt(lanes)


def least(a: Lanes, b: Lanes) -> Lanes:
    """The smaller of each pair of lanes. One argument may be a float32."""
    return np.minimum(a, b)


def most(a: Lanes, b: Lanes) -> Lanes:
    """The greater of each pair of lanes. One argument may be a float32."""
    return np.maximum(a, b)


def _span(array: Real, index: int, count: int) -> Real:
    if not (array.flags.c_contiguous and 0 <= index <= array.size - count):
        raise IndexError(f"{count} values from {index} on don't lie in a row in {array.shape}.")
    return array.reshape(-1)[index : index + count]


def _shuffle(*picked: int) -> Callable[..., Lanes]:
    def shuffle(*lanes: Lanes) -> Lanes:
        return np.concatenate(lanes)[list(picked)]

    SHUFFLES[shuffle] = picked
    return shuffle


# For four complex numbers, with real and imaginary parts in turn.
swapped = _shuffle(1, 0, 3, 2, 5, 4, 7, 6)
real_twice, imaginary_twice = _shuffle(0, 0, 2, 2, 4, 4, 6, 6), _shuffle(1, 1, 3, 3, 5, 5, 7, 7)
blend = _shuffle(0, 9, 2, 11, 4, 13, 6, 15)
"""The real parts of its first argument, with the imaginary parts of its second."""
real_parts = _shuffle(0, 2, 4, 6, 8, 10, 12, 14)
"""Those of two arguments, in order."""

# The steps of a transposition. Each is one instruction of AVX.
evens, odds = _shuffle(0, 2, 8, 10, 4, 6, 12, 14), _shuffle(1, 3, 9, 11, 5, 7, 13, 15)
zip_low, zip_high = _shuffle(0, 8, 1, 9, 4, 12, 5, 13), _shuffle(2, 10, 3, 11, 6, 14, 7, 15)
low_halves, high_halves = _shuffle(0, 1, 2, 3, 8, 9, 10, 11), _shuffle(4, 5, 6, 7, 12, 13, 14, 15)
