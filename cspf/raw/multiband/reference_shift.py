"""The CAIPI shift that a single-band reference has itself, as that of CMRR's sequences does.

The frames can't show it, since they fit such a reference just as they would fit slices without
any shift. What shows it is that neighbouring slices are alike, and seen alike by each coil, so the
object jumps from one band of slices to the next. Which band is in its true place shows only in how
near the object then lies to the middle of the field of view.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from cspf.mri.arrays import Real
from cspf.raw.multiband.caipi import Caipi, Floats, phasors, unmoved_slices
from cspf.raw.multiband.fit import Groups
from cspf.raw.multiband.likelihood import Centres
from cspf.raw.multiband.option import SliceEncoding

_PIXELS = 96
_PROBED_GROUPS = 3
_NEAR, _EXACT = 0.04, 0.015
"""How far, in fields of view, anatomy may move the jump from a stated shift, or from any other."""
_CENTRED, _ASTRAY = 0.06, 0.12
"""Distances of the object from the middle, in fields of view, that are usual and that aren't."""


@dataclass(frozen=True)
class ReferenceShift:
    """Attributes:
    caipi: the references' phases, with l = 0 at the first central line.
    jump: the distance between the bands that the references show, in fields of view.
    settled: whether that singles out the shift.
    unmoved: the place in a group that was taken as unshifted; None for the isocentre.
    placed: whether that is clear.
    """

    caipi: Caipi
    jump: float
    settled: bool
    unmoved: Fraction | None = Fraction(0)
    placed: bool = True


def reference_shift(
    centres: Centres,
    groups: Groups,
    stated: Sequence[Fraction],
    declared: SliceEncoding,
    heights: Floats | None,
) -> ReferenceShift:
    """The shift of references that fit the frames as they are.

    Args:
        stated: the sizes of shift that the header may mean.
        heights: each slice's distance from the isocentre along the normal, if that is known.
    """
    bands, step = len(groups[0]), centres.step
    images = _Images(centres, groups)
    jump, distinct = images.jump()
    shift, settled = declared.shift, True
    if shift is None:
        shift, settled = _nearest_shift(jump, step, bands, stated)
    elif _apart(-shift / step, jump) < min(_apart(shift / step, jump) - _NEAR, _NEAR):
        shift = -shift
    settled &= distinct or declared.shift is not None
    caipi = Caipi(shift, (0.0,) * len(groups))
    if not (shift and settled):
        return ReferenceShift(caipi, jump, settled)

    # Blips give a phase in proportion to the height, and so shift each group a little further.
    rises = np.array([group[0] for group in groups]) / (groups[0][1] - groups[0][0])
    options = [caipi, replace(caipi, offsets=tuple(float(shift) * rises))]
    if 2 * abs(shift) == 1 and step == 1:
        options.append(Caipi(-shift, tuple(-float(shift) * rises)))
    caipi = min(options, key=lambda one: images.roughness(one) * (1.2 if any(one.offsets) else 1))
    climbing, slope = any(caipi.offsets), float(caipi.shift)

    places: list[Fraction | None] = [*unmoved_slices(bands)]
    if declared.unmoved is not None:
        places = [declared.unmoved]
    elif heights is not None:
        places.insert(0 if climbing else len(places), None)

    def offset(place: Fraction | None) -> float:
        if place is not None:
            return -slope * float(place)
        assert heights is not None
        first = min(groups)
        return float(slope * heights[first[0]] / (heights[first[1]] - heights[first[0]]))

    trials = images.without_ghosts(caipi, [offset(place) for place in places])
    misses = [images.off_centre(one) for one in trials]
    best = 0 if misses[0] < max(_CENTRED, min(misses) + _EXACT) else int(np.argmin(misses))
    # An object may well lie a little off the middle, so the likeliest place stands unless far off.
    chosen = best if misses[0] > _ASTRAY else 0
    rivals = [miss for miss in misses if abs(miss - misses[best]) > 1e-3]
    clear = best == 0 or (chosen == best and min(rivals, default=1) > misses[best] + _NEAR)
    placed = declared.unmoved is not None or (clear and misses[chosen] < _ASTRAY)
    return ReferenceShift(trials[chosen], jump, True, places[chosen], placed)


def _apart(one: Fraction, other: float) -> float:
    """The distance between two places in a periodic field of view."""
    return abs((float(one) - other + 0.5) % 1 - 0.5)


def _nearest_shift(
    jump: float, step: int, bands: int, stated: Sequence[Fraction]
) -> tuple[Fraction, bool]:
    """The shift that a jump stands for, and whether it is near enough.

    Sequences take their fraction of the field that the acquired lines resolve, or of the whole.
    """
    usual = [Fraction(0), *(Fraction(1, n) for n in dict.fromkeys((2, 3, 4, bands)))]
    rare = [Fraction(2, 5), *(Fraction(1, n) for n in range(5, 9))]
    for sizes, reach in (
        (stated, _NEAR),
        (usual, 1.5 * _EXACT),
        (rare, _EXACT / 2),
        ([Fraction(0)], _NEAR),
    ):
        shifts = [sign * size * whole for size in sizes for whole in (1, step) for sign in (1, -1)]
        best = min(shifts, key=lambda shift: _apart(shift / step, jump), default=None)
        if best is not None and _apart(best / step, jump) < min(
            reach, _apart(Fraction(0), jump) + 1e-9
        ):
            return best, True
    return Fraction(0), False


class _Images:
    """Low-resolution images of the references, with a shift taken out."""

    def __init__(self, centres: Centres, groups: Groups) -> None:
        self._references, self._step, self._groups = centres.references, centres.step, groups
        self._lines = np.arange(centres.references.shape[1]) / centres.step
        self._probed = range(0, len(groups), -(-len(groups) // _PROBED_GROUPS))

    def jump(self) -> tuple[float, bool]:
        """By how much of the field of view the bands lie apart, and whether one value stands out.

        It has the sign of the phase that causes it.
        """
        none = Caipi(Fraction(0), (0.0,) * len(self._groups))
        likeness = np.zeros(8 * _PIXELS)
        for group in self._probed:
            spectra = np.fft.rfft(self._magnitudes(none, group), axis=1)
            likeness += np.fft.irfft(
                (spectra[:-1] * spectra[1:].conj()).sum((0, 2, 3)), 8 * _PIXELS
            )
        peak = int(likeness.argmax())
        far = np.roll(likeness, -peak)[_PIXELS:-_PIXELS]
        return (peak / len(likeness) + 0.5) % 1 - 0.5, bool(far.max() < 0.995 * likeness[peak])

    def roughness(self, caipi: Caipi) -> float:
        """How much neighbouring slices differ."""
        images = {
            place: image
            for number, group in enumerate(self._groups)
            for place, image in zip(group, self._magnitudes(caipi, number), strict=True)
        }
        return sum(float(np.sum((images[a] - images[b]) ** 2)) for a, b in pairwise(sorted(images)))

    def off_centre(self, caipi: Caipi) -> float:
        """The distance of the object from the middle, in fields of view. A coil's shading has
        little say in it."""
        outlines = [np.sqrt(self._combined(caipi, group)) for group in self._probed]
        profile = np.sum(outlines, axis=(0, 1, 3))
        return abs(float(np.angle(np.fft.fft(profile)[1]))) / (2 * np.pi)

    def without_ghosts(self, caipi: Caipi, offsets: Sequence[float]) -> list[Caipi]:
        """The shift with each of some offsets added, in the form that gives the tightest images.

        Blips that rewind, and the shots of a segmented reference, leave ghosts under an even slope.
        """

        def moved(one: Caipi, by: float) -> Caipi:
            return replace(one, offsets=tuple(offset + by for offset in one.offsets))

        def size(one: Caipi) -> float:
            return float(self._combined(one, self._probed[-1], len(self._lines)).sum())

        period = caipi.shift.denominator
        rewinds = np.arange(period * self._step) / self._step
        trials = [replace(caipi, rewind=rewind) for rewind in rewinds.tolist()]
        best = min((moved(one, k / (6 * period)) for one in trials for k in range(-3, 3)), key=size)
        if size(best) > 0.98 * size(caipi):
            return [moved(caipi, offset) for offset in offsets]
        best = min((moved(best, k / (60 * period)) for k in range(-6, 7)), key=size)
        found = best.offsets[0] - caipi.offsets[0]
        return [moved(best, round((offset - found) * period) / period) for offset in offsets]

    def _combined(self, caipi: Caipi, group: int, pixels: int = _PIXELS) -> Real:
        return np.linalg.norm(self._magnitudes(caipi, group, pixels), axis=3)

    def _magnitudes(self, caipi: Caipi, group: int, pixels: int = _PIXELS) -> Real:
        """(slice, y, column, coil) of one group, with the middle at y = 0."""
        slices = self._groups[group]
        factors = caipi.factors(group, len(slices), self._lines).conj()
        lines = self._references[list(slices)] * factors[..., None, None]
        waves = phasors(np.outer(np.arange(pixels), np.arange(len(self._lines))) / pixels)
        images = np.abs(waves @ lines.reshape(*lines.shape[:2], -1))
        return np.asarray(images.reshape(len(slices), pixels, *lines.shape[2:]))
