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
from cspf.raw.multiband.caipi import SHIFTS, Caipi, Floats, phasors, unmoved_slices, usual_shifts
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
    sizes = [*stated, *usual_shifts(bands)] if shift is None else [shift]
    if stairs := images.stairs(sizes):
        shift = stairs
    elif shift is None:
        shift, settled = _nearest_shift(jump, step, bands, stated)
        settled &= distinct
    elif _apart(-shift / step, jump) < min(_apart(shift / step, jump) - _NEAR, _NEAR):
        shift = -shift
    level = Caipi(shift, (0.0,) * len(groups))
    if not (shift and settled):
        return ReferenceShift(level, jump, settled)

    # Blips give a phase in proportion to the height, and so shift each group a little further.
    rises = np.array([group[0] for group in groups]) / (groups[0][1] - groups[0][0])
    slopes = [shift, -shift] if 2 * abs(shift) == 1 and (step == 1 or stairs) else [shift]
    options = [level, *(Caipi(one, tuple(float(one) * rises)) for one in slopes if rises.any())]
    options = [images.without_ghosts(one) for one in options]
    doubts = [1, 1.2, 1.2][: len(options)]
    number = int(np.argmin(np.multiply(doubts, [images.roughness(one) for one in options])))
    caipi, climbing = options[number], number > 0
    slope = float(caipi.shift)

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

    lowest = caipi.offsets[groups.index(min(groups))]
    trials, exact = zip(
        *(images.placed(caipi, offset(one) - lowest) for one in places), strict=True
    )
    chosen, clear = _most_central([images.off_centre(one) for one in trials])
    placed = declared.unmoved is not None or (clear and exact[chosen])
    return ReferenceShift(trials[chosen], jump, True, places[chosen], placed)


def _most_central(misses: Sequence[float]) -> tuple[int, bool]:
    """Which of some distances from the middle to go by, and whether that is clear.

    An object may well lie a little off the middle, so the first stands unless it is far off.
    """
    best = 0 if misses[0] < max(_CENTRED, min(misses) + _EXACT) else int(np.argmin(misses))
    chosen = best if misses[0] > _ASTRAY else 0
    rivals = [miss for miss in misses if abs(miss - misses[best]) > 1e-3]
    clear = best == 0 or (chosen == best and min(rivals, default=1) > misses[best] + _NEAR)
    return chosen, clear and misses[chosen] < _ASTRAY


def _moved(caipi: Caipi, by: float) -> Caipi:
    return replace(caipi, offsets=tuple(offset + by for offset in caipi.offsets))


def _apart(one: Fraction, other: float) -> float:
    """The distance between two places in a periodic field of view."""
    return abs((float(one) - other + 0.5) % 1 - 0.5)


def _nearest_shift(
    jump: float, step: int, bands: int, stated: Sequence[Fraction]
) -> tuple[Fraction, bool]:
    """The shift that a jump stands for, and whether it is near enough.

    Sequences take their fraction of the field that the acquired lines resolve, or of the whole.
    """
    for sizes, reach in (
        (stated, _NEAR),
        (usual_shifts(bands), 1.9 * _EXACT),
        (SHIFTS, _EXACT / 2),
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
        self._none = Caipi(Fraction(0), (0.0,) * len(groups))
        self._probed = range(0, len(groups), -(-len(groups) // _PROBED_GROUPS))

    def jump(self) -> tuple[float, bool]:
        """By how much of the field of view the bands lie apart, and whether one value stands out.

        It has the sign of the phase that causes it.
        """
        likeness = np.zeros(8 * _PIXELS)
        for group in self._probed:
            spectra = np.fft.rfft(self._magnitudes(self._none, group), axis=1)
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

    def stairs(self, sizes: Sequence[Fraction]) -> Fraction | None:
        """The shift of a reference whose interleaved shots each have the frames' phases, or None.

        Its phase climbs in stairs, which splits each slice into ghosts, and hides the jump.
        """
        shifts = {sign * size for size in sizes for sign in (1, -1) if size and self._step > 1}
        trials = [self._tightest(Caipi(shift, self._none.offsets)) for shift in sorted(shifts)]
        least = min(map(self._size, trials), default=np.inf)
        if least > 0.95 * self._size(self._none):
            return None
        # Stairs that differ only by an even slope are as tight, and leave a jump.
        return min(
            (one for one in trials if self._size(one) < 1.01 * least), key=self.roughness
        ).shift

    def without_ghosts(self, caipi: Caipi) -> Caipi:
        """The shift as blips that rewind, with the offset that they have, if that is tighter."""
        best = self._tightest(caipi)
        moves = np.arange(-5, 6) / (60 * caipi.shift.denominator)
        best = min((_moved(best, move) for move in moves.tolist()), key=self._size)
        return best if self._size(best) < 0.985 * self._size(caipi) else caipi

    def placed(self, caipi: Caipi, move: float) -> tuple[Caipi, bool]:
        """The shift with its offsets moved, and whether they could move by just that much.

        If it would bring ghosts back, they move by the nearest whole steps of the shift.
        """
        exact, period = _moved(caipi, move), caipi.shift.denominator
        if caipi.rewind is None or self._size(exact) < 1.005 * self._size(caipi):
            return exact, True
        return _moved(caipi, round(move * period) / period), False

    def _tightest(self, caipi: Caipi) -> Caipi:
        period = caipi.shift.denominator
        rewinds, moves = (
            np.arange(period * self._step) / self._step,
            np.arange(-3, 3) / (6 * period),
        )
        trials = (
            _moved(replace(caipi, rewind=one), move)
            for one in rewinds.tolist()
            for move in moves.tolist()
        )
        return min(trials, key=self._size)

    def _size(self, caipi: Caipi) -> float:
        """The 1-norm of a few groups' images, which ghosts raise and a roll leaves as it is."""
        return sum(
            float(self._combined(caipi, one, len(self._lines)).sum()) for one in self._probed
        )

    def _combined(self, caipi: Caipi, group: int, pixels: int = _PIXELS) -> Real:
        return np.asarray(np.linalg.norm(self._magnitudes(caipi, group, pixels), axis=3))

    def _magnitudes(self, caipi: Caipi, group: int, pixels: int = _PIXELS) -> Real:
        """(slice, y, column, coil) of one group, with the middle at y = 0."""
        slices = self._groups[group]
        factors = caipi.factors(group, len(slices), self._lines).conj()
        lines = self._references[list(slices)] * factors[..., None, None]
        waves = phasors(np.outer(np.arange(pixels), np.arange(len(self._lines))) / pixels)
        images = np.abs(waves @ lines.reshape(*lines.shape[:2], -1))
        return np.asarray(images.reshape(len(slices), pixels, *lines.shape[2:]))
