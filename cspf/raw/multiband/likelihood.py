"""How well some slices' references explain the centre of a multiband frame.

At low resolution, a pixel of the frame is a sum of the pixels that fold onto it, one from each
slice and each in-plane alias. Each of those has the coil vector v that its reference shows, times
a factor that contrast and phase leave unknown. So the pixel is taken as Gaussian, with the
covariance Σ v vᴴ and a floor, and a hypothesis costs its negative log-likelihood.

A reference with the frames' own contrast says more: the frame is then simply the sum of its slices.
A hypothesis under which that holds gets a reward, which tells thin neighbouring slices apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError
from cspf.mri.arrays import Complex
from cspf.mri.coils import compression
from cspf.mri.fourier import hann_window, inverse_dft, to_image
from cspf.mri.pattern import SMALLEST_CALIBRATION, calibration_block
from cspf.mri.scan import Frame
from cspf.raw.multiband.caipi import Floats, phasors

_LINES, _SAMPLES = 24, 32
"""The most acquired lines, and samples of each, that are compared."""
_COLUMNS, _COILS = 10, 16
_FEWEST_LINES = 4
_MODEL_ERROR, _FLOOR = 0.01, 0.003
"""The variance that any coil vector may have, as shares of its pixel's and of the mean pixel's."""
_COHERENT, _UNLIKE = 0.1, 0.1
"""The weight of the reward, and the share of a frame's power left over at which it begins."""


@dataclass(frozen=True)
class Centres:
    """The centres of k-space of a scan's groups and references, in virtual coils.

    Attributes:
        frames: (group, line, column, coil), the acquired lines, transformed along the readout.
        references: (slice, line, column, coil), all lines from the first of those on.
        first: that line's index along ky.
        step: from one acquired line to the next.
    """

    frames: Complex
    references: Complex
    first: int
    step: int


def centres_of(frames: Sequence[Frame], references: Sequence[Frame]) -> Centres:
    """What frames and references on one grid have in common. Refuses too little."""
    imaged, known = (
        np.logical_and.reduce([one.mask for one in some if one.mask.any()] or [some[0].mask])
        for some in (frames, references)
    )
    block = calibration_block(known, 2 * _LINES)[1]
    if block.stop - block.start < SMALLEST_CALIBRATION:
        raise UnsuitableError(
            "it is simultaneous multi-slice, and its single-band reference has no fully sampled "
            "centre to take coil maps from. Export it with its in-plane calibration lines."
        )
    lines, step = _even_lines(np.flatnonzero(imaged[0].any(axis=1)), block, imaged.shape[1] // 2)
    rows = np.arange(lines[0], min(lines[-1] + step, block.stop))
    both = imaged[0, lines].all(axis=0) & known[0, rows].all(axis=0)
    (samples,) = calibration_block(both, _SAMPLES)
    if len(lines) < _FEWEST_LINES or samples.stop - samples.start < SMALLEST_CALIBRATION:
        raise UnsuitableError(
            "it is simultaneous multi-slice, and has too few evenly spaced lines at the centre of "
            "k-space to check its slices and their shift against the reference."
        )

    def profiles(some: Sequence[Frame], chosen: NDArray[np.intp]) -> Complex:
        block = np.zeros((len(some), len(chosen), some[0].lines.shape[1], len(window)), "F")
        for place, one in enumerate(some):
            if one.mask.any():
                block[place] = one.lines[one.line_numbers()[0, chosen], :, samples]
        block /= max(float(np.abs(block).max()), 1e-38)
        taper = hann_window(len(rows))[chosen - rows[0], None, None]
        return to_image(np.asarray(block * window * taper), [-1]).swapaxes(2, 3)

    window = hann_window(samples.stop - samples.start)
    summed, single = profiles(frames, lines), profiles(references, rows)
    power = (np.abs(single) ** 2).sum(axis=(0, 1, 3))
    inside = np.flatnonzero(power >= 0.05 * power.max())
    columns = inside[np.unique(np.linspace(0, len(inside) - 1, _COLUMNS).astype(int))]
    mixing = compression(np.moveaxis(single, 3, 0), _COILS).T
    return Centres(summed[:, :, columns] @ mixing, single[:, :, columns] @ mixing, rows[0], step)


def _even_lines(
    acquired: NDArray[np.intp], block: slice, middle: int
) -> tuple[NDArray[np.intp], int]:
    """The most acquired lines in a block that are evenly spaced about the middle; their step."""
    within = set(acquired.tolist()) & set(range(block.start, block.stop))
    best, spacing = [middle], 1
    for step in range(1, 9):
        for start in within & set(range(middle - step // 2, middle - step // 2 + step)):
            run = [start]
            while run[0] - step in within and start - run[0] < step * _LINES // 2:
                run.insert(0, run[0] - step)
            while run[-1] + step in within and len(run) < _LINES:
                run.append(run[-1] + step)
            if len(run) > len(best):
                best, spacing = run, step
    return np.array(best), spacing


class Likelihood:
    """The costs of hypotheses about one scan. A cost is in nats for each complex number."""

    def __init__(self, centres: Centres) -> None:
        self.centres = centres
        self.lines: Floats = np.arange(centres.frames.shape[1], dtype=float)
        self._waves = phasors(np.outer(self.lines, self.lines) / len(self.lines))
        self._model = cache(self._whitening)
        self._form = cache(self._quadratic_form)
        self._overlap = cache(self._line_products)

    def costs(
        self, frame: int, slices: tuple[int, ...], shift: Fraction, common: Complex
    ) -> Floats:
        """That a frame is these slices with a shift, for each of the factors (pattern, line) that
        they may have in common."""
        form, volume = self._form(frame, slices, shift), self._model(slices, shift)[1]
        squares = np.einsum("pl,pl->p", common @ form, common.conj()).real
        left = 1 - (np.abs(common.conj() @ self._overlap(frame, slices, shift)) ** 2).sum(axis=1)
        reward = _COHERENT * np.log(left.clip(_UNLIKE / 100, _UNLIKE) / _UNLIKE)
        return np.asarray(volume + np.log(np.maximum(squares, 1e-30)) + reward, float)

    def unexplained(
        self, frame: int, slices: tuple[int, ...], shift: Fraction, common: Complex
    ) -> Floats:
        """The power of the frame that those slices' coil vectors leave over, and all its power."""
        whitening, _, floor = self._model(slices, shift)
        lines = self.centres.frames[frame] * common.conj()[:, None, None]
        pixels = np.tensordot(self._waves, lines, 1)[..., None]
        rest = floor * (whitening.conj().mT @ (whitening @ pixels))
        return np.array([np.linalg.norm(one) ** 2 for one in (rest, pixels)], float)

    def _whitening(self, slices: tuple[int, ...], shift: Fraction) -> tuple[Complex, float, Floats]:
        """For each pixel (y, column), the inverse Cholesky factor of its covariance; their mean
        log-determinant for one coil; and each pixel's floor."""
        references, step, count = self.centres.references, self.centres.step, len(self.lines)
        _, rows, columns, coils = references.shape
        turns = float(shift) * np.outer(np.arange(len(slices)), np.arange(rows) / step)
        padded = np.zeros((len(slices), count * step, columns, coils), np.complex64)
        padded[:, :rows] = references[list(slices)] * phasors(turns)[..., None, None]
        vectors = inverse_dft(padded, 1).reshape(-1, count, columns, coils).transpose(1, 2, 3, 0)
        vectors = vectors / max(float(np.sqrt(np.mean(np.abs(vectors) ** 2))), 1e-30)
        power = (np.abs(vectors) ** 2).mean(axis=2, keepdims=True).sum(axis=3, keepdims=True)
        floor = _MODEL_ERROR * power + np.float32(_FLOOR * vectors.shape[3])
        root = np.linalg.cholesky(vectors @ vectors.conj().mT + floor * np.eye(coils, dtype="f"))
        volume = 2 * float(np.log(root.diagonal(0, 2, 3).real).mean())
        return np.asarray(np.linalg.inv(root), np.complex64), volume, floor

    def _quadratic_form(self, frame: int, slices: tuple[int, ...], shift: Fraction) -> Complex:
        """Q (line, line), with which the whitened frame has the power p Q pᴴ once each line has
        lost a factor p."""
        whitened = self._model(slices, shift)[0] @ np.moveaxis(self.centres.frames[frame], 0, 2)
        terms = (whitened * self._waves[:, None, None]).reshape(-1, len(self.lines))
        return np.asarray(terms.conj().T @ terms)

    def _line_products(self, frame: int, slices: tuple[int, ...], shift: Fraction) -> Complex:
        """(line, vector): each line's part in the products of the frame, scaled to a norm of 1,
        with an orthonormal basis of the slices' references."""
        lines = self.centres.frames[frame].reshape(len(self.lines), -1)
        turns = float(shift) * np.outer(np.arange(len(slices)), self.lines)
        own = self.centres.references[list(slices), :: self.centres.step]
        own = (own * phasors(turns)[..., None, None]).reshape(len(slices), -1)
        basis = np.linalg.qr(own.T)[0].reshape(*lines.shape, -1)
        products = (lines[:, None] @ basis.conj())[:, 0]
        return np.asarray(products / max(float(np.linalg.norm(lines)), 1e-30))
