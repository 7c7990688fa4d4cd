"""Compiled kernels compute what Python computes from the same source, or are refused."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

from cspf.jit import kernel


def agree(function, *arguments, rtol=0.0):
    """Asserts that the result and the arrays end up as in Python."""
    twins = [one.copy() if isinstance(one, np.ndarray) else one for one in arguments]
    wanted = function.function(*twins)
    for pair in zip((function(*arguments) or 0, *arguments), (wanted or 0, *twins), strict=True):
        np.testing.assert_allclose(*pair, rtol=rtol)


@kernel
def on_integers(a, b):
    bits = a & b, a | b, a ^ b, a << 3, a >> 1
    floors = a // b, a % b, a // 4, a % 4, a // -2, divmod(a, 3)[1]
    return bits[a % 5], floors[0], floors[1], floors[b % 4 + 2], a**3 - abs(b) * -a, a / b


@kernel
def divided(a, b):
    return a // b, a % b


def test_integers_round_downwards():
    for a, b in product(range(-9, 10), (-7, -4, -2, -1, 1, 3, 4, 6)):
        agree(on_integers, a, b)
    assert divided(5, 0) == (0, 0)
    assert divided(np.uint8(250), np.uint8(7)) == (35, 5)
    assert divided(np.int8(-100), np.uint8(200)) == (-1, 100)


@kernel
def on_floats(x, y, out):
    out[0], out[1], out[2], out[3] = math.floor(x), math.ceil(x), round(x), int(x)
    out[4], out[5], out[6] = min(x, y, 1), max(x, y), abs(x) ** 0.3 + y**-2 + x**2
    out[7], out[8] = math.sqrt(y) * np.exp(x) / math.log(y), np.sin(x) + math.cos(y)
    out[9], out[10] = math.atan2(x, y), (x > 0) + (y > 0) + bool(x) + (not x)


@pytest.mark.parametrize("x", [-2.5, -0.3, 0.0, 1.5, 2.5, 7.9])
def test_real_functions(x):
    agree(on_floats, x, 2.25, np.zeros(11), rtol=1e-14)


@kernel
def on_complex(z, out):
    a, b = z[0], z[1]
    out[0], out[1], out[2], out[3] = a + b, 2 - a, a * b.conjugate(), a / b
    out[4], out[5], out[6] = a.real * b / b.imag, 1 / np.conj(a), -(a**3)
    out[7], out[8] = complex(abs(a), a == b), (a != b) * 1j + abs(z[2]) / 1e30
    out[9] *= np.complex64(a.imag)


@pytest.mark.parametrize("dtype", ["F", "D"])
def test_complex_numbers(dtype):
    z = np.array([1 - 2j, -0.5 + 3j, 3e30 + 4e30j], dtype)
    agree(on_complex, z, np.ones(10, dtype), rtol=10 * np.finfo(dtype).eps)


@kernel
def precisions(one, tiny):
    carried = one
    for _ in range(2):
        carried += float(tiny)
    return one + tiny, one + tiny * 1.0, carried, one if tiny < 0 else 0.1


def test_a_float32_stays_one_until_it_meets_a_float64():
    assert precisions(np.float32(1), np.float32(2**-30)) == (1, 1 + 2**-30, 1 + 2**-29, 0.1)


@kernel
def on_nan(x):
    return x < 1, x >= 1, x == x, x != x, bool(x)


def test_nan_keeps_its_meaning():
    agree(on_nan, math.nan)


@kernel
def flow(start, stop, step):
    total, a, b, reused = 0, 0, 1, (1, 2)
    for place, i in enumerate(range(start, stop, step)):
        if i == 2 or not -6 < i <= 7:
            continue
        reused = place
        while reused:
            a, b, reused = b, a + b, reused - 1
            if b % 7 == 0:
                break
        if total > 40 and i:
            return -total, a / 2
        elif i < 0:
            sign = -1
        else:
            sign = 0.5
        total += sign * (i or 9) * place
    return total, a


def test_loops_and_branches():
    for bounds in product((-8, 0, 9), (-9, 0, 8), (-3, -1, 1, 2, 5)):
        agree(flow, *bounds)


@kernel
def on_views(array, a, b, marks):
    part, total = array[a:b, 1::2], 0
    if a > b:
        part = array[b:].copy()
    for row in part:
        for place, value in enumerate(row):
            total += value * (place + 1)
    part[:, -1] = 7
    array[a % 5, :b] = -1
    array[-1, a % 6 - 6] += 100
    marks[b % 3] |= a > 0
    other = np.zeros(array.shape[1:], array.dtype)
    return total + other[0], part.size, len(array[:, 0][b:]), marks[0]


@pytest.mark.parametrize("order", "CF")
def test_indices_and_slices(order):
    for a, b in product((-9, -2, 0, 1, 4, 9), repeat=2):
        agree(on_views, np.arange(30).reshape(5, 6).copy(order), a, b, np.zeros(3, bool))


class Span(NamedTuple):
    first: int
    values: np.ndarray


TABLE, WHOLE = np.arange(6.0).reshape(2, 3).T, Span(1, np.array([5, 6, 7], np.int16))


@kernel
def on_tuples(at):
    total = 0.0
    for span in (WHOLE, Span(0, WHOLE.values), Span(values=WHOLE.values, first=2)):
        total += span.values[span.first] * TABLE[at, 1]
    return total, (1, 2.5, True)[at]


def test_tuples_constants_and_keywords():
    for at in (-1, 0, 1):
        agree(on_tuples, at)


def whole_arrays(array):
    return (array + 1)[0]


def array_to_slice(array):
    array[1:] = array[:-1]


def a_list(array):
    return [1, 2][0]


def a_method(array):
    return array.sum()


def a_function(array):
    return np.median(array)


def set_in_a_loop(array):
    for value in array:
        last = value
    return last


def set_in_a_branch(array):
    if array[0]:
        value = 1
    return value


def dropping_a_part(array):
    array[0] = 1j


def a_statement(array):
    del array


@pytest.mark.parametrize(
    "function",
    [
        *(whole_arrays, array_to_slice, a_list, a_method, a_function),
        *(set_in_a_loop, set_in_a_branch, dropping_a_part, a_statement),
    ],
)
def test_what_a_kernel_cant_do_is_refused_with_its_line(function):
    with pytest.raises(TypeError, match=r"A kernel can't .*\n.*test_jit_language.py, line \d+"):
        kernel(function)(np.ones(3))


def test_an_array_is_not_returned_to_python():
    @kernel
    def same(array):
        return array

    with pytest.raises(TypeError, match="pass an array"):
        same(np.ones(3))
