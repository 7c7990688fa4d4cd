"""Machine code on disk. A file that is damaged, out of date or not trusted counts as missing."""

import marshal
import os
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import util
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from cspf.version import __version__

_PLAIN = str, int, float, type(None)
# Seconds to wait for another process that compiles a kernel, and between two tries of its lock.
_PATIENCE, _RETRY = 15.0, 0.02


class Place(NamedTuple):
    """The `paths` of one kernel's file, in the order to try, and the `key` that it must hold."""

    paths: tuple[Path, ...]
    key: str

    @classmethod
    def of(cls, function: Callable[..., Any], variant: str, content: str) -> "Place":
        """In `NUMBA_CACHE_DIR`, or else beside the source, or else in the user's cache folder."""
        source = Path(function.__code__.co_filename)
        variant = digest((function.__qualname__, variant, sys.implementation.cache_tag))
        own = f"{source.parent.name}-{digest(str(source.parent))}"
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        folders = [Path(chosen, own) if chosen else source.parent / "__pycache__"]
        with suppress(RuntimeError):  # There is no home folder.
            folders.append(_users_cache() / "cspf" / own)
        name = f"{source.stem}.{function.__name__}-{variant}.kernel"
        return cls(tuple(folder / name for folder in folders), f"{variant} {content} {_TOOLS}")

    def read(self) -> Any:
        """Damaged code would still load, and crash or compute nonsense, so it has a checksum."""
        for path in self.paths:
            with suppress(OSError, EOFError, ValueError), path.open("rb") as file:
                content = file.read() if _trusted(path.parent) and _trusted(file.fileno()) else b""
                if content[:4] == _checksum(content[4:]):
                    key, code = marshal.loads(content[4:])
                    if key == self.key:
                        return code
        return None

    def write(self, code: tuple[Any, ...]) -> None:
        """After an upgrade under this process nothing is stored, as the code may mix releases."""
        content = marshal.dumps((self.key, code))
        for path in self._trusted_paths() if _tools() == _TOOLS else ():
            staged = path.with_suffix(f".{os.urandom(4).hex()}")
            with suppress(OSError):
                staged.touch(0o644, exist_ok=False)
                staged.write_bytes(_checksum(content) + content)
                staged.replace(path)
                return
            _remove(staged)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait while another process compiles this kernel, and then make the others wait.

        The system frees the lock when its holder dies. It only saves work, so a process goes on
        without it if the holder takes too long, or the file system has no locks.
        """
        from filelock import lock_descriptor

        with ExitStack() as held:
            for path in self._trusted_paths():
                with suppress(OSError):
                    lock, deadline = path.with_suffix(".lock"), time.monotonic() + _PATIENCE
                    descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o644)
                    held.callback(_remove, lock)
                    held.callback(os.close, descriptor)
                    while not lock_descriptor(descriptor, blocking=False):
                        if self.read() or time.monotonic() > deadline:
                            break
                        time.sleep(_RETRY)
                    break
            yield

    def _trusted_paths(self) -> Iterator[Path]:
        """Those whose folder is there or can be made, and is trusted."""
        for path in self.paths:
            with suppress(OSError):
                path.parent.mkdir(0o755, parents=True, exist_ok=True)
                if _trusted(path.parent):
                    yield path


def digest(value: Any) -> str:
    """A short text that changes with the content of code, arrays, numbers and tuples of them."""
    if isinstance(value, CodeType):
        value = value.co_code, value.co_consts, value.co_names, value.co_varnames
    if isinstance(value, tuple):
        value = (
            type(value).__name__,
            *(one if type(one) in _PLAIN else digest(one) for one in value),
        )
    elif isinstance(value, np.ndarray):
        value = value.dtype, value.shape, value.tobytes()
    elif isinstance(value, FunctionType):
        value = value.__qualname__, [cell.cell_contents for cell in value.__closure__ or ()]
    elif isinstance(value, ModuleType):
        if value.__name__ not in ("math", "numpy"):
            raise TypeError(f"A kernel can't use {value.__name__}. Import what it needs by name.")
        value = value.__name__
    text = repr((value, getattr(value, "_fields", ()))).encode()
    return f"{zlib.crc32(text):08x}{zlib.crc32(text[::-1]):08x}"


def _tools() -> str:
    """The code of this package, and the releases that make machine code."""
    here = Path(__file__).parent
    files = sorted([*here.glob("*.py"), *here.glob("compiler/*.py")])
    if spec := util.find_spec("llvmlite"):
        files += Path(spec.origin or "").parent.glob("_version.py")
    return digest((_checksum(b"".join(map(Path.read_bytes, files))), __version__, np.__version__))


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _trusted(place: Path | int) -> bool:
    """Whether only this user and root can write a folder or an open file. Windows can't tell."""
    status = os.stat(place)  # noqa: PTH116
    user = getattr(os, "geteuid", None)
    return user is None or (status.st_uid in (0, user()) and not status.st_mode & 0o022)


def _users_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


_TOOLS = _tools()
