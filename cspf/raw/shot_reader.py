"""Reads one image's samples off the grid, with their points, and holds only one copy of them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import damaged
from cspf.mri.arrays import Complex, Mask
from cspf.mri.scan import Shots
from cspf.raw.measurement import (
    Measurement,
    Readouts,
    blocks,
    grouped,
    kept_samples,
    read_trimmed,
)
from cspf.raw.samples import magnitudes
from cspf.raw.trajectory import forward_paths

_EDGE = 0.505
"""In cycles a pixel. Samples beyond it are left out."""


def checked_paths(measurement: Measurement, rows: Readouts, axes: int) -> NDArray[np.float64]:
    """(readout, sample, axis) along (ky, kx), or (kz, ky, kx), of rows of one trimmed length."""
    paths = np.empty((len(rows), kept_samples(rows)[0], axes))
    for block in blocks(rows):
        stored = forward_paths(measurement, rows[block])[..., :axes]
        if stored.shape[1:] != paths.shape[1:] or not (np.abs(stored) < 1e12).all():
            raise damaged("a readout's coordinates are missing or not finite")
        paths[block] = stored[..., ::-1]
    return paths


@dataclass(frozen=True)
class ShotReader:
    """Attributes:
    depth: the length of the scan's grid along z.
    scale: takes the stored (ky, kx), or (kz, ky, kx), to cycles a pixel of that grid.
    """

    measurement: Measurement
    coils: int
    depth: int
    scale: NDArray[np.float64]

    def free(self, rows: Readouts, kz: NDArray[np.floating] | None = None) -> Shots:
        """Readouts in their order, as one partition. `kz` is each one's, if it keeps to a plane."""
        points, inside = self._points(rows)
        lengths = kept_samples(rows)
        along_z = points[0] if len(points) == 3 else None if kz is None else np.repeat(kz, lengths)
        shots = self._empty(1, points, inside, lengths)
        if along_z is not None:
            shots = replace(shots, kz=along_z[inside].astype(np.float32))
        del points, along_z
        return _without(shots, ~self._fill(shots.samples[0], rows, inside))

    def stacked(self, rows: Readouts, partitions: NDArray[np.integer]) -> Shots:
        """Planar readouts, with each one's index along z. Only a complete stack with the same
        points in every partition keeps its partitions."""
        on_grid = (partitions >= 0) & (partitions < self.depth)
        rows, partitions = rows[on_grid], partitions[on_grid]
        order = np.lexsort((rows["average"], rows["step"][:, 1]))
        if self.depth == 1 or len(rows) == 0:
            return self.free(rows[order])
        planes = {z: rows[order[own]] for (z,), own in grouped(partitions[order, None]).items()}
        return self._complete(planes) or self.free(
            rows, (partitions - self.depth // 2) / self.depth
        )

    def _complete(self, planes: dict[int, Readouts]) -> Shots | None:
        """The stack of these partitions, unless it lacks some or they differ."""
        first, *others = planes.values()
        points, inside = self._points(first)
        lengths = kept_samples(first)
        if not self._is_whole(list(planes)) or not all(
            np.array_equal(kept_samples(own), lengths)
            and np.allclose(self._points(own)[0], points, atol=1e-4)
            for own in others
        ):
            return None
        shots = self._empty(self.depth, points, inside, lengths)
        taken = {z: self._fill(shots.samples[z], own, inside) for z, own in planes.items()}
        taken = {z: own for z, own in taken.items() if own.any()}
        anywhere = np.any([np.zeros(len(shots.points), bool), *taken.values()], axis=0)
        if taken and not (self._is_whole(list(taken)) and (anywhere == [*taken.values()]).all()):
            return None
        return _without(shots, ~anywhere)

    def _is_whole(self, partitions: list[int]) -> bool:
        """Whether these lack no more than equal margins, which only lower the resolution."""
        lowest, highest = min(partitions), max(partitions)
        even = abs(lowest + highest - 2 * (self.depth // 2)) <= 1
        return even and len(partitions) > highest - lowest

    def _points(self, rows: Readouts) -> tuple[NDArray[np.float64], Mask]:
        """(axis, point) in cycles a pixel, and which of the points lie within the grid."""
        lengths = kept_samples(rows)
        starts = np.cumsum(lengths) - lengths
        points, inside = np.empty((len(self.scale), lengths.sum())), np.empty(lengths.sum(), bool)
        for block in blocks(rows):
            paths = checked_paths(self.measurement, rows[block], len(self.scale)) * self.scale
            places = _places(starts[block], lengths[block])
            points[:, places] = part = paths.reshape(-1, len(self.scale)).T
            inside[places] = np.logical_and.reduce([np.abs(along) < _EDGE for along in part])
        return points, inside

    def _empty(
        self, depth: int, points: NDArray[np.float64], inside: Mask, lengths: NDArray[np.integer]
    ) -> Shots:
        """Shots of zeros, at the points that lie inside."""
        planar = np.empty(np.count_nonzero(inside), complex)
        planar.real, planar.imag = points[-1][inside], points[-2][inside]
        samples = np.zeros((depth, self.coils, len(planar)), np.complex64)
        return Shots(samples, planar, _starts(np.cumsum(lengths) - lengths, inside))

    def _fill(self, samples: Complex, rows: Readouts, inside: Mask) -> Mask:
        """Read the samples (coil, point) that lie inside, and say which of them were acquired.
        A readout of zeros wasn't."""
        lengths, taken = kept_samples(rows), np.empty(len(rows), bool)
        starts = np.cumsum(lengths) - lengths
        counts = _counts(starts, inside)
        targets = np.cumsum(counts) - counts
        for block in blocks(rows):
            lines = read_trimmed(self.measurement, rows[block])
            taken[block] = magnitudes(lines, 1).any(axis=1)
            values = lines.swapaxes(0, 1).reshape(self.coils, -1)
            kept = inside[_places(starts[block], lengths[block])]
            values = values if kept.all() else values.compress(kept, axis=1)
            samples[:, _places(targets[block], counts[block])] = values
        return np.repeat(taken, counts)


def _places(starts: NDArray[np.integer], lengths: NDArray[np.integer]) -> slice | NDArray[np.intp]:
    """Those of some runs of points; a slice if the runs follow each other."""
    before = starts - (np.cumsum(lengths) - lengths)
    if not np.ptp(before):
        return slice(starts[0], starts[0] + lengths.sum())
    return np.asarray(np.repeat(before, lengths) + np.arange(lengths.sum()), np.intp)


def _counts(starts: NDArray[np.integer], kept: Mask) -> NDArray[np.intp]:
    """How many points each readout keeps."""
    return np.add.reduceat(kept, starts, dtype=np.intp) if len(starts) else np.zeros(0, np.intp)


def _starts(starts: NDArray[np.integer], kept: Mask) -> NDArray[np.intp]:
    """The first point of each readout that keeps any, among the kept points."""
    counts = _counts(starts, kept)
    return np.asarray((np.cumsum(counts) - counts)[counts > 0])


def _without(shots: Shots, missing: Mask) -> Shots:
    """The shots without some points. The samples are moved up in place."""
    if not missing.any():
        return shots
    kept, memory = ~missing, shots.samples.reshape(-1)
    rows = shots.samples.reshape(-1, len(kept))
    count = np.count_nonzero(kept)
    for number, row in enumerate(rows):
        memory[number * count : (number + 1) * count] = row[kept]
    samples = memory[: len(rows) * count].reshape(*shots.samples.shape[:2], count)
    kz = None if shots.kz is None else shots.kz[kept]
    return Shots(samples, shots.points[kept], _starts(shots.starts, kept), kz=kz)
