"""The test of a frame that has no full centre of its own: multiband, or with a separate reference.

Each pixel of its folded image must be a mixture of the coil maps that fold onto it. More coils than
maps leave a residual, which in a sound scan is noise and a few percent of the maps' own error.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.coils import compression, mix
from cspf.mri.consistency.excerpt import FEWEST_LINES, Indices, power
from cspf.mri.fourier import frequencies, offsets, resize, to_image, to_kspace
from cspf.mri.lattice import Lattice, lattice_cell
from cspf.mri.maps import MOST_REFERENCES, espirit
from cspf.mri.multiband import acquired_factors, slice_calibrations
from cspf.mri.pattern import SMALLEST_CALIBRATION
from cspf.mri.remember import remembered
from cspf.mri.scan import Frame
from cspf.mri.tuning import MAP_GRID

LARGE_RESIDUAL, LARGE_ERROR = 0.06, 0.04
_LEAST_CHANGE, _EXPLAINED, _STRAY = 0.02, 0.08, 3
_TESTED_LINES, _MARKED_LINES = 24, 8
_SPARE_COILS, _MOST_SHOTS, _EDGE_LINES = 3, 6, 2


def check_folded(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """The frame, without a phase that repeats from shot to shot if it has one, as an EPI ghost.

    None if its lines aren't regular, or it has too few coils to tell.
    """
    if not (view := Folded.of(frame)):
        return None
    if view.error > 0.7 * LARGE_ERROR and (fitted := _shot_phases(view)):
        phases, change = fitted
        shots = len(phases)
        what = f"The readouts differ in phase with a period of {shots}, which gives ghosts."
        if "readout-errors" in skipped:
            findings.warn("inconsistent", what, error=change)
            return frame
        done = f"{what} Correcting each changed {min(change, 1):.0%} of the signal."
        findings.repair("readout-errors", done, change=change, error=change / 10)
        places = offsets(frame.lines.shape[2]) / frame.lines.shape[2]
        ky = offsets(frame.mask.shape[1])[frame.mask[0].any(axis=1)]
        turns = _turns(phases[ky // view.step % shots], places)
        lines = to_kspace(to_image(frame.lines, [-1]) * turns, [-1])
        frame = replace(frame, lines=lines * frame.mask[frame.mask.any(axis=2)][:, None])
        view = view.turned(phases)
    errors, error = view.line_errors, min(view.error, 0.6)
    if view.share > LARGE_RESIDUAL or np.linalg.norm(errors) > LARGE_ERROR:
        worst = view.ky[errors > max(errors.max(), LARGE_ERROR) / 2][:_MARKED_LINES]
        findings.warn(
            "inconsistent",
            "The readouts don't fit the coil maps of the reference scan, as when the patient has "
            f"moved since, or during the scan. Expect fold-over, and roughly {error:.0%} of error.",
            *({"ky": frame.mask.shape[1] // 2 + line} for line in worst.tolist()),
            error=error,
        )
    return frame


@dataclass(frozen=True)
class Folded:
    """A frame's lines at a few places along the readout, and the coil maps that they must fit.

    Attributes:
        lines: (line, coil, place), in virtual coils, and without the first slice's factors.
        ky: each line's distance from the centre.
        places: along the readout, in fields of view from its centre.
        waves: (pixel, line), the inverse DFT to the pixels of the folded image.
        basis: (map, pixel, coil, place), orthonormal, of the maps that fold onto each pixel.
    """

    lines: Complex
    ky: Indices
    places: Real
    waves: Complex
    basis: Complex

    @classmethod
    def of(cls, frame: Frame) -> "Folded | None":
        """None if the frame's pattern, references or coils allow no test."""
        if len(frame.mask) > 1:
            return None
        rows = np.asarray(frame.mask[0].any(axis=1))
        blocks = [block[:, 0] for block in slice_calibrations(frame)]
        sides = np.min([block.shape[1:] for block in blocks], axis=0)
        factors = acquired_factors(frame) if frame.multiband else None
        cell = lattice_cell(rows[None, :, None], factors)
        if cell is None or sides.min() < SMALLEST_CALIBRATION:
            return None
        ky, period = offsets(len(rows))[rows], cell.shape[1]
        size, taken = -(-(len(rows) + 4) // period) * period, cell[0, ky % period, 0] != 0
        ky = ky[taken]
        # A gap near the centre would leave a residual in all the lines about it.
        if len(ky) < FEWEST_LINES or np.ptp(np.diff(ky[_central(ky)])):
            return None
        if not (maps := _folded_maps(np.stack([resize(one, sides) for one in blocks]), cell, size)):
            return None
        virtual, basis = maps
        lines = virtual @ frame.lines[taken]
        if factors is not None:
            lines *= factors[0, 0, rows][taken, None, None].conj()
        length, places = lines.shape[2], np.fft.fftfreq(MAP_GRID).astype(np.float32)
        lines = lines @ _waves(frequencies(MAP_GRID), offsets(length), MAP_GRID).T
        return cls(lines, ky, places, _waves(np.arange(basis.shape[1]), ky, size), basis)

    def residual(self, lines: Complex) -> Complex:
        """The part of lines (line, coil, place) that the maps can't explain."""
        image = np.tensordot(self.waves, lines, 1)
        for one in self.basis:
            image -= one * (one.conj() * image).sum(axis=1, keepdims=True)
        return np.tensordot(self.waves.conj().T, image, 1)

    @cached_property
    def left(self) -> Real:
        """The power of each line's residual."""
        return np.asarray(power(self.residual(self.lines)).sum(axis=(1, 2)))

    @cached_property
    def floor(self) -> float:
        """What noise leaves in a line's residual. Most lines are too faint to hold much else."""
        return float(np.median(self.left))

    @cached_property
    def share(self) -> float:
        """The size of the residual beyond the noise, over that of the lines."""
        beyond = float((self.left - 1.15 * self.floor)[self.inner].sum())
        return math.sqrt(max(beyond, 0) / (float(power(self.lines).sum()) + 1e-30))

    @property
    def error(self) -> float:
        """Roughly the relative error of the image, if the residual is that of damage."""
        return max(2 * self.share, float(np.linalg.norm(self.line_errors)))

    @cached_property
    def line_errors(self) -> Real:
        """The relative error that a jump in phase after each line, or its own gain, seems to cause.

        Most of such damage fits the maps, so it is judged by the size of the correction, wherever
        that explains a fair part of the residual nearby.
        """
        near = _central(self.ky)
        basis = self.basis.conj().transpose(3, 0, 1, 2)
        parts = basis.reshape(len(basis), -1, basis.shape[3]) @ self.lines[near].T
        parts = (parts.reshape(*basis.shape[:3], -1) * self.waves[:, near]).reshape(-1, len(near))
        strength, floor = power(self.lines).sum(axis=(1, 2)), self.floor
        # The residuals of the single lines, each times each. In a sound scan every row sums to 0.
        gram = np.diag(strength[near] - floor) - parts.conj().T @ parts
        around = np.convolve(self.left, np.ones(3), "same")[near]
        missed = 1 - power(self.basis).sum() / self.basis[0].size
        signal = (strength - floor / max(missed, 0.1)).clip(0)
        signal /= signal.sum() + 1e-30
        before = np.cumsum(signal)[near]

        across = -np.triu(gram.cumsum(axis=0), 1).sum(axis=1)
        size = np.abs(across) + 1e-30
        turn = 2 - 2 * across.real / size
        turn *= size * turn > _EXPLAINED * around
        # A shift along the readout turns nothing, but leaves more there than the other lines do.
        level = np.convolve(strength, np.ones(3), "same")[near]
        usual = 3 * floor + level * max(np.median((around - 3 * floor) / (level + 1e-30)), 0)
        stray = np.minimum((around - usual) / size, 1) * (around > _STRAY * usual)
        jumps = np.maximum(turn, stray) * np.minimum(before, 1 - before).clip(0)
        own = np.maximum(gram.diagonal().real, floor) + 1e-30
        gain = power(gram.sum(axis=1) / own)
        gains = gain * signal[near] * (gain * own > _EXPLAINED * around)
        errors = np.zeros(len(self.ky), np.float32)
        errors[near[2:-2]] = np.sqrt(np.maximum(jumps, gains))[2:-2] / 2
        return errors * self.inner

    def turned(self, phases: Real) -> "Folded":
        """With the lines turned by each shot's (phase, slope along the readout), in turn."""
        phases = phases[self.ky // self.step % len(phases)]
        return replace(self, lines=self.lines * _turns(phases, self.places))

    @property
    def step(self) -> int:
        """The distance between neighbouring lines."""
        return int(np.diff(self.ky).min())

    @property
    def inner(self) -> Mask:
        """Whether each line lies away from the ends and gaps, which leave a residual."""
        reach = np.arange(-_EDGE_LINES, _EDGE_LINES + 1) * self.step
        return np.asarray(np.isin(self.ky[:, None] + reach, self.ky).all(axis=1))


@remembered(MOST_REFERENCES)
def _folded_maps(blocks: Complex, cell: Complex, size: int) -> tuple[Complex, Complex] | None:
    """The matrix to virtual coils, and a `Folded.basis` for a grid of `size` rows.

    `blocks` are the slices' full centres (slice, coil, ky, kx). None if the coils are too few.
    """
    lattice, peak = Lattice(cell, (size, MAP_GRID)), np.float32(np.abs(blocks).max() or 1)
    pixels, turns = lattice.copies
    virtual = compression(blocks.swapaxes(0, 1) / peak, None, 2 * turns.size + _SPARE_COILS) / peak
    if len(virtual) < turns.size + _SPARE_COILS:
        return None
    columns = []
    for block, at in zip(blocks, pixels, strict=True):
        maps = espirit(mix(virtual, block)[None], lattice.shape, 0)
        columns += [*np.moveaxis(maps.reshape(*maps.shape[:2], -1).take(at, 2), 2, 0)]
    found = np.concatenate(columns).reshape(-1, len(virtual), size // turns.shape[1], MAP_GRID)
    return virtual, _orthonormal(found.swapaxes(1, 2))


@remembered(8)
def _waves(pixels: Indices, k: Indices, length: int) -> Complex:
    """(pixel, frequency) of an inverse DFT of this length, unitary over these pixels."""
    waves = np.exp(2j * np.pi * np.outer(pixels, k) / length) / len(pixels) ** 0.5
    return np.asarray(waves, np.complex64)


def _central(ky: Indices) -> Indices:
    """The places of the lines that are tested one by one, in order."""
    return np.sort(np.argsort(np.abs(ky), kind="stable")[:_TESTED_LINES])


def _orthonormal(maps: Complex) -> Complex:
    """Gram and Schmidt's basis of maps (map, pixel, coil, place). A map that adds nothing is 0."""
    basis = np.ascontiguousarray(maps)
    for number, one in enumerate(basis):
        size = np.sqrt(power(one).sum(axis=1, keepdims=True))
        one *= (size > 0.01) / (size + np.float32(1e-9))
        later = basis[number + 1 :]
        later -= one * (one.conj() * later).sum(axis=2, keepdims=True)
    return basis


def _turns(phases: Real, places: Real) -> Complex:
    """(line, 1, place), for each line's (phase, slope)."""
    return np.exp(1j * (phases[:, :1] + phases[:, 1:] * places))[:, None].astype(np.complex64)


def _shot_phases(view: Folded) -> tuple[Real, float] | None:
    """Each shot's (phase, slope) that mends a view, and the share of the signal that they change.

    They are fitted at every second place along the readout, and must halve the others' error.
    """
    fit, held = (
        replace(view, lines=view.lines[..., at], places=view.places[at], basis=view.basis[..., at])
        for at in (slice(0, None, 2), slice(1, None, 2))
    )
    least, best = held.error / 2, None
    for shots in range(2, _MOST_SHOTS + 1):
        phases = np.zeros((shots, 2), np.float32)
        own = (fit.ky // fit.step % shots == np.arange(1, shots)[:, None])[..., None, None]
        for _ in range(6):
            lines = fit.turned(phases).lines
            left = fit.residual(lines)[fit.inner].ravel()
            parts = np.stack([fit.residual(lines * one)[fit.inner] for one in own])
            columns = np.stack([parts, parts * fit.places], axis=1).reshape(2 * len(own), -1)
            # A free complex factor finds a large phase in one step, where a linear one would not.
            gram = columns.conj() @ columns.T
            steps = np.linalg.lstsq(gram, -columns.conj() @ left, rcond=1e-5)[0].reshape(-1, 2)
            gains = 1 + steps[:, 0]
            moves = np.stack([np.angle(gains), (steps[:, 1] * gains.conj()).imag], axis=1)
            moves[:, 1] /= np.maximum(np.abs(gains) ** 2, 0.25)
            phases[1:] += moves
            if np.abs(moves).max() < 0.02:
                break
        if (misfit := held.turned(phases).error) < least:
            least, best = misfit / 2, phases
        if least < _LEAST_CHANGE / 2:
            break
    if best is None:
        return None
    turned = view.turned(best).lines
    kept = np.abs(np.vecdot(*(one.reshape(-1, MAP_GRID).T for one in (view.lines, turned)))).sum()
    change = max(1 - (kept / power(view.lines).sum()) ** 2, 0) ** 0.5
    return (best, float(change)) if change > _LEAST_CHANGE else None
