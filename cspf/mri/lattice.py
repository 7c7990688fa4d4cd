"""Regular sampling, which folds a few pixels onto each other, and unfolds in closed form.

That is SENSE (Pruessmann et al. 1999), for a step along either axis, a CAIPIRINHA lattice, and
slices that were excited together with a shift.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import fast_length, offsets
from cspf.mri.pattern import describe, profile
from cspf.mri.remember import remembered

Indices = NDArray[np.intp]

_LONGEST_STEP, _LONGEST_PERIOD = 4, 24


@remembered(8)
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

    @property
    def copies(self) -> tuple[Indices, Complex]:
        """The pixels (slice, copy, place) that fold onto each place, and their turns (slice, copy).

        The places are the first slice's first copy, and hold every folded value once.
        """
        return _copies(self.cell, self.shape)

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
        slices, sets, coils = len(self.cell), *maps.shape[1:3]
        require(maps, np.complex64, (slices, sets, coils, *self.shape))
        require(folded, np.complex64, (coils, *self.shape))
        require(out, np.complex64, (slices, coils, *self.shape))
        folded, maps, out = (one.reshape(*one.shape[:-2], -1) for one in (folded, maps, out))
        return _unfold(folded, maps, out, pixels, turns, np.float32(damping))


@remembered(8)
def _copies(cell: Complex, shape: tuple[int, int]) -> tuple[Indices, Complex]:
    turns = np.fft.fft2(cell) / np.count_nonzero(cell[0])
    slices, *moves = np.nonzero(np.abs(turns) > 0.5)
    turns = turns[slices, *moves].reshape(len(cell), -1)
    pixels = np.arange(np.prod(shape)).reshape(shape)
    shifts = np.transpose(moves) * np.floor_divide(shape, cell.shape[1:])
    moved = np.stack([np.roll(pixels, -shift, (0, 1)) for shift in shifts])
    moved = moved.reshape(*turns.shape, -1)
    return moved.compress(moved[0].argmin(axis=0) == 0, 2), turns.astype(np.complex64)


@kernel
def _unfold(
    folded: Complex,
    maps: Complex,
    out: Complex,
    pixels: Indices,
    turns: Complex,
    damping: np.float32,
) -> float:
    """At each place, the x that minimises ‖Ax − b‖² + damping · ‖x‖², by Gauss's elimination.

    The g-factor is taken from the least pivot, and is averaged with the weights ‖x‖².
    """
    slices, sets, coils, _ = maps.shape
    copies, most = pixels.shape[1], slices * sets * pixels.shape[1]
    columns = np.empty((most + 1, coils), np.complex64)
    rows, found = np.empty((most, most + 1), np.complex64), np.empty(most, np.complex64)
    owners, weighted, total = np.empty((most, 2), np.int64), 0.0, 1e-30
    for place in range(pixels.shape[2]):
        count = 0
        for z in range(slices):
            for copy in range(copies):
                at = pixels[z, copy, place]
                out[z, :, at] = 0
                for s in range(sets):
                    if s == 0 or maps[z, s, 0, at].real != 0:
                        for c in range(coils):
                            columns[count, c] = maps[z, s, c, at]
                        owners[count, 0], owners[count, 1] = z, copy
                        count += 1
        for c in range(coils):
            columns[count, c] = folded[c, pixels[0, 0, place]]
        for i in range(count):  # The upper triangle of (AᴴA, Aᴴb).
            for j in range(i, count + 1):
                product = np.complex64(0)
                for c in range(coils):
                    product += columns[i, c].conjugate() * columns[j, c]
                rows[i, j] = product
        least, power = np.float32(1), np.float32(0)
        for i in range(count):
            pivot = max(rows[i, i].real, np.float32(0)) + damping
            least, rows[i, i] = min(least, pivot), np.complex64(np.float32(1) / pivot)
            for j in range(i + 1, count):
                factor = rows[i, j].conjugate() * rows[i, i].real
                for k in range(j, count + 1):
                    rows[j, k] -= factor * rows[i, k]
        for i in range(count - 1, -1, -1):
            value, z, copy = rows[i, count], owners[i, 0], owners[i, 1]
            for j in range(i + 1, count):
                value -= rows[i, j] * found[j]
            found[i] = value = value * rows[i, i].real
            power += value.real**2 + value.imag**2
            value, at = value * turns[z, copy].conjugate(), pixels[z, copy, place]
            for c in range(coils):
                out[z, c, at] += columns[i, c] * value
        weighted, total = weighted + float(power) / math.sqrt(least), total + float(power)
    return weighted / total
