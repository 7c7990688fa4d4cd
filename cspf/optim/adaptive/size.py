"""The size √(τσ) of the steps, which the Malitsky–Pock search may lift above 1/‖A‖."""

import math
from collections.abc import Callable

from cspf.optim.problem import Movement, Point
from cspf.optim.steps import STEP_PRODUCT, STEP_SHRINK, is_rounding, stretch

# Over-relaxed steps need more room than the search's own test, size · stretch ≤ δ, leaves them.
ROOM = 0.8
# The search starts if an epoch's steps would have had room even when √2 times as long.
SLACK = ROOM / math.sqrt(2)
# A fused step can't be undone, so it grows only if every step so far had room for twice its size.
FUSED_SLACK = ROOM / 2
BOUND_MARGIN = 1.05
# If the norm has to be raised more often than this, it is measured instead, once and for all.
MOST_CORRECTIONS = 3


class StepSize:
    """Watches how far A* stretches the dual steps: ‖A*Δz‖/‖Δz‖, which is at most ‖A‖.

    Attributes:
        value: √(τσ). It is never below the safe size for the norm, as far as that is known.
        searching: whether the next step should be a Malitsky–Pock search.

    Beside a fused step the search makes no trials, which would need a second z. The size grows by
    √2 after each step that leaves room for that, and shrinks after one that proves too long.
    """

    def __init__(self, norm: float, measure_norm: Callable[[], float], fused: bool) -> None:
        self._fused, self._growing = fused, False
        self._measure_norm = measure_norm
        self._corrections = 0
        self._norm = norm
        self.value = self._safe
        self.searching = False
        self._ceiling = math.inf
        self._largest = 0.0

    @property
    def _safe(self) -> float:
        return math.sqrt(STEP_PRODUCT) / self._norm

    def observe(self, moved: Movement, point: Point) -> bool:
        """Take note of a step, and return True if that has changed the size."""
        seen = stretch(moved)
        self._largest = max(self._largest, seen)
        above_norm = seen * self._safe > 1 and self._corrections <= MOST_CORRECTIONS
        cramped = self.value > self._safe and seen * self.value > ROOM
        if not (above_norm or cramped) or is_rounding(moved, point):
            self._growing = self._growing and self._has_slack()
            if self._growing:
                self.value *= math.sqrt(2)
            return self._growing
        if above_norm:
            self._corrections += 1
            last = self._corrections > MOST_CORRECTIONS
            self._norm = self._measure_norm() if last else BOUND_MARGIN * seen
        self.value = self._ceiling = max(self._safe, min(STEP_SHRINK * self.value, ROOM / seen))
        self.searching = self._growing = False
        return True

    def adopt(self, accepted: float, moved: Movement) -> None:
        """Take the size that the search accepted, and search on while there is slack."""
        self._largest = max(self._largest, stretch(moved))
        grew = accepted > self.value
        self.value = max(self._safe, min(accepted, ROOM / self._largest))
        self.searching = grew and self._has_slack()

    def end_epoch(self, may_search: bool) -> None:
        if self._fused:
            self._growing = may_search and self._has_slack(FUSED_SLACK)
            return
        self.searching = may_search and self._has_slack()
        if not self.searching:
            self._largest = 0.0

    def _has_slack(self, slack: float = SLACK) -> bool:
        return 0 < self.value * self._largest < slack and self.value < self._ceiling
