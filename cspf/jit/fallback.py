"""Kernels by numba in the ordinary way, for when they can't be compiled or loaded without it."""

import operator
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cspf.jit import Kernel
from cspf.jit.compiler import lanes
from cspf.jit.compiler.arithmetic import FAST_MATH


@cache
def dispatcher(kernel: Kernel) -> Any:
    """Numba's version, in which the names of kernels and of `simd` mean numba's versions too."""
    names = {"__name__": kernel.function.__module__, **kernel.names}
    for name, value in kernel.names.items():
        if isinstance(value, Kernel):
            names[name] = dispatcher(value)
        elif isinstance(value, FunctionType) and value in lanes.INSTRUCTIONS:
            names[name] = _define(lanes.INSTRUCTIONS[value])
    options = {"error_model": "numpy", "fastmath": set(FAST_MATH), "forceinline": kernel.inline}
    return numba.njit(nogil=True, **options)(FunctionType(kernel.function.__code__, names))


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
_RESULTS = {"": types.none, "f": types.float32, "l": _LANES}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, lanes.VECTOR))


@cache
def _define(instruction: lanes.Instruction) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def argument(letter: str, kind: Any, value: Any) -> Any:
            if letter == "a":
                return context.make_array(kind)(context, builder, value).data
            return lanes.splat(builder, value) if letter == "l" else value

        arguments = map(argument, instruction.takes, signature.args, values)
        return instruction.build(builder, *arguments) or context.get_dummy_value()

    result = _RESULTS[instruction.gives]
    forms = (
        lambda _, a: (result(a), generate),
        lambda _, a, b: (result(a, b), generate),
        lambda _, a, b, c: (result(a, b, c), generate),
    )
    return intrinsic(forms[len(instruction.takes) - 1])


def _overload(function: Callable[..., Any], count: int, build: Callable[..., Any]) -> None:
    def result(*kinds: Any) -> Any:
        fits = all(kind == _LANES or isinstance(kind, types.Float) for kind in kinds)
        return _LANES if fits and _LANES in kinds else None

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return build(builder, *(lanes.splat(builder, value) for value in values))

    forms = (lambda a: result(a), lambda a, b: result(a, b))
    type_callable(function)(lambda _: forms[count - 1])
    mixed = [(_LANES, _LANES), (_LANES, types.Float), (types.Float, _LANES)]
    for kinds in mixed if count == 2 else [(_LANES,)]:
        lower_builtin(function, *kinds)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=lanes.FLAGS)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _overload(getattr(operator, _prefix + _name), 2, _arithmetic("f" + _name[-3:]))
_overload(operator.neg, 1, lambda builder, a: builder.fneg(a))
_overload(abs, 1, lambda builder, a: lanes.intrinsic(builder, "fabs", a))
