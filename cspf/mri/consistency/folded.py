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
from cspf.mri.consistency.excerpt import Indices, power
from cspf.mri.fourier import offsets, to_image, to_kspace
from cspf.mri.lattice import Lattice, lattice_cell
from cspf.mri.maps import espirit
from cspf.mri.multiband import acquired_factors, slice_calibrations
from cspf.mri.noise import background_whitening
from cspf.mri.pattern import SMALLEST_CALIBRATION
from cspf.mri.scan import Frame
from cspf.mri.tuning import MAP_GRID

LARGE_RESIDUAL, LARGE_ERROR = 0.06, 0.04
_LEAST_CHANGE, _EXPLAINED = 0.02, 0.08
_TESTED_LINES, _MARKED_LINES = 24, 8
_SPARE_COILS, _MOST_SHOTS, _EDGE_LINES = 3, 6, 2


def check_folded(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """The frame, without a phase that repeats from shot to shot if it has one, as an EPI ghost.

    None if its lines aren't regular, or it has too few coils to tell.
    """
    if not (view := Folded.of(frame)):
        return None
    if view.error > _LEAST_CHANGE and (fitted := _shot_phases(view)):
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
        lines: (line, coil, place), whitened, and without the first slice's factors.
        ky: each line's distance from the centre.
        places: along the readout, in fields of view from its centre.
        waves: (pixel, line), the inverse DFT to the pixels of the folded image.
        basis: (map, pixel, coil, place), orthonormal, of the maps that fold onto each pixel.
        noise: the power of a sample's.
    """

    lines: Complex
    ky: Indices
    places: Real
    waves: Complex
    basis: Complex
    noise: float

    @classmethod
    def of(cls, frame: Frame) -> "Folded | None":
        """None if the frame's pattern, references or coils allow no test."""
        if len(frame.mask) > 1:
            return None
        rows = np.asarray(frame.mask[0].any(axis=1))
        blocks = [block[:, 0] for block in slice_calibrations(frame)]
        factors = acquired_factors(frame) if frame.multiband else None
        cell = lattice_cell(rows[None, :, None], factors)
        if cell is None or min(min(block.shape[1:]) for block in blocks) < SMALLEST_CALIBRATION:
            return None
        ky, period, (_, coils, length) = offsets(len(rows))[rows], cell.shape[1], frame.lines.shape
        lattice = Lattice(cell, (-(-(len(rows) + 4) // period) * period, MAP_GRID))
        pixels, turns = lattice.copies
        peak = np.float32(max(np.abs(block).max() for block in blocks) or 1)
        centres = np.hstack([block.reshape(coils, -1) for block in blocks]) / peak
        virtual = compression(centres, None, 2 * turns.size + _SPARE_COILS) / peak
        white = background_whitening(frame.to_grid()[:, 0], frame.mask[0], virtual)
        if white is None or len(virtual) < turns.size + _SPARE_COILS:
            return None

        columns = []
        for block, at in zip(blocks, pixels, strict=True):
            maps = espirit(mix(virtual, block)[None], lattice.shape, 0, mixing=white.matrix)
            columns += [*np.moveaxis(maps.reshape(*maps.shape[:2], -1).take(at, 2), 2, 0)]
        count = lattice.shape[0] // turns.shape[1]
        found = np.concatenate(columns).reshape(-1, len(virtual), count, MAP_GRID).swapaxes(1, 2)
        places = np.fft.fftfreq(MAP_GRID).astype(np.float32)
        along = np.exp(2j * np.pi * np.outer(offsets(length), places)) / length**0.5
        taken = cell[0, ky % period, 0] != 0
        lines = white.matrix @ virtual @ (frame.lines[taken] @ along.astype(np.complex64))
        if factors is not None:
            lines *= factors[0, 0, rows][taken, None, None].conj()
        waves = np.exp(2j * np.pi * np.outer(range(count), ky[taken]) / lattice.shape[0])
        waves = (waves / count**0.5).astype(np.complex64)
        return cls(lines, ky[taken], places, waves, _orthonormal(found), white.level**2)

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
        """The power that noise leaves in a line's residual."""
        return float(self.lines[0].size - power(self.basis).sum() / len(self.waves)) * self.noise

    @cached_property
    def share(self) -> float:
        """The size of the residual beyond the noise, over that of the lines."""
        beyond = float((self.left - 1.1 * self.floor)[self.inner].sum())
        return math.sqrt(max(beyond, 0) / (float(power(self.lines).sum()) + 1e-30))

    @property
    def error(self) -> float:
        """Roughly the relative error of the image, if the residual is that of damage."""
        return max(3 * self.share, float(np.linalg.norm(self.line_errors)))

    @cached_property
    def line_errors(self) -> Real:
        """The relative error that a jump in phase after each line, or its own gain, seems to cause.

        Most of such damage fits the maps, so it is judged by the size of the correction, wherever
        that explains a fair part of the residual nearby.
        """
        near = np.sort(np.argsort(np.abs(self.ky), kind="stable")[:_TESTED_LINES])
        basis = self.basis.conj().transpose(3, 0, 1, 2)
        parts = basis.reshape(len(basis), -1, basis.shape[3]) @ self.lines[near].T
        parts = (parts.reshape(*basis.shape[:3], -1) * self.waves[:, near]).reshape(-1, len(near))
        signal = power(self.lines).sum(axis=(1, 2))
        # The residuals of the single lines, each times each. In a sound scan every row sums to 0.
        gram = np.diag(signal[near] - self.floor) - parts.conj().T @ parts
        around = np.convolve(self.left, np.ones(3), "same")[near]

        signal = (signal - self.lines[0].size * self.noise).clip(0)
        signal /= signal.sum() + 1e-30
        before = np.cumsum(signal)[near]
        across = -np.array([gram[: n + 1, n + 1 :].sum() for n in range(len(near))])
        turn = 2 - 2 * np.cos(np.angle(across))
        jumps = turn * np.minimum(before, 1 - before).clip(0)
        jumps *= np.abs(across) * turn > _EXPLAINED * around
        own = np.maximum(gram.diagonal().real, self.floor)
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
