"""Arrays in memory and in files, and which of a file's arrays is its k-space."""

import math
import mmap
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged, listed, printable
from cspf.formats.read.files import Request, SharedFile
from cspf.raw.array import PIECE_BYTES, Index, Stored, as_complex, is_complex, joined

_KSPACE_NAMES = ("kspace", "k_space", "ksp", "kdata")


@dataclass(frozen=True)
class Variable:
    """One of a file's arrays. `load` unpacks it, if need be."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Stored]


def whole(stored: Stored) -> NDArray[Any]:
    """All of an array, with its axes in the order that the user knows."""
    values = np.array(stored.read(tuple(slice(0, length) for length in stored.shape)))
    values = as_complex(values) if values.dtype.names and is_complex(values.dtype) else values
    return values.T if stored.column_major else values


def in_memory(array: NDArray[Any]) -> Stored:
    """An array that is already there."""
    return Stored(array.shape, array.dtype, array.__getitem__)


def in_file(file: IO[bytes], offset: int, shape: Sequence[int], dtype: np.dtype[Any]) -> Stored:
    """An array that lies uncompressed in an open file."""
    SharedFile(file).require(offset + math.prod(shape) * dtype.itemsize)

    def read(index: Index) -> NDArray[Any]:
        # A map for each piece, because pages count as the process's memory while they're mapped.
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(shape, dtype, mapped, offset)[index]

    return Stored(tuple(shape), dtype, read)


def unpacked(read: Callable[[int], bytes], length: int, stack: ExitStack) -> IO[bytes]:
    """A temporary file with `length` bytes of a compressed stream, which has no random access."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while file.tell() < length:
        if not file.write(read(min(length - file.tell(), PIECE_BYTES))):
            raise damaged("its compressed data ends early")
    file.flush()
    return file


def could_be_kspace(shape: Sequence[int], dtype: np.dtype[Any]) -> int:
    """2 for a complex array of some size, 1 for one that may be (real, imaginary), else 0."""
    if sum(length >= 4 for length in shape) < 2 or 0 in shape:
        return 0
    return 2 if is_complex(dtype) else int(dtype.kind in "fi" and 2 in shape)


def choose(arrays: Mapping[str, Variable], request: Request) -> str:
    """The name of the k-space among a file's arrays."""
    name = _chosen(arrays, request.dataset)
    if len(arrays) > 1:
        request.findings.note("dataset-chosen", f"The k-space is the array '{printable(name)}'.")
    return name


def _chosen(arrays: Mapping[str, Variable], wanted: str | None) -> str:
    if wanted is not None:
        if wanted.strip("/") not in arrays:
            raise CspfError(
                f"it has no array '{printable(wanted)}'. --dataset takes one of: {listed(arrays)}."
            )
        return wanted.strip("/")
    ranks = {name: could_be_kspace(one.shape, one.dtype) for name, one in arrays.items()}
    named = [
        name
        for name, one in arrays.items()
        if ranks[name]
        or (one.dtype.kind == "f" and len(one.shape) == 4)  # Its parts may alternate.
        if re.split("[/.]", name.lower())[-1] in _KSPACE_NAMES
    ]
    best = max(ranks.values(), default=0)
    candidates = named or [name for name in arrays if ranks[name] == best > 0]
    if not candidates:
        held = f" It has: {listed(arrays)}." if arrays else ""
        raise CspfError(f"it holds no complex array that could be k-space.{held}")
    if len(candidates) > 1:
        count = "two" if len(candidates) == 2 else len(candidates)
        raise UnsuitableError(
            f"it holds {count} arrays that could be k-space ({listed(candidates)}). "
            "Choose one with --dataset."
        )
    return candidates[0]


def with_parts_joined(stored: Stored, axis: int) -> Stored:
    """The array whose axis of (real, imaginary) has become one complex number long."""

    def read(index: Index) -> NDArray[np.complex64]:
        piece = stored.read((*index[:axis], slice(0, 2), *index[axis + 1 :]))
        return joined(*np.split(piece, 2, axis))

    shape = (*stored.shape[:axis], 1, *stored.shape[axis + 1 :])
    return replace(stored, shape=shape, dtype=np.dtype(np.complex64), read=read)
