"""Which slices each multiband frame holds, and how they are shifted against their references."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from cspf.mri.arrays import Complex
from cspf.raw.multiband.caipi import Caipi, Floats, phasors, steps, unmoved_slices, wrapped
from cspf.raw.multiband.likelihood import Likelihood

Groups = tuple[tuple[int, ...], ...]
"""For each frame its slices, in their order along the normal."""

CLEARLY = 0.03
"""By how much a hypothesis has to cost less than a likelier one, or than its nearest rival."""
_OFFSETS = np.arange(-48, 48) / 96
_PROBED_FRAMES = 3


@dataclass(frozen=True)
class Fit:
    """Attributes:
    caipi: the frames' phases relative to the references', with l = 0 at the first central line.
    cost: the mean over the frames that have signal.
    rival: the next best shift, and `margin` by how much it costs more.
    unexplained: the share of the frames' amplitude that the references' coils leave over.
    passed_over: by how much another grouping costs less, though too little to overrule the file.
    """

    groups: Groups
    caipi: Caipi
    cost: float
    rival: Fraction | None
    margin: float
    unexplained: float
    passed_over: float


def fit_groups(
    likelihood: Likelihood,
    candidates: Sequence[Groups],
    shifts: Mapping[Fraction, float],
    heights: Floats | None,
) -> Fit:
    """The likeliest groups and phases.

    Args:
        candidates: the groupings that positions and counters suggest, the likeliest first.
        shifts: those to try, each with what it costs for being unusual.
        heights: each slice's distance from the isocentre along the normal, if that is known.
    """
    search = _Search(likelihood)
    groups = candidates[0]
    for _ in range(3):
        costs = {
            shift: search.cost(groups, shift, search.probed) + doubt
            for shift, doubt in shifts.items()
        }
        shift, *others = sorted(costs, key=costs.__getitem__)
        earlier, (groups, passed_over) = groups, search.best_groups(candidates, shift)
        if groups == earlier:
            break
    caipi, cost = search.best_offsets(groups, shift, heights)
    rival = others[0] if others else None
    margin = np.inf if rival is None else costs[rival] - costs[shift]
    return Fit(groups, caipi, cost, rival, margin, search.unexplained(groups, shift), passed_over)


def single_band_cost(likelihood: Likelihood, slices: Sequence[int]) -> float:
    """As `Fit.cost`, for each frame being one of these slices alone."""
    plain = np.ones((1, len(likelihood.lines)), np.complex64)
    frames = _Search(likelihood).frames
    return float(np.mean([likelihood.costs(f, (slices[f],), Fraction(0), plain) for f in frames]))


class _Search:
    """Attributes:
    frames: those that have signal. `probed` are a few of the strong ones.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        sizes = np.array([np.linalg.norm(frame) for frame in likelihood.centres.frames])
        self.frames: list[int] = np.flatnonzero(sizes > 0.1 * sizes.max()).tolist()
        self.probed = self.frames[len(self.frames) // 6 :: -(-len(self.frames) // _PROBED_FRAMES)]

    def cost(self, groups: Groups, shift: Fraction, frames: Sequence[int]) -> float:
        """The mean over some frames, each with the common phase that suits it best."""
        return float(np.mean([self._best_common(f, groups[f], shift)[0] for f in frames]))

    def unexplained(self, groups: Groups, shift: Fraction) -> float:
        """As in `Fit`."""
        powers = [
            self._likelihood.unexplained(
                f, groups[f], shift, self._best_common(f, groups[f], shift)[1]
            )
            for f in self.frames
        ]
        rest, power = np.sum(powers, axis=0)
        return float(np.sqrt(rest / power))

    def best_groups(self, candidates: Sequence[Groups], shift: Fraction) -> tuple[Groups, float]:
        """The first candidate that is about as good as any, or else another order of its groups;
        and by how much it costs more than the best.

        The less a reference explains at best, the less it can tell neighbouring slices apart.
        """
        costs = {groups: self.cost(groups, shift, self.frames) for groups in candidates}
        for groups in dict.fromkeys((candidates[0], min(costs, key=costs.__getitem__))):
            other = self._reordered(groups, shift)
            costs.setdefault(other, self.cost(other, shift, self.frames) + CLEARLY)
        best = min(costs, key=costs.__getitem__)
        enough = costs[best] + CLEARLY / 3 + 1.5 * self.unexplained(best, shift)
        return next((one, cost - costs[best]) for one, cost in costs.items() if cost <= enough)

    def _reordered(self, groups: Groups, shift: Fraction) -> Groups:
        """The same groups, each with the frame that it fits, if a few frames doubt their own."""

        def row(frame: int) -> list[float]:
            return [self.cost((group,) * len(groups), shift, [frame]) for group in groups]

        if all(min(own := row(frame)) > own[frame] - CLEARLY for frame in self.probed):
            return groups
        from scipy.optimize import linear_sum_assignment

        places = linear_sum_assignment([row(frame) for frame in range(len(groups))])[1]
        return tuple(groups[place] for place in places)

    def best_offsets(
        self, groups: Groups, shift: Fraction, heights: Floats | None
    ) -> tuple[Caipi, float]:
        """The phase that each group's slices share. One that sequences are known to give is taken
        unless a freely fitted one is clearly better."""

        def best_of(offsets: Floats, rewind: float | None) -> tuple[Caipi, float]:
            costs = np.mean(
                [
                    self._likelihood.costs(
                        f, groups[f], shift, self._common(offsets[:, f], shift, rewind)
                    )
                    for f in self.frames
                ],
                axis=0,
            )
            return Caipi(shift, tuple(offsets[costs.argmin()].tolist()), rewind), float(costs.min())

        def trials() -> Iterator[tuple[float, tuple[Caipi, float]]]:
            lowest = np.array([group[0] for group in groups])
            distance = groups[0][1] - groups[0][0]
            # A shift of ½ is one of −½ too, but between the groups they differ.
            slopes = [float(shift), *([-0.5] if 2 * shift == 1 else [])]
            usual = [
                wrapped(-one * float(place))
                for place in unmoved_slices(len(groups[0]))
                for one in slopes
            ]
            fine = np.arange(-240, 240)[:, None] / 480
            for rewind in _rewinds(shift):
                doubt = 0 if rewind is None else CLEARLY / 3
                yield doubt, best_of(np.outer(usual, np.ones(len(groups))), rewind)
                for slope in dict.fromkeys([0, *slopes]):
                    if heights is not None and slope:
                        gap = heights[groups[0][1]] - heights[groups[0][0]]
                        yield (
                            doubt + CLEARLY / 3,
                            best_of(slope * heights[None, lowest] / gap, rewind),
                        )
                    free = best_of(fine + slope * lowest / distance, rewind)
                    yield doubt + CLEARLY * (2 if slope else 1.5), free

        return min(trials(), key=lambda trial: trial[0] + trial[1][1])[1]

    def _best_common(
        self, frame: int, slices: tuple[int, ...], shift: Fraction
    ) -> tuple[float, Complex]:
        """The least cost of a frame, and the factors that its slices then have in common."""
        common = np.concatenate([self._common(_OFFSETS, shift, one) for one in _rewinds(shift)])
        costs = self._likelihood.costs(frame, slices, shift, common)
        return float(costs.min()), common[costs.argmin()]

    def _common(self, offsets: Floats, shift: Fraction, rewind: float | None) -> Complex:
        return phasors(np.outer(offsets, steps(self._likelihood.lines, shift, rewind)))


def _rewinds(shift: Fraction) -> list[float | None]:
    return [None, *range(shift.denominator if shift else 0)]
