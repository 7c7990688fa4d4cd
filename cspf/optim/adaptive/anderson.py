"""Anderson extrapolation (type II; Walker and Ni 2011), once in each cycle of a few steps."""

import math
from itertools import accumulate

import numpy as np

from cspf.optim.adaptive.backoff import Backoff
from cspf.optim.points import blank_like
from cspf.optim.problem import Point

CYCLE = 4
REGULARISATION = 1e-4
# A jump repays its arithmetic if it promises to take this much off the squared residual.
LEAST_GAIN = 0.05


class Anderson:
    """Jumps to the affine combination of two cycles' points whose combined step is shortest.

    Lengths are those of PDHG's own norm, ‖Δx‖²/τ − 2⟨Δx, A*Δz⟩ + ‖Δz‖²/σ, in which its steps
    never grow. A and A* of the new point follow by linearity, so a jump costs no application. If
    the step from there has a larger residual than the step before, the jump is undone.

    No point is stored or copied. The steps are written straight into the rows of one matrix, which
    holds two cycles and the jump between them. Each earlier point is the present less some rows.
    """

    def __init__(self, point: Point) -> None:
        """`point` must be packed, and is the one that jumps."""
        assert point.packed is not None
        self._values = values = point.packed
        self._rows = np.empty((2 * CYCLE + 1, values.size), values.dtype)
        self._steps = [blank_like(point, row) for row in self._rows[:-1]]
        self._weighted = np.empty((CYCLE, values.size // 2), values.dtype)
        self._diagonal = np.empty_like(self._weighted[0])
        self._primal_size = point.primal.nbytes // values.itemsize
        self._gram = np.empty((2 * CYCLE, 2 * CYCLE))
        self._ridge, self._ones = REGULARISATION * np.eye(2 * CYCLE), np.ones(2 * CYCLE)
        self._backoff = Backoff(0)
        self._gain = 0.0
        self.forget()

    def forget(self) -> None:
        """Start afresh, because the map that the steps follow has changed."""
        self._row, self._has_earlier = 0, False
        self._residual_before_jump: float | None = None

    @property
    def on_trial(self) -> bool:
        """Whether the point has just jumped, which the next step must judge."""
        return self._residual_before_jump is not None

    @property
    def next_step(self) -> Point:
        """Where the next step must leave what it adds to the point."""
        return self._steps[self._row]

    def undo_if_worse(self, residual: float, iteration: int) -> bool:
        """Judge a jump by the residual of the step that followed it, and say if it was undone."""
        before, self._residual_before_jump = self._residual_before_jump, None
        if before is None:
            return False
        self._backoff.report(iteration, paid=residual <= before and self._gain > LEAST_GAIN)
        if residual > before:
            self._values -= self._rows[self._row] + self._rows[-1]
            self.forget()
        return residual > before

    def advance(self, residual: float, tau: float, sigma: float, iteration: int) -> None:
        """Take note of the step in `next_step`, and jump if it ends a cycle."""
        if not self._backoff.due(iteration):
            self.forget()
            return
        self._row += 1
        if self._row % CYCLE:
            return
        weights = self._weights(tau, sigma)
        if weights is None:
            self.forget()
            return
        self._jump(weights)
        self._row %= 2 * CYCLE
        self._has_earlier, self._residual_before_jump = True, residual

    def _weights(self, tau: float, sigma: float) -> list[float] | None:
        """Those of the rows in the shortest combination, to any scale, if there is one."""
        new, count = slice(self._row - CYCLE, self._row), CYCLE * (1 + self._has_earlier)
        half, gram = len(self._diagonal), self._gram[:count, :count]
        if not self._has_earlier:
            self._diagonal[: self._primal_size] = 1 / tau
            self._diagonal[self._primal_size :] = 1 / sigma
        # A row is (Δx, Δz, A*Δz, AΔx), and the norm's matrix makes (Δx/τ − A*Δz, Δz/σ − AΔx) of it.
        weighted = np.multiply(self._rows[new, :half], self._diagonal, out=self._weighted)
        weighted -= self._rows[new, half:]
        gram[:, new] = products = self._rows[:count, :half] @ weighted.T
        gram[new] = products.T
        size = gram.item(0) + gram.item(-1)
        if not 0 < size < math.inf:
            return None
        try:
            solved = np.linalg.solve(gram + size * self._ridge[:count, :count], self._ones[:count])
        except np.linalg.LinAlgError:
            return None
        weights: list[float] = solved.tolist()
        total, last = sum(weights), gram.item(self._row - 1, self._row - 1)
        if not 0 < total * last < math.inf:
            return None
        self._gain = 1 - 1 / (total * last)
        return weights

    def _jump(self, weights: list[float]) -> None:
        """Each step, and the last jump, is taken back by the weight of all the points before it."""
        oldest = self._row % len(weights)
        *before, total = accumulate(weights[oldest:] + weights[:oldest], initial=0.0)
        shares = before[oldest:] + before[:oldest] + before[CYCLE : CYCLE + 1]
        factors = np.array([-share / total for share in shares], self._rows.dtype)
        self._rows[-1] = factors @ self._rows[: len(factors)]
        self._values += self._rows[-1]
