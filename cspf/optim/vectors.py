"""Arrays as points of a real inner-product space."""

import itertools
import math

import numpy as np

from cspf.optim.problem import Vector


def inner(left: Vector, right: Vector) -> float:
    """Re⟨left, right⟩."""
    return float(np.vdot(left, right).real)


def squared_length(vector: Vector) -> float:
    return inner(vector, vector)


def length(vector: Vector) -> float:
    return math.sqrt(squared_length(vector))


def sample(vector: Vector, count: int) -> Vector:
    """A copy of about `count` evenly spread entries, scaled to have about the vector's length."""
    stride = max(vector.size // count, 1)
    # A stride with no factor in common with the size meets every row and column alike.
    stride = next(n for n in itertools.count(stride) if math.gcd(n, vector.size) == 1)
    return vector.reshape(-1)[::stride] * math.sqrt(stride)


def deliver(result: Vector, out: Vector | None) -> Vector:
    """Honour an `out` argument for a result that was computed elsewhere."""
    if out is None or result is out:
        return result
    np.copyto(out, result)
    return out


def random_like(vector: Vector, seed: int) -> Vector:
    """Standard normal entries, from a generator of its own so that threads don't meet."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *vector.shape))
    entries: Vector = real + 1j * imaginary if np.iscomplexobj(vector) else real
    return entries.astype(vector.dtype)


def precision(vector: Vector) -> float:
    """The machine epsilon of the vector's type."""
    return float(np.finfo(vector.dtype).eps)
