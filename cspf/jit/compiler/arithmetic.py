"""Python's operators on numbers and lanes.

Integers are computed in 64 bits, and one that is divided by zero gives zero, as in numpy.
"""

from functools import reduce
from typing import Any

from cspf.jit.compiler import lanes
from cspf.jit.compiler.values import (
    BOOL,
    COMPLEX,
    FLOAT,
    INT,
    LANES,
    UNSIGNED,
    Builder,
    Number,
    UnsupportedError,
    common,
    convert,
    describe,
    kind_of,
    known,
    literal,
)

FAST_MATH = ("reassoc", "contract", "nsz", "arcp", "afn")
"""Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""

_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {"+": "add", "-": "sub", "*": "mul"}
_ON_BITS = {"&": "and_", "|": "or_", "^": "xor"}


def number(value: Any) -> Number:
    """The value, if it is a number or lanes."""
    if not isinstance(value, Number):
        raise UnsupportedError(f"compute with {describe(kind_of(value))}, only with its numbers")
    return value


def alike(builder: Builder, *values: Any) -> list[Number]:
    """The numbers, widened to one kind."""
    kind = reduce(common, [number(value).kind for value in values])
    return [convert(builder, value, kind) for value in values]


def inexact(builder: Builder, value: Any) -> Number:
    """An integer as a float64, and any other number as it is."""
    result: Number = convert(builder, value, FLOAT) if number(value).kind[0] in "biu" else value
    return result


def components(value: Any) -> tuple[Number, Number]:
    """The real and the imaginary part."""
    if number(value).kind[0] != "c":
        return value, literal(0, value.kind)
    kind = FLOAT if value.kind == COMPLEX else "f4"
    return Number(kind, value.parts[:1]), Number(kind, value.parts[1:])


def complex_of(builder: Builder, real: Any, imaginary: Any) -> Number:
    real, imaginary = alike(builder, inexact(builder, real), inexact(builder, imaginary))
    if real.kind[0] != "f":
        raise UnsupportedError(f"make a complex number of {describe(real.kind)}")
    return Number(common(real.kind, "c8"), (real.value, imaginary.value))


def conjugate(builder: Builder, value: Any) -> Number:
    if number(value).kind[0] != "c":
        return number(value)
    return Number(value.kind, (value.value, builder.fneg(value.parts[1])))


def negative(builder: Builder, value: Any) -> Number:
    if (constant := known(value)) is not None:
        return literal(-constant)
    if number(value).kind[0] in "biu":
        return binary(builder, "-", literal(0), value)
    return Number(value.kind, tuple(map(builder.fneg, value.parts)))


def absolute(builder: Builder, value: Any) -> Number:
    if number(value).kind[0] in "biu":
        return extreme(builder, ">", value, negative(builder, value))
    if value.kind[0] != "c":
        return elementary(builder, "fabs", value)
    length = elementary(builder, "sqrt", _squared_length(builder, value))
    return number(convert(builder, length, components(value)[0].kind))


def elementary(builder: Builder, name: str, *values: Any) -> Number:
    """A function of real numbers, by its name in LLVM."""
    floats = alike(builder, *(inexact(builder, value) for value in values))
    if (kind := floats[0].kind)[0] == "c":
        raise UnsupportedError(f"take {name} of a complex number")
    given = [one.value for one in floats]
    return Number(kind, (lanes.intrinsic(builder, name, *given, flags=_flags(kind)),))


def extreme(builder: Builder, symbol: str, *values: Any) -> Number:
    """`min` for the symbol <, and `max` for >."""
    best, *others = alike(builder, *values)
    for other in others:
        better = compare(builder, symbol, other, best).value
        best = Number(best.kind, (builder.select(better, other.value, best.value),))
    return best


def compare(builder: Builder, symbol: str, left: Any, right: Any) -> Number:
    a, b = alike(builder, left, right)
    if a.kind == LANES or (a.kind[0] == "c" and symbol not in ("==", "!=")):
        raise UnsupportedError(f"compare {describe(a.kind)} by {symbol}")
    if a.kind[0] in "biu":
        test = builder.icmp_signed if a.kind[0] == "i" else builder.icmp_unsigned
    else:
        test = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
    tests = [test(symbol, *pair) for pair in zip(a.parts, b.parts, strict=True)]
    return Number(BOOL, (reduce(builder.or_ if symbol == "!=" else builder.and_, tests),))


def binary(builder: Builder, symbol: str, left: Any, right: Any) -> Number:
    """The operator with this symbol."""
    if symbol == "**":
        return _power(builder, number(left), number(right))
    kind = common(number(left).kind, number(right).kind)
    if kind[0] in "biu" and symbol == "/":
        kind = FLOAT
    elif kind[0] in "biu" and not (kind == BOOL and symbol in _ON_BITS):
        kind = UNSIGNED if kind[0] == "u" else INT
    if kind[0] == "c" and symbol in _ON_FLOATS:
        return _on_complex(builder, symbol, left, right, kind)
    a, b = (convert(builder, value, kind) for value in (left, right))
    if kind[0] in "biu":
        return Number(kind, (_on_integers(builder, symbol, a, b),))
    if symbol in _ON_FLOATS:
        operation = getattr(builder, _ON_FLOATS[symbol])
        return Number(kind, (operation(a.value, b.value, flags=_flags(kind)),))
    raise UnsupportedError(f"apply {symbol} to {describe(kind)}")


def _flags(kind: str) -> tuple[str, ...]:
    return lanes.FLAGS if kind == LANES else FAST_MATH


def _on_integers(builder: Builder, symbol: str, left: Number, right: Number) -> Any:
    a, b, signed = left.value, right.value, left.kind == INT
    if symbol in _ON_INTEGERS:
        return getattr(builder, _ON_INTEGERS[symbol])(a, b, flags=["nsw"] * signed)
    if symbol in _ON_BITS:
        return getattr(builder, _ON_BITS[symbol])(a, b)
    down, divisor = builder.ashr if signed else builder.lshr, known(right) or 0
    if symbol in ("<<", ">>"):
        return (down if symbol == ">>" else builder.shl)(a, b)
    if divisor > 0 and divisor.bit_count() == 1:
        if symbol == "%":
            return builder.and_(a, a.type(divisor - 1))
        return down(a, a.type(divisor.bit_length() - 1))
    zero = a.type(0)
    undefined = builder.icmp_signed("==", b, zero)
    a, b = builder.select(undefined, zero, a), builder.select(undefined, a.type(1), b)
    if not signed:
        return (builder.urem if symbol == "%" else builder.udiv)(a, b)
    # The processor rounds towards zero, and Python downwards.
    rest = builder.srem(a, b)
    opposed = builder.icmp_signed("<", builder.xor(rest, b), zero)
    above = builder.and_(builder.icmp_signed("!=", rest, zero), opposed)
    if symbol == "%":
        return builder.add(rest, builder.select(above, b, zero))
    return builder.sub(builder.sdiv(a, b), builder.zext(above, a.type))


def _on_complex(builder: Builder, symbol: str, left: Number, right: Number, kind: str) -> Number:
    if symbol == "*" and left.kind[0] != "c":
        left, right = right, left
    if symbol == "/" and right.kind[0] == "c":
        turned = binary(builder, "*", left, conjugate(builder, convert(builder, right, COMPLEX)))
        quotient = binary(builder, "/", turned, _squared_length(builder, right))
        return number(convert(builder, quotient, kind))
    (a, b), (c, d) = (components(convert(builder, value, kind)) for value in (left, right))
    if symbol in "+-":
        parts = binary(builder, symbol, a, c), binary(builder, symbol, b, d)
    elif right.kind[0] != "c":
        parts = binary(builder, symbol, a, c), binary(builder, symbol, b, c)
    else:
        ac, bd, ad, bc = (binary(builder, "*", *pair) for pair in ((a, c), (b, d), (a, d), (b, c)))
        parts = binary(builder, "-", ac, bd), binary(builder, "+", ad, bc)
    return complex_of(builder, *parts)


def _squared_length(builder: Builder, value: Number) -> Number:
    """In float64, where the square of a float32 can't overflow."""
    parts = components(convert(builder, value, COMPLEX))
    return binary(builder, "+", *(binary(builder, "*", part, part) for part in parts))


def _power(builder: Builder, base: Number, exponent: Number) -> Number:
    if (count := known(exponent)) is not None and count > 0:
        return reduce(lambda a, b: binary(builder, "*", a, b), [base] * count)
    if exponent.kind[0] in "biu":
        if base.kind[0] in "biu":
            raise UnsupportedError("raise an integer to an integer, but for a positive constant")
        exponent = convert(builder, exponent, base.kind)
    return elementary(builder, "pow", base, exponent)
