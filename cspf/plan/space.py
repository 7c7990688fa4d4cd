"""The part of k-space that a pattern chooses from, and what every kind of pattern offers."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Mask
from cspf.mri.fourier import offsets
from cspf.recon.checks.sampling import SMALL_OVERLAP

FRACTIONS = (1.0, 7 / 8, 6 / 8, 5 / 8)
"""The steps of partial Fourier that consoles offer."""


@dataclass(frozen=True, eq=False)
class Space:
    """The cells that a pattern may take. Each costs the same scan time.

    Attributes:
        allowed: (ky, 1) for whole lines, (ky, kz) for the readouts of a 3D scan, or (ky, kx) for a
            slice that stands in for one. False where the full scan itself has no samples.
        volume: whether the scan is 3D.
        frames: how many frames of a series get patterns of their own; 1 for any other scan.
        seed: of everything that is random.
    """

    allowed: Mask
    volume: bool = False
    frames: int = 1
    seed: int = 0

    @cached_property
    def size(self) -> int:
        """The number of cells in the full scan."""
        return int(np.count_nonzero(self.allowed))

    @property
    def lines(self) -> bool:
        """Whether the cells are whole lines."""
        return bool(self.allowed.shape[1] == 1)

    @property
    def unit(self) -> str:
        """What the cells are called."""
        return "lines" if self.lines else "readouts" if self.volume else "samples"

    @cached_property
    def steps(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The steps from the centre of k-space of each row (rows, 1), and of each column."""
        rows, columns = self.allowed.shape
        return offsets(rows)[:, None], offsets(columns)

    @cached_property
    def widths(self) -> tuple[int, int]:
        """The rows and the columns that the full scan spans."""
        rows, columns = (int(np.count_nonzero(self.allowed.any(axis))) for axis in (1, 0))
        return rows, columns

    def block(self, rows: int, columns: int) -> Mask:
        """The allowed cells of a rectangle about the centre."""
        ky, other = self.steps
        inside = (ky >= -(rows // 2)) & (ky < rows - rows // 2)
        inside = inside & (other >= -(columns // 2)) & (other < columns - columns // 2)
        return inside & self.allowed

    def partial(self, fraction: float, rows: int | None = None) -> Mask:
        """The cells that partial Fourier keeps of the central `rows`, by default of all."""
        if rows is None and fraction == 1:
            return self.allowed
        rows = rows or self.widths[0]
        kept = self.steps[0] < round(fraction * rows) - rows // 2
        return self.block(rows, self.allowed.shape[1]) & kept

    def has_phase(self, fraction: float, rows: int | None = None) -> bool:
        """Whether partial Fourier goes far enough past the centre to show the image's phase."""
        return (fraction - 0.5) * (rows or self.widths[0]) >= SMALL_OVERLAP

    def on_grid(self, cells: Mask) -> Mask:
        """A pattern with the axes (z, y, x), of length 1 where it doesn't vary."""
        return cells.T[:, :, None] if self.volume else cells[None]


class Pattern(Protocol):
    """A recipe for a mask. Equal recipes give equal masks."""

    def __hash__(self) -> int: ...

    def draw(self, space: Space, frame: int) -> Mask:
        """The cells that one frame of a series acquires. Any other scan is frame 0."""

    def settings(self, space: Space) -> dict[str, Any]:
        """The recipe as plan.json holds it."""

    def describe(self, space: Space) -> str:
        """The recipe in words."""


def fraction_text(fraction: float) -> str:
    """A partial Fourier fraction as consoles write it, such as 6/8."""
    for parts in (8, 16):
        if Fraction(fraction * parts).denominator == 1:
            return f"{round(fraction * parts)}/{parts}"
    return f"{fraction:g}"
