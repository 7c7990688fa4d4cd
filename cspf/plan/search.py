"""The search within a family of patterns: for the least error, and for the shortest scan."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from cspf.plan.cases import Case
from cspf.plan.default import Default, default_pattern
from cspf.plan.judge import Judge
from cspf.plan.space import Pattern

ROUNDS = 2
"""How often each parameter is gone through."""
FINALISTS = 24
"""How far down a ranking a pattern that keeps lesions is looked for."""
# The error falls about as this power of the number of samples.
_SLOPE = 1.3
_MOST_GUESSES = 8


class Family(Protocol):
    """Patterns with a few `parameters`. None of them has under `fewest` cells."""

    @property
    def parameters(self) -> tuple[str, ...]: ...

    @property
    def fewest(self) -> int: ...

    def nearest(self, count: int, like: Pattern | None = None) -> list[Pattern]:
        """A few of at most `count` cells that resemble another, or else are good to start at."""

    def variants(self, pattern: Pattern, parameter: str, count: int) -> Iterator[Pattern]:
        """The pattern with each value of one parameter that has at most `count` cells."""

    def handicap(self, pattern: Pattern) -> float:
        """The factor on a pattern's error in a ranking: above 1 if it may owe something to luck."""


@dataclass(frozen=True)
class Search:
    """Chooses patterns by their images of the `cases`. `fraction` fixes partial Fourier."""

    family: Family
    judge: Judge
    cases: Sequence[Case]
    fraction: float | None

    def rank(self, count: int, like: Pattern | None = None) -> list[Pattern]:
        """Every pattern that a coordinate descent tries, from the least error to the most."""
        tried = self.ranked(self.family.nearest(count, like))
        for parameter in self.family.parameters * ROUNDS:
            tried = self.ranked([*tried, *self.family.variants(tried[0], parameter, count)])
        return tried

    def retimed(self, like: Pattern | None, count: int) -> Pattern:
        """The best pattern of at most `count` cells that resembles another."""
        if isinstance(like, Default):
            return self.default(count)
        nearest = self.family.nearest(count, like)
        return nearest[0] if len(nearest) == 1 else self.ranked(nearest)[0]

    def default(self, count: int) -> Default:
        """The pattern of `cspf recon --mask` with about `count` cells."""
        return default_pattern(self.judge.space, count, self.fraction)

    def keeps_lesions(self, pattern: Pattern, count: int) -> bool:
        """Whether lesions keep as much of their contrast as with the default of `count` cells."""
        kept, least = self.judge.contrasts([pattern, self.default(count)], self.cases)
        return kept >= least

    def first_to_keep_lesions(self, ranked: Sequence[Pattern], count: int) -> Pattern | None:
        """The best pattern of a ranking that `keeps_lesions`, if one is found."""
        return next((one for one in ranked[:FINALISTS] if self.keeps_lesions(one, count)), None)

    def ranked(self, patterns: Sequence[Pattern]) -> list[Pattern]:
        """Each pattern once, from the least error to the most."""
        errors = dict(zip(patterns, self.judge.errors(patterns, self.cases), strict=True))
        return sorted(errors, key=lambda one: errors[one] * self.family.handicap(one))


def least_count(
    error_of: Callable[[int], float], limit: float, guess: int, counts: range, tolerance: float
) -> int | None:
    """About the least of `counts` whose error is within a limit. None if the greatest's is not.

    It takes the error for a power of the count, and stops once a count that is too small is within
    the share `tolerance` of one that is enough.
    """
    errors: dict[int, float] = {}
    low, high, count = counts.start - 1, counts.stop, guess
    while high - low > max(1, tolerance * high * (high in errors)):
        if len(errors) >= _MOST_GUESSES:
            if high in errors:
                break
            count = high - 1
        # A guess keeps some distance from what is known, so that the bracket closes.
        margin = min(max(1, int(tolerance * count)), (high - low) // 2)
        count = min(max(count, low + margin), high - (margin if high in errors else 1))
        errors[count] = max(error_of(count), 1e-9)
        low, high = (low, count) if errors[count] <= limit else (count, high)
        slope = _SLOPE
        if low in errors and high in errors:
            slope = math.log(errors[low] / errors[high]) / math.log(high / low)
        count = math.ceil(count * (errors[count] / limit) ** (1 / slope))
    return high if high in errors else None
