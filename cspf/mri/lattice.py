"""Regular sampling, which folds a few pixels onto each other, and unfolds in closed form.

That is SENSE (Pruessmann et al. 1999), for a step along either axis, a CAIPIRINHA lattice, and
slices that were excited together with a shift.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import fast_length, offsets
from cspf.mri.pattern import describe, profile

Indices = NDArray[np.intp]

_LONGEST_STEP, _LONGEST_PERIOD = 4, 24


def lattice_cell(masks: Mask, slice_factors: Complex | None) -> Complex | None:
    """One period (slice, rows, columns) of the lattice that masks (plane, rows, columns) share.

    It starts at the centre of k-space, and has each slice's factor over the first one's where a
    sample lies. None if there is no lattice, or nothing folds.
    """
    if len(masks) > 1 or (slice_factors is not None and len(slice_factors) > 1):
        return None
    pattern = describe(masks[0])
    trials = [pattern.steps] if pattern.kind in ("regular", "full") else []
    if pattern.kind == "lines":  # It may be a lattice that has lost a few.
        along = int((masks[0] == masks[0, :1]).all())
        trials = [(1, step) if along else (step, 1) for step in range(1, _LONGEST_STEP + 1)]
    for steps in trials:
        shares = _shares(masks[0], steps)
        if pattern.kind != "lines" or shares.max() > 0.9:
            break
    else:
        return None
    found = (shares > 0.9 * shares.max())[None].astype(np.complex64)
    if slice_factors is not None:
        found = _with_slices(found, slice_factors[0])
    if not found.size or any(fast_length(side) != side for side in found.shape[1:]):
        return None
    # A lattice gives copies of equal strength. Other periodic patterns leave more to solve for.
    copies = np.abs(np.fft.fft2(found)) / np.count_nonzero(found[0])
    folds = np.count_nonzero(copies > 0.5) > 1
    return found if folds and (np.minimum(copies, np.abs(copies - 1)) < 0.02).all() else None


def _shares(mask: Mask, steps: tuple[int, ...]) -> Real:
    """The share of each place in a period that was acquired, within the box of the samples."""
    members = []
    for axis, step in enumerate(steps):
        taken, places = np.flatnonzero(profile(mask, axis)), np.arange(mask.shape[axis])
        inside = (places >= taken[0]) & (places <= taken[-1])
        members.append(np.eye(step, dtype="f")[:, offsets(len(places)) % step] * inside)
    down, across = members
    room = np.outer(down.sum(axis=1), across.sum(axis=1))
    return np.asarray(down @ mask @ across.T / room.clip(1))


def _with_slices(cell: Complex, factors: Complex) -> Complex:
    """The cell, repeated until the slices' factors (slice, row) repeat too. Empty if they don't."""
    step, ky = cell.shape[1], offsets(factors.shape[1])
    rows = cell[0, ky % step].any(axis=1) & (factors[0] != 0)
    ky, relative = ky[rows], (factors * factors[0].conj())[:, rows]
    for period in range(step, _LONGEST_PERIOD + 1, step):
        table = np.zeros((len(factors), period), np.complex64)
        table[:, ky % period] = relative
        if np.abs(table[:, ky % period] - relative).max() < 0.02:
            return np.asarray(np.tile(cell, (1, period // step, 1)) * table[..., None])
    return cell[:0]


@dataclass(frozen=True)
class Lattice:
    """A `lattice_cell` on a grid whose sides are multiples of its own, with centres at index 0."""

    cell: Complex
    shape: tuple[int, int]

    @cached_property
    def copies(self) -> tuple[Indices, Complex]:
        """The pixels (slice, copy, place) that fold onto each place, and their turns (slice, copy).

        The places are the first slice's first copy, and hold every folded value once.
        """
        turns = np.fft.fft2(self.cell) / np.count_nonzero(self.cell[0])
        slices, *moves = np.nonzero(np.abs(turns) > 0.5)
        turns = turns[slices, *moves].reshape(len(self.cell), -1)
        pixels = np.arange(np.prod(self.shape)).reshape(self.shape)
        shifts = np.transpose(moves) * np.floor_divide(self.shape, self.cell.shape[1:])
        moved = np.stack([np.roll(pixels, -shift, (0, 1)) for shift in shifts])
        moved = moved.reshape(*turns.shape, -1)
        return moved[..., moved[0].argmin(axis=0) == 0], turns.astype(np.complex64)

    def gains(self) -> Real:
        """The filter (1, rows or 1, columns) that keeps the lattice's samples, and folds."""
        taken = np.abs(self.cell[:1]) / np.abs(self.cell[0]).mean()
        rows = self.shape[0] // len(taken[0]) if len(taken[0]) > 1 else 1
        return np.tile(taken, (1, rows, self.shape[1] // taken.shape[2]))

    def unfold(self, folded: Complex, maps: Complex, damping: float, out: Complex) -> float:
        """Fill coil images (slice, coil, rows, columns), and give the typical g-factor.

        Args:
            folded: the coil images (coil, rows, columns) of the lattice's samples, after `gains`.
            maps: (slice, set, coil, rows, columns).
            damping: the power of a folded pixel's noise, over that of a pixel's signal.
        """
        pixels, turns = self.copies
        _, sets, coils, *_ = maps.shape
        flat = maps.reshape(*maps.shape[:3], -1)
        columns = np.stack([one.take(at, 2) for one, at in zip(flat, pixels, strict=True)])
        columns = np.moveaxis(columns, 3, 1).reshape(-1, coils, pixels.shape[2])
        samples = folded.reshape(coils, -1).take(pixels[0, 0], 1)
        found, pivots = _least_squares(columns, samples, damping)
        power = (found.real**2 + found.imag**2).sum(axis=0, dtype=float) + 1e-30
        amplified = pivots.min(axis=0, where=columns[:, 0] != 0, initial=1) ** -0.5
        found = found.reshape(*turns.shape, sets, -1) * turns.conj()[..., None, None]
        combined = np.empty((*maps.shape[:2], 1, flat.shape[3]), np.complex64)
        for own, at, values in zip(combined, pixels, found, strict=True):
            own[:, 0, at] = values.swapaxes(0, 1)
        planes = combined.reshape(*combined.shape[:3], *self.shape)
        np.multiply(maps[:, 0], planes[:, 0], out=out)
        if sets > 1:
            out += maps[:, 1] * planes[:, 1]
        return float(np.average(amplified, weights=power))


def _least_squares(columns: Complex, samples: Complex, damping: float) -> tuple[Complex, Real]:
    """The x (unknown, place) that minimise ‖Ax − b‖² + damping · ‖x‖², and the pivots on the way.

    `columns` (unknown, coil, place) are those of A. Gauss's elimination runs over all places at
    once, which takes a tenth of the time of LAPACK on each small matrix.
    """
    count, rows = len(columns), []
    both = np.concatenate([columns, samples[None]])
    for i in range(count):  # The upper triangle of (AᴴA, Aᴴb).
        rows.append((columns[i].conj() * both[i:]).sum(axis=1))
    pivots = np.empty((count, samples.shape[1]), np.float32)
    for i, row in enumerate(rows):
        pivots[i] = np.maximum(row[0].real, 0) + np.float32(damping)
        rows[i] = scaled = row * (1 / pivots[i])
        for j in range(1, count - i):
            rows[i + j] -= row[j].conj() * scaled[j:]
    found = np.empty((count, samples.shape[1]), np.complex64)
    for i in reversed(range(count)):
        found[i] = rows[i][-1] - (rows[i][1:-1] * found[i + 1 :]).sum(axis=0)
    return found, pivots
