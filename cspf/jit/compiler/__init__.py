"""Compiling a kernel: its source is translated to LLVM, which optimises it once and emits it.

numba takes eight times as long over the same kernels. This compiler knows only the part of Python
that loops over arrays need, which docs/kernels.md lists.
"""

import hashlib
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from cspf.jit import Kernel
from cspf.jit.arguments import Kinds, flatten
from cspf.jit.compiler import entry, memory
from cspf.jit.compiler.source import NoSourceError as NoSourceError
from cspf.jit.loader import MachineCode, load, target_machine


def compile_kernel(kernel: Kernel, kinds: Kinds) -> MachineCode:
    """An object file that stands alone, for arguments of the kinds that `flatten` gave."""
    text, takes, gives, several = entry.program_of(kernel, kinds)
    machine, module = target_machine(), llvm.parse_assembly(text)
    module.link_in(llvm.parse_assembly(memory.RUNTIME))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != entry.NAME:
            symbol.linkage = "internal"
    name = f"cspf_{hashlib.sha256(text.encode()).hexdigest()}"
    module.get_function(entry.NAME).name = name
    # Level 3 takes a fifth longer, and few kernels gain by it.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.slp_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    needs = [one.name for one in module.functions if one.is_declaration]
    needs = [one for one in needs if not one.startswith("llvm.")]
    return MachineCode(machine.emit_object(module), name, tuple(needs), takes, gives, several)


@cache
def loader_works() -> bool:
    """Whether a kernel gives the right answer through the loader, which reads numpy's objects."""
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
