"""Machine code on disk. A file that is damaged or out of date counts as missing."""

import marshal
import os
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cspf.jit.arguments import Kinds
from cspf.jit.loader import MachineCode, numba_folder, processor


@dataclass(frozen=True)
class Place:
    """Where one kernel is kept, for one kind of arguments and one processor.

    Attributes:
        paths: in the order in which they are tried.
        key: all that the code depends on. The file repeats it.
    """

    paths: tuple[Path, ...]
    key: str

    @classmethod
    def of(cls, function: Callable[..., Any], kinds: Kinds) -> "Place":
        """In `NUMBA_CACHE_DIR`, or else beside the source, or else in the user's cache folder."""
        source = Path(function.__code__.co_filename)
        variant = f"{function.__qualname__} {kinds} {processor()} {sys.implementation.cache_tag}"
        name = f"{source.stem}.{function.__name__}-{_checksum(variant.encode()).hex()}.kernel"
        own = f"{source.parent.name}-{_checksum(os.fsencode(source.parent)).hex()}"
        folders = [source.parent / "__pycache__"]
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            folders = [Path(chosen, own)]
        with suppress(RuntimeError):  # There is no home folder.
            folders.append(_users_cache() / "cspf" / own)
        key = f"{variant} {_checksum(source.read_bytes()).hex()} {_tools()}"
        return cls(tuple(folder / name for folder in folders), key)

    def read(self) -> MachineCode | None:
        """Damaged code would still load, and crash or compute nonsense, so it has a checksum."""
        for path in self.paths:
            with suppress(OSError, EOFError, ValueError):
                content = path.read_bytes()
                if content[:4] == _checksum(content[4:]):
                    key, fields = marshal.loads(content[4:])
                    if key == self.key:
                        return MachineCode(*fields)
        return None

    def write(self, code: MachineCode) -> None:
        """If no place can be written, that costs only the next run's time."""
        content = marshal.dumps((self.key, tuple(code)))
        for path in self.paths:
            staged = path.with_suffix(f".{os.urandom(4).hex()}")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                staged.write_bytes(_checksum(content) + content)
                staged.replace(path)
                return
            except OSError:
                with suppress(OSError):
                    staged.unlink()


@cache
def _tools() -> str:
    """Changes with the code of this package, and with the version of numba."""
    files = sorted(Path(__file__).parent.glob("*.py")) + list(numba_folder().glob("_version.py"))
    return _checksum(b"".join(map(Path.read_bytes, files))).hex()


def _users_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
