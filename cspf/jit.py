"""The decorator that compiles a kernel."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the interpreter lock.

    The cache lies beside the source or, in a read-only install, in the user's cache folder. It
    notices changes to the kernel's own file alone, so a kernel calls only kernels of that file.
    """
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # Neither place can be written, so every run compiles.
        compiled._cache = _LeanCache(function)
    return cast(Function, compiled)


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's cache files. A damaged one counts as missing, and so is written anew.

    Damaged machine code would still load, and crash or compute nonsense, so it has a checksum.
    """

    def save(self, key: object, data: object) -> None:
        content = dumps((key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: object) -> object:
        with suppress(Exception):  # Unpickling garbage can raise anything.
            checksum, content = super().load(key)
            if checksum == zlib.crc32(content):
                saved_key, data = pickle.loads(content)
                return data if saved_key == key else None
        return None

    def _load_index(self) -> object:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}


class _LeanCache(FunctionCache):  # type: ignore[misc]
    """Loads a kernel without first setting up numba's compiler, which takes half a second."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Another version of numba: take its own way.
            return super().load_overload(signature, context)

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):  # A full disk costs only the next run's time.
            super().save_overload(signature, compiled)


def on_compile(callback: Callable[[], None]) -> None:
    """Call back once, when the first kernel is compiled rather than loaded from the cache."""
    waiting = [callback]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if waiting:
                waiting.pop()()

        def on_end(self, _: object) -> None:
            """Numba requires it."""

    event.register("numba:compile", Listener())
