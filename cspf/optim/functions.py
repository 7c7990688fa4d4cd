"""Convex functions with cheap proximal maps. They take real and complex arrays alike."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cspf.optim.errors import ProblemError
from cspf.optim.problem import Vector
from cspf.optim.vectors import deliver, length, squared_length


class Convex(ABC):
    """A base for new functions: write `value` and `prox`, and the conjugate's prox follows."""

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        """argmin step · f(u) + ½‖u − x‖². `out` may be x, or be ignored."""

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        """By Moreau's identity."""
        return deliver(z - step * self.prox(z / step, 1 / step), out)


class Constraint(Convex):
    """The indicator of a convex set; `prox` is the projection.

    As g it holds only in the limit, so objectives can't rank the iterates and the last is returned.
    """

    def value(self, x: Vector) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class Zero(Convex):
    """The function 0, for problems with one term."""

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver(x.copy(), out)


@dataclass(frozen=True, eq=False)
class L1(Convex):
    """Σ weight · |x|. The weight is a number, or an array that broadcasts against x."""

    weight: float | Vector = 1.0

    def __post_init__(self) -> None:
        _require_non_negative("weight", self.weight)

    def _magnitudes(self, x: Vector) -> Vector:
        magnitudes: Vector = np.abs(x)
        return magnitudes

    def _kept(self, x: Vector, step: float) -> Vector:
        """The factor in [0, 1] that brings each magnitude down to step · weight at most."""
        magnitudes = self._magnitudes(x)
        bound = np.asarray(step * self.weight, magnitudes.dtype)
        np.maximum(magnitudes, np.maximum(bound, np.finfo(bound.dtype).tiny), out=magnitudes)
        np.divide(bound, magnitudes, out=magnitudes)
        return magnitudes

    def _clipped(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        """x, with each magnitude brought down to step · weight at most."""
        if x.dtype.kind == "f" and type(self)._magnitudes is L1._magnitudes:
            bound = np.asarray(step * self.weight, x.dtype)
            return x.clip(-bound, bound, out=out)
        clipped: Vector = np.multiply(x, self._kept(x, step), out=out)
        return clipped

    def value(self, x: Vector) -> float:
        magnitudes = self._magnitudes(x)
        if isinstance(self.weight, int | float):
            return self.weight * float(magnitudes.sum(dtype=np.float64))
        return float((self.weight * magnitudes).sum(dtype=np.float64))

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        shrunk: Vector = np.subtract(x, self._clipped(x, step), out=out)
        return shrunk

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        return self._clipped(z, 1.0, out)


@dataclass(frozen=True, eq=False)
class L21(L1):
    """Σ weight · ‖x‖₂, with the 2-norm taken along `axis` and the sum over the other axes."""

    axis: int = 0

    def _magnitudes(self, x: Vector) -> Vector:
        squares = np.square(np.abs(x) if x.dtype.kind == "c" else x)
        magnitudes: Vector = np.sqrt(squares.sum(axis=self.axis, keepdims=True))
        return magnitudes


@dataclass(frozen=True, eq=False)
class SquaredDistance(Convex):
    """½ · weight · ‖x − centre‖²."""

    centre: float | Vector = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        _require_non_negative("weight", self.weight)

    def value(self, x: Vector) -> float:
        return float(self.weight) * squared_length(x - self.centre) / 2

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        pull = step * float(self.weight)
        return _combine(x, 1 / (1 + pull), self.centre, pull / (1 + pull), out)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        share = float(self.weight / (self.weight + step))
        return _combine(z, share, self.centre, -step * share, out)


@dataclass(frozen=True, eq=False)
class Ball(Constraint):
    """‖x − centre‖₂ ≤ radius. A radius of 0 makes it the equation x = centre."""

    centre: float | Vector = 0.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        _require_non_negative("radius", self.radius)

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        distance = length(x - self.centre)
        share = float(self.radius / distance) if distance > self.radius else 1.0
        return _combine(x, share, self.centre, 1 - share, out)


@dataclass(frozen=True, eq=False)
class Box(Constraint):
    """lower ≤ x ≤ upper, for real x. A bound is a number or an array."""

    lower: float | Vector = -np.inf
    upper: float | Vector = np.inf

    def __post_init__(self) -> None:
        if not np.all(np.less_equal(self.lower, self.upper)):
            raise ProblemError("The box is empty: a lower bound is NaN or above its upper bound.")

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        if np.iscomplexobj(x):
            raise ProblemError("A box bounds real numbers, and these are complex.")
        return np.clip(x, self.lower, self.upper, out=np.empty_like(x) if out is None else out)


def _combine(
    x: Vector, x_share: float, centre: float | Vector, centre_share: float, out: Vector | None
) -> Vector:
    """x_share · x + centre_share · centre, in the type of x."""
    result: Vector = np.multiply(x, x_share, out=out)
    result += centre_share * centre
    return result


def _require_non_negative(name: str, value: float | Vector) -> None:
    if not np.all(np.isfinite(value) & np.greater_equal(value, 0)):
        raise ProblemError(f"The {name} must be finite and not negative, and it is {value}.")
