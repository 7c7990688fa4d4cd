"""Several terms g₁(A₁x) + g₂(A₂x) + … as one g(Ax), whose vectors are their parts in a row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from cspf.optim.functions import Convex
from cspf.optim.problem import Function, Operator, Vector

Shapes = Sequence[tuple[int, ...]]


def split(vector: Vector, shapes: Shapes) -> list[Vector]:
    """Views of the parts of a flat vector."""
    ends = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return [
        vector[start:stop].reshape(shape) for (start, stop), shape in zip(ends, shapes, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Stacked:
    """A = (A₁, A₂, …). `shapes` are those of each Aᵢx."""

    operators: Sequence[Operator]
    shapes: Shapes

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(sum(map(math.prod, self.shapes)), x.dtype) if out is None else out
        for operator, part in zip(self.operators, split(out, self.shapes), strict=True):
            operator.forward(x, part)
        return out

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        (first, part), *others = zip(self.operators, split(z, self.shapes), strict=True)
        total = first.adjoint(part, out)
        for operator, part in others:
            total += operator.adjoint(part)
        return total


@dataclass(frozen=True, eq=False)
class SeparableSum(Convex):
    """g(z) = Σ gᵢ(zᵢ), over the parts of these shapes."""

    functions: Sequence[Function]
    shapes: Shapes

    def value(self, x: Vector) -> float:
        return sum(
            g.value(part) for g, part in zip(self.functions, split(x, self.shapes), strict=True)
        )

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return self._each("prox", x, step, out)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        return self._each("conjugate_prox", z, step, out)

    def _each(self, method: str, x: Vector, step: float, out: Vector | None) -> Vector:
        out = np.empty_like(x) if out is None else out
        parts = zip(self.functions, split(x, self.shapes), split(out, self.shapes), strict=True)
        for function, before, after in parts:
            getattr(function, method)(before, step, after)
        return out
