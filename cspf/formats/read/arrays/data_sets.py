"""The layouts of public data sets, told by the names, shapes and types of a file's arrays."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from cspf.mri.arrays import Complex
from cspf.raw.array import Index, Stored, is_complex, joined


@dataclass(frozen=True)
class Layout:
    """How one data set stores its k-space.

    Attributes:
        variable: a regular expression for the name of the array.
        axes: their names in the order that a user sees. MATLAB drops last axes of length 1.
        fits: whether the array, and the names of the file's others, are as the data set has them.
        interleaved: whether the last axis holds each coil's real and imaginary part in turn.
        origin_in_corner: whether its images are meant to come from an FFT without shifts.
    """

    name: str
    variable: str
    axes: tuple[str, ...]
    fits: Callable[[Stored, Collection[str]], bool]
    interleaved: bool = False
    origin_in_corner: bool = False


def _from_matlab(least: int, most: int) -> Callable[[Stored, Collection[str]], bool]:
    return lambda stored, _: (
        stored.column_major and is_complex(stored.dtype) and least <= len(stored.shape) <= most
    )


def _is_skm_tea(stored: Stored, others: Collection[str]) -> bool:
    return len(stored.shape) == 5 and is_complex(stored.dtype) and "maps" in others


def _is_calgary(stored: Stored, _: Collection[str]) -> bool:
    real = stored.dtype.kind == "f" and not stored.column_major
    return real and len(stored.shape) == 4 and stored.shape[3] % 2 == 0 and 2 not in stored.shape


# Where a data set has transformed the readout already, its positions are slices, and each is a
# plane of the two phase-encoding axes.
LAYOUTS = (
    Layout(
        "CMRxRecon",
        r"kspace_single_(full|sub\d+)",
        ("x", "y", "slice", "phase"),
        _from_matlab(3, 4),
    ),
    Layout(
        "CMRxRecon",
        r"kspace_(full|sub\d+)|kus",
        ("x", "y", "coil", "slice", "phase"),
        _from_matlab(4, 5),
    ),
    Layout(
        "OCMR",
        "kData",
        ("x", "y", "z", "coil", "phase", "set", "slice", "repetition", "average"),
        _from_matlab(5, 9),
    ),
    Layout("SKM-TEA", "kspace", ("slice", "y", "x", "contrast", "coil"), _is_skm_tea),
    Layout(
        "Calgary-Campinas",
        "kspace",
        ("slice", "y", "x", "coil"),
        _is_calgary,
        interleaved=True,
        origin_in_corner=True,
    ),
)


def layout_of(name: str, stored: Stored, others: Collection[str]) -> Layout | None:
    """The data set that an array of this name belongs to, if any."""
    fitting = (
        one for one in LAYOUTS if re.fullmatch(one.variable, name) and one.fits(stored, others)
    )
    return next(fitting, None)


def with_pairs_joined(stored: Stored) -> Stored:
    """The complex array whose real and imaginary parts alternate along the last axis."""

    def read(index: Index) -> Complex:
        piece = stored.read((*index[:-1], slice(2 * index[-1].start, 2 * index[-1].stop)))
        return joined(piece[..., ::2], piece[..., 1::2])

    shape = (*stored.shape[:-1], stored.shape[-1] // 2)
    return replace(stored, shape=shape, dtype=np.dtype(np.complex64), read=read)
