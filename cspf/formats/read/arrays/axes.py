"""Names the axes of an array: as the user says, or from its shape and where its energy lies."""

import re
from collections.abc import Sequence

from cspf.errors import CspfError, printable
from cspf.findings import Findings
from cspf.formats.read.arrays.survey import CERTAIN, LIKELY, POSSIBLE
from cspf.mri.scan import COUNTERS, SPATIAL_AXES
from cspf.raw import limits

PARTS = "complex"
"""The name of an axis that holds (real, imaginary)."""
UNUSED = ""
"""The name of an axis of length 1."""

_NAMES = (*COUNTERS, "average", "coil", *SPATIAL_AXES, PARTS)
_ALIASES = {
    **dict.fromkeys(("c", "coils", "channel", "channels", "cha"), "coil"),
    **dict.fromkeys(("kx", "read", "readout", "col", "sample", "samples"), "x"),
    **dict.fromkeys(("ky", "line", "lin", "shot", "shots", "spoke", "spokes"), "y"),
    **dict.fromkeys(("kz", "partition", "par"), "z"),
    **dict.fromkeys(("s", "slices"), "slice"),
    **dict.fromkeys(("t", "time", "rep", "frame"), "repetition"),
    **dict.fromkeys(("e", "echo"), "contrast"),
    **dict.fromkeys(("ri", "reim", "realimag"), PARTS),
}


def spelled(names: Sequence[str]) -> str:
    """Names as --axes takes them."""
    return ",".join(f"k{name}" if name in SPATIAL_AXES else name for name in names if name)


def parse_axes(text: str, shape: Sequence[int]) -> list[str]:
    """A name for each axis from --axes, which may leave out those of length 1."""
    words = re.findall(r"[^\s,()\[\]]+", text.lower())
    if len(words) == 1 and words[0] not in (*_NAMES, *_ALIASES) and set(words[0]) <= set("cxyzste"):
        words = list(words[0])
    names = [_ALIASES.get(word, word) for word in words]
    for name in names:
        if name not in _NAMES:
            raise CspfError(
                f"--axes doesn't know '{printable(name)}'. The names are {spelled(_NAMES)}."
            )
        if names.count(name) > 1:
            raise CspfError(f"--axes names {spelled([name])} twice.")
    if len(names) != len(shape):
        if len(names) != sum(length > 1 for length in shape):
            raise CspfError(
                f"--axes names {len(names)} axes, but the array's shape is {tuple(shape)}. "
                "Name them all, or all that are longer than 1."
            )
        remaining = iter(names)
        names = [next(remaining) if length > 1 else UNUSED for length in shape]
    if PARTS in names and shape[names.index(PARTS)] != 2:
        raise CspfError(f"--axes calls an axis {PARTS}, but its length isn't 2.")
    return names


def guess_axes(
    shape: Sequence[int], peaks: Sequence[float], matlab: bool, findings: Findings
) -> list[str]:
    """A name for each axis of a complex array, in the user's order.

    `peaks` says how sharply the energy peaks along each.
    NumPy users put coils first and the readout last, and MATLAB users the other way round.
    """
    axes = [axis for axis, length in enumerate(shape) if length > 1][:: -1 if matlab else 1]
    if not 2 <= len(axes) <= 5:
        raise unclear(shape)
    spatial = _spatial_axes(axes, shape, peaks)
    others = [axis for axis in axes if axis not in spatial]
    if len(others) > 2:
        raise unclear(shape)

    names = [UNUSED] * len(shape)
    for axis, name in zip(spatial, SPATIAL_AXES[-len(spatial) :], strict=True):
        names[axis] = name
    name_other_axes(names, others, findings)
    doubtful = [axis for axis in others if peaks[axis] > POSSIBLE and shape[axis] >= 8]
    if len(spatial) == 3:
        doubtful = [axis for axis in spatial if peaks[axis] < CERTAIN and shape[axis] <= 64]
    if doubtful:
        findings.warn(
            "kz-axis-unsure",
            f"The array's axis of length {shape[doubtful[0]]} may or may not be kz. It was read as "
            f"{spelled(names)}; if that is wrong, so are the images: name the axes with --axes.",
        )
    return names


def name_other_axes(names: list[str], others: Sequence[int], findings: Findings) -> None:
    """Name the coils' axis and perhaps one more, in place, once the spatial ones have theirs."""
    if len(others) == 2:
        # Coils come last where anything follows the spatial axes, and else just before them.
        coil, outer = sorted(others, reverse=True)
        names[coil], names[outer] = "coil", "repetition" if "z" in names else "slice"
        swapped = [{"coil": names[outer], names[outer]: "coil"}.get(one, one) for one in names]
        findings.warn(
            "coil-axis-unsure",
            f"The array doesn't say which of its axes is the coils': {spelled(names)} was assumed. "
            f"If it is the other way round, the images are wrong: use --axes {spelled(swapped)}.",
        )
    elif others:
        names[others[0]] = "coil"


def unclear(shape: Sequence[int]) -> CspfError:
    if sum(length > 1 for length in shape) < 2:
        return CspfError(f"the array's shape is {tuple(shape)}, and k-space needs two axes.")
    return CspfError(
        f"the array's shape is {tuple(shape)}, and it is unclear which axis is which. "
        "Name them with --axes, such as --axes repetition,slice,coil,ky,kx."
    )


def _spatial_axes(axes: list[int], shape: Sequence[int], peaks: Sequence[float]) -> list[int]:
    """Two or three of `axes`, which are in NumPy's customary order."""
    if len(axes) == 2:
        return axes
    if len(axes) == 3:
        if all(peaks[axis] > LIKELY and shape[axis] >= 8 for axis in axes):
            return axes
        flat = [axis for axis in axes if peaks[axis] < POSSIBLE]
        long_enough = all(shape[axis] >= 16 for axis in axes if axis not in flat)
        if len(flat) == 1 and long_enough and shape[flat[0]] <= limits.COILS // 4:
            coil = flat[0]
        else:
            shortest = min(axes, key=lambda axis: shape[axis])
            coil = shortest if 1.5 * shape[shortest] <= shape[axes[0]] else axes[0]
        return [axis for axis in axes if axis != coil]

    # The two longest axes are spatial, and so is a neighbour of theirs that peaks as they do.
    by_length = sorted(axes, key=lambda axis: (peaks[axis] > LIKELY, shape[axis], axes.index(axis)))
    places = sorted(axes.index(axis) for axis in by_length[-2:])
    beside = [
        axis
        for place, axis in enumerate(axes)
        if place not in places and places[0] - 1 <= place <= places[1] + 1
        if shape[axis] >= 4 and peaks[axis] > LIKELY
    ]
    third = sorted(beside, key=lambda axis: peaks[axis])[-1:]
    return [axis for axis in axes if axis in by_length[-2:] + third]
