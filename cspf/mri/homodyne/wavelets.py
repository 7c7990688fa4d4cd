"""Orthogonal periodic wavelet transforms of a real image, at any matrix size.

Each level replaces the top left block by [approximation, detail] along both axes. An odd length
would spoil orthogonality, so its last sample joins the approximation untouched. Where every length
is even, this is PyWavelets' periodization mode.

PyWavelets computes them, apart from the default, db2, whose kernels are several times as fast
(docs/paper.md has the measurement).
"""

import math
from typing import Protocol

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Real

LEVELS = 3

_ROOT = math.sqrt(3)
_H0, _H1, _H2, _H3 = (
    np.float32(tap / math.sqrt(32)) for tap in (1 + _ROOT, 3 + _ROOT, 3 - _ROOT, 1 - _ROOT)
)


class Wavelet(Protocol):
    """Ψ and its inverse, in place. `scratch` is an array of the image's shape."""

    def analyse(self, image: Real, scratch: Real) -> None: ...

    def synthesise(self, coefficients: Real, scratch: Real) -> None: ...


def wavelet_named(name: str) -> Wavelet:
    """An orthogonal wavelet, by its name in PyWavelets."""
    return CompiledDb2() if name == "db2" else LibraryWavelet(name)


class LibraryWavelet:
    """A `Wavelet` by PyWavelets. For db2 it is the twin of the kernels."""

    def __init__(self, name: str) -> None:
        import pywt

        self._wavelet, self._dwt, self._idwt = pywt.Wavelet(name), pywt.dwt, pywt.idwt

    def analyse(self, image: Real, scratch: Real) -> None:
        for rows, columns in _blocks(image):
            self._split(image[:rows, :columns].T)
            self._split(image[:rows, :columns])

    def synthesise(self, coefficients: Real, scratch: Real) -> None:
        for rows, columns in reversed(_blocks(coefficients)):
            self._merge(coefficients[:rows, :columns])
            self._merge(coefficients[:rows, :columns].T)

    def _split(self, lines: Real) -> None:
        if pairs := lines.shape[1] // 2:
            low, high = self._dwt(lines[:, : 2 * pairs], self._wavelet, "periodization")
            lines[...] = np.hstack([low, lines[:, 2 * pairs :], high])

    def _merge(self, lines: Real) -> None:
        if pairs := lines.shape[1] // 2:
            merged = self._idwt(lines[:, :pairs], lines[:, -pairs:], self._wavelet, "periodization")
            lines[...] = np.hstack([merged, lines[:, pairs:-pairs]])


class CompiledDb2:
    """The `Wavelet` db2, by kernels."""

    def analyse(self, image: Real, scratch: Real) -> None:
        for rows, columns in _blocks(image):
            require(scratch, np.float32, image.shape)
            _split_rows(image, scratch, rows, columns)
            _split_columns(scratch, image, rows, columns)

    def synthesise(self, coefficients: Real, scratch: Real) -> None:
        for rows, columns in reversed(_blocks(coefficients)):
            require(scratch, np.float32, coefficients.shape)
            _merge_columns(coefficients, scratch, rows, columns)
            _merge_rows(scratch, coefficients, rows, columns)


def _blocks(image: Real) -> list[tuple[int, int]]:
    rows, columns = image.shape
    return [(-(-rows >> level), -(-columns >> level)) for level in range(LEVELS)]


@kernel
def _split_rows(source: Real, target: Real, rows: int, columns: int) -> None:
    pairs = rows // 2
    for k in range(pairs):
        a, b = source[(2 * k - 1) % (2 * pairs)], source[2 * k]
        c, d = source[2 * k + 1], source[(2 * k + 2) % (2 * pairs)]
        low, high = target[k], target[rows - pairs + k]
        for j in range(columns):
            low[j] = _H0 * a[j] + _H1 * b[j] + _H2 * c[j] + _H3 * d[j]
            high[j] = _H3 * a[j] - _H2 * b[j] + _H1 * c[j] - _H0 * d[j]
    for j in range(columns if rows % 2 else 0):
        target[pairs, j] = source[rows - 1, j]


@kernel
def _merge_rows(source: Real, target: Real, rows: int, columns: int) -> None:
    pairs = rows // 2
    for k in range(pairs):
        following = (k + 1) % pairs
        a, b = source[k], source[rows - pairs + k]
        c, d = source[following], source[rows - pairs + following]
        odd, even = target[2 * k + 1], target[2 * following]
        for j in range(columns):
            odd[j] = _H2 * a[j] + _H1 * b[j] + _H0 * c[j] + _H3 * d[j]
            even[j] = _H3 * a[j] - _H0 * b[j] + _H1 * c[j] - _H2 * d[j]
    for j in range(columns if rows % 2 else 0):
        target[rows - 1, j] = source[pairs, j]


@kernel
def _split_columns(source: Real, target: Real, rows: int, columns: int) -> None:
    pairs = columns // 2
    # The line with its periodic neighbours, so that the inner loop vectorises.
    line = np.empty(2 * pairs + 2, np.float32)
    for i in range(rows):
        for j in range(2 * pairs):
            line[j + 1] = source[i, j]
        line[0], line[-1] = source[i, 2 * pairs - 1], source[i, 0]
        low, high = target[i], target[i, columns - pairs :]
        for k in range(pairs):
            a, b, c, d = line[2 * k], line[2 * k + 1], line[2 * k + 2], line[2 * k + 3]
            low[k] = _H0 * a + _H1 * b + _H2 * c + _H3 * d
            high[k] = _H3 * a - _H2 * b + _H1 * c - _H0 * d
        if columns % 2:
            low[pairs] = source[i, columns - 1]


@kernel
def _merge_columns(source: Real, target: Real, rows: int, columns: int) -> None:
    pairs = columns // 2
    for i in range(rows):
        low, high, line = source[i], source[i, columns - pairs :], target[i]
        for k in range(pairs - 1):
            a, b, c, d = low[k], high[k], low[k + 1], high[k + 1]
            line[2 * k + 1] = _H2 * a + _H1 * b + _H0 * c + _H3 * d
            line[2 * k + 2] = _H3 * a - _H0 * b + _H1 * c - _H2 * d
        if pairs:
            a, b, c, d = low[pairs - 1], high[pairs - 1], low[0], high[0]
            line[2 * pairs - 1] = _H2 * a + _H1 * b + _H0 * c + _H3 * d
            line[0] = _H3 * a - _H0 * b + _H1 * c - _H2 * d
        if columns % 2:
            line[columns - 1] = low[pairs]
