"""The test: five signs that a frame's readouts are not all views of one object."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import FEWEST_LINES, Excerpt, Floats, Indices, power
from cspf.mri.consistency.prediction import Prediction, can_predict
from cspf.mri.consistency.readouts import directions
from cspf.mri.fourier import hann_window, offsets, resize, to_image, to_kspace
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import Frame

SAMPLES, COILS = 32, 6
_KERNEL, _REACH = 4, 48
_QUANTILE = 0.4
"""Fold-over may spoil the rest of the object without counting."""
_FAINT = 0.004
"""Lines with less than this share of the signal beyond them can't spoil much."""


@dataclass(frozen=True)
class Misfit:
    """Attributes:
    overlay: the share of a typical pixel's signal that one smooth coil map can't explain.
    jump: the most by which a line seems turned or shifted against those before it, times the
        root of the share of the signal that lies beyond it.
    stray: the most by which a line's residual exceeds the usual one, as a ratio of powers.
    drift: the share of a typical line's residual that a turn and a shift of it would remove.
    zigzag: the typical second difference of the logarithm of the lines' energies.
    lines: the ky, from the centre, of the lines whose jump or residual stands out.
    coils: how many there are. Two or three give a weaker test.
    """

    overlay: float = 0
    jump: float = 0
    stray: float = 0
    drift: float = 0
    zigzag: float = 0
    lines: tuple[int, ...] = ()
    coils: int = COILS

    @property
    def scrambled(self) -> bool:
        """Whether the lines' energies jump about as those of no smooth coils can."""
        return self.zigzag > (2.5 if self.coils > 3 else 4.5)

    @property
    def severity(self) -> float:
        """The signs as one number, which is 1 at the most that sound scans have shown."""
        if self.coils <= 3:  # A simple shape's lines jump too, and so few coils can't tell.
            return max(self.overlay / 0.12, self.scrambled * self.zigzag)
        at_a_line = min(max(self.overlay, self.jump) / 0.04, self.stray / 2.5)
        alone = self.overlay / 0.08, self.stray / 25, self.drift / 0.07
        return max(*alone, at_a_line, self.scrambled * self.zigzag)

    @property
    def failed(self) -> bool:
        """Whether the image deserves a warning."""
        return self.severity > 1

    @property
    def suspect(self) -> bool:
        """Whether it is worth trying a mend, which may prove a fault that the signs only hint."""
        return self.severity > (0.7 if self.coils > 3 else 1)

    @property
    def error(self) -> float:
        """Roughly the relative error of an image that has failed. It may be half or twice that."""
        return 0.6 if self.scrambled else min(float(np.hypot(0.12, self.overlay + self.jump)), 0.6)


def measure(frame: Frame, axis: int = 1) -> Misfit | None:
    """Of the lines along an axis (0: z, 1: y). None with one coil, or too small a centre."""
    _, coils, length = frame.lines.shape
    if coils < 2 or length < SAMPLES or not (excerpt := Excerpt.of(frame, SAMPLES, COILS, axis)):
        return None
    excerpt = excerpt.only(np.abs(excerpt.ky) <= _REACH)
    centre = excerpt.centre(SAMPLES)
    energy = power(centre.virtual).mean(axis=(1, 2))
    if np.quantile(energy, 0.8) < 2 * excerpt.noise:  # There is nothing but noise.
        return Misfit()
    block, noise = centre.virtual.swapaxes(0, 1), excerpt.noise
    if len(frame.mask) > 1:
        block, noise = _across_the_readout(frame, excerpt)
    zigzag = float(np.median(np.abs(np.diff(np.log(energy + excerpt.noise), 2))))
    found = replace(breaks(excerpt), zigzag=zigzag, coils=len(block))
    return replace(found, overlay=overlay(block, noise))


def breaks(excerpt: Excerpt) -> Misfit:
    """The signs of single lines, from their prediction by the lines before them."""
    if not can_predict(excerpt.ky):
        return Misfit()
    prediction, count = Prediction(excerpt), len(excerpt.ky)
    residuals, changes = prediction.residuals(), directions(excerpt, np.arange(2))
    slopes = prediction.parts(changes, slice(-1, None)).reshape(count, 2, -1).view(np.float32)
    flat = residuals.reshape(count, -1, 1).view(np.float32).reshape(count, -1, 1)
    pulls = slopes @ flat
    steps = np.linalg.solve(slopes @ slopes.mT + 1e-9 * np.eye(2), pulls)
    removed = (steps * pulls).sum(axis=(1, 2)) / ((flat**2).sum(axis=(1, 2)) + 1e-30)
    change = power((steps[..., None] * changes).sum(axis=1)).sum(axis=(1, 2))
    beyond = signal_beyond(excerpt)
    jumps = (removed > 0.03) * np.sqrt(
        beyond * change / (power(excerpt.virtual).sum(axis=(1, 2)) + 1e-30)
    )
    strays = prediction.excess(residuals) * (beyond > _FAINT)
    worst = strays > max(0.6 * strays.max(), 3)
    drift = float(np.average(removed, weights=np.sqrt(beyond) * prediction.linked + 1e-12))
    lines = tuple(excerpt.ky[worst].tolist())
    return Misfit(jump=float(jumps.max()), stray=float(strays.max()), drift=drift, lines=lines)


def signal_beyond(excerpt: Excerpt) -> Floats:
    """The share of the signal on the weaker side of each line."""
    before = np.cumsum(excerpt.signal) - excerpt.signal
    return np.asarray(np.minimum(before, 1 - before).clip(0))


def overlay(block: Complex, noise: float) -> float:
    """What a typical pixel has beside its one coil map, for a full block (coil, rows, columns).

    At each pixel the map is the direction that the inverse covariance of the block's patches
    penalises least. That is ESPIRiT (Uecker et al. 2014) with Capon's weights, under which the
    stronger of two superimposed objects gets the map.
    """
    coils, *shape = block.shape
    if min(shape) < FEWEST_LINES + 3:  # Three lines at its edges aren't counted.
        return 0
    rows = sliding_window_view(block, (_KERNEL,) * 2, axis=(1, 2)).transpose(1, 2, 3, 4, 0)
    rows = rows.reshape(-1, _KERNEL**2 * coils)
    rows = rows * (power(rows).mean(axis=1, keepdims=True) + np.float32(4 * noise)) ** -0.25
    gram = rows.T @ rows.conj()
    gram = gram / (gram.trace().real / len(gram)) + 1e-3 * np.eye(len(gram), dtype=np.float32)
    inverse = np.linalg.inv(gram).reshape(_KERNEL, _KERNEL, coils, _KERNEL, _KERNEL, coils)
    waves = np.exp(2j * np.pi * np.outer(offsets(SAMPLES) / SAMPLES, np.arange(_KERNEL)))
    lags = (waves[:, :, None] * waves.conj()[:, None]).reshape(SAMPLES, -1).astype(np.complex64)
    along_y = lags @ inverse.transpose(0, 3, 1, 4, 2, 5).reshape(_KERNEL**2, -1)
    penalties = lags @ along_y.reshape(SAMPLES, _KERNEL**2, -1)
    maps = _least_eigenvectors(penalties.reshape(SAMPLES, SAMPLES, coils, coils))

    kspace = resize(block, (SAMPLES, SAMPLES))
    images = to_image(kspace)
    missed = to_kspace(images - maps * (maps.conj() * images).sum(axis=0))
    # The block's edges hold the error of its truncation, and its peak would outweigh all detail.
    window = resize(np.outer(*(hann_window(n - 3) for n in shape)) ** 0.5, (SAMPLES, SAMPLES))
    window *= np.minimum(np.hypot(offsets(SAMPLES)[:, None], offsets(SAMPLES)) / 6, 1)
    left, whole = (_smoothed(power(to_image(k * window)).sum(axis=0)) for k in (missed, kspace))
    noise = min(noise * float(np.mean(window**2)), 2 * float(np.quantile(left, 0.05)) / (coils - 1))
    shares = (np.maximum(left - (coils - 1) * noise, 0) / (whole + 1e-30)).ravel()
    weights = np.sqrt(np.maximum(whole - 3 * coils * noise, 0)).ravel()
    if np.count_nonzero(weights) < 16:
        return 0
    return float(np.sqrt(np.quantile(shares, _QUANTILE, weights=weights, method="inverted_cdf")))


def _least_eigenvectors(matrices: Complex) -> Complex:
    """(coil, rows, columns), of positive definite matrices (rows, columns, coil, coil)."""
    inverse = np.linalg.inv(matrices)
    inverse /= np.trace(inverse, axis1=2, axis2=3).real[..., None, None]
    for _ in range(3):
        inverse = inverse @ inverse
    column = inverse.diagonal(0, 2, 3).real.argmax(axis=2)[..., None, None]
    vectors = (inverse @ np.take_along_axis(inverse, column, 3))[..., 0]
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    return np.asarray(np.moveaxis(vectors, 2, 0))


def _smoothed(image: Real) -> Real:
    for axis in (0, 1):
        image = np.asarray((image + np.roll(image, 1, axis) + np.roll(image, -1, axis)) / 3, "f")
    return image


def _across_the_readout(frame: Frame, excerpt: Excerpt) -> tuple[Complex, float]:
    """A volume's full centre (coil, kz, ky) in its brightest plane, and the noise's power there."""
    numbers: Indices = frame.line_numbers()
    block = numbers[calibration_block(np.asarray(frame.mask.any(axis=2)), SAMPLES)]
    profile = power(to_image(excerpt.centre(4).lines, [-1])).sum(axis=(0, 1))
    place, length = offsets(len(profile))[profile.argmax()] / len(profile), frame.mask.shape[2]
    wave = np.exp(2j * np.pi * place * offsets(length)).astype(np.complex64) / length**0.5
    plane = (frame.lines[block] @ wave / excerpt.peak) @ excerpt.mixing.T
    return np.moveaxis(plane, 2, 0), excerpt.noise
