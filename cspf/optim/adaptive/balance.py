"""The balance between the primal and the dual step, after PDLP (Applegate et al. 2021)."""

from cspf.optim.problem import Point, Vector
from cspf.optim.vectors import length, sample

SHORTEST_EPOCH = 5
EPOCH_GROWTH = 1.56
# The objective is taken at x, which profits from a slightly shorter step than equal shares give.
PRIMAL_SHARE = 0.92
# A long step makes for a long way and so a longer step. Trusting each rise less stops that.
TRUST_DECAY = 0.8
LARGEST_CHANGE = 1e3
DUAL_SAMPLES = 2**15


class Balance:
    """Moves √(τ/σ) towards ‖Δx‖/‖Δz‖, the ways that x and z went in an epoch.

    Epochs grow geometrically. The way of a large z is estimated from evenly spread entries, so
    that z is neither copied nor read whole. Epochs that end before `first_change` aren't measured.
    """

    def __init__(self, point: Point, ratio: float, first_change: float = 0) -> None:
        self.ratio, self._first_change = ratio, first_change
        self.epoch_end = SHORTEST_EPOCH
        self._trust = 1.0
        self._anchor = self._snapshot(point)

    def end_epoch(self, point: Point) -> None:
        self.epoch_end = max(self.epoch_end + SHORTEST_EPOCH, round(self.epoch_end * EPOCH_GROWTH))
        old, self._anchor = self._anchor, self._snapshot(point)
        if old is None or self._anchor is None:
            return
        primal_way, dual_way = (length(b - a) for a, b in zip(old, self._anchor, strict=True))
        if primal_way > 0 and dual_way > 0:
            change = PRIMAL_SHARE * primal_way / dual_way / self.ratio
            if change > 1:
                change **= self._trust
                self._trust *= TRUST_DECAY
            self.ratio *= min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)

    def _snapshot(self, point: Point) -> tuple[Vector, Vector] | None:
        if self.epoch_end < self._first_change:
            return None
        return point.primal.copy(), sample(point.dual, DUAL_SAMPLES)
