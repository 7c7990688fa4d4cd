"""Indexing arrays and tuples, and making, filling and copying arrays. No index is checked."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from cspf.jit.compiler import memory
from cspf.jit.compiler.arithmetic import binary, extreme, negative, number
from cspf.jit.compiler.values import (
    BOOL,
    BYTE,
    INT,
    POINTER,
    WORD,
    Array,
    ArrayKind,
    Builder,
    Number,
    UnsupportedError,
    assemble,
    common,
    convert,
    dense,
    describe,
    integer,
    kind_of,
    known,
    leaf_types,
    leaves,
    literal,
    number_kind,
)


def word(builder: Builder, value: Any) -> Any:
    """An integer as an LLVM word."""
    if number(value).kind[0] not in "biu":
        raise UnsupportedError(f"use {describe(value.kind)} as an index or a length")
    return convert(builder, value, INT).value


def item(builder: Builder, whole: Any, index: Any) -> Any:
    """whole[index]: a number, an item of a tuple, or a view."""
    if isinstance(whole, tuple):
        return _of_tuple(builder, whole, index)
    part = view(builder, whole, index)
    if part.shape:
        return part
    kind = part.kind.element
    parts = tuple(map(builder.load, _places(builder, part)))
    return convert(builder, Number("u1" if kind == BOOL else kind, parts), kind)


def view(builder: Builder, array: Any, index: Any) -> Array:
    """The part of an array that integers and slices select. One element has no axes."""
    indices = index if isinstance(index, tuple) else (index,)
    if not isinstance(array, Array) or len(indices) > len(array.shape):
        raise UnsupportedError(f"give {describe(kind_of(array))} {len(indices)} indices")
    data, contiguous = array.data, array.kind.contiguous
    shape: list[Any] = []
    strides = []
    for one, length, stride in zip(indices, array.shape, array.strides, strict=False):
        if isinstance(one, slice):
            contiguous &= one == slice(None) or (not shape and one.step is None)
            first, count, step = _span(builder, one, length)
            shape.append(count)
            strides.append(stride if step == 1 else builder.mul(stride, WORD(step)))
        else:
            contiguous &= not shape
            first = _from_start(builder, one, length)
        data = builder.gep(data, [builder.mul(first, stride, flags=["nsw"])])
    shape += array.shape[len(indices) :]
    strides += array.strides[len(indices) :]
    kind = ArrayKind(array.kind.element, len(shape), contiguous)
    return Array(kind, data, tuple(shape), tuple(strides))


def size(builder: Builder, array: Array) -> Any:
    return reduce(builder.mul, array.shape, WORD(1))


def fill(builder: Builder, array: Array, value: Any) -> None:
    """Set every element to a number."""
    value = convert(builder, value, array.kind.element)
    _each(builder, lambda element: _store(builder, element, value), array)


def empty(builder: Builder, shape: Any, element: str) -> Array:
    """A new contiguous array."""
    lengths = [word(builder, one) for one in (shape if isinstance(shape, tuple) else (shape,))]
    data = memory.allocate(builder, [WORD(np.dtype(element).itemsize), *lengths])
    return dense(builder, element, data, lengths)


def copy(builder: Builder, array: Array) -> Array:
    made = empty(builder, tuple(map(integer, array.shape)), array.kind.element)
    _each(builder, lambda new, old: _store(builder, new, item(builder, old, ())), made, array)
    return made


def constant(builder: Builder, values: np.ndarray[Any, Any]) -> Array:
    """An array whose content is part of the machine code."""
    content = ir.ArrayType(BYTE, values.nbytes)(bytearray(values.tobytes()))
    table = ir.GlobalVariable(builder.module, content.type, builder.module.get_unique_name("table"))
    table.initializer, table.global_constant, table.align = content, True, 64
    data = builder.bitcast(table, POINTER)
    return dense(builder, number_kind(values.dtype), data, map(WORD, values.shape))


def steps(builder: Builder, start: Number, stop: Number, step: Number) -> Number:
    """The length of range(start, stop, step), or less than zero if it is empty."""
    if known(step) == 1:
        return binary(builder, "-", stop, start)
    return negative(builder, binary(builder, "//", binary(builder, "-", start, stop), step))


def _from_start(builder: Builder, index: Any, length: Any) -> Any:
    """A negative index counts from the end."""
    at, constant = word(builder, index), known(index)
    if index.kind[0] != "i" or (constant is not None and constant >= 0):
        return at
    return builder.select(builder.icmp_signed("<", at, WORD(0)), builder.add(at, length), at)


def _span(builder: Builder, part: slice, length: Any) -> tuple[Any, Any, int]:
    """The first index that a slice takes, how many it takes, and its step."""
    step = 1 if part.step is None else known(part.step)
    if step is None or step < 1:
        raise UnsupportedError("slice with a step that isn't a positive constant")
    ends = [literal(0), integer(length)]
    for end, given in enumerate((part.start, part.stop)):
        if given is not None:
            at = extreme(builder, ">", integer(_from_start(builder, given, length)), ends[0])
            ends[end] = extreme(builder, "<", at, integer(length))
    return ends[0].value, steps(builder, ends[0], ends[1], literal(step)).value, step


def _of_tuple(builder: Builder, items: tuple[Any, ...], index: Any) -> Any:
    if isinstance(index, slice):
        ends = index.start, index.stop, index.step
        if any(end is not None and known(end) is None for end in ends):
            raise UnsupportedError("slice a tuple, but by constants")
        return items[slice(*map(known, ends))]
    if (place := known(index)) is not None:
        return items[place]
    kind, at = reduce(common, map(kind_of, items)), _from_start(builder, index, WORD(len(items)))
    chosen, *others = (leaves(convert(builder, one, kind)) for one in items)
    for place, other in enumerate(others, 1):
        here = builder.icmp_signed("==", at, WORD(place))
        chosen = [builder.select(here, *pair) for pair in zip(other, chosen, strict=True)]
    return assemble(builder, kind, iter(chosen))


def _places(builder: Builder, element: Array) -> list[Any]:
    """The address of each part of one element. A bool takes a byte."""
    parts = [BYTE] if element.kind.element == BOOL else leaf_types(element.kind.element)
    first = builder.bitcast(element.data, parts[0].as_pointer())
    return [first, *(builder.gep(first, [WORD(1)]) for _ in parts[1:])]


def _store(builder: Builder, element: Array, value: Number) -> None:
    parts = convert(builder, value, "u1").parts if value.kind == BOOL else value.parts
    for part, place in zip(parts, _places(builder, element), strict=True):
        builder.store(part, place)


def _each(builder: Builder, visit: Callable[..., None], *arrays: Array) -> None:
    """Loop over arrays of one shape, and visit each set of their elements."""
    if not arrays[0].shape:
        return visit(*arrays)
    if all(array.kind.contiguous for array in arrays):
        count = size(builder, arrays[0])
        arrays = tuple(dense(builder, one.kind.element, one.data, [count]) for one in arrays)
    before, test, body, after = builder.block, *(builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    at = builder.phi(WORD)
    builder.cbranch(builder.icmp_signed("<", at, arrays[0].shape[0]), body, after)
    builder.position_at_end(body)
    _each(builder, visit, *(view(builder, array, integer(at)) for array in arrays))
    at.add_incoming(WORD(0), before)
    at.add_incoming(builder.add(at, WORD(1), flags=["nsw"]), builder.block)
    builder.branch(test)
    builder.position_at_end(after)
