"""BART's pair of files: sizes in the .hdr, and complex64 in Fortran order in the .cfl."""

import math
from contextlib import ExitStack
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
from cspf.raw.array import Stored
from cspf.raw.measurement import Measurement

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


def read_bart(path: Path, request: Request) -> Measurement | Scan:
    """The scan in the pair that either file belongs to."""
    stored = open_bart(path, request.stack)
    names = [_DIMENSIONS.get(axis, UNUSED) for axis in range(len(stored.shape))]
    for axis, (name, length) in enumerate(zip(names, stored.shape[::-1], strict=True)):
        if length > 1 and name == UNUSED and not request.axes:
            meaning = ", which is for sets of coil maps," if axis == 4 else ""
            raise CspfError(
                f"BART's dimension {axis}{meaning} has length {length}, and k-space doesn't use "
                "it. If this is k-space, name its axes with --axes."
            )
    scan = scan_of_array(stored, "BART", request, known=names)
    # An image's first dimension goes with a trajectory's first coordinate.
    return replace(scan, spatial_order=("x", "y", "z")) if isinstance(scan, Measurement) else scan


def open_bart(path: Path, stack: ExitStack) -> Stored:
    """The array of a pair, not yet read."""
    values, header = path.with_suffix(".cfl"), path.with_suffix(".hdr")
    for half in (values, header):
        if not half.is_file():
            raise CspfError(f"BART data is a pair of files, and {half.name} is missing.")
    shape = _shape(header)
    stored = in_file(stack.enter_context(values.open("rb")), 0, shape[::-1], np.dtype("<c8"))
    if values.stat().st_size != 8 * math.prod(shape):
        raise damaged(f"{values.name} is longer than {header.name} says")
    return replace(stored, column_major=True)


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
