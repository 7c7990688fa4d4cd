"""The memory of work arrays, which is a stack of blocks from `malloc`.

Each block starts with the address of the one before. Every translated function gets, as its first
argument, the place that holds the address of the newest, and returns whether memory ran out.
Nothing counts references: a function or a loop that lets no array out frees all that it allocated.
"""

from typing import Any

from llvmlite import ir

from cspf.jit.compiler.lanes import declare
from cspf.jit.compiler.values import BIT, POINTER, WORD, Builder

STACK = POINTER.as_pointer()

RUNTIME = """
declare ptr @malloc(i64)
declare void @free(ptr)

define noalias ptr @allocate(ptr %stack, i64 %bytes) noinline {
  %room = call i64 @llvm.uadd.sat.i64(i64 %bytes, i64 72)
  %block = call ptr @malloc(i64 %room)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %none, label %push
push:
  %last = load ptr, ptr %stack
  store ptr %last, ptr %block
  store ptr %block, ptr %stack
  %ahead = getelementptr i8, ptr %block, i64 71
  %data = call ptr @llvm.ptrmask.p0.i64(ptr %ahead, i64 -64)
  ret ptr %data
none:
  ret ptr null
}

define void @release(ptr %stack, ptr %mark) noinline {
  br label %test
test:
  %block = load ptr, ptr %stack
  %done = icmp eq ptr %block, %mark
  br i1 %done, label %end, label %pop
pop:
  %last = load ptr, ptr %block
  store ptr %last, ptr %stack
  call void @free(ptr %block)
  br label %test
end:
  ret void
}
"""
"""To be linked with every kernel. The data of a block start on a cache line."""


class FunctionBuilder(ir.IRBuilder):  # type: ignore[misc]
    """Writes one function. `allocations` counts the places so far that may allocate."""

    def __init__(self, function: Any) -> None:
        super().__init__(function.append_basic_block())
        self.stack, self.allocations = function.args[0], 0

    def check(self, failed: Any) -> None:
        """Leave the function if an allocation has failed."""
        self.allocations += 1
        with self.if_then(failed, likely=False):
            self.ret(BIT(1))


def allocate(builder: Builder, factors: list[Any]) -> Any:
    """The address of as many bytes as the product of the factors."""
    size = factors[0]
    for factor in factors[1:]:
        product = builder.umul_with_overflow(size, factor)
        size, overflow = (builder.extract_value(product, field) for field in (0, 1))
        size = builder.select(overflow, WORD(-1), size)
    data = builder.call(declare(builder, "allocate", POINTER, [STACK, WORD]), [builder.stack, size])
    builder.check(builder.icmp_unsigned("==", data, POINTER(None)))
    return data


def release(builder: Builder, stack: Any, mark: Any) -> None:
    """Free the blocks that are newer than `mark`, an earlier content of the stack."""
    builder.call(declare(builder, "release", ir.VoidType(), [STACK, POINTER]), [stack, mark])
