"""Linking a kernel's machine code into this process, with llvmlite and without numba."""

import ctypes
import os
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module, machinery, util
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

_RUNTIME = "numba.core.runtime._nrt_python"
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_Results = ctypes.c_char * 256


class MachineCode(NamedTuple):
    """An object file, whose function `entry` has numba's calling convention.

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

    def call(values: list[Any], _: object) -> Any:
        results = _Results()
        if function(results, ctypes.byref(results, len(results) - 8), pack(*values)):
            # Kernels check nothing, so this is all that can fail.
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
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    with suppress(Exception):  # Another version of numba: `load` then imports it.
        _link_allocator()
    return engine


def _link_allocator() -> None:
    """Kernels get their work arrays from one extension module of numba, which stands alone."""
    if (module := sys.modules.get(_RUNTIME)) is None:
        folder = Path(getattr(util.find_spec("numba"), "origin", "")).parent / "core" / "runtime"
        spec = machinery.PathFinder.find_spec(_RUNTIME, [str(folder)])
        assert spec is not None
        module = util.module_from_spec(spec)
        sys.modules.pop(_RUNTIME, None)  # So that numba can still import it in the usual way.
        module.memsys_use_cpython_allocator()
    for name, address in module.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
