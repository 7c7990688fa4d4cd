"""An array that holds a sequence's readouts in the order in which they were acquired."""

import math

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.formats.read.arrays.axes import PARTS, parse_axes
from cspf.formats.read.arrays.stored import with_parts_joined
from cspf.formats.read.files import Request
from cspf.formats.read.pulseq.matching import is_noise, misfit
from cspf.formats.read.pulseq.playout import Playout
from cspf.formats.read.zero_tail import check_end_of_array
from cspf.mri.arrays import Complex
from cspf.mri.header import Metadata
from cspf.raw import limits
from cspf.raw.array import Stored, as_complex, is_complex
from cspf.raw.measurement import READOUT, Encoding, Measurement, Readouts, Role, Space


def readouts_of_array(
    stored: Stored, format_name: str, playout: Playout, request: Request
) -> Measurement:
    """The array as a table of readouts, which the sequence has yet to place.

    Beside the coils' axis it has one for the samples and any number for the readouts, which are
    counted in the order of storage. Or one axis has all samples, one readout after another.
    """
    order = slice(None, None, -1 if stored.column_major else 1)
    shape = stored.shape
    names = parse_axes(request.axes, shape[order])[order] if request.axes else []
    if not is_complex(stored.dtype):
        pairs = [axis for axis, length in enumerate(shape) if length == 2]
        if stored.dtype.kind not in "fiu" or not pairs:
            raise CspfError(f"the array's type is {stored.dtype.name}, and k-space is complex.")
        stored = with_parts_joined(
            stored, names.index(PARTS) if PARTS in names else pairs[order][-1]
        )

    for lengths in (playout.readouts["samples"], playout.readouts["samples"][~is_noise(playout)]):
        if layouts := _layouts(stored.shape, lengths, names):
            break
    else:
        raise misfit(
            playout,
            f"the array's shape is {shape[order]}, and the sequence has "
            f"{len(playout.readouts):,} readouts of {playout.readouts['samples'].max()} samples",
        )
    coil_axis, sample_axis = layouts[0]
    if len({coil for coil, _ in layouts}) > 1:
        raise CspfError(
            f"the array's shape is {shape[order]}, and more than one axis could be the coils'. "
            "Name them with --axes, such as --axes coil,ky,kx."
        )
    coils = 1 if coil_axis is None else stored.shape[coil_axis]
    limits.check("coils", coils, limits.COILS)
    check_end_of_array(stored, coil_axis)
    if len(layouts) > 1:
        request.findings.note(
            "axes-assumed",
            f"In the array of shape {shape[order]}, axis {range(len(shape))[order][sample_axis]} "
            "(from 0) was taken for a readout's samples. If that is wrong, name it kx with --axes.",
        )

    rows = np.zeros(len(lengths), READOUT)
    rows["record"], rows["role"] = np.cumsum(lengths) - lengths, Role.IMAGE
    rows["coils"], rows["samples"] = coils, lengths
    outer = [axis for axis in range(len(shape)) if axis not in (coil_axis, sample_axis)]

    def read(block: Readouts) -> Complex:
        samples = np.empty((len(block), coils, block["samples"][0]), np.complex64)
        for line, record in zip(samples, block["record"].tolist(), strict=True):
            number, first = divmod(record, stored.shape[sample_axis])
            index = [slice(0, coils)] * len(shape)
            index[sample_axis] = slice(first, first + line.shape[1])
            for axis in reversed(outer):
                number, place = divmod(number, stored.shape[axis])
                index[axis] = slice(place, place + 1)
            piece = np.moveaxis(as_complex(stored.read(tuple(index))), sample_axis, -1)
            line[:] = piece.reshape(line.shape)
        return samples

    return Measurement(format_name, rows, read, (Encoding(Space(), Space()),), Metadata())


def _layouts(
    shape: tuple[int, ...], lengths: NDArray[np.int64], names: list[str]
) -> list[tuple[int | None, int]]:
    """Each pair of an axis for the coils and one for the samples that fits, the likeliest first."""
    total = int(lengths.sum())
    coils, rest = divmod(math.prod(shape), total or 1)
    if rest or not coils or not total:
        return []

    def named(name: str, axes: list[int]) -> list[int]:
        return [axis for axis in axes if names[axis] == name] if name in names else axes

    axes = list(range(len(shape)))[::-1]
    fitting = (total,) if np.ptp(lengths) else (total, int(lengths[0]))
    whole = named("x", [axis for axis in axes if shape[axis] in fitting])
    coil_axes: list[int | None] = [*named("coil", [a for a in axes if shape[a] == coils])]
    return [(c, s) for s in whole for c in (coil_axes if coils > 1 else [None]) if c != s]
