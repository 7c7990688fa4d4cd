"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import struct
import tokenize
import warnings
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from cspf.errors import CspfError, damaged
from cspf.formats.read.arrays.assemble import scan_of_array, scan_of_variables
from cspf.formats.read.arrays.stored import Variable, in_file, unpacked
from cspf.formats.read.files import Request, SharedFile
from cspf.mri.scan import Scan
from cspf.raw import limits
from cspf.raw.array import Stored
from cspf.raw.measurement import Measurement

Description = tuple[tuple[int, ...], bool, np.dtype[Any]]
"""The shape, whether the order is Fortran's, and the type."""

_MEMBER_HEAD = struct.Struct("<26xHH")
_LONGEST_HEADER = 10_000


def read_npy(path: Path, request: Request) -> Measurement | Scan:
    """The scan in a .npy file."""
    return scan_of_array(open_npy(path, request.stack), "NumPy array", request)


def open_npy(path: Path, stack: ExitStack) -> Stored:
    """The array in a .npy file, not yet read."""
    file = stack.enter_context(path.open("rb"))
    description = describe_npy(file)
    return _stored(file, file.tell(), description)


def describe_npy(file: IO[bytes]) -> Description:
    """Read the header, and leave the file at the first value."""
    major, _ = np.lib.format.read_magic(file)
    start = file.tell()
    length = int.from_bytes(file.read(2 if major == 1 else 4), "little")
    limits.check("bytes of header", length, _LONGEST_HEADER)
    file.seek(start)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = read(file)
    except (SyntaxError, tokenize.TokenError) as error:
        raise damaged("its header can't be parsed") from error
    if min(shape, default=0) < 0:
        raise damaged("its shape is negative")
    return shape, fortran, dtype


def _stored(file: IO[bytes], offset: int, description: Description) -> Stored:
    shape, fortran, dtype = description
    if dtype.hasobject:
        raise CspfError(
            "it holds pickled Python objects, which cspf never loads. Save a plain complex array."
        )
    stored = in_file(file, offset, shape[::-1] if fortran else shape, dtype)
    return replace(stored, column_major=fortran)


def read_npz(path: Path, request: Request) -> Measurement | Scan:
    """The scan in one array of a .npz file."""
    return scan_of_variables(npz_variables(path, request.stack), "NumPy archive", request)


def npz_variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    """The arrays of a .npz file, not yet read."""
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    archive = stack.enter_context(zipfile.ZipFile(file))
    limits.check("arrays", len(archive.infolist()), limits.ENTRIES)
    members = {
        one.filename[:-4]: one for one in archive.infolist() if one.filename.endswith(".npy")
    }
    descriptions, starts = {}, {}
    for name, member in members.items():
        with archive.open(member) as stream:
            descriptions[name], starts[name] = describe_npy(stream), stream.tell()

    def load(name: str) -> Stored:
        member, (shape, _, dtype) = members[name], descriptions[name]
        length = starts[name] + math.prod(shape) * dtype.itemsize
        whole = SharedFile(file)
        if member.compress_type != zipfile.ZIP_STORED:
            limits.check_unpacked(length, min(member.compress_size, whole.size))
            with archive.open(member) as stream:
                return _stored(
                    unpacked(stream.read, length, stack), starts[name], descriptions[name]
                )
        if length > member.file_size:
            raise damaged("an array is shorter than its shape")
        skipped = _MEMBER_HEAD.unpack(whole.read(member.header_offset, _MEMBER_HEAD.size))
        offset = member.header_offset + _MEMBER_HEAD.size + sum(skipped)
        return _stored(file, offset + starts[name], descriptions[name])

    return {
        name: Variable(shape, dtype, partial(load, name))
        for name, (shape, _, dtype) in descriptions.items()
    }
