"""Free patterns: a full centre, and around it cells that are spread with a falling density."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Mask
from cspf.mri.masks import scatter
from cspf.mri.pattern import SMALLEST_CALIBRATION
from cspf.plan.space import FRACTIONS, Pattern, Space, fraction_text
from cspf.recon.checks.result import SMALL_CALIBRATION

Values = NDArray[np.float64]

# The values that the search tries. scripts/plan_quality.py measures a change to them.
FALLOFFS = (0.0, 0.4, 0.7, 1.0, 1.3, 1.7, 2.2, 3.0)
CENTRES = (SMALL_CALIBRATION, 16, 20, 24)
NARROW_CENTRES = (SMALLEST_CALIBRATION, 8, 10)
"""For a series, whose frames share their centres, and for a scan that is too short for more."""
REGULARITIES = ("even", "jittered", "random")
OFFSETS = (0.0, 0.25, 0.5, 0.75)
STRETCHES = (0.7, 1.0, 1.4, 2.0)

# The density is (‖k‖ + 0.1) ^ −falloff, with k from −1 to 1 along each axis.
_PLATEAU = 0.1
# How far a jittered cell may stray, as a share of its distance from the next.
_JITTER = 0.35
# A draw of a few dozen lines can suit one slice by luck, so it has to win by this factor.
_LUCK = 1.03
# The frames of a series are shifted by the golden ratio, so any run of them covers k-space evenly.
_GOLDEN = (5**0.5 - 1) / 2
# The real root of x³ = x + 1 does for a plane what the golden ratio does for a line.
_PLASTIC = 1.324717957244746


@dataclass(frozen=True)
class Density:
    """A `Pattern` of exactly `count` cells in each frame.

    Attributes:
        centre: the side of the fully sampled block.
        falloff: the power of the distance from the centre by which the density falls.
        regularity: "even" spreads the cells as evenly as the grid allows, "jittered" lets them
            stray from there, and "random" is a Poisson disc.
        offset: shifts the cells by this share of their spacing. Lines at 0 and 0.5 lie opposite
            each other, and at 0.25 and 0.75 opposite each other's gaps.
        stretch: how much faster the density falls along the second axis than along ky.
        fraction: of partial Fourier.
    """

    count: int
    centre: int
    falloff: float
    regularity: str = "even"
    offset: float = 0.0
    stretch: float = 1.0
    fraction: float = 1.0

    def draw(self, space: Space, frame: int) -> Mask:
        kept = space.partial(self.fraction)
        density = self._density(space, kept)
        mask = density >= 1
        density[mask] = 0
        if not (wanted := self.count - int(mask.sum())):
            return mask
        random = np.random.default_rng([space.seed, frame])
        shift = self.offset + _GOLDEN * frame
        jitter = _JITTER * (self.regularity == "jittered")
        if self.regularity == "random":
            spacing = np.maximum(density, 1e-3) ** (-1 if space.lines else -0.5)
            chosen = scatter(mask | ~kept, wanted, spacing, random)
        elif space.lines:
            chosen = _spread_lines(density[:, 0], shift, random.uniform(-jitter, jitter, wanted))
        else:
            strays = density * random.uniform(-jitter, jitter, mask.shape)
            chosen = _spread_points(space, density, shift + strays, wanted)
        mask.flat[chosen] = True
        return mask

    def settings(self, space: Space) -> dict[str, Any]:
        shape = {"offset": self.offset} if space.lines else {"stretch": self.stretch}
        common = {"centre": self.centre, "falloff": self.falloff, "regularity": self.regularity}
        return {**common, **shape, "partial_fourier": self.fraction}

    def describe(self, space: Space) -> str:
        spread = {"even": "evenly spread", "jittered": "nearly evenly spread"}
        sides = (min(self.centre, width) for width in space.widths[: 2 - space.lines])
        power = f"^{self.falloff:g}" * (self.falloff != 1)
        density = f"falling as 1/k{power}" if self.falloff else "constant"
        partial = f"partial Fourier {fraction_text(self.fraction)}"
        return (
            f"{self.count} of {space.size} {space.unit}, "
            f"{spread.get(self.regularity, 'randomly spread')}, "
            f"{' × '.join(map(str, sides))} in the centre, density {density}, "
            f"{partial if self.fraction < 1 else 'no partial Fourier'}"
        )

    def _density(self, space: Space, kept: Mask) -> Values:
        """The chance of each cell, at most 1. They add up to the count."""
        (ky, other), (rows, columns) = space.steps, space.widths
        radius = np.hypot(2 * ky / rows, 2 * self.stretch * other / columns)
        full = space.block(self.centre, self.centre) & kept
        while True:
            weights = (radius + _PLATEAU) ** -self.falloff * (kept & ~full)
            density = weights * (self.count - full.sum()) / (weights.sum() or 1)
            if not (saturated := density > 1 - 1e-9).any():
                return np.asarray(density + full)
            full = full | saturated


def _spread_lines(density: Values, shift: float, strays: Values) -> NDArray[np.int64]:
    """As many lines as `strays`, at equal steps of the density's running sum from the centre."""
    total, middle = np.cumsum(density), len(density) // 2
    marks = (total[middle] + shift) % 1 + np.arange(len(strays)) + strays
    free = np.flatnonzero(density)
    places = np.searchsorted(total[free], marks, "right")
    # Lines that fall on one place move up to the next free one, and back from beyond the edge.
    ranks = np.arange(len(places))
    return free[np.minimum(np.maximum.accumulate(places - ranks), len(free) - len(ranks)) + ranks]


def _spread_points(space: Space, density: Values, shift: Values, count: int) -> NDArray[np.int64]:
    """The flat indices of the cells whose density most exceeds an evenly scattered threshold."""
    ky, other = space.steps
    threshold = (ky / _PLASTIC + other / _PLASTIC**2 + shift) % 1
    return np.argsort(-density / (threshold + 1e-9), axis=None, kind="stable")[:count]


@dataclass(frozen=True)
class Densities:
    """The `Family` of free patterns. `fraction` fixes partial Fourier."""

    space: Space
    fraction: float | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        # The frames of a series go through every offset anyway.
        shape = ("offset",) * (self.space.frames == 1) if self.space.lines else ("stretch",)
        return "falloff", *shape, "centre", "regularity", "fraction"

    @property
    def fewest(self) -> int:
        return 2 * self._cells(SMALLEST_CALIBRATION)

    def nearest(self, count: int, like: Pattern | None = None) -> list[Pattern]:
        if not isinstance(like, Density):
            centre, falloff = (SMALL_CALIBRATION, 0.7) if self.space.lines else (16, 1.3)
            like = Density(count, centre, falloff, fraction=self.fraction or 1.0)
        centre = max(side for side in self._centres(count, narrow=True) if side <= like.centre)
        fitting = [one for one in self._fractions(count) if one >= like.fraction]
        return [replace(like, count=count, centre=centre, fraction=min(fitting))] if fitting else []

    def variants(self, pattern: Pattern, parameter: str, count: int) -> Iterator[Pattern]:
        assert isinstance(pattern, Density)
        choices: dict[str, Any] = {
            "regularity": REGULARITIES,
            "falloff": FALLOFFS,
            "offset": OFFSETS,
            "stretch": STRETCHES,
            "centre": self._centres(count, narrow=self.space.frames > 1),
            "fraction": self._fractions(count),
        }
        bases = [pattern]
        if parameter == "offset":
            if pattern.regularity == "random":
                return iter(bases)
            # Both decide which lines lie opposite each other, so they are varied together.
            place = FALLOFFS.index(pattern.falloff)
            bases = [
                replace(pattern, falloff=one) for one in FALLOFFS[max(place - 1, 0) : place + 2]
            ]
        return (replace(one, **{parameter: value}) for one in bases for value in choices[parameter])

    def handicap(self, pattern: Pattern) -> float:
        assert isinstance(pattern, Density)
        return _LUCK if self.space.lines and pattern.regularity != "even" else 1

    def _cells(self, side: int) -> int:
        return int(self.space.block(side, side).sum())

    def _centres(self, count: int, narrow: bool) -> list[int]:
        """The sides that leave a quarter of the cells for the rest of k-space."""
        sides = [side for side in NARROW_CENTRES + CENTRES if self._cells(side) <= 0.75 * count]
        return sides if narrow else [side for side in sides if side in CENTRES] or sides

    def _fractions(self, count: int) -> list[float]:
        offered = (self.fraction,) if self.fraction else FRACTIONS
        space = self.space
        return [
            one for one in offered if space.has_phase(one) and count <= space.partial(one).sum()
        ]
