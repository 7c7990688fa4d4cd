"""What a kernel's variables hold while it is translated: numbers, arrays and tuples of them.

Each has a *kind*, which is known when compiling, and *leaves*, the LLVM values that hold it at run
time. Anything else, such as None, a module or a function, is its own kind and has no leaves.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from cspf.jit.compiler.lanes import VECTOR, splat

Builder = Any
BOOL, INT, UNSIGNED, FLOAT, COMPLEX, LANES = "b1", "i8", "u8", "f8", "c16", "lanes"
BIT, BYTE, WORD = ir.IntType(1), ir.IntType(8), ir.IntType(64)
POINTER = BYTE.as_pointer()

_PARTS = {
    BOOL: [BIT],
    **{f"{sign}{size}": [ir.IntType(8 * size)] for sign in "iu" for size in (1, 2, 4, 8)},
    "f4": [ir.FloatType()],
    FLOAT: [ir.DoubleType()],
    "c8": [ir.FloatType()] * 2,
    COMPLEX: [ir.DoubleType()] * 2,
    LANES: [VECTOR],
}


class UnsupportedError(TypeError):
    """A kernel does what kernels can't. `what` ends the sentence "A kernel can't ..."."""

    def __init__(self, what: str) -> None:
        super().__init__(f"A kernel can't {what}. docs/kernels.md says what it can do.")


@dataclass(frozen=True, eq=False)
class Number:
    """One number or `Lanes`. `kind` is numpy's code, such as "f4". A complex one has two parts."""

    kind: str
    parts: tuple[Any, ...]

    @property
    def value(self) -> Any:
        return self.parts[0]


@dataclass(frozen=True)
class ArrayKind:
    element: str
    axes: int
    contiguous: bool


@dataclass(frozen=True, eq=False)
class Array:
    """A view of memory. The strides are in bytes."""

    kind: ArrayKind
    data: Any
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]


def number_kind(dtype: Any) -> str:
    """The kind of a numpy dtype, or of a class of numbers."""
    dtype = np.dtype(dtype)
    if not dtype.isnative or dtype.str[1:] not in _PARTS:
        raise UnsupportedError(f"use values of type {dtype}")
    return str(dtype.str[1:])


def literal(value: Any, kind: str | None = None) -> Number:
    """A number that is known when compiling."""
    kind = kind or number_kind(type(value))
    exact = np.dtype(kind).type(value).item()
    parts = zip(_PARTS[kind], (exact.real, exact.imag), strict=False)
    return Number(kind, tuple(ir.Constant(*part) for part in parts))


def integer(value: Any) -> Number:
    """The int64 that an LLVM word holds."""
    return Number(INT, (value,))


def known(value: Any) -> int | None:
    """The value of an integer, if it is known when compiling."""
    if isinstance(value, Number) and value.kind[0] in "iu" and isinstance(value.value, ir.Constant):
        return int(value.value.constant)
    return None


def dense(builder: Builder, element: str, data: Any, shape: Iterable[Any]) -> Array:
    """A contiguous array."""
    shape, strides = tuple(shape), [WORD(np.dtype(element).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length, flags=["nsw"]))
    return Array(ArrayKind(element, len(shape), True), data, shape, tuple(strides[: len(shape)]))


def tuple_of(cls: Any, items: Iterable[Any]) -> Any:
    """A plain or a named tuple."""
    return tuple.__new__(cls, items)


def kind_of(value: Any) -> Any:
    """A tuple's kind is its class, followed by the kinds of its items."""
    if isinstance(value, tuple):
        return type(value), *map(kind_of, value)
    return value.kind if isinstance(value, Number | Array) else value


def describe(kind: Any) -> str:
    """A kind in words, for a message."""
    if isinstance(kind, str):
        return "Lanes" if kind == LANES else np.dtype(kind).name
    return {ArrayKind: "an array", tuple: "a tuple"}.get(type(kind)) or repr(kind)


def holds_array(kind: Any) -> bool:
    return POINTER in leaf_types(kind)


def leaf_types(kind: Any) -> list[Any]:
    if isinstance(kind, tuple):
        return [leaf for item in kind[1:] for leaf in leaf_types(item)]
    if isinstance(kind, ArrayKind):
        return [POINTER] + [WORD] * kind.axes * (1 if kind.contiguous else 2)
    return _PARTS[kind] if isinstance(kind, str) else []


def leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    if isinstance(value, Array):
        return [value.data, *value.shape, *(() if value.kind.contiguous else value.strides)]
    return list(value.parts) if isinstance(value, Number) else []


def assemble(builder: Builder, kind: Any, given: Iterator[Any]) -> Any:
    """The inverse of `leaves`. It takes as many as it needs."""
    if isinstance(kind, tuple):
        return tuple_of(kind[0], [assemble(builder, item, given) for item in kind[1:]])
    own = tuple(next(given) for _ in leaf_types(kind))
    if not isinstance(kind, ArrayKind):
        return Number(kind, own) if own else kind
    if kind.contiguous:
        return dense(builder, kind.element, own[0], own[1:])
    return Array(kind, own[0], own[1 : kind.axes + 1], own[kind.axes + 1 :])


@cache
def common(one: Any, other: Any) -> Any:
    """The kind that holds values of both. Numbers widen as numpy's arrays do."""
    if one == other:
        return one
    if isinstance(one, str) and isinstance(other, str):
        if LANES not in (one, other):
            both = {one[0], other[0]}
            return INT if both == {"i", "u"} else number_kind(np.promote_types(one, other))
        if "f" in (one[0], other[0]):
            return LANES
    elif isinstance(one, ArrayKind) and isinstance(other, ArrayKind):
        if (one.element, one.axes) == (other.element, other.axes):
            return ArrayKind(one.element, one.axes, False)
    elif isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return tuple(map(common, one, other))
    raise UnsupportedError(f"combine {describe(one)} with {describe(other)}")


def convert(builder: Builder, value: Any, kind: Any) -> Any:
    """A value as one of another kind. Numbers are cast as by numpy's `astype`."""
    if kind_of(value) == kind:
        return value
    if isinstance(value, tuple) and isinstance(kind, tuple):
        pairs = zip(value, kind[1:], strict=True)
        return tuple_of(kind[0], [convert(builder, *pair) for pair in pairs])
    if isinstance(value, Array) and isinstance(kind, ArrayKind):
        return Array(kind, value.data, value.shape, value.strides)
    if not isinstance(value, Number) or value.kind[0] in ("l" if kind[0] == "c" else "lc"):
        raise UnsupportedError(f"use {describe(kind_of(value))} as {describe(kind)}")
    if kind == LANES:
        return Number(LANES, (splat(builder, convert(builder, value, "f4").value),))
    parts = [_cast(builder, part, value.kind[0] == "i", kind) for part in value.parts]
    return Number(kind, (*parts, *(part(0) for part in _PARTS[kind][len(parts) :])))


def _cast(builder: Builder, part: Any, signed: bool, kind: str) -> Any:
    target, whole = _PARTS[kind][0], isinstance(part.type, ir.IntType)
    if kind == BOOL:
        return (builder.icmp_signed if whole else builder.fcmp_unordered)("!=", part, part.type(0))
    if kind[0] in "fc":
        if whole:
            return (builder.sitofp if signed else builder.uitofp)(part, target)
        return (builder.fpext if target == ir.DoubleType() else builder.fptrunc)(part, target)
    if not whole:
        return (builder.fptosi if kind[0] == "i" else builder.fptoui)(part, target)
    if target.width < part.type.width:
        return builder.trunc(part, target)
    return (builder.sext if signed else builder.zext)(part, target)
