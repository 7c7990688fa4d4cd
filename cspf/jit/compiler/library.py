"""The functions and attributes of Python, numpy and `simd.py` that a kernel may use."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import ir

from cspf.jit.compiler import arithmetic, arrays
from cspf.jit.compiler.arithmetic import binary, elementary, extreme
from cspf.jit.compiler.lanes import INSTRUCTIONS, Instruction
from cspf.jit.compiler.values import (
    INT,
    LANES,
    Array,
    Builder,
    Number,
    UnsupportedError,
    convert,
    describe,
    integer,
    kind_of,
    literal,
    number_kind,
    tuple_of,
)


@dataclass(frozen=True)
class Items:
    """What a `for` loop runs over: how many there are, and the one at each place."""

    count: Number
    at: Callable[[Number], Any]


@dataclass(frozen=True)
class _Method:
    function: Callable[..., Any]
    owner: Any


def from_python(builder: Builder, value: Any) -> Any:
    """The value of a literal or a global."""
    if isinstance(value, tuple):
        return tuple_of(type(value), [from_python(builder, item) for item in value])
    if isinstance(value, np.ndarray):
        return arrays.constant(builder, value)
    if isinstance(value, int | float | complex | np.generic):
        return literal(value)
    if value is None or callable(value) or isinstance(value, ModuleType):
        return value
    raise UnsupportedError(f"use {value!r}")


def attribute(builder: Builder, owner: Any, name: str) -> Any:
    """owner.name."""
    match owner, name:
        case ModuleType(), _:
            return from_python(builder, getattr(owner, name))
        case tuple(), _ if name in getattr(owner, "_fields", ()):
            return getattr(owner, name)
        case Array(), "shape":
            return tuple(map(integer, owner.shape))
        case Array(), "size":
            return integer(arrays.size(builder, owner))
        case Array(), "dtype":
            return np.dtype(owner.kind.element).type
        case Array(), "copy":
            return _Method(arrays.copy, owner)
        case Number(), "real" | "imag":
            return arithmetic.components(owner)[name == "imag"]
        case Number(), "conjugate":
            return _Method(arithmetic.conjugate, owner)
    raise UnsupportedError(f"use .{name} of {describe(kind_of(owner))}")


def call(builder: Builder, function: Any, given: list[Any], named: dict[str, Any]) -> Any:
    """Call anything but a kernel."""
    if isinstance(function, _Method):
        return function.function(builder, function.owner, *given, **named)
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](builder, *given, **named)
    if isinstance(function, type) and hasattr(function, "_fields"):
        return function(*given, **named)
    if isinstance(function, type) and issubclass(function, int | float | np.generic):
        (value,) = given
        return convert(builder, value, number_kind(function))
    raise UnsupportedError(f"call {getattr(function, '__name__', function)}")


def items(builder: Builder, whole: Any) -> Items:
    """Those of a range, an array or a tuple."""
    if isinstance(whole, Items):
        return whole
    return Items(_length(builder, whole), partial(arrays.item, builder, whole))


def _length(_: Builder, whole: Any) -> Number:
    if isinstance(whole, Array):
        return integer(whole.shape[0])
    if isinstance(whole, tuple):
        return literal(len(whole))
    raise UnsupportedError(f"count the items of {describe(kind_of(whole))}")


def _range(builder: Builder, *given: Any) -> Items:
    bounds = [integer(arrays.word(builder, one)) for one in given]
    start, stop, step = [*[literal(0)] * (len(bounds) == 1), *bounds, literal(1)][:3]
    count = arrays.steps(builder, start, stop, step)
    return Items(count, lambda at: binary(builder, "+", start, binary(builder, "*", at, step)))


def _enumerate(builder: Builder, whole: Any) -> Items:
    inner = items(builder, whole)
    return Items(inner.count, lambda at: (at, inner.at(at)))


def _empty(builder: Builder, shape: Any, dtype: Any = float) -> Array:
    return arrays.empty(builder, shape, number_kind(dtype))


def _zeros(builder: Builder, shape: Any, dtype: Any = float) -> Array:
    arrays.fill(builder, made := _empty(builder, shape, dtype), literal(0))
    return made


def _real(name: str) -> Callable[..., Number]:
    return lambda builder, *values: elementary(builder, name, *values)


def _rounded(name: str) -> Callable[..., Any]:
    return lambda builder, value: convert(builder, elementary(builder, name, value), INT)


def _on_lanes(instruction: Instruction, builder: Builder, *given: Any) -> Number | None:
    def argument(letter: str, value: Any) -> Any:
        if letter == "i":
            return arrays.word(builder, value)
        if letter != "a":
            return convert(builder, value, _LETTERS[letter]).value
        if not isinstance(value, Array) or value.kind.element != "f4":
            raise UnsupportedError("keep lanes in anything but an array of float32")
        return builder.bitcast(value.data, ir.FloatType().as_pointer())

    values = [argument(*pair) for pair in zip(instruction.takes, given, strict=True)]
    result = instruction.build(builder, *values)
    return Number(_LETTERS[instruction.gives], (result,)) if instruction.gives else None


_LETTERS = {"f": "f4", "l": LANES}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    len: _length,
    range: _range,
    enumerate: _enumerate,
    abs: arithmetic.absolute,
    min: lambda builder, *values: extreme(builder, "<", *values),
    max: lambda builder, *values: extreme(builder, ">", *values),
    divmod: lambda builder, a, b: (binary(builder, "//", a, b), binary(builder, "%", a, b)),
    complex: arithmetic.complex_of,
    round: _rounded("rint"),
    math.floor: _rounded("floor"),
    math.ceil: _rounded("ceil"),
    math.atan2: _real("atan2"),
    np.conj: arithmetic.conjugate,
    np.empty: _empty,
    np.zeros: _zeros,
    **{
        getattr(module, name): _real(name)
        for module in (math, np)
        for name in ("sqrt", "exp", "log", "sin", "cos")
    },
    **{function: partial(_on_lanes, one) for function, one in INSTRUCTIONS.items()},
}
