"""Kernels: functions that numba compiles once, and that later runs load as machine code.

Importing numba would take a third of a short run, so only a run that has to compile does that.
"""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

from cspf.jit.arguments import Kinds, flatten

Function = TypeVar("Function", bound=Callable[..., Any])

_LOCK = threading.RLock()
_WAITING: list[Callable[[], None]] = []


class Kernel:
    """A function with its machine code for each kind of arguments that it has been given."""

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        self.function, self.inline = function, inline
        self._loaded: dict[Kinds, Callable[[list[Any]], Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: object) -> Any:
        values: list[Any] = []
        kinds = flatten(arguments, values)
        return (self._loaded.get(kinds) or self._load(kinds))(values)

    def _load(self, kinds: Kinds) -> Callable[[list[Any]], Any]:
        from cspf.jit import cache, loader

        with _LOCK:
            if kinds not in self._loaded:
                place = cache.Place.of(self.function, kinds)
                if (code := place.read()) is None:
                    while _WAITING:
                        _WAITING.pop()()
                    from cspf.jit.compiler import compile_kernel

                    place.write(code := compile_kernel(self, kinds))
                self._loaded[kinds] = loader.load(code, self.function.__name__)
        return self._loaded[kinds]


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the interpreter lock.

    From Python it takes arrays, numbers and tuples of them, by position. It returns nothing, a
    number or a tuple of numbers. Between kernels there are no such limits.

    The cache notices changes to the kernel's own file alone, so a kernel calls only kernels of that
    file, and the functions of `cspf.jit.simd`.
    """
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it. It can't allocate."""
    return cast(Function, Kernel(function, inline=True))


def on_compile(callback: Callable[[], None]) -> None:
    """Call back once, when the first kernel is compiled rather than loaded from the cache."""
    _WAITING.append(callback)
