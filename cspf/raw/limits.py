"""The largest scans that are read. A file's claims are checked before anything is allocated."""

import math
from collections.abc import Sequence

from cspf.errors import CspfError

MATRIX = 8192
"""Samples along an axis, with oversampling and interpolation."""
COILS = 512
IMAGES = 100_000
"""Slices or slabs, over all counters."""
READOUTS = 2**24
ENCODINGS = 64
FRAME_SAMPLES = 2**34
"""Coils times the grid of one slice or slab."""
HEADER_BYTES = 2**24
ENTRIES = 10_000
"""Groups, datasets or variables in a file."""

# A file may describe this many times the data that it holds, or else stay under the allowance.
EXPANSION = 256
_ALLOWED_SAMPLES = 2**22
_ALLOWED_BYTES = 2**26


def check(what: str, claimed: float, most: int) -> None:
    """Refuse a count that is above its limit."""
    if not claimed <= most:
        raise CspfError(f"it claims {claimed:,.0f} {what}, and cspf's limit is {most:,}.")


def check_sizes(images: int, coils: int, grid: Sequence[int]) -> None:
    """Refuse a scan whose image count, coil count or matrix is above its limit."""
    check("images", images, IMAGES)
    check("coils", coils, COILS)
    check("samples along one axis of the matrix", max(grid), MATRIX)
    check("samples in one image's k-space", coils * math.prod(grid), FRAME_SAMPLES)


def check_pixels(claimed: int, acquired: int, coils: int) -> None:
    """Refuse images that have far more pixels than the file has samples for."""
    if claimed > max(_ALLOWED_SAMPLES // coils, EXPANSION * acquired):
        raise CspfError(
            f"its header and counters claim {claimed:,} pixels, but it holds only {acquired:,} "
            f"samples a coil. The limit is {EXPANSION} pixels a sample."
        )


def check_unpacked(claimed: int, stored: int) -> None:
    """Refuse compressed or unwritten data that would take far more bytes than the file gives it."""
    if claimed > max(_ALLOWED_BYTES, EXPANSION * stored):
        raise CspfError(
            f"it claims {claimed:,} bytes of data, but stores only {stored:,}. "
            f"The limit is {EXPANSION} times what is stored."
        )
