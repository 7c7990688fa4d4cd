"""BART's pair of files: sizes in the .hdr, and complex64 in Fortran order in the .cfl."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from cspf.errors import CspfError, damaged
from cspf.formats.read.arrays.assemble import scan_of_array
from cspf.formats.read.arrays.axes import UNUSED
from cspf.formats.read.arrays.stored import in_file
from cspf.formats.read.files import Request
from cspf.mri.scan import Scan
from cspf.raw import limits

_DIMENSIONS = {
    0: "x",
    1: "y",
    2: "z",
    3: "coil",
    5: "contrast",
    6: "phase",
    10: "repetition",
    11: "set",
    13: "slice",
    14: "average",
}
_MOST_DIMENSIONS = 32


def read_bart(path: Path, request: Request) -> Scan:
    """The scan in the pair that either file belongs to."""
    values, header = path.with_suffix(".cfl"), path.with_suffix(".hdr")
    for half in (values, header):
        if not half.is_file():
            raise CspfError(f"BART data is a pair of files, and {half.name} is missing.")
    shape = _shape(header)
    names = [_DIMENSIONS.get(axis, UNUSED) for axis in range(len(shape))]
    for axis, (name, length) in enumerate(zip(names, shape, strict=True)):
        if length > 1 and name == UNUSED and not request.axes:
            meaning = ", which is for sets of coil maps," if axis == 4 else ""
            raise CspfError(
                f"BART's dimension {axis}{meaning} has length {length}, and k-space doesn't use "
                "it. If this is k-space, name its axes with --axes."
            )
    stored = in_file(
        request.stack.enter_context(values.open("rb")), 0, shape[::-1], np.dtype("<c8")
    )
    if values.stat().st_size != 8 * math.prod(shape):
        raise damaged(f"{values.name} is longer than {header.name} says")
    return scan_of_array(replace(stored, column_major=True), "BART", request, known=names)


def _shape(header: Path) -> list[int]:
    """The dimensions up to the last that is longer than 1, and at least to the coils'."""
    limits.check("bytes of header", header.stat().st_size, limits.HEADER_BYTES)
    lines = [line.strip() for line in header.read_bytes().splitlines() if line.strip()]
    if b"# Dimensions" in lines:
        lines = lines[lines.index(b"# Dimensions") :]
    words = next((line.split() for line in lines if not line.startswith(b"#")), [])
    if not 0 < len(words) <= _MOST_DIMENSIONS or not all(word.isdigit() for word in words):
        raise damaged(f"{header.name} has no list of dimensions")
    shape = [int(word) for word in words]
    while len(shape) > 4 and shape[-1] == 1:
        shape.pop()
    return shape
