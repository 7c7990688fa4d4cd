"""The pattern that a plan has to beat: that of `cspf recon --mask`, at the same scan time."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cspf.mri.arrays import Mask
from cspf.mri.masks import partial_fourier, simulate_mask
from cspf.plan.space import Space, fraction_text

_MOST_DRAWS = 12


@dataclass(frozen=True)
class Default:
    """A `Pattern` by the options of `cspf recon`. A series has `--vary-mask` too."""

    kind: str
    burden: float
    fraction: float

    def draw(self, space: Space, frame: int) -> Mask:
        shape, seed = space.allowed.shape, space.seed + frame
        return simulate_mask(self.kind, shape, self.burden, self.fraction, seed) & space.allowed

    def settings(self, space: Space) -> dict[str, Any]:
        return {"mask": self.kind, "burden": self.burden, "partial_fourier": self.fraction}

    def describe(self, space: Space) -> str:
        words = [f"--mask {self.kind} --burden {self.burden:g}"]
        words += [f"--pf {fraction_text(self.fraction)}"] * (self.fraction < 1)
        words += [f"--seed {space.seed}"] * (space.seed > 0) + ["--vary-mask"] * (space.frames > 1)
        return " ".join(words)


@lru_cache(64)
def default_pattern(space: Space, count: int, fraction: float | None = None) -> Default:
    """The default whose first frame is nearest to `count` cells.

    Without a `fraction` it has the usual partial Fourier, 6/8 for lines and 5/8 for a disc, unless
    that leaves too few cells.
    """
    kind, usual = ("lines", 6 / 8) if space.lines else ("poisson", 5 / 8)
    if fraction is None:
        room = (partial_fourier(space.allowed.shape, usual) & space.allowed).sum()
        fraction = usual if count < room and space.has_phase(usual) else 1.0
    # Partial Fourier cuts the pattern after it is drawn, so the count follows the burden roughly.
    cells, budget = space.allowed.size, count
    excess: dict[int, int] = {}

    def with_budget(budget: int) -> Default:
        return Default(kind, float(f"{budget / cells:.4g}"), fraction)

    while len(excess) < _MOST_DRAWS:
        excess[budget] = int(with_budget(budget).draw(space, 0).sum()) - count
        if abs(excess[budget]) <= count // 500:
            break
        aim = budget - excess[budget]
        untried = (one for one in range(count, cells + 1) if one not in excess)
        budget = min(untried, key=lambda one: abs(one - aim), default=0)
        if not budget:
            break
    # Of two that are equally near, the longer scan is the harder one to beat.
    return with_budget(min(excess, key=lambda one: (abs(excess[one]), -excess[one])))
