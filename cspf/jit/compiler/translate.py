"""A kernel's statements and expressions as LLVM functions, one for each kind of its arguments.

Variables live in registers. Where paths meet, each takes the kind that holds its value on all of
them, and one that has no such kind, or is missing on a path, can't be read any more.
"""

import ast
import builtins
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir

from cspf.jit import Kernel
from cspf.jit.compiler import arithmetic, arrays, library, memory, source
from cspf.jit.compiler.values import (
    BIT,
    BOOL,
    POINTER,
    WORD,
    Builder,
    Number,
    UnsupportedError,
    assemble,
    common,
    convert,
    holds_array,
    integer,
    kind_of,
    leaf_types,
    leaves,
    literal,
)

Variables = dict[str, Any]
Path = tuple[Any, Variables]
"""A block that is yet to be ended, and the variables at its end."""

_SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"},
    **{ast.Pow: "**", ast.LShift: "<<", ast.RShift: ">>"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}
_RESULT, _COUNTER = "the result", "the counter of "
"""The names of hidden variables, which no variable of Python's can have."""


class Translation(NamedTuple):
    """An LLVM function of the memory's stack, room for the result, and the arguments' leaves."""

    function: Any
    result: Any
    allocates: bool

    def call(self, builder: Builder, stack: Any, arguments: Any) -> tuple[Any, Any]:
        """Whether memory ran out, and the result."""
        kinds = leaf_types(self.result)
        with builder.goto_entry_block():
            room = builder.alloca(ir.LiteralStructType(kinds))
        given = [stack, builder.bitcast(room, POINTER), *leaves(arguments)]
        failed, content = builder.call(self.function, given), builder.load(room)
        fields = (builder.extract_value(content, field) for field in range(len(kinds)))
        return failed, assemble(builder, self.result, fields)


class Program:
    """An LLVM module, with the kernels that have been translated into it."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self._translations: dict[tuple[Kernel, Any], Translation] = {}

    def translation(self, kernel: Kernel, kinds: Any) -> Translation:
        """The kernel for a tuple of arguments of this kind."""
        if (kernel, kinds) not in self._translations:
            signature = ir.FunctionType(BIT, [memory.STACK, POINTER, *leaf_types(kinds)])
            name = self.module.get_unique_name(f"kernel.{kernel.function.__name__}")
            function = ir.Function(self.module, signature, name)
            if kernel.inline:
                function.attributes.add("alwaysinline")
            widened: dict[tuple[ast.AST, str], Any] = {}
            while (kernel, kinds) not in self._translations:
                function.blocks.clear()
                with suppress(_WidenedError):
                    translator = _Translator(self, kernel, function, widened)
                    self._translations[kernel, kinds] = translator.translate(kinds)
        return self._translations[kernel, kinds]


class _WidenedError(Exception):
    """A variable came round a loop with another kind, so the translation must start again."""


class _Translator:
    """One attempt at one function.

    Args:
        widened: the kind of a variable at the start of a loop, where an earlier attempt found that
            it isn't the kind before the loop. `_WidenedError` means that it has none.
    """

    def __init__(
        self, program: Program, kernel: Kernel, function: Any, widened: dict[Any, Any]
    ) -> None:
        self.program, self.kernel, self.widened = program, kernel, widened
        self.builder = memory.FunctionBuilder(function)
        self.variables: Variables = {}
        self.jumps: dict[type, list[Path]] = {ast.Return: []}

    def translate(self, kinds: Any) -> Translation:
        builder, code = self.builder, self.kernel.function.__code__
        _, room, *given = builder.function.args
        arguments, mark = assemble(builder, kinds, iter(given)), builder.load(builder.stack)
        self.variables = dict(zip(code.co_varnames[: code.co_argcount], arguments, strict=True))
        node = source.definition(code)
        self.run([*node.body, ast.Return(lineno=node.lineno)])
        self.join(self.jumps[ast.Return])
        if _RESULT not in self.variables:
            raise UnsupportedError(f"return values of kinds that don't go together: {code.co_name}")
        result = self.variables[_RESULT]
        content = ir.LiteralStructType(leaf_types(kind_of(result)))(None)
        for field, leaf in enumerate(leaves(result)):
            content = builder.insert_value(content, leaf, field)
        builder.store(content, builder.bitcast(room, content.type.as_pointer()))
        if builder.allocations and not holds_array(kind_of(result)):
            memory.release(builder, builder.stack, mark)
        builder.ret(BIT(0))
        return Translation(builder.function, kind_of(result), builder.allocations > 0)

    def run(self, statements: Iterable[ast.stmt]) -> list[Path]:
        """Translate statements. Gives the path that comes out at their end, if there is one."""
        for node in statements:
            try:
                if not self.statement(node):
                    return []
            except Exception as error:
                error.add_note(f"{self.kernel.function.__code__.co_filename}, line {node.lineno}")
                raise
        return [(self.builder.block, self.variables)]

    def statement(self, node: ast.stmt) -> bool:
        """Translate one, and tell whether the next can be reached."""
        match node:
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self.assign(target, result)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self.assign(target, self.value(value))
            case ast.AugAssign(ast.Subscript(whole, index), operator, value):
                place = arrays.view(self.builder, self.value(whole), self.value(index))
                old = arrays.item(self.builder, place, ())
                arrays.fill(self.builder, place, self.binary(operator, old, self.value(value)))
            case ast.AugAssign(target, operator, value):
                self.assign(target, self.binary(operator, self.value(target), self.value(value)))
            case ast.If(test, body, otherwise):
                return self.fork(
                    self.value(test), lambda: self.run(body), lambda: self.run(otherwise)
                )
            case ast.For(orelse=[]) | ast.While(orelse=[]):
                self.loop(node)
            case ast.Return(value):
                self.jumps[ast.Return] += self.giving(self.value(value))
                return False
            case ast.Break() | ast.Continue():
                self.jumps[type(node)].append((self.builder.block, self.variables))
                return False
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Expr(value):
                self.value(value)
            case _:
                raise UnsupportedError(f"run `{ast.unparse(node).splitlines()[0]}`")
        return True

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.variables[name] = value
            case ast.Tuple(targets) if isinstance(value, tuple) and len(value) == len(targets):
                for pair in zip(targets, value, strict=True):
                    self.assign(*pair)
            case ast.Subscript(whole, index):
                place = arrays.view(self.builder, self.value(whole), self.value(index))
                arrays.fill(self.builder, place, value)
            case _:
                raise UnsupportedError(f"assign this to `{ast.unparse(target)}`")

    def value(self, node: ast.expr | None) -> Any:
        builder = self.builder
        match node:
            case None:
                return None
            case ast.Name(name):
                return self.variables[name] if name in self.variables else self.outer(name)
            case ast.Constant(constant):
                return library.from_python(builder, constant)
            case ast.BinOp(left, operator, right):
                return self.binary(operator, self.value(left), self.value(right))
            case ast.Call(callee, given, named):
                keywords = {str(one.arg): self.value(one.value) for one in named}
                return self.call(self.value(callee), list(map(self.value, given)), keywords)
            case ast.Subscript(whole, index):
                return arrays.item(builder, self.value(whole), self.value(index))
            case ast.Attribute(owner, name):
                return library.attribute(builder, self.value(owner), name)
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.Slice(start, stop, step):
                return slice(self.value(start), self.value(stop), self.value(step))
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.negative(builder, self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return arithmetic.compare(builder, "==", self.value(operand), literal(0))
            case ast.Compare(left, operators, others):
                return self.comparison(self.value(left), operators, others)
            case ast.IfExp(test, one, other):
                return self.choice(
                    self.value(test), lambda: self.value(one), lambda: self.value(other)
                )
            case ast.BoolOp(operator, [head, *rest]):
                first, tail = self.value(head), ast.BoolOp(operator, rest) if rest[1:] else rest[0]
                ways = [lambda: self.value(tail), lambda: first]
                return self.choice(first, *(ways if isinstance(operator, ast.And) else ways[::-1]))
        raise UnsupportedError(f"compute `{ast.unparse(node)}`")

    def outer(self, name: str) -> Any:
        """A global or a builtin."""
        if name in self.kernel.function.__code__.co_varnames:
            raise UnsupportedError(f"read {name}, which isn't set to one kind on every way here")
        if name not in self.kernel.names and not hasattr(builtins, name):
            raise UnsupportedError(f"find {name}")
        value = self.kernel.names.get(name, getattr(builtins, name, None))
        return library.from_python(self.builder, value)

    def binary(self, operator: ast.operator, left: Any, right: Any) -> Number:
        return arithmetic.binary(self.builder, _symbol(operator), left, right)

    def comparison(self, left: Any, operators: list[ast.cmpop], others: list[ast.expr]) -> Any:
        right = self.value(others[0])
        holds = arithmetic.compare(self.builder, _symbol(operators[0]), left, right)
        if len(others) == 1:
            return holds
        return self.choice(
            holds, lambda: self.comparison(right, operators[1:], others[1:]), lambda: holds
        )

    def call(self, callee: Any, given: list[Any], named: Variables) -> Any:
        builder = self.builder
        if not isinstance(callee, Kernel):
            return library.call(builder, callee, given, named)
        if named or len(given) != callee.function.__code__.co_argcount:
            raise UnsupportedError("call another kernel but with all its arguments, by position")
        arguments = tuple(given)
        translation = self.program.translation(callee, kind_of(arguments))
        failed, result = translation.call(builder, builder.stack, arguments)
        if translation.allocates:
            builder.check(failed)
        return result

    def giving(self, result: Any) -> list[Path]:
        """The present path, with a result as its only variable."""
        return [(self.builder.block, {_RESULT: result})]

    def choice(self, test: Any, one: Callable[[], Any], other: Callable[[], Any]) -> Any:
        """Compute only one of two values."""
        before = self.variables
        self.fork(test, lambda: self.giving(one()), lambda: self.giving(other()))
        chosen, self.variables = self.variables, before
        if _RESULT not in chosen:
            raise UnsupportedError("choose between values of kinds that don't go together")
        return chosen[_RESULT]

    def fork(self, test: Any, *ways: Callable[[], list[Path]]) -> bool:
        """Go the first way if the test holds, or else the second. Tells if either comes back."""
        before, paths = self.variables, []
        for block, way in zip(self.branch(test), ways, strict=True):
            self.builder.position_at_end(block)
            self.variables = dict(before)
            paths += way()
        return self.join(paths)

    def branch(self, test: Any) -> list[Any]:
        """End the block. Gives the new ones for a test that holds and for one that fails."""
        blocks = [self.builder.append_basic_block() for _ in range(2)]
        self.builder.cbranch(convert(self.builder, test, BOOL).value, *blocks)
        return blocks

    def join(self, paths: list[Path]) -> bool:
        """Go on where the paths meet. Tells whether there are any."""
        if not paths:
            return False
        same, kinds = {}, {}
        for name, first in paths[0][1].items():
            with suppress(KeyError, UnsupportedError):
                values = [variables[name] for _, variables in paths]
                if all(value is first for value in values):
                    same[name] = first
                else:
                    kinds[name] = reduce(common, map(kind_of, values))
        meeting = _Meeting(self.builder, kinds)
        for path in paths:
            meeting.receive(path)
        self.variables = same | meeting.enter()
        return True

    def loop(self, node: ast.For | ast.While) -> None:
        builder, counter, outer = self.builder, f"{_COUNTER}{id(node)}", self.jumps
        items, before = None, self.variables
        if isinstance(node, ast.For):
            items = library.items(builder, self.value(node.iter))
            before = _without(before, _assigned(node.target))
        before, changing = before | {counter: literal(0)}, _assigned(node) | {counter}
        kinds = {
            name: kind
            for name, value in before.items()
            if name in changing
            and (kind := self.widened.get((node, name), kind_of(value))) is not _WidenedError
        }
        start, mark = _Meeting(builder, kinds), builder.load(builder.stack)
        start.receive((builder.block, before))
        entered, allocations = _without(before, changing) | start.enter(), builder.allocations
        self.variables, at = dict(entered), entered[counter]
        if isinstance(node, ast.For) and items:
            body, end = self.branch(arithmetic.compare(builder, "<", at, items.count))
            builder.position_at_end(body)
            self.assign(node.target, items.at(at))
        elif isinstance(node, ast.While):
            body, end = self.branch(self.value(node.test))
            builder.position_at_end(body)
        self.jumps = outer | {ast.Break: [], ast.Continue: []}
        if self.join(self.run(node.body) + self.jumps[ast.Continue]):
            self.check_kinds(node, kinds)
            if builder.allocations > allocations and not any(map(holds_array, kinds.values())):
                memory.release(builder, builder.stack, mark)
            self.variables[counter] = integer(builder.add(at.value, WORD(1), flags=["nsw"]))
            start.receive((builder.block, self.variables))
        self.join([(end, _without(entered, {counter})), *self.jumps[ast.Break]])
        self.jumps = outer

    def check_kinds(self, loop: ast.AST, kinds: dict[str, Any]) -> None:
        """Start again unless the variables at the end of a loop fit their kinds at its start."""
        found = dict.fromkeys(kinds, _WidenedError)
        for name, kind in kinds.items():
            with suppress(KeyError, UnsupportedError):
                found[name] = common(kind, kind_of(self.variables[name]))
        if found != kinds:
            self.widened |= {(loop, name): kind for name, kind in found.items()}
            raise _WidenedError


class _Meeting:
    """A block that several paths lead to, with variables of these kinds."""

    def __init__(self, builder: Builder, kinds: dict[str, Any]) -> None:
        self._builder, self._kinds, self._block = builder, kinds, builder.append_basic_block()
        with builder.goto_block(self._block):
            self._phis = {name: list(map(builder.phi, leaf_types(kinds[name]))) for name in kinds}

    def receive(self, path: Path) -> None:
        """End a path with a jump to here."""
        builder, (block, variables) = self._builder, path
        builder.position_at_end(block)
        for name, kind in self._kinds.items():
            given = leaves(convert(builder, variables[name], kind))
            for phi, leaf in zip(self._phis[name], given, strict=True):
                phi.add_incoming(leaf, block)
        builder.branch(self._block)

    def enter(self) -> Variables:
        """Go on from here, with these variables."""
        self._builder.position_at_end(self._block)
        return {
            name: assemble(self._builder, kind, iter(self._phis[name]))
            for name, kind in self._kinds.items()
        }


def _symbol(operator: ast.AST) -> str:
    if type(operator) not in _SYMBOLS:
        raise UnsupportedError(f"use the operator {type(operator).__name__}")
    return _SYMBOLS[type(operator)]


def _assigned(node: ast.AST) -> set[str]:
    names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _without(variables: Variables, names: set[str]) -> Variables:
    return {name: value for name, value in variables.items() if name not in names}
