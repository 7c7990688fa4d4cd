"""The problem min f(x) + g(Ax). All spaces are real: the inner product is Re⟨u, v⟩."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

Vector = NDArray[Any]


class Operator(Protocol):
    """A map that is linear over the reals. Both directions leave their argument as it is, and
    write into `out` if it is given."""

    def forward(self, x: Vector, out: Vector | None = None) -> Vector: ...

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector: ...


class Function(Protocol):
    """A convex function. An indicator's value is 0: solvers ask only at feasible points."""

    def value(self, x: Vector) -> float: ...

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        """argmin step · f(u) + ½‖u − x‖². `out` may be x."""

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        """The same for the convex conjugate."""


@dataclass
class Point:
    """x, z, A*z and, where the steps at work keep it up to date, Ax.

    Attributes:
        packed: one real array of which all four are views, if there is one. See `points`.
    """

    primal: Vector
    dual: Vector
    adjoint_dual: Vector
    forward_primal: Vector | None = None
    packed: Vector | None = None

    def parts(self) -> list[Vector]:
        """The vectors held, in the order of the fields."""
        parts = [self.primal, self.dual, self.adjoint_dual]
        return parts if self.forward_primal is None else [*parts, self.forward_primal]

    def copy(self) -> "Point":
        return Point(*(part.copy() for part in self.parts()))


class Movement(NamedTuple):
    """What a plain step (Δx, Δz) = P(x, z) − (x, z) measured on its way.

    Attributes:
        primal: ‖Δx‖².
        dual: ‖Δz‖².
        coupling: ⟨Δx, A*Δz⟩.
        candidate: a feasible x, valid until the next step.
        objective: f + g∘A at the candidate.
        adjoint: ‖A*Δz‖², or 0 if it wasn't measured: then the steps stay at what `norm` allows.
    """

    primal: float
    dual: float
    coupling: float
    candidate: Vector
    objective: float
    adjoint: float = 0.0

    def residual(self, tau: float, lifting: float) -> float:
        """‖(Δx − τA*Δz, −τB*Δz)‖, where AA* + BB* = I/lifting. It needs no B."""
        squared = self.primal - 2 * tau * self.coupling + tau * tau / lifting * self.dual
        return math.sqrt(abs(squared))  # Rounding can take it just below zero.


class FusedStep(Protocol):
    """(x, z, A*z) += relaxation · (P(x, z) − (x, z)) in place, by kernels that never store a
    second vector of z's size. It counts as two applications."""

    def __call__(self, point: Point, tau: float, sigma: float, relaxation: float) -> Movement: ...


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) + g(Ax).

    Attributes:
        start: the first x. Solvers leave it as it is.
        norm: ‖A‖ or a bound on it, if known.
        complement: makes B with AA* + BB* = I/ϑ, for a given ϑ ≤ 1/norm².
        dual_start: the first z; zero by default. Solvers may overwrite it.
        fused_step: a faster way to the same iterates.
        pull: if the parts of a stacked A*z cancel at the optimum, the size of one of them. The
            residual is then measured against that.
        adjoint_start: A* of `dual_start`, if it is known. Solvers may overwrite it.
        keep_last: whether the solution is the last candidate, and not the best. That spares a
            copy at each gain, and lets a fused step take its objective at another point.
        fused_image: whether the fused step reads the point's Ax, and moves it with the rest.
        proven_tau: a primal step that is known to suit. If the caller names it, rpdhg keeps it for
            longer than another.
        in_place: whether x and z are too large to copy. A fused step then overwrites `start`, and
            rpdhg leaves out the balancing and the long steps, which need copies.
    """

    f: Function
    g: Function
    operator: Operator
    start: Vector
    norm: float | None = None
    complement: Callable[[float], Operator] | None = None
    dual_start: Vector | None = None
    fused_step: FusedStep | None = None
    pull: float = 0.0
    adjoint_start: Vector | None = None
    keep_last: bool = False
    fused_image: bool = False
    proven_tau: float | None = None
    in_place: bool = False
