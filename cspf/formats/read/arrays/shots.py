"""Arrays whose readouts don't lie on a grid, and the trajectories that are stored beside them."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read.arrays.axes import UNUSED, name_other_axes, unclear
from cspf.formats.read.arrays.stored import Variable, whole
from cspf.formats.read.arrays.survey import LIKELY, Survey
from cspf.mri.arrays import Complex
from cspf.mri.header import Metadata
from cspf.mri.scan import COUNTERS
from cspf.raw import limits
from cspf.raw.array import NamedArray, is_complex
from cspf.raw.given_trajectory import coordinates_of, matching_axes, with_coordinates, with_scheme
from cspf.raw.measurement import (
    READOUT,
    Encoding,
    Measurement,
    Readouts,
    Role,
    Space,
    grouped,
)
from cspf.raw.trajectory import moves_along_kz

Coordinates = NDArray[np.floating]

_NAMES = r"k|k?_?traj\w*|k?_?coords?|coordinates|kspace_(loc|traj)\w*"
_MOST_VALUES = 2**28
_MOST_TRIED = 8


def stored_trajectory(
    variables: Mapping[str, Variable], alone: bool = False
) -> tuple[str, Coordinates] | None:
    """The array among a file's that is a trajectory, by its name or by its smooth paths.

    Unless it may be `alone`, a complex array beside it must have its lengths.
    """

    def named(name: str) -> bool:
        return bool(re.fullmatch(_NAMES, re.split("[/.]", name.lower())[-1]))

    def fits(name: str) -> bool:
        one = variables[name]
        lengths = [length for length in one.shape if length > 3]
        others = (
            v.shape
            for other, v in variables.items()
            if other != name and (is_complex(v.dtype) or 2 in v.shape)
        )
        planar = is_complex(one.dtype) or (one.dtype.kind == "f" and bool({2, 3} & set(one.shape)))
        small = 16 < math.prod(one.shape) <= _MOST_VALUES and len(lengths) <= 2 + named(name)
        return (
            planar and small and (alone or any(matching_axes(lengths, shape) for shape in others))
        )

    for name in sorted(filter(fits, variables), key=lambda name: not named(name))[:_MOST_TRIED]:
        try:
            coordinates = coordinates_of(whole(variables[name].load()))
        except CspfError:
            continue
        if _roughness(coordinates).min() < 0.5 and (
            alone or named(name) or _meets_centre(coordinates)
        ):
            return name, coordinates
    return None


def _roughness(coordinates: Coordinates) -> NDArray[np.float64]:
    """For each axis: the bend of the paths along it, over their speed. Samples have more than 1."""

    def along(axis: int) -> float:
        paths = _some_paths(coordinates, axis)
        points = paths[..., 0] + 1j * paths[..., 1]
        if points.shape[1] < 3 or not (speed := np.median(np.abs(np.diff(points)))):
            return math.inf
        return float(np.median(np.abs(np.diff(points, 2))) / speed)

    return np.array([along(axis) for axis in range(coordinates.ndim - 1)])


def _some_paths(coordinates: Coordinates, axis: int) -> Coordinates:
    """(path, point, dimension): some hundreds of the runs along an axis."""
    moved = np.moveaxis(coordinates, axis, -2)
    some = moved[tuple(slice(None, None, length // 32 + 1) for length in moved.shape[:-2])]
    return some.reshape(-1, *moved.shape[-2:])


def _axis_of_kz(coordinates: Coordinates) -> int | None:
    """The one axis along which the third coordinate changes, as it does in a stack."""
    if coordinates.shape[-1] < 3 or coordinates[..., 2].min() >= 0:
        return None
    axes = range(coordinates.ndim - 1)
    changing = [
        axis for axis in axes if np.ptp(_some_paths(coordinates, axis)[..., 2], axis=1).any()
    ]
    return changing[0] if len(changing) == 1 and len(axes) == 3 else None


def _meets_centre(coordinates: Coordinates) -> bool:
    """Whether every path runs from near k = 0 to far from it, as no smooth image's rows do."""
    paths = _some_paths(coordinates, int(_roughness(coordinates).argmin()))
    radii = np.linalg.norm(paths[..., : 2 + moves_along_kz(list(paths))], axis=2)
    return bool(
        (radii.min(1) < 0.02 * radii.max()).all() and (radii.max(1) > 0.5 * radii.max()).all()
    )


def guess_shot_axes(
    shape: Sequence[int], found: Survey, coordinates: Coordinates | None, findings: Findings
) -> list[str]:
    """A name for each axis: x for the samples, y for the shots. `found` is in their order."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    seen = [found.shots.readout_axis, found.shots.shot_axis] if found.shots else []
    third = "repetition"
    if coordinates is not None:
        matched = matching_axes(coordinates.shape[:-1], shape)
        if matched is None:
            raise _misfit(coordinates, shape)
        if not (seen and set(seen) <= set(matched)):
            seen = [
                matched[axis]
                for axis in np.argsort(-np.array(coordinates.shape[:-1]), kind="stable")
            ]
            readout = matched[int(_roughness(coordinates).argmin())]
            seen = [readout] + [axis for axis in seen if axis != readout]
        seen += [axis for axis in matched if axis not in seen]
        if (along_kz := _axis_of_kz(coordinates)) is not None:
            seen, third = sorted(seen, key=matched[along_kz].__eq__), "z"
    elif not seen and len(axes) >= 2:
        seen = sorted(axes, key=lambda axis: (found.peaks[axis] > LIKELY, shape[axis]))[:-3:-1]
    if not 0 < len(seen) <= 3:
        raise unclear(shape)
    names = [UNUSED] * len(shape)
    for axis, name in zip(seen, ("x", "y", third), strict=False):
        names[axis] = name
    others = [axis for axis in axes if axis not in seen]
    kz = max(others, key=found.peaks.__getitem__, default=0)
    if len(others) > 1 and third != "z" and found.peaks[kz] > LIKELY:
        names[kz] = "z"
        others.remove(kz)
    if len(others) > 2 - ({"z", "repetition"} <= set(names)):
        raise unclear(shape)
    name_other_axes(names, others, findings)
    return names


def measurement_of(
    array: NamedArray, format_name: str, trajectory: str | Coordinates
) -> Measurement:
    """The array as a table of readouts, on a named scheme or on coordinates."""
    partitions, shots, length = array.grid
    shape = (*array.counts, partitions, shots)
    limits.check("readouts", math.prod(shape), limits.READOUTS)
    limits.check("coils", array.coils, limits.COILS)
    table = np.zeros(math.prod(shape), READOUT)
    table["record"], table["role"] = np.arange(len(table)), Role.IMAGE
    table["coils"], table["samples"] = array.coils, length
    *counters, table["step"][:, 0], table["step"][:, 1] = np.unravel_index(table["record"], shape)
    for name, values in zip(COUNTERS, counters, strict=True):
        table[name] = values

    @lru_cache(maxsize=1 if partitions > 1 else 16)
    def averaged(index: tuple[int, ...]) -> Complex:
        return array.frame(index, np.broadcast_to(True, array.grid), array.level(index)[1]).lines

    def read(rows: Readouts) -> Complex:
        frames, lines = np.divmod(rows["record"], partitions * shots)
        z, y = np.divmod(lines, shots)
        samples = np.empty((len(rows), array.coils, length), np.complex64)
        for (frame, partition), places in grouped(np.column_stack([frames, z])).items():
            index = tuple(map(int, np.unravel_index(frame, array.counts)))
            if array.length("average") > 1:
                samples[places] = averaged(index)[lines[places]]
            else:
                samples[places] = array.readouts(index, partition, y[places])
        return samples

    encoding = Encoding(Space(), Space(), trajectory="radial")
    measurement = Measurement(format_name, table, read, (encoding,), Metadata())
    if isinstance(trajectory, str):
        return with_scheme(measurement, trajectory)
    names = list(array.names[:: -1 if array.stored.column_major else 1])
    lengths = [array.length(name) * (name not in ("coil", "average", UNUSED)) for name in names]
    if (axes := matching_axes(trajectory.shape[:-1], lengths)) is None:
        raise _misfit(trajectory, [length for length in lengths if length > 1])
    return with_coordinates(measurement, trajectory, [names[axis] for axis in axes])


def _misfit(coordinates: NDArray[Any], shape: Sequence[int]) -> CspfError:
    return CspfError(
        f"the trajectory has {' × '.join(map(str, coordinates.shape[:-1]))} points, which doesn't "
        f"fit an array of {' × '.join(map(str, shape))} samples."
    )
