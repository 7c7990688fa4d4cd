"""From an encoding's sizes and the samples that were acquired to the grid that holds them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.raw import limits
from cspf.raw.measurement import Encoding

_AXIS_NAMES = ("the slab", "the phase encoding", "the readout")


@dataclass(frozen=True)
class Axis:
    """One spatial axis.

    Attributes:
        oversampled: the length that samples are placed on, with the centre at `oversampled // 2`.
        grid, padded, matrix: as in `Scan`. Readout oversampling is in `oversampled` alone.
        pixel: in mm; 0 if the file doesn't say.
        wraps: whether samples beyond one edge belong at the other.
    """

    oversampled: int
    grid: int
    padded: int
    matrix: int
    pixel: float
    wraps: bool = False

    def indices(self, offsets: NDArray[np.integer]) -> NDArray[np.integer]:
        """Indices from distances to the centre. Those off the grid are to be dropped."""
        places = offsets + self.oversampled // 2
        return places % self.oversampled if self.wraps else places


def lay_out(encoding: Encoding, axis: int, lowest: int, highest: int, findings: Findings) -> Axis:
    """The axis (0 to 2 for z, y, x) for samples from `lowest` to `highest` about the centre."""
    encoded, wanted = encoding.encoded.matrix[axis], encoding.recon.matrix[axis]
    limits.check("samples along one axis of the matrix", max(encoded, wanted), limits.MATRIX)
    encoded_view = encoding.encoded.field_of_view[axis]
    wanted_view = encoding.recon.field_of_view[axis]
    if axis == 0 and lowest == highest:
        return Axis(1, 1, 1, 1, slice_thickness(encoding))

    # The shortest grid that holds every sample also holds their mirror images.
    span, needed = highest - lowest + 1, max(-2 * lowest, 2 * highest + 1)
    if encoded <= 1:
        encoded = span if needed <= span + 1 else needed + needed % 2
    if wanted <= 1:
        ratio = wanted_view / encoded_view if encoded_view and wanted_view else 1
        wanted = max(round(encoded * min(ratio, 1)), 1)
        wanted_view = encoded_view * wanted / encoded
    padded = _padded(encoded, encoded_view, wanted, wanted_view)
    if padded < wanted:
        findings.note(
            "field-of-view",
            f"The header asks for a wider field of view along {_AXIS_NAMES[axis]} than was "
            "encoded. The image shows the encoded one.",
        )
    pixel = wanted_view / wanted or encoded_view / padded
    wanted = min(wanted, padded)

    # The DFT is periodic: a full set of samples whose centre is off still makes the exact image.
    wraps = needed > padded and padded - min(8, padded // 8) <= span <= padded
    if needed > padded + 1 and not wraps:
        findings.note(
            "coarse-matrix",
            f"The recon matrix is coarser along {_AXIS_NAMES[axis]} than what was acquired. "
            "Samples beyond its resolution were left out.",
        )
    oversampled = min(max(encoded, needed + needed % 2 if needed > encoded else 0), padded)
    if axis < 2 or padded == wanted:
        return Axis(oversampled, oversampled, padded, wanted, pixel, wraps)

    # The cropped line must span exactly the recon field of view, so round up to a whole ratio.
    common = math.gcd(padded, wanted)
    units = -(-oversampled * common // padded)
    return Axis(units * padded // common, units * wanted // common, wanted, wanted, pixel, wraps)


def slice_thickness(encoding: Encoding) -> float:
    """In mm, for a 2D scan; 0 if the file doesn't say."""
    sizes = (
        space.field_of_view[0] / max(space.matrix[0], 1)
        for space in (encoding.recon, encoding.encoded)
    )
    return next(filter(None, sizes), 0.0)


def zero_filled_length(encoding: Encoding, axis: int) -> int:
    """The samples along an axis that give the recon pixel size; 0 if the header has no matrix."""
    encoded, recon = encoding.encoded, encoding.recon
    if min(encoded.matrix[axis], recon.matrix[axis]) <= 1:
        return encoded.matrix[axis]
    views = encoded.field_of_view[axis], recon.field_of_view[axis]
    return _padded(encoded.matrix[axis], views[0], recon.matrix[axis], views[1])


def _padded(encoded: int, encoded_view: float, wanted: int, wanted_view: float) -> int:
    """The matrix that covers the encoded field of view with pixels of the recon size."""
    if not (encoded_view and wanted_view):
        # With no field of view to go by, a smaller image is a crop, and a larger one is finer.
        return max(encoded, wanted)
    padded = wanted * encoded_view / wanted_view
    limits.check("samples along one axis of the matrix", padded, limits.MATRIX)
    # Fields of view are stated to a few digits, and matrices are rounded.
    return encoded if abs(padded - encoded) < 1 and encoded >= wanted else max(round(padded), 1)
