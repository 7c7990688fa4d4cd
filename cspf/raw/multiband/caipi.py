"""The CAIPI shift: a phase that differs between the slices of a group, and from line to line.

RF phases or gradient blips make it (Breuer et al. 2005, Setsompop et al. 2012). Phases are in
turns. A shift of 1/3 gives a slice a third of a turn more for each acquired line than the slice
before it has, which moves it by a third of the field of view that those lines resolve.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex

Floats = NDArray[np.float64]

SHIFTS = (
    *(Fraction(1, n) for n in range(2, 9)),
    Fraction(2, 5),
    Fraction(2, 7),
    Fraction(3, 7),
    Fraction(3, 8),
)
"""The sizes of shift that are looked for."""


@dataclass(frozen=True)
class Caipi:
    """The phase of slice b of group g on acquired line l is (b `shift` + `offsets[g]`) m(l).

    Attributes:
        offsets: what all slices of a group share, as when blips act away from the isocentre.
        rewind: None if m(l) is l. Otherwise m(l) climbs in whole steps, from a line this far
            before l = 0, and returns to 0 after as many as the shift's denominator, as blips do.
    """

    shift: Fraction
    offsets: tuple[float, ...]
    rewind: float | None = None

    def factors(self, group: int, bands: int, lines: Floats) -> Complex:
        """(slice, line) for a group. `lines` count acquired lines, and needn't be whole."""
        turns = float(self.shift) * np.arange(bands) + self.offsets[group]
        return phasors(np.outer(turns, steps(lines, self.shift, self.rewind)))


def steps(lines: Floats, shift: Fraction, rewind: float | None) -> Floats:
    """The m(l) of `Caipi`, less m(0)."""
    if rewind is None:
        return lines
    climbed = np.floor(np.append(lines, 0) + rewind + 1e-6) % shift.denominator
    return np.asarray(climbed[:-1] - climbed[-1])


def phasors(turns: Floats) -> Complex:
    """e^(2πi turns)."""
    return np.asarray(np.exp(2j * np.pi * turns), np.complex64)


def usual_shifts(bands: int) -> list[Fraction]:
    """The sizes that nearly all protocols use."""
    return [Fraction(0), *(Fraction(1, n) for n in dict.fromkeys((2, 3, 4, bands)))]


def unmoved_slices(bands: int) -> list[Fraction]:
    """The places in a group that a sequence may leave unshifted, the likeliest first."""
    places = (Fraction(0), Fraction(bands - 1, 2), *map(Fraction, range(1, bands)))
    return list(dict.fromkeys(places))


def wrapped(turns: float) -> float:
    """The same phase between −½ and ½."""
    return (turns + 0.5) % 1 - 0.5


def stated_shifts(shift: float, kz_step: float, spacings: list[float]) -> list[Fraction]:
    """The sizes of shift that a header may mean, since ISMRMRD gives deltaKz no unit.

    Args:
        shift: in turns, where a protocol states it so; else 0.
        kz_step: a phase step a millimetre or a metre, in radians or turns, or the shift itself.
        spacings: what the distance between the slices of a group may be, in mm.
    """
    lengths = [*spacings, *(spacing / 1000 for spacing in spacings), 1]
    values = [kz_step * length / turn for length in lengths for turn in (2 * np.pi, 1)]
    values += [1 / kz_step] if kz_step > 1 else []
    meant = []
    for value in [shift] if shift else values:
        near = Fraction(min(value, 1)).limit_denominator(16)
        if 0 < near < 1 and near.numerator <= 3 and abs(near - value) < 0.005 * value:
            meant.append(near)
    return list(dict.fromkeys(meant))
