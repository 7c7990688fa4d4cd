"""Linking a kernel's machine code into this process, with llvmlite."""

import ctypes
import os
import struct
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_char_p)


class MachineCode(NamedTuple):
    """An object file, whose function `entry` takes room for its result, and its arguments.

    It returns 1 if memory ran out, and otherwise 0.

    Attributes:
        needs: the symbols that it doesn't define.
        takes: the `struct` format of its arguments.
        gives: that of its result.
        several: whether the result is a tuple.
    """

    content: bytes
    entry: str
    needs: tuple[str, ...]
    takes: str
    gives: str
    several: bool


def load(code: MachineCode, name: str) -> Callable[..., Any]:
    """A function of the values that `flatten` gives, and their arguments. Load on one thread."""
    engine = _engine()
    # The linker would end the process over a missing symbol. Numba knows them all, and on other
    # systems also those that the code generator adds by itself.
    if sys.platform != "linux" or not all(map(llvm.address_of_symbol, code.needs)):
        import_module("numba.core.registry").cpu_target.target_context.refresh()
    if not engine.get_function_address(code.entry):
        engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
        engine.finalize_object()
    function = _ENTRY(engine.get_function_address(code.entry))
    pack, unpack = struct.Struct(code.takes).pack, struct.Struct(code.gives).unpack_from
    room = ctypes.c_char * struct.calcsize(code.gives)

    def call(values: list[Any], _: object) -> Any:
        results = room()
        if function(results, pack(*values)):
            raise MemoryError(f"There is no room for the work arrays of {name}.")
        numbers = unpack(results)
        return numbers if code.several else next(iter(numbers), None)

    return call


@cache
def processor() -> tuple[str, str]:
    """The one to compile for, by name and features: this machine's, or `NUMBA_CPU_NAME`."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    """A code generator for this machine."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), processor()
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
