"""The search over the relaxation (Giselsson, Fält and Boyd 2016), and the rules that start it."""

from collections.abc import Callable, Sequence

import numpy as np

from cspf.optim.problem import Operator, Vector
from cspf.optim.vectors import inner, length, precision

# The constants of McManus, Becker and Dwork.
NOMINAL_ALPHA = 0.5  # ᾱ
LONG_ALPHAS = tuple(20 / 1.4**count for count in range(11))
REQUIRED_GAIN = 0.03  # ε
TRIGGER_MARGIN = 0.05  # ε̂
LIFTING_FRACTION = 0.9  # ϑ‖A‖²

TRIGGERS = ("residual", "cosine", "always", "never")


def search_relaxation(
    residual: Callable[[float], float], nominal: float, alphas: Sequence[float]
) -> float:
    """The first α whose residual is at most 1 − ε of the nominal step's; else the nominal α.

    The nominal α is tried first, and a longer one that is returned was the last to be tried.
    """
    level = (1 - REQUIRED_GAIN) * residual(nominal)
    passing = (alpha for alpha in alphas if alpha > nominal and residual(alpha) <= level)
    return next(passing, nominal) if level > 0 else nominal


class TrialImages:
    """Ax̂ for the trials of one search, in which x̂ = prox_τf of a point that moves along a line.

    Many a prox is affine, as those of a squared distance and of an equation are. Then x̂ moves
    along a line too, and two applications of A serve every trial. Each x̂ is checked for that.
    """

    def __init__(self, operator: Operator, primal: Vector, dual: Vector) -> None:
        """`primal` and `dual` give the shapes and types."""
        self._operator = operator
        self._primal_span, self._miss = np.empty_like(primal), np.empty_like(primal)
        self._image_span = np.empty_like(dual)

    def first(self, alpha: float, primal: Vector, out: Vector) -> Vector:
        """Start a search. Both vectors must stay as they are until it ends."""
        self._alpha, self._primal, self._image = alpha, primal, self._operator.forward(primal, out)
        self._span, self._straight = 0.0, True
        return out

    def later(self, alpha: float, primal: Vector, out: Vector) -> Vector:
        """The longest α comes first, so that the others are interpolated."""
        if self._span and self._straight:
            share = (alpha - self._alpha) / self._span
            miss = np.multiply(self._primal_span, share, out=self._miss)
            miss += self._primal
            miss -= primal
            self._straight = length(miss) <= self._rounding
            if self._straight:
                np.multiply(self._image_span, share, out=out)
                out += self._image
                return out
        self._operator.forward(primal, out)
        if not self._span:
            self._span = alpha - self._alpha
            self._rounding: float = 2 * precision(primal) * (length(primal) + length(self._primal))
            np.subtract(primal, self._primal, out=self._primal_span)
            np.subtract(out, self._image, out=self._image_span)
        return out


class Trigger:
    """Says whether the next iteration should search.

    "residual" is the paper's rule: search first, after a long step, and while the residual falls
    by more than ε̂. "cosine" is Giselsson's: search when two successive displacements are aligned.
    """

    def __init__(self, rule: str | None) -> None:
        self._rule = rule or "residual"
        self.active = self._rule in ("residual", "always")
        self.needs_direction = self._rule == "cosine"
        self._residual = 0.0
        self._direction: Sequence[Vector] = ()

    @property
    def alphas(self) -> Sequence[float]:
        """The long steps to try next."""
        return LONG_ALPHAS if self.active else ()

    def observe(self, went_long: bool, residual: float, direction: Sequence[Vector]) -> None:
        """Take note of an iteration, whose displacement was along `direction` if that is needed."""
        if self._rule == "residual":
            self.active = went_long or residual < (1 - TRIGGER_MARGIN) * self._residual
            self._residual = residual
        elif self._rule == "cosine":
            old, new = self._direction, direction
            lengths = (_product(old, old) * _product(new, new)) ** 0.5
            self.active = _product(old, new) > (1 - TRIGGER_MARGIN) * lengths
            self._direction = [part.copy() for part in new]


def _product(left: Sequence[Vector], right: Sequence[Vector]) -> float:
    return sum(map(inner, left, right))
