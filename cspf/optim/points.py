"""Arithmetic on whole points, in place.

The parts of a packed point are views of one real array, so one call of numpy serves them all. A
fused step's point is not packed, since that would copy its z.
"""

import numpy as np

from cspf.optim.problem import Point, Vector


def blank_like(point: Point, memory: Vector | None = None) -> Point:
    """A point of the same shapes and types, with Ax and unset values.

    It is packed, into `memory` if that is given, unless x and z differ in precision.
    """
    primal, dual = point.primal, point.dual
    half = primal.nbytes + dual.nbytes
    if memory is None:
        real = primal.real.dtype
        if dual.real.dtype != real:
            return Point(*(np.empty(like.shape, like.dtype) for like in (primal, dual) * 2))
        memory = np.empty(2 * half // real.itemsize, real)
    return Point(
        np.ndarray(primal.shape, primal.dtype, memory),
        np.ndarray(dual.shape, dual.dtype, memory, primal.nbytes),
        np.ndarray(primal.shape, primal.dtype, memory, half),
        np.ndarray(dual.shape, dual.dtype, memory, half + primal.nbytes),
        memory,
    )


def packed(point: Point) -> Point:
    """A packed copy of a point that holds Ax."""
    copy = blank_like(point)
    assign(copy, point)
    return copy


def assign(point: Point, source: Point) -> None:
    """point = source."""
    for target, values in _aligned(point, source):
        np.copyto(target, values)


def subtract(left: Point, right: Point, out: Point) -> None:
    """out = left − right."""
    for minuend, subtrahend, difference in _aligned(left, right, out):
        np.subtract(minuend, subtrahend, out=difference)


def along(origin: Point, direction: Point, distance: float, out: Point) -> None:
    """out = origin + distance · direction. `out` may be `direction`."""
    for start, slope, end in _aligned(origin, direction, out):
        np.multiply(slope, distance, out=end)
        end += start


def move(point: Point, change: Point, factor: float) -> None:
    """change *= factor, and then point += change."""
    for values, step in _aligned(point, change):
        if factor != 1:
            step *= factor
        values += step


def _aligned(*points: Point) -> list[tuple[Vector, ...]]:
    """The arrays that correspond in the points, without Ax if one of them lacks it."""
    whole = [point.packed for point in points if point.packed is not None]
    if len(whole) == len(points):
        return [tuple(whole)]
    return list(zip(*(point.parts() for point in points), strict=False))
