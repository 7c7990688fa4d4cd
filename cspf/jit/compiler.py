"""Compiling a kernel with numba, into an object file that runs without it."""

import hashlib
from collections.abc import Iterator
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cspf.jit import Kernel
from cspf.jit.arguments import flatten
from cspf.jit.intrinsics import INTRINSICS
from cspf.jit.loader import MachineCode, load, target_machine

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}
_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_WORD = ir.IntType(64)
# The data, the shape and the strides, in words after the header of numpy's PyArrayObject.
_ARRAY_FIELDS = 0, 2, 3


def compile_kernel(kernel: Kernel, kinds: Any) -> MachineCode:
    """For arguments of the kinds that `flatten` gave."""
    arguments, function = _numba_type(kinds), dispatcher(kernel)
    function.compile(tuple(arguments))
    result = function.overloads[tuple(arguments)].signature.return_type
    unpack, widen = _unpacker(arguments), _widener(result)
    entry = numba.njit(**_OPTIONS)(lambda words: widen(function(*unpack(words))))
    entry.compile((types.voidptr,))

    text = entry.inspect_llvm((types.voidptr,))
    module, name = llvm.parse_assembly(text), f"cspf_{hashlib.sha256(text.encode()).hexdigest()}"
    module.get_function(entry.overloads[(types.voidptr,)].fndesc.llvm_func_name).name = name
    needs = []
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration:
            needs += [] if symbol.name.startswith("llvm.") else [symbol.name]
        elif not symbol.name.startswith("llvm."):
            symbol.linkage = "external" if symbol.name == name else "internal"
    content, several = target_machine().emit_object(module), isinstance(result, types.BaseTuple)
    return MachineCode(content, name, tuple(needs), _format(arguments), _format(result), several)


@cache
def dispatcher(kernel: Kernel, from_python: bool = False) -> Any:
    """Numba's version, in which the names of kernels and of `simd` mean numba's versions too."""
    names = {"__name__": kernel.function.__module__, **kernel.names}
    for name, value in kernel.names.items():
        if isinstance(value, Kernel):
            names[name] = dispatcher(value)
        elif isinstance(value, FunctionType):
            names[name] = INTRINSICS.get(value, value)
    options = {"forceinline": True, "_nrt": False} if kernel.inline else {"fastmath": _FAST_MATH}
    entry = {"no_cpython_wrapper": not from_python, "nogil": from_python}
    return numba.njit(**_OPTIONS | entry, **options)(FunctionType(kernel.function.__code__, names))


@cache
def loader_works() -> bool:
    """Whether a kernel gives the right answer through the loader, which uses private parts."""
    arguments, values = (np.arange(12.0).reshape(3, 4)[::-2, 1:], (np.float32(2), 3)), list[Any]()
    try:
        code = compile_kernel(Kernel(_probe), flatten(arguments, values))
        return bool(load(code, "a test")(values, arguments) == _probe(*arguments))
    except Exception:
        return False


def _probe(array: Any, numbers: Any) -> tuple[float, int]:
    work = np.empty(numbers[1])
    work[len(array)] = array[1, 2] * numbers[0]
    return work[2], array.size


def _numba_type(kind: Any) -> Any:
    if not isinstance(kind, tuple):
        return numba.from_dtype(np.dtype(kind))
    if isinstance(kind[0], np.dtype):
        dtype, axes, contiguous = kind
        return types.Array(numba.from_dtype(dtype), axes, "C" if contiguous else "A")
    return types.BaseTuple.from_types(list(map(_numba_type, kind[1:])), kind[0])


def _leaves(kind: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        return [leaf for item in kind for leaf in _leaves(item)]
    return [] if kind == types.none else [kind]


def _wide(kind: Any) -> Any:
    """The type of the word that stands for it."""
    if not isinstance(kind, types.Array | types.Float | types.Integer | types.Boolean):
        raise TypeError(f"A value of type {kind} can't pass between Python and a kernel.")
    return types.float64 if isinstance(kind, types.Float) else types.int64


def _format(kind: Any) -> str:
    codes = {types.float64: "d", types.int64: "q"}
    return "".join("?7x" if one == types.boolean else codes[_wide(one)] for one in _leaves(kind))


def _unpacker(arguments: Any) -> Any:
    """An intrinsic that makes the tuple of arguments from the address of their words."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def word(address: Any, index: int) -> Any:
            words = builder.inttoptr(address, _WORD.as_pointer())
            return builder.load(builder.gep(words, [_WORD(index)]))

        def array(kind: Any, address: Any) -> Any:
            fields = builder.add(address, _WORD(object.__basicsize__))
            data, shape, strides = (word(fields, index) for index in _ARRAY_FIELDS)
            made, axes = context.make_array(kind)(context, builder), range(kind.ndim)
            size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
            lengths, steps = [word(shape, at) for at in axes], [word(strides, at) for at in axes]
            if kind.layout == "C":  # numpy gives an axis of length 1 any stride.
                step = _WORD(size)
                for axis in reversed(axes):
                    steps[axis], step = step, builder.mul(step, lengths[axis])
            pointer = builder.inttoptr(data, made.data.type)
            context.populate_array(
                made, data=pointer, shape=lengths, strides=steps, itemsize=size, meminfo=None
            )
            return made._getvalue()

        def build(kind: Any, places: Iterator[int]) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [build(item, places) for item in kind])
            value = word(builder.ptrtoint(values[0], _WORD), next(places))
            if isinstance(kind, types.Array):
                return array(kind, value)
            value = builder.bitcast(value, context.get_value_type(_wide(kind)))
            return context.cast(builder, value, _wide(kind), kind)

        return build(arguments, iter(range(len(_leaves(arguments)))))

    return intrinsic(lambda _, words: (arguments(words), generate))


def _widener(result: Any) -> Any:
    """An intrinsic that makes a tuple of words from a kernel's result."""
    kinds = _leaves(result)
    if any(isinstance(kind, types.Array) for kind in kinds):
        raise TypeError("A kernel can't return an array to Python. Give it one to fill.")
    wide = types.Tuple(list(map(_wide, kinds)))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if isinstance(result, types.BaseTuple):
            values = cgutils.unpack_tuple(builder, values[0])
        words = [context.cast(builder, v, k, _wide(k)) for v, k in zip(values, kinds, strict=False)]
        return context.make_tuple(builder, wide, words)

    return intrinsic(lambda _, value: (wide(value), generate))
