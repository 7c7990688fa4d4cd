"""Kernels: functions that are compiled once, and that later runs load as machine code.

docs/kernels.md has the rules for writing one.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, update_wrapper
from types import CodeType
from typing import Any, TypeVar, cast

import numpy as np

from cspf.jit import cache
from cspf.jit.arguments import Kinds, flatten

Function = TypeVar("Function", bound=Callable[..., Any])

PLAIN_PYTHON = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
"""Whether kernels run as they are written, with every index checked."""

_LOCK = threading.RLock()
_WAITING: list[Callable[[], None]] = []


class Kernel:
    """A function with its machine code for each kind of arguments that it has been given."""

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        self.function, self.inline = function, inline
        self._loaded: dict[Kinds, Callable[..., Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: object) -> Any:
        if PLAIN_PYTHON:
            return self.function(*arguments)
        values: list[Any] = []
        kinds = flatten(arguments, values)
        return (self._loaded.get(kinds) or self._load(kinds))(values, arguments)

    @cached_property
    def names(self) -> dict[str, Any]:
        """The globals that it reads. Its machine code holds these values, and so does its key."""
        known, codes = self.function.__globals__, [self.function.__code__]
        for code in codes:
            codes += [one for one in code.co_consts if isinstance(one, CodeType)]
        return {name: known[name] for code in codes for name in code.co_names if name in known}

    @cached_property
    def digest(self) -> str:
        """Changes with its code as imported, with `names`, and with the kernels that it calls."""
        names = {n: one.digest if isinstance(one, Kernel) else one for n, one in self.names.items()}
        return cache.digest((self.function.__code__, self.inline, *names.items()))

    def _load(self, kinds: Kinds) -> Callable[..., Any]:
        with _LOCK:
            if kinds not in self._loaded:
                self._loaded[kinds] = self._linked(kinds) or self._by_numba()
        return self._loaded[kinds]

    def _linked(self, kinds: Kinds) -> Callable[..., Any] | None:
        from cspf.jit import loader

        place = cache.Place.of(self.function, f"{kinds} {loader.processor()}", self.digest)
        if (code := place.read()) is None:
            while _WAITING:
                _WAITING.pop()()
            with place.turn():
                code = place.read() or self._compiled(kinds, place)
        return loader.load(loader.MachineCode(*code), self.function.__name__) if code else None

    def _compiled(self, kinds: Kinds, place: cache.Place) -> tuple[Any, ...] | None:
        from cspf.jit import compiler

        with suppress(compiler.NoSourceError):
            if compiler.loader_works():
                place.write(code := tuple(compiler.compile_kernel(self, kinds)))
                return code
        return None

    def _by_numba(self) -> Callable[..., Any]:
        from cspf.jit.fallback import dispatcher

        plain = dispatcher(self)
        return lambda _, given: plain(*given)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the interpreter lock.

    From Python it takes arrays, numbers and tuples of them, by position, and checks no index. It
    returns nothing, a number or a tuple of numbers, and to another kernel also arrays.
    """
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Compile a small function into each kernel that calls it."""
    return cast(Function, Kernel(function, inline=True))


def on_compile(callback: Callable[[], None]) -> None:
    """Call back once, when the first kernel is compiled rather than loaded from the cache."""
    _WAITING.append(callback)


def require(array: Any, dtype: Any, shape: tuple[int, ...], columns_of: int = 1) -> None:
    """Refuse an array that a kernel would misread: of another type or shape, or with gaps."""
    fits = array.shape == shape and not shape[-1] % columns_of
    if not (fits and array.dtype == dtype and array.flags.c_contiguous):
        raise ValueError(
            f"A kernel needs contiguous {np.dtype(dtype)} {shape}, with rows a multiple of "
            f"{columns_of} long, and was given {array.dtype} {array.shape}."
        )
