"""The functions of `simd.py` as LLVM instructions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir

from cspf.jit import simd
from cspf.jit.simd import WIDTH

VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
FLAGS = ("contract", "nsz")
"""Arithmetic on lanes keeps its order, but a product and a sum may be fused."""

_INT = ir.IntType(32)


class Instruction(NamedTuple):
    """`build` gets an LLVM builder and the arguments' values.

    `takes` has a letter for each argument, and `gives` one for any result: a for the data of an
    array, i for an integer, f for a float32 and l for lanes.
    """

    takes: str
    gives: str
    build: Callable[..., Any]


def intrinsic(builder: Any, name: str, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    """Call one of LLVM's functions whose result and arguments are all of one type."""
    kind = values[0].type
    suffix = f"v{WIDTH}f32" if kind == VECTOR else kind.intrinsic_name
    function = declare(builder, f"llvm.{name}.{suffix}", kind, [kind] * len(values))
    return builder.call(function, values, fastmath=flags)


def declare(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """A function that is defined elsewhere."""
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


def splat(builder: Any, value: Any) -> Any:
    """A float in every lane. Lanes stay as they are."""
    if value.type == VECTOR:
        return value
    one = builder.insert_element(VECTOR(None), builder.fptrunc(value, ir.FloatType()), _INT(0))
    return _pick([0] * WIDTH, builder, one)


def _address(builder: Any, data: Any, index: Any, kind: Any = VECTOR) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _load(builder: Any, data: Any, index: Any, kind: Any = VECTOR) -> Any:
    return builder.load(_address(builder, data, index, kind), align=4)


def _store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index), align=4)


def _pick(lanes: list[int], builder: Any, *values: Any) -> Any:
    """These lanes of one vector, or of two in a row."""
    return builder.shuffle_vector(values[0], values[-1], ir.VectorType(_INT, WIDTH)(lanes))


def _load_twice(builder: Any, data: Any, index: Any) -> Any:
    values = _load(builder, data, index, ir.VectorType(ir.FloatType(), WIDTH // 2))
    return _pick([lane // 2 for lane in range(WIDTH)], builder, values)


def _prefetch(builder: Any, data: Any, index: Any) -> None:
    address = _address(builder, data, index, ir.IntType(8))
    function = declare(builder, "llvm.prefetch.p0", ir.VoidType(), [address.type, *[_INT] * 3])
    builder.call(function, [address, _INT(0), _INT(2), _INT(1)])


def _select(comparison: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        value = builder.fadd(value, _pick([i ^ step for i in range(WIDTH)], builder, value))
    return builder.extract_element(value, _INT(0))


INSTRUCTIONS: dict[Callable[..., Any], Instruction] = {
    simd.load: Instruction("ai", "l", _load),
    simd.load_twice: Instruction("ai", "l", _load_twice),
    simd.prefetch: Instruction("ai", "", _prefetch),
    simd.store: Instruction("ail", "", _store),
    simd.splat: Instruction("f", "l", splat),
    simd.total: Instruction("l", "f", _total),
    simd.least: Instruction("ll", "l", partial(_select, "<")),
    simd.most: Instruction("ll", "l", partial(_select, ">")),
    simd.root: Instruction("l", "l", lambda builder, value: intrinsic(builder, "sqrt", value)),
    **{
        function: Instruction("l" * (1 + max(lanes) // WIDTH), "l", partial(_pick, [*lanes]))
        for function, lanes in simd.SHUFFLES.items()
    },
}
