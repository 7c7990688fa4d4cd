"""The function that Python calls. Each argument and each result is one word of 8 bytes."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from llvmlite import ir

from cspf.jit import Kernel
from cspf.jit.arguments import Kinds
from cspf.jit.compiler import memory
from cspf.jit.compiler.translate import Program
from cspf.jit.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    POINTER,
    WORD,
    ArrayKind,
    Builder,
    Number,
    UnsupportedError,
    assemble,
    convert,
    describe,
    kind_of,
    number_kind,
    tuple_of,
)

NAME = "entry"
# The data, the shape and the strides, in words after the header of numpy's PyArrayObject.
_ARRAY_FIELDS = 0, 2, 3
_WIDE = {"b": INT, "i": INT, "u": INT, "f": FLOAT}


def program_of(kernel: Kernel, kinds: Kinds) -> tuple[str, str, str, bool]:
    """The LLVM text for these arguments, and `takes`, `gives` and `several` of `MachineCode`."""
    program, words, takes = Program(), WORD.as_pointer(), list[str]()
    function = ir.Function(program.module, ir.FunctionType(ir.IntType(32), [words] * 2), NAME)
    builder, (results, given) = ir.IRBuilder(function.append_basic_block()), function.args
    stack = builder.alloca(POINTER)
    builder.store(POINTER(None), stack)
    arguments = _argument(builder, kinds, (_word(builder, given, at) for at in count()), takes)
    translation = program.translation(kernel, kind_of(arguments))
    failed, result = translation.call(builder, stack, arguments)
    several, gives = isinstance(result, tuple), ""
    for at, one in enumerate(result if several else () if result is None else (result,)):
        gives += _format(kind := kind_of(one))
        word = builder.bitcast(convert(builder, one, _WIDE[kind[0]]).value, WORD)
        builder.store(word, builder.gep(results, [WORD(at)]))
    if translation.allocates:
        memory.release(builder, stack, POINTER(None))
    builder.ret(builder.zext(failed, ir.IntType(32)))
    return str(program.module), "".join(takes), gives, several


def _argument(builder: Builder, kind: Any, words: Iterator[Any], takes: list[str]) -> Any:
    """The value of a kind that `flatten` gave. Appends its `struct` format to `takes`."""
    if not isinstance(kind, tuple):
        takes.append(_format(kind := number_kind(kind)))
        word = builder.bitcast(next(words), ir.DoubleType() if kind[0] == "f" else WORD)
        return convert(builder, Number(_WIDE[kind[0]], (word,)), kind)
    if not isinstance(kind[0], np.dtype):
        return tuple_of(kind[0], [_argument(builder, item, words, takes) for item in kind[1:]])
    takes.append(_format(INT))
    dtype, axes, contiguous = kind
    fields = builder.add(next(words), WORD(object.__basicsize__))
    data, *tables = (_word(builder, fields, at) for at in _ARRAY_FIELDS)
    found = [_word(builder, table, axis) for table in tables for axis in range(axes)]
    kind = ArrayKind(number_kind(dtype), axes, contiguous)
    return assemble(builder, kind, iter([builder.inttoptr(data, POINTER), *found]))


def _word(builder: Builder, address: Any, at: int) -> Any:
    return builder.load(builder.gep(builder.inttoptr(address, WORD.as_pointer()), [WORD(at)]))


def _format(kind: Any) -> str:
    if not isinstance(kind, str) or kind[0] not in _WIDE:
        raise UnsupportedError(f"pass {describe(kind)} by value, to or from Python")
    return "?7x" if kind == BOOL else "d" if kind[0] == "f" else "q"
