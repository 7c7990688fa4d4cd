"""What numba makes of the functions of `simd.py`, and of arithmetic on their `Lanes`."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cspf.jit import simd
from cspf.jit.simd import WIDTH

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAGS = ("contract", "nsz")


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(result: Any, build: Callable[..., Any], count: int) -> Callable[..., Any]:
    """An intrinsic of `count` arguments. `build` gets the builder and their values."""

    def typed(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            arguments = (
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(kinds, values, strict=True)
            )
            return build(builder, *arguments) or context.get_dummy_value()

        return result(*kinds), generate

    forms = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    defined: Callable[..., Any] = intrinsic(forms[count - 1])
    return defined


def _address(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index), align=4)


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    places = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), lanes)
    return builder.shuffle_vector(first, second, places)


def _load_twice(builder: Any, data: Any, index: Any) -> Any:
    half = ir.VectorType(ir.FloatType(), WIDTH // 2).as_pointer()
    values = builder.load(builder.bitcast(builder.gep(data, [index]), half), align=4)
    return _pick(builder, values, values, [lane // 2 for lane in range(WIDTH)])


def _prefetch(builder: Any, data: Any, index: Any) -> None:
    pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(builder.gep(data, [index]), pointer)
    builder.call(function, [address, word(0), word(2), word(1)])


def _splat(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    if isinstance(value.type, ir.DoubleType):
        value = builder.fptrunc(value, ir.FloatType())
    one = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _pick(builder, one, one, [0] * WIDTH)


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [value])


def _select(comparison: str, builder: Any, *values: Any) -> Any:
    a, b = (_splat(builder, value) for value in values)
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        value = builder.fadd(value, _pick(builder, value, value, [i ^ step for i in range(WIDTH)]))
    return builder.extract_element(value, ir.IntType(32)(0))


def _shuffle(*lanes: int) -> Callable[..., Any]:
    """Picks these lanes of one argument, or of two in a row."""
    count = 1 + (max(lanes) >= WIDTH)
    return _define(_LANES, lambda b, *values: _pick(b, values[0], values[-1], [*lanes]), count)


def _overload(function: Callable[..., Any], count: int, build: Callable[..., Any]) -> None:
    def result(*kinds: Any) -> Any:
        fits = all(kind == _LANES or isinstance(kind, types.Float) for kind in kinds)
        return _LANES if fits and _LANES in kinds else None

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return build(builder, *(_splat(builder, value) for value in values))

    forms = (lambda a: result(a), lambda a, b: result(a, b))
    type_callable(function)(lambda _: forms[count - 1])
    mixed = [(_LANES, _LANES), (_LANES, types.Float), (types.Float, _LANES)]
    for kinds in mixed if count == 2 else [(_LANES,)]:
        lower_builtin(function, *kinds)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _overload(getattr(operator, _prefix + _name), 2, _arithmetic("f" + _name[-3:]))
_overload(operator.neg, 1, lambda builder, a: builder.fneg(a))
_overload(abs, 1, lambda builder, a: _call(builder, "fabs", a))

INTRINSICS: dict[Callable[..., Any], Callable[..., Any]] = {
    simd.load: _define(_LANES, lambda b, data, at: b.load(_address(b, data, at), align=4), 2),
    simd.load_twice: _define(_LANES, _load_twice, 2),
    simd.prefetch: _define(types.none, _prefetch, 2),
    simd.store: _define(types.none, _store, 3),
    simd.splat: _define(_LANES, _splat, 1),
    simd.total: _define(types.float32, _total, 1),
    simd.least: _define(_LANES, partial(_select, "<"), 2),
    simd.most: _define(_LANES, partial(_select, ">"), 2),
    simd.root: _define(_LANES, lambda builder, value: _call(builder, "sqrt", value), 1),
    **{function: _shuffle(*lanes) for function, lanes in simd.SHUFFLES.items()},
}
