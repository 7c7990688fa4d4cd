"""The matrix and the field of view along each axis, from the positions that a sequence samples."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.pulseq.axes import Lattice, levels
from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.playout import PROBES, Playout
from cspf.raw.measurement import Encoding, Readouts, Space, grouped, repeats

_MOST_OVERSAMPLING = 16
_WIDEST_MARGIN = 2.2
"""How many times the stated field of view a phase encoding may cover, for it to be cropped."""


class Extent(NamedTuple):
    """One axis: the encoded matrix and field of view in mm, and the image's matrix."""

    encoded: int
    view: float
    matrix: int

    @classmethod
    def cropped(cls, encoded: int, cell: float, stated: float, most: float) -> "Extent":
        """Cropped to a stated field of view in m, if that is down to 1 / `most` of the encoded."""
        share = stated * cell
        matrix = round(encoded * share) if 1 / most <= share < 1 else encoded
        return cls(encoded, 1000 / cell, max(matrix, 1))


def encoding_of(z: Extent, y: Extent, x: Extent, trajectory: str) -> Encoding:
    """With the centre of k-space in the middle of the encoded matrix."""
    # A .seq file has its gradients to six digits.
    dz, dy, dx = (float(f"{one.view:.5g}") / one.encoded for one in (z, y, x))

    def space(nz: int, ny: int, nx: int) -> Space:
        return Space((nz, ny, nx), (nz * dz, ny * dy, nx * dx))

    encoded, recon = space(z.encoded, y.encoded, x.encoded), space(z.matrix, y.matrix, x.matrix)
    return Encoding(encoded, recon, (z.encoded // 2, y.encoded // 2, 0), trajectory=trajectory)


def _length(lowest: int, highest: int) -> int:
    """The shortest centred grid for these steps. One more at the top than fits wraps around."""
    if highest + lowest in (0, 1):
        return highest - lowest + 1
    return max(-2 * lowest, 2 * highest + 2)


def phase_extent(grid: Lattice, stated: float, pixel: float, named: float) -> Extent:
    """A phase-encoded axis.

    A pattern that skips lines may skip the outermost too. Its matrix is then the one that a
    definition names, or that of square pixels, or a multiple of 8, if that is near enough.

    Args:
        stated: the field of view in m, or 0.
        pixel: the readout's pixel size in mm.
        named: the image's matrix according to the definitions, or 0.
    """
    steps = np.unique(grid.steps)
    length, gap = _length(int(steps[0]), int(steps[-1])), int(np.diff(steps).max())
    wider = max(1 / (grid.cell * stated), 1) if stated else 1
    if gap > 1 or named:
        square = 1000 / (grid.cell * pixel) if gap > 1 else 0
        for wanted, slack in (
            (named * wider, length),
            (square, max(4 * gap, length // 8)),
            (-(-(length - 2) // 8) * 8 * (gap > 1), 2 * gap),
        ):
            if max(-2 * steps[0], 2 * steps[-1], len(steps)) <= round(wanted) <= length + slack:
                length = round(wanted)
                break
    return Extent.cropped(length, grid.cell, stated, _WIDEST_MARGIN)


def even_readouts(rows: Readouts, kx: Floats, stated: float, force: bool) -> Extent | None:
    """The readout's axis if all samples lie on one even grid, whose centre goes into `rows`.

    Args:
        kx: (readout, probe), in rising order.
        stated: the field of view in m, or 0.
        force: whether to take them as even in any case.
    """
    spans = kx[:, -1] - kx[:, 0]
    cell = float(np.median(spans / np.maximum(rows["samples"] - 1, 1)))
    firsts = kx[:, 0] / cell
    # Samples that pass between k = 0 have their centre at the first one above it.
    offset = firsts[0] - np.floor(firsts[0] + 0.25)
    centres = np.rint(offset - firsts)
    fractions = np.where(rows["reversed"][:, None], 1 - PROBES[::-1], PROBES)
    even = offset - centres[:, None] + fractions * (rows["samples"][:, None] - 1)
    # Readouts of one length that cover different samples are interpolated too.
    moved = len(repeats(np.column_stack([rows["samples"], centres]))) > len(set(rows["samples"]))
    if (moved or np.abs(kx / cell - even).max() > 0.05) and not force:
        return None
    rows["centre_sample"] = centres
    length = _length(-int(centres.max()), int((rows["samples"] - 1 - centres).max()))
    return Extent.cropped(length, cell, stated, _MOST_OVERSAMPLING)


def uneven_readouts(
    playout: Playout, kx: Floats, axis: Floats, stated: float, most: int
) -> tuple[Extent, list[Floats], NDArray[np.int64]] | None:
    """The readout's axis, the distinct paths along it, and which each readout takes.

    A path rises, in cells of that axis. None if there are more than `most` of them.
    """
    readouts = playout.readouts
    tolerance = 0.02 * float(np.ptp(kx)) / readouts["samples"].max()
    keys = [levels(column, tolerance)[1] for column in kx.T]
    alike = grouped(np.column_stack([readouts["samples"], *keys]))
    if len(alike) > most:
        return None
    kinds, paths = np.zeros(len(readouts), np.int64), []
    for kind, places in enumerate(alike.values()):
        path = playout.path(int(readouts["block"][places[0]])) @ axis
        kinds[places] = kind
        paths.append(path if path[-1] > path[0] else path[::-1])
    # The sparsest samples resolve this field of view.
    resolved = 1 / max(float(np.diff(path).max()) for path in paths)
    view = stated if resolved / _MOST_OVERSAMPLING < stated < 1.5 * resolved else resolved
    oversampling = min(math.ceil(resolved / view - 0.05), 4)
    matrix = 2 * max(round(float(np.abs(kx).max()) * view + 0.25), 1)
    extent = Extent(matrix * oversampling, 1000 * view * oversampling, matrix)
    return extent, [path * view * oversampling for path in paths], kinds
