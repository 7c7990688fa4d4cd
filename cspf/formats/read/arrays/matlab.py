"""MATLAB files of versions 5 to 7, after MathWorks' "MAT-File Format". Version 7.3 is HDF5.

scipy's reader holds a whole array in double precision, and one wrong byte can crash the process.
"""

import io
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from cspf.errors import damaged
from cspf.formats.read.arrays.assemble import scan_of_variables
from cspf.formats.read.arrays.stored import Variable, in_file, unpacked
from cspf.formats.read.files import Request, SharedFile, unpack
from cspf.mri.scan import Scan
from cspf.raw import limits
from cspf.raw.array import Stored, joined
from cspf.raw.measurement import Measurement

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_STRUCT_CLASS, _NUMERIC_CLASSES = 2, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_DEEPEST = 4
_PEEKED_BYTES = 4096


def read_matlab(path: Path, request: Request) -> Measurement | Scan:
    """The scan in one variable, or in a field of a structure (`name.field`)."""
    return scan_of_variables(matlab_variables(path, request.stack), "MATLAB", request, matlab=True)


def matlab_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    """The numeric arrays of a file, not yet read."""
    file = stack.enter_context(path.open("rb"))
    whole = SharedFile(file)
    endian = "<" if whole.read(_HEADER_BYTES - 2, 2) == b"IM" else ">"
    variables: dict[str, Variable] = {}
    offset, count = _HEADER_BYTES, 0
    while offset < whole.size:
        count += 1
        limits.check("variables", count, limits.ENTRIES)
        kind, length = unpack(endian + "II", whole.read(offset, 8))
        whole.require(offset + 8 + length)
        if kind == _COMPRESSED:
            variables |= _compressed(whole, offset + 8, length, endian, stack)
        elif kind == _MATRIX:
            variables |= _Matrices(file, endian).variables(offset)
        else:
            raise damaged("a variable is of no known type")
        offset += 8 + length
    return variables


def _compressed(
    file: SharedFile, start: int, length: int, endian: str, stack: ExitStack
) -> dict[str, Variable]:
    """Only a structure is unpacked at once, since its fields lie anywhere in it."""
    peek = _inflater(file, start, length)(_PEEKED_BYTES)
    (size,) = unpack(endian + "I", peek, 4)

    def inflate() -> dict[str, Variable]:
        limits.check_unpacked(size, length)
        read = _inflater(file, start, length)
        plain = unpacked(read, 8 + size, stack)
        # zlib tests its checksum at the end of the stream, which zeros would never reach.
        if read(_PEEKED_BYTES) and read(_PEEKED_BYTES):
            raise damaged("its compressed data go on past their end")
        return dict(_Matrices(plain, endian).variables(0))

    flags, shape, name, _ = _Matrices(io.BytesIO(peek), endian).head(0)
    if flags & 0xFF == _STRUCT_CLASS:
        return inflate()
    if not _is_numeric(flags):
        return {}

    def load() -> Stored:
        return inflate()[name].load()

    return {name: Variable(shape, _nominal_type(flags), load)}


def _inflater(file: SharedFile, start: int, length: int) -> Callable[[int], bytes]:
    """Gives up to a number of bytes more of a zlib stream; none at its end."""
    stream = zlib.decompressobj()
    end = start + length
    parts = (file.read(at, min(2**20, end - at)) for at in range(start, end, 2**20))

    def read(most: int) -> bytes:
        while not stream.eof:
            packed = stream.unconsumed_tail or next(parts, b"")
            if plain := stream.decompress(packed, most):
                return plain
            if not packed and not stream.eof:
                raise damaged("its compressed data ends early")
        return b""

    return read


def _is_numeric(flags: int) -> bool:
    return flags & 0xFF in _NUMERIC_CLASSES and not flags & _LOGICAL_FLAG


def _nominal_type(flags: int) -> np.dtype[Any]:
    return np.dtype(np.complex64 if flags & _COMPLEX_FLAG else np.float64)


class _Matrices:
    """The uncompressed elements of a file."""

    def __init__(self, file: IO[bytes], endian: str) -> None:
        self._file, self._endian = file, endian

    def head(self, offset: int) -> tuple[int, tuple[int, ...], str, int]:
        """The flags, shape and name of the matrix at an offset, and where its content starts."""
        flags, offset = self._small(offset + 8)
        (flag_word,) = unpack(self._endian + "I", flags)
        if not (_is_numeric(flag_word) or flag_word & 0xFF == _STRUCT_CLASS):
            return flag_word, (), "", offset
        lengths, offset = self._small(offset)
        name, offset = self._small(offset)
        shape = tuple(np.frombuffer(lengths, self._endian + "u4", len(lengths) // 4).tolist())
        return flag_word, shape, name.decode("latin-1"), offset

    def variables(self, offset: int, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Variable]]:
        """The numeric arrays in the matrix at an offset."""
        flags, shape, name, offset = self.head(offset)
        path = path or (name,)
        if _is_numeric(flags):
            variable = Variable(
                shape, _nominal_type(flags), lambda: self._load(offset, shape, flags)
            )
            yield ".".join(path), variable
        elif flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1 and len(path) < _DEEPEST:
            longest, after = self._small(offset)
            names, after = self._small(after)
            (width,) = unpack(self._endian + "I", longest)
            for start in range(0, len(names), max(width, 1)):
                field = names[start : start + width].partition(b"\0")[0].decode("latin-1")
                _, _, length, following = self._tag(after)
                if length:
                    yield from self.variables(after, (*path, field))
                after = following

    def _load(self, offset: int, shape: tuple[int, ...], flags: int) -> Stored:
        parts = []
        for _ in range(2 if flags & _COMPLEX_FLAG else 1):
            kind, start, length, offset = self._tag(offset)
            dtype = np.dtype(self._endian + _TYPES.get(kind, "V1"))
            if kind not in _TYPES or length != math.prod(shape) * dtype.itemsize:
                raise damaged("a variable's size and its values don't agree")
            parts.append(in_file(self._file, start, shape[::-1], dtype))
        if len(parts) == 1:
            return replace(parts[0], column_major=True)
        real, imaginary = parts
        return Stored(
            real.shape,
            _nominal_type(flags),
            lambda index: joined(real.read(index), imaginary.read(index)),
            column_major=True,
        )

    def _tag(self, offset: int) -> tuple[int, int, int, int]:
        """An element's type, the start and length of its data, and the offset of the next."""
        self._file.seek(offset)
        kind, length = unpack(self._endian + "II", self._file.read(8))
        if kind >> 16:  # Up to four bytes share the tag.
            return kind & 0xFFFF, offset + 4, kind >> 16, offset + 8
        return kind, offset + 8, length, offset + 8 + -(-length // 8) * 8

    def _small(self, offset: int) -> tuple[bytes, int]:
        _, start, length, following = self._tag(offset)
        if length > 2**20:
            raise damaged("a variable's header is too long")
        self._file.seek(start)
        return self._file.read(length), following
