"""An array that is read a piece at a time, and the frames in it once its axes have names."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import centre
from cspf.mri.scan import COUNTERS, SPATIAL_AXES, Frame, Shape, middle_first
from cspf.raw.samples import NO_SIGNAL, acquired, magnitudes

Index = tuple[slice, ...]

PIECE_BYTES = 2**24
_FRAME_AXES = ("coil", *SPATIAL_AXES)


@dataclass(frozen=True)
class Stored:
    """`shape` and `read` have the axes in the order of storage, the slowest first.

    Attributes:
        read: a part of the array, which the caller must not change.
        column_major: whether the user knows the axes in the opposite order.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], NDArray[Any]]
    column_major: bool = False


def is_complex(dtype: np.dtype[Any]) -> bool:
    """Complex numbers, or pairs of a real and an imaginary part."""
    if dtype.names is None:
        return dtype.kind == "c"
    parts = sorted(name.lower()[:1] for name in dtype.names)
    return parts == ["i", "r"] and all(dtype[name].kind in "fiu" for name in dtype.names)


def as_complex(piece: NDArray[Any]) -> NDArray[np.complex64]:
    """Single precision. What is out of its range becomes infinite, and is refused later."""
    if piece.dtype.names is None:
        with np.errstate(all="ignore"):
            return piece.astype(np.complex64, copy=False)
    imaginary, real = sorted(piece.dtype.names, key=str.lower)
    return joined(piece[real], piece[imaginary])


def joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex64]:
    """Complex numbers in single precision from their parts."""
    values = np.empty(real.shape, np.complex64)
    with np.errstate(all="ignore"):
        values.real, values.imag = real, imaginary
    return values


def pieces(index: Index, shape: Sequence[int]) -> Iterator[Index]:
    """Split a part of an array, along its slowest axes, into pieces of a short span."""
    stride = 8 * math.prod(shape[1:])
    first, *rest = index
    step = max(PIECE_BYTES // stride, 1)
    for start in range(first.start, first.stop, step):
        part = slice(start, min(start + step, first.stop))
        if stride <= PIECE_BYTES:
            yield (part, *rest)
        else:
            yield from ((part, *inner) for inner in pieces(tuple(rest), shape[1:]))


@dataclass(frozen=True)
class NamedArray:
    """Reading a frame takes two passes over it, so that only its acquired lines are ever held.

    Attributes:
        names: of the axes, in the order of storage.
        origin_in_corner: whether there is reason to think that its images are meant to come from
            an FFT without shifts.
    """

    stored: Stored
    names: Sequence[str]
    origin_in_corner: bool = False

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(self.length, COUNTERS))

    @property
    def coils(self) -> int:
        return self.length("coil")

    @property
    def grid(self) -> Shape:
        return self.length("z"), self.length("y"), self.length("x")

    @property
    def first_level(self) -> Real:
        """The `level` of the frame nearest the middle that has any signal."""
        return self._first_signal[1]

    @cached_property
    def _first_signal(self) -> tuple[tuple[int, ...], Real]:
        for index in middle_first(self.counts):
            if (level := self.level(index)[0]).any():
                return index, level
        raise CspfError(NO_SIGNAL)

    def reading(
        self, read: Callable[[Index], NDArray[Any]], shape: tuple[int, ...] | None = None
    ) -> "NamedArray":
        """An array with the same axes, whose complex values come from another function."""
        stored = replace(
            self.stored, shape=shape or self.stored.shape, dtype=np.dtype(np.complex64), read=read
        )
        return replace(self, stored=stored)

    def centre(self, width: int) -> Complex:
        """(coil, z, y, x): up to `width` samples a side from the middle of that frame."""
        block = [centre(length, min(length, width)) for length in self.grid]
        total = np.zeros((self.coils, *(side.stop - side.start for side in block)), np.complex64)
        for average in range(self.length("average")):
            for (coils, *place), piece in self._pieces(self._first_signal[0], average, block):
                inner = (
                    slice(part.start - side.start, part.stop - side.start)
                    for part, side in zip(place, block, strict=True)
                )
                total[coils, *inner] += piece
        return total

    def length(self, name: str) -> int:
        """1 for an axis that the array doesn't have."""
        return self.stored.shape[self.names.index(name)] if name in self.names else 1

    def level(self, index: Sequence[int]) -> tuple[Real, NDArray[np.uint16]]:
        """(z, y, x): `magnitudes` over all coils and averages, and the non-zero averages."""
        total, averages = np.zeros(self.grid, np.float32), np.zeros(self.grid, np.uint16)
        for average in range(self.length("average")):
            level = np.zeros(self.grid, np.float32)
            for (_, *place), piece in self._pieces(index, average):
                level[tuple(place)] += magnitudes(piece, 0)
            total += level
            averages += level > 0
        return total, averages

    def frame(self, index: Sequence[int], mask: Mask, averages: NDArray[np.uint16]) -> Frame:
        """The samples under a mask, each divided by its number of averages."""
        taken = np.asarray(mask.any(axis=2))
        targets = np.cumsum(taken).reshape(taken.shape) - 1
        lines = np.zeros((np.count_nonzero(taken), self.coils, self.grid[2]), np.complex64)
        for average in range(self.length("average")):
            for (coils, z, y, x), piece in self._pieces(index, average):
                here = taken[z, y]
                samples = np.moveaxis(piece, 0, 2)[here]
                if average:
                    lines[targets[z, y][here], coils, x] += samples
                else:
                    lines[targets[z, y][here], coils, x] = samples
        if self.length("average") > 1:
            lines /= np.maximum(averages[taken], 1)[:, None]
            return Frame(lines, mask, averages=partial(self.each_average, index))
        return Frame(lines, mask)

    def readouts(self, index: Sequence[int], z: int, y: NDArray[np.integer]) -> Complex:
        """(line, coil, x): some lines of one partition of a frame's first average."""
        lines = np.empty((len(y), self.coils, self.grid[2]), np.complex64)
        block = (slice(z, z + 1), slice(int(y.min()), int(y.max()) + 1))
        for (coils, _, span, x), piece in self._pieces(index, 0, block):
            here = (y >= span.start) & (y < span.stop)
            lines[here, coils, x] = piece[:, 0, y[here] - span.start].swapaxes(0, 1)
        return lines

    def each_average(self, index: Sequence[int], most: int | None) -> list[Frame]:
        """A frame for each average, cut to its `central` lines if `most` is set."""
        axis, frames = self.names.index("average"), []
        for average in range(self.length("average")):

            def read(part: Index, own: slice = slice(average, average + 1)) -> NDArray[Any]:
                return as_complex(self.stored.read((*part[:axis], own, *part[axis + 1 :])))

            shape = self.stored.shape
            alone = self.reading(read, (*shape[:axis], 1, *shape[axis + 1 :]))
            level, counts = alone.level(index)
            frame = alone.frame(index, acquired(level), counts)
            frames.append(frame if most is None else frame.central(most))
        return frames

    def _pieces(
        self, index: Sequence[int], average: int, block: Sequence[slice] = ()
    ) -> Iterator[tuple[Index, Complex]]:
        """Parts (coil, z, y, x) of one frame or of a block of it, each with its place."""
        fixed = dict(zip((*COUNTERS, "average"), (*index, average), strict=True))
        sides = dict(zip(SPATIAL_AXES, block, strict=False))
        whole = tuple(
            slice(fixed[name], fixed[name] + 1)
            if name in fixed
            else sides.get(name, slice(0, length))
            for name, length in zip(self.names, self.stored.shape, strict=True)
        )
        axes = [self.names.index(name) for name in _FRAME_AXES if name in self.names]
        for part in pieces(whole, self.stored.shape):
            spans = dict(zip(self.names, part, strict=True))
            place = tuple(spans.get(name, slice(0, 1)) for name in _FRAME_AXES)
            piece = np.moveaxis(as_complex(self.stored.read(part)), axes, range(len(axes)))
            yield place, piece.reshape([span.stop - span.start for span in place])
