"""Takes frames out of an array whose axes have names."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.arrays.stored import Index, Stored, as_complex, pieces
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.scan import COUNTERS, SPATIAL_AXES, Frame
from cspf.raw.samples import magnitudes

_FRAME_AXES = ("coil", *SPATIAL_AXES)


class NamedArray:
    """Reading a frame takes two passes over it, so that only its acquired lines are ever held."""

    def __init__(self, stored: Stored, names: Sequence[str]) -> None:
        """`names` are in the order of storage."""
        self._stored, self._names = stored, list(names)
        self.counts = tuple(map(self.length, COUNTERS))
        self.coils = self.length("coil")
        self.grid = (self.length("z"), self.length("y"), self.length("x"))

    def length(self, name: str) -> int:
        """1 for an axis that the array doesn't have."""
        return self._stored.shape[self._names.index(name)] if name in self._names else 1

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
        return Frame(lines, mask)

    def _pieces(self, index: Sequence[int], average: int) -> Iterator[tuple[Index, Complex]]:
        """Parts of one frame as (coil, z, y, x), each with its place in the frame."""
        fixed = dict(zip((*COUNTERS, "average"), (*index, average), strict=True))
        whole = tuple(
            slice(fixed[name], fixed[name] + 1) if name in fixed else slice(0, length)
            for name, length in zip(self._names, self._stored.shape, strict=True)
        )
        axes = [self._names.index(name) for name in _FRAME_AXES if name in self._names]
        for part in pieces(whole, self._stored.shape):
            spans = dict(zip(self._names, part, strict=True))
            place = tuple(spans.get(name, slice(0, 1)) for name in _FRAME_AXES)
            piece = np.moveaxis(as_complex(self._stored.read(part)), axes, range(len(axes)))
            yield place, piece.reshape([span.stop - span.start for span in place])
