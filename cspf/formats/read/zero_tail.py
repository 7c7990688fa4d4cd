"""Notices a file that ends in zeros, as a copy does that set the file's length first and stalled.

Zeros at the end may also be samples that weren't acquired. Those follow a pattern, which the coils
and the images before them share.
"""

import math

import numpy as np

from cspf.errors import CspfError
from cspf.formats.read.files import SharedFile
from cspf.mri.arrays import Mask
from cspf.raw.array import Stored, as_complex

_FEWEST_LOST = 32
"""Samples. Fewer zeros may be chance in whole numbers, and cost the image nothing."""
_PIECE = 2**18


def stalled_copy() -> CspfError:
    """The refusal of such a file."""
    return CspfError(
        "it ends in zeros where samples should be. Its copy stalled or is still being written, or "
        "the scan was stopped early. Copy or export it again."
    )


def ends_in_zeros(file: SharedFile, length: int = 0) -> bool:
    """Whether the file's last `length` bytes are zero, and at least those of a few samples."""
    length = min(max(length, 8 * _FEWEST_LOST), file.size)
    return not file.read(file.size - length, length).strip(b"\0")


def check_end_of_file(file: SharedFile, length: int) -> None:
    """Refuse a file of measured readouts whose last `length` bytes are zero."""
    if ends_in_zeros(file, length):
        raise stalled_copy()


def check_end_of_array(stored: Stored, coil_axis: int | None) -> None:
    """Refuse an array whose last block along some axis begins as those before it do, and stops.

    One earlier block is enough to show the pattern if it is a coil or holds several. Otherwise it
    takes two, since lines and images may differ in their sampling.
    """
    shape, size = stored.shape, math.prod(stored.shape)
    end = size
    while end and not (filled := _filled(stored, max(end - _PIECE, 0), end)).any():
        end = max(end - _PIECE, 0)
    if end == 0:
        return
    end -= int(filled[::-1].argmax())
    coils_last = coil_axis is not None and math.prod(shape[coil_axis + 1 :]) == 1
    fewest = 8 * (shape[coil_axis] if coil_axis is not None and coils_last else 1)
    for axis in range(len(shape) - 1):
        shared = coil_axis is not None and axis <= coil_axis and not coils_last
        stride, needed = math.prod(shape[axis + 1 :]), 1 if shared else 2
        number, begun = divmod(end, stride)
        if not begun or number % shape[axis] < needed:
            continue
        start, stop = max(end - begun, end - _PIECE), end - begun + stride
        own = _filled(stored, start, end)
        telling = np.count_nonzero(own) >= fewest or (own.all() and not coils_last)
        if telling and all(
            _goes_on(stored, end - back, stop - back, size - stop)
            and _alike(own, _filled(stored, start - back, end - back))
            for back in range(stride, (needed + 1) * stride, stride)
        ):
            raise stalled_copy()


def _alike(own: Mask, other: Mask) -> bool:
    """Whether two patterns are the same, but for the zeros that rounding leaves."""
    return bool(np.count_nonzero(own != other) <= 0.02 * np.count_nonzero(own))


def _goes_on(stored: Stored, start: int, stop: int, later: int) -> bool:
    """Whether a span has enough samples to be missed. A few do if many `later` ones are lost."""
    count, enough = 0, 4 if later > 8 * _FEWEST_LOST else _FEWEST_LOST
    for first in range(start, stop, _PIECE):
        count += int(_filled(stored, first, min(first + _PIECE, stop)).sum())
        if count >= enough:
            return True
    return False


def _filled(stored: Stored, start: int, stop: int) -> Mask:
    """Which elements are not zero, between two places in the order of storage."""
    shape, parts = stored.shape, []
    axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= _PIECE)
    inner = math.prod(shape[axis + 1 :])
    row, rows = start // inner, -(-stop // inner)
    while row < rows:
        *outer, first = map(int, np.unravel_index(row, shape[: axis + 1]))
        count = min(rows - row, shape[axis] - first)
        index = [*(slice(at, at + 1) for at in outer), slice(first, first + count)]
        piece = stored.read((*index, *(slice(0, length) for length in shape[axis + 1 :])))
        parts.append((as_complex(piece) != 0).ravel())
        row += count
    return np.concatenate(parts)[start % inner :][: stop - start]
