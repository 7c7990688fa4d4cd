"""What every reader returns: a scan that gives out one image's k-space at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Mask, Points, Real
from cspf.mri.fourier import resize
from cspf.mri.header import Geometry, Metadata

COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
SPATIAL_AXES = ("z", "y", "x")
LINES_AT_ONCE = 256
"""How many lines are worked on together, where a copy of all would be too large."""

Shape = tuple[int, int, int]
"""Lengths along z (second phase encoding; 1 in a 2D scan), y (phase encoding), x (readout)."""


@dataclass(frozen=True)
class Multiband:
    """How the slices that were excited together lie on top of each other in a frame.

    Line y of encoding e is the sum over the slices s of `factors[e, s, y]` times that slice's own
    line. A scanner has one encoding, whose factors are the CAIPI shift. A scan that acquires a line
    with several, such as a sum and a difference, has them along the frame's z.

    Attributes:
        factors: (encoding, slice, y), of magnitude 1.
        references: each slice's single-band lines, without the shift. Empty if there are none, and
            the centre of k-space has as many encodings as slices.
    """

    factors: Complex
    references: "tuple[Frame, ...]" = ()


@dataclass(frozen=True)
class Frame:
    """The acquired k-space of one 2D slice or 3D slab, with its centre at n // 2 on each axis.

    Attributes:
        lines: (line, coil, x), one for each True of `mask.any(axis=2)`, in C order. Finite, zero
            where `mask` is False, and not whitened. The caller owns it, and may overwrite it.
        mask: (z, y, x), True where a sample was acquired. It may be a broadcast view.
        calibration: lines for the coil maps alone, whose contrast may differ from the image's.
            Same field of view and coils; the grid may be smaller.
        averages: reads each average alone, if `lines` is the mean of several. It takes the most
            lines to read along z and y, about the centre, or None for all.
        multiband: how the lines are encoded, if they hold one of the scan's `slice_groups`.
    """

    lines: Complex
    mask: Mask
    calibration: "Frame | None" = None
    averages: "Callable[[int | None], list[Frame]] | None" = None
    multiband: Multiband | None = None

    def to_grid(self) -> Complex:
        """(coil, z, y, x), with zeros where nothing was acquired. Large for a 3D scan."""
        kspace = np.zeros((self.lines.shape[1], *self.mask.shape), np.complex64)
        np.moveaxis(kspace, 0, 2)[self.mask.any(axis=2)] = self.lines
        return kspace

    def line_numbers(self) -> NDArray[np.intp]:
        """(z, y): where each acquired line is in `lines`."""
        acquired = np.asarray(self.mask.any(axis=2))
        return np.cumsum(acquired).reshape(acquired.shape) - 1

    def central(self, most: int) -> "Frame":
        """A copy on a grid of at most so many lines along z and y, about the centre."""
        shape = [min(length, most) for length in self.mask.shape[:2]]
        mask = resize(self.mask, [*shape, self.mask.shape[2]])
        return Frame(self.lines[resize(self.line_numbers(), shape)[mask.any(axis=2)]], mask)

    def keep(self, samples: Mask) -> "Frame":
        """The frame without its other samples. It takes over this frame's memory."""
        mask = self.mask & samples
        lines, acquired = self.lines, np.asarray(mask.any(axis=2))
        numbers, masks = self.line_numbers()[acquired], mask[acquired]
        for first in range(0, len(numbers), LINES_AT_ONCE):
            part = slice(first, min(first + LINES_AT_ONCE, len(numbers)))
            lines[part] = lines[numbers[part]] * masks[part, None]
        return replace(self, lines=lines[: len(numbers)], mask=mask)


@dataclass(frozen=True)
class Shots:
    """The acquired k-space of one slice or stack whose readouts don't lie on a grid.

    Attributes:
        samples: (partition, coil, point), finite and not whitened. Only a stack whose partitions
            were all acquired, at the same points, has more than one.
        points: kx + i ky in cycles a pixel of the scan's grid, the same in every partition.
        starts: the first point of each readout.
        matrix: the pixels a side of the scan's grid, along its longer axis.
        kz: each point's, in cycles a pixel, in any other 3D scan: a ball of spokes, cones, or a
            stack that turns or lacks partitions.
        slice_factors: (slice, point), of magnitude 1, if the samples hold one of the scan's
            `slice_groups`. A sample is the sum of the slices' own, each times its factor.
        depth: the planes of the scan's grid.
    """

    samples: Complex
    points: Points
    starts: NDArray[np.intp]
    matrix: int = 0
    kz: Real | None = None
    slice_factors: Complex | None = None
    depth: int = 0

    def radii(self) -> NDArray[np.floating]:
        """Each point's distance from the centre of k-space, in cycles a pixel."""
        return np.abs(self.points) if self.kz is None else np.hypot(np.abs(self.points), self.kz)


@dataclass(frozen=True)
class Scan:
    """One measurement. A frame on `grid` is zero-padded to `padded`, transformed by the centred
    unitary inverse DFT, and cropped about its centre to `matrix`.

    Attributes:
        name: the file's name, for messages.
        format: the file's format, in words.
        counts: the length of each of `COUNTERS`.
        coils: the number of receive channels.
        grid: the shape of a frame's mask. Readout oversampling is gone already.
        padded: the grid that gives the recon pixel size.
        matrix: the shape of the image; at most `padded` on each axis.
        frame: reads the frame at an index into `counts`. Threads may call it at once.
        trajectory: "cartesian", "epi", "radial", "spiral" or "other".
        shots: like `frame`, for a scan that is off the grid. Its `frame` refuses.
        noise: the (coil, coil) covariance E[n nᴴ] of one sample of a frame, if it was measured.
        spatial_order: the order of the spatial axes in `image.npy` and `mask.npy`.
        findings: what was assumed, repaired or doubted so far. Reading a frame may add to it.
        close: releases the file.
        slice_groups: the slices that were excited together, by their places along the last of
            `counts`. Reading any slice of a group gives the group's samples. Empty if each slice
            was excited alone.
    """

    name: str
    format: str
    counts: tuple[int, ...]
    coils: int
    grid: Shape
    padded: Shape
    matrix: Shape
    frame: Callable[[tuple[int, ...]], Frame]
    trajectory: str = "cartesian"
    shots: Callable[[tuple[int, ...]], Shots] | None = None
    noise: Complex | None = None
    geometry: Geometry = field(default_factory=Geometry)
    metadata: Metadata = field(default_factory=Metadata)
    spatial_order: tuple[str, ...] = SPATIAL_AXES
    findings: Findings = field(default_factory=Findings)
    close: Callable[[], None] = lambda: None
    slice_groups: tuple[tuple[int, ...], ...] = ()

    @property
    def is_volume(self) -> bool:
        """Whether it is a 3D scan, with phase encoding along z too."""
        return self.grid[0] > 1

    def excited_with(self, index: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The indices of the frames that share their samples with this one, itself included."""
        group = next((one for one in self.slice_groups if index[-1] in one), index[-1:])
        return [(*index[:-1], at) for at in group]

    def place(self, index: tuple[int, ...]) -> dict[str, int]:
        """An index into `counts` as a finding's place: by name, for the counters that vary."""
        named = zip(COUNTERS, index, self.counts, strict=True)
        return {name: at for name, at, count in named if count > 1}


def middle_first(counts: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The index of every frame, from the middle slice outwards: the order to look for signal in."""
    return sorted(np.ndindex(counts), key=lambda index: abs(index[-1] - counts[-1] // 2))
