"""Puts readouts on the grid: trimmed, flipped, averaged, and without readout oversampling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.mri.scan import Frame
from cspf.raw.layout import Axis
from cspf.raw.measurement import Measurement, Readouts, blocks, columns_of, grouped, read_trimmed
from cspf.raw.oversampling import crop_lines, crop_mask
from cspf.raw.samples import acquired, magnitudes

_CHUNK_BYTES = 2**22


@dataclass(frozen=True)
class Acquisitions:
    """Readouts with their indices in k-space.

    Attributes:
        indices: (readout, 2), the index along (z, y) of a grid of `shape`.
        centre_samples: the index of the centre in each trimmed, forward readout.
    """

    measurement: Measurement
    rows: Readouts
    indices: NDArray[np.integer]
    centre_samples: NDArray[np.integer]
    shape: tuple[int, int]
    readout: Axis

    def only(self, chosen: NDArray[np.integer]) -> "Acquisitions":
        """Some of the readouts."""
        parts = self.rows[chosen], self.indices[chosen], self.centre_samples[chosen]
        return Acquisitions(self.measurement, *parts, self.shape, self.readout)

    def central(self, most: int) -> "Acquisitions":
        """Those on a smaller grid about the centre, of at most `most` lines along z and y."""
        nz, ny = shape = min(self.shape[0], most), min(self.shape[1], most)
        places = self.indices - np.array(self.shape) // 2 + (nz // 2, ny // 2)
        moved = Acquisitions(
            self.measurement, self.rows, places, self.centre_samples, shape, self.readout
        )
        return moved.on_grid()

    def on_grid(self) -> "Acquisitions":
        """Without those beyond its edges."""
        return self.only(np.flatnonzero(((self.indices >= 0) & (self.indices < self.shape)).all(1)))

    def read(self, coils: int) -> Frame:
        """The frame of these readouts. Those at one place are averaged."""
        flat, targets = np.unique(self.indices @ (self.shape[1], 1), return_inverse=True)
        lines = np.empty((len(flat), coils, self.readout.grid), np.complex64)
        level = np.zeros((1, len(flat), self.readout.oversampled), np.float32)
        order = np.argsort(targets, kind="stable")
        # Only a chunk of lines is ever held with its oversampling.
        chunk = max(_CHUNK_BYTES // (8 * coils * self.readout.oversampled), 1)
        for first in range(0, len(flat), chunk):
            start, stop = np.searchsorted(targets, (first, first + chunk), sorter=order)
            chosen = order[start:stop]
            averaged = self.only(chosen)._averaged(targets[chosen] - first)
            level[0, first : first + chunk] = magnitudes(averaged, 1)
            cropped = crop_lines(averaged, self.readout.grid)
            if len(flat) <= chunk:
                lines = np.ascontiguousarray(cropped)
            else:
                lines[first : first + chunk] = cropped

        # Zeros mark what a shorter readout doesn't reach, and what a writer has blanked.
        columns = crop_mask(acquired(level)[0], self.readout.grid)
        mask = np.zeros((*self.shape, self.readout.grid), bool)
        mask.reshape(-1, self.readout.grid)[flat] = columns
        if not columns.all():
            lines *= columns[:, None]
            lines = _compacted(lines, np.flatnonzero(columns.any(axis=1)))
        return Frame(lines, mask)

    def each_average(self, coils: int, most: int | None) -> list[Frame]:
        """A frame for each value of the average counter, on the `central` grid if `most` is set."""
        lines = self if most is None else self.central(most)
        places = grouped(columns_of(lines.rows, "average")).values()
        return [lines.only(chosen).read(coils) for chosen in places]

    def _averaged(self, targets: NDArray[np.intp]) -> Complex:
        """(line, coil, x) on the oversampled grid; `targets` are in order, and count from 0."""
        width, count = self.readout.oversampled, int(targets[-1]) + 1
        total = np.zeros((count, self.rows["coils"][0], width), np.complex64)
        weights = np.zeros((count, width), np.float32)
        for block in blocks(self.rows):
            samples = read_trimmed(self.measurement, self.rows[block])
            start = width // 2 - int(self.centre_samples[block[0]])
            if self.readout.wraps:
                padding = ((0, 0), (0, 0), (0, width - samples.shape[2]))
                samples, start = np.roll(np.pad(samples, padding), start, axis=2), 0
            samples = samples[..., max(-start, 0) : width - start]
            if len(block) == len(targets) == count and samples.shape[2] == width:
                return samples
            reached = slice(max(start, 0), max(start, 0) + samples.shape[2])
            for target, line in zip(targets[block], samples, strict=True):
                total[target, :, reached] += line
                weights[target, reached] += line.any()
        total /= np.maximum(weights, 1)[:, None]
        return total


def _compacted(lines: Complex, places: NDArray[np.intp]) -> Complex:
    """Some of the lines, moved up in place, since a copy of a 3D scan is too large."""
    for target, source in enumerate(places):
        if target != source:
            lines[target] = lines[source]
    return lines[: len(places)]
