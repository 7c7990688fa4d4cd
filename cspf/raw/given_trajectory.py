"""Coordinates for readouts that have none: from a named radial scheme, or from an array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, printable
from cspf.findings import Findings
from cspf.mri.fourier import to_image
from cspf.mri.scan import COUNTERS
from cspf.raw import limits
from cspf.raw.measurement import Measurement, Readouts, blocks, kept_samples
from cspf.raw.probe import central_partition, energies, middle_image, read_lines, spread, usual_size
from cspf.raw.trajectory import forward_path, with_trajectory_named

_GOLDEN = np.pi * (5**0.5 - 1) / 2
_MOST_SPOKES = 2048
_FRAMES = ("repetition", "phase")


def with_given(measurement: Measurement, trajectory: str | NDArray[np.floating]) -> Measurement:
    """With the user's scheme or coordinates. Refuses them for readouts that the file places."""
    named = with_trajectory_named(measurement)
    if isinstance(trajectory, str) and trajectory == "cartesian":
        if named.on_grid:
            return measurement
    elif not (named.on_grid or named.coordinates):
        if isinstance(trajectory, str):
            return with_scheme(measurement, trajectory)
        return with_coordinates(measurement, trajectory)
    raise CspfError(
        "--trajectory can't apply, since the file states its own "
        f"({printable(named.encoding.trajectory)})."
    )


def with_scheme(measurement: Measurement, scheme: str) -> Measurement:
    """As spokes that start along x and turn towards y, one for each value of the line counter."""
    rows = measurement.image_rows
    spokes = rows["step"][:, 1] - rows["step"][:, 1].min()
    count = int(spokes.max()) + 1
    if count < 2:
        raise CspfError(f"--trajectory {scheme} needs several spokes, told apart by their counter.")
    if scheme == "golden":
        for name in _FRAMES:
            if np.ptp(rows[name]) and _turns_on(measurement, name):
                spokes = spokes + count * np.unique(rows[name], return_inverse=True)[1]
                break
    step = _steps(count)[scheme]

    def paths(places: NDArray[np.intp]) -> NDArray[np.floating]:
        some, angles = rows[places, None], step * spokes[places]
        length, start = kept_samples(some), some["discard_before"]
        centre = np.where(some["centre_sample"], some["centre_sample"], start + length // 2)
        radii = (np.arange(some["samples"][0, 0]) - centre) / (
            2 * np.maximum(centre - start, length + start - centre)
        )
        radii = np.where(some["reversed"], radii[:, ::-1], radii)
        headings = np.column_stack([np.cos(angles), np.sin(angles)])
        return np.asarray(radii[..., None] * headings[:, None])

    return _with_paths(measurement, paths)


def _steps(count: int) -> dict[str, float]:
    """Each scheme's angle from one spoke to the next."""
    return {"golden": _GOLDEN, "radial-180": np.pi / count, "radial-360": 2 * np.pi / count}


def check_scheme(measurement: Measurement, rows: Readouts, findings: Findings) -> None:
    """Warn if a plane's spokes fit a named scheme far better than the angles that they have.

    Spokes in nearly one direction see nearly the same projection, whatever their delay and phase.
    """
    rows = usual_size(rows)
    counters, firsts = np.unique(rows["step"][:, 1], return_index=True)
    if not 8 <= len(counters) <= _MOST_SPOKES:
        return
    profiles = np.sqrt(energies(to_image(read_lines(measurement, rows[firsts]), [-1])))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-30
    mirrored = np.roll(profiles[:, ::-1], 1 - profiles.shape[1] % 2, axis=1)

    def roughness(angles: NDArray[np.float64]) -> float:
        order = np.argsort(angles % np.pi)
        fan = np.where(angles[:, None] % (2 * np.pi) < np.pi, profiles, mirrored)[order]
        around = np.roll(fan[0, ::-1], 1 - fan.shape[1] % 2)
        return float(np.sum(np.diff(fan, axis=0, append=[around]) ** 2))

    ends = np.array([forward_path(measurement, row)[[0, -1], :2] @ (1, 1j) for row in rows[firsts]])
    steps = _steps(int(np.ptp(counters)) + 1)
    costs = {name: roughness(step * (counters - counters[0])) for name, step in steps.items()}
    best = min(costs, key=costs.__getitem__)
    if costs[best] < 0.6 * roughness(np.angle(ends[:, 1] - ends[:, 0])) - 1e-4:
        findings.warn(
            "trajectory-mismatch",
            f"The spokes fit --trajectory {best} far better than the trajectory that was given.",
        )


def _turns_on(measurement: Measurement, counter: str) -> bool:
    """Whether the second frame's spokes go on from the first's, and don't repeat them."""
    rows = central_partition(middle_image(measurement.image_rows, counter))
    frames = [rows[rows[counter] == value][:8] for value in np.unique(rows[counter])[:2]]
    if len(frames) < 2 or not np.array_equal(frames[0]["step"], frames[1]["step"]):
        return False
    first, second = (np.abs(read_lines(measurement, frame)) for frame in frames)
    return bool(np.linalg.norm(first - second) > 0.5 * np.linalg.norm(first[1:] - first[:-1]))


def coordinates_of(array: NDArray[Any]) -> NDArray[np.floating]:
    """A trajectory as (..., dimension), without other axes of length 1.

    It may be complex kx + i ky, or have an axis of (kx, ky) or (kx, ky, kz), first or last.
    """
    array = np.squeeze(array)
    if array.dtype.kind not in "cfiu" or not np.isfinite(array).all():
        raise CspfError("a trajectory holds finite numbers, and this one doesn't.")
    kind = np.float32 if array.dtype in (np.float32, np.complex64) else np.float64
    if array.dtype.kind == "c" and array.imag.any():
        return np.stack([array.real, array.imag], axis=-1).astype(kind)
    for axis in (0, -1) if array.ndim > 1 and array.shape[0] == 3 else (-1, 0):
        if array.ndim > 1 and array.shape[axis] in (2, 3):
            return np.moveaxis(array.real, axis, -1).astype(kind)
    raise CspfError(
        f"the trajectory's shape is {array.shape}. It must be complex (kx + i ky), or have a first "
        "or last axis of 2 or 3 coordinates."
    )


def matching_axes(lengths: Sequence[int], shape: Sequence[int]) -> tuple[int, ...] | None:
    """For each of a trajectory's lengths an axis of that length. Equal ones keep their order."""
    axes = [axis for axis, length in enumerate(shape) if length in lengths]
    fitting = (
        chosen
        for chosen in permutations(axes, len(lengths))
        if [shape[axis] for axis in chosen] == list(lengths)
    )
    return next(fitting, None)


def with_coordinates(
    measurement: Measurement, coordinates: NDArray[np.floating], names: Sequence[str] | None = None
) -> Measurement:
    """With a trajectory from `coordinates_of`. `names` are its axes'; else their lengths decide."""
    rows = measurement.image_rows
    counters = {"y": rows["step"][:, 1], "z": rows["step"][:, 0]} | {n: rows[n] for n in COUNTERS}
    indices: Mapping[str, NDArray[np.intp]] = {
        name: np.unique(values, return_inverse=True)[1] for name, values in counters.items()
    }
    lengths = {"x": int(rows["samples"][0])} | {n: int(i.max()) + 1 for n, i in indices.items()}
    if names is None:
        axes = matching_axes(coordinates.shape[:-1], list(lengths.values())) or ()
        names = [list(lengths)[axis] for axis in axes]
    if "x" not in names or ("y" not in names and lengths["y"] > 1) or np.ptp(rows["samples"]):
        raise CspfError(
            f"the trajectory has {' × '.join(map(str, coordinates.shape[:-1]))} points, which "
            f"doesn't fit {lengths['y']} readouts of {lengths['x']} samples."
        )

    by_readout = np.moveaxis(coordinates, list(names).index("x"), -2)

    def paths(places: NDArray[np.intp]) -> NDArray[np.floating]:
        chosen = by_readout[tuple(indices[name][places] for name in names if name != "x")]
        return np.broadcast_to(chosen, (len(places), *by_readout.shape[-2:]))

    return _with_paths(measurement, paths)


def _with_paths(
    measurement: Measurement, paths: Callable[[NDArray[np.intp]], NDArray[np.floating]]
) -> Measurement:
    """With the paths of image rows by their places. Nothing says how they lay in the patient."""
    records = measurement.image_rows["record"]
    order = np.argsort(records, kind="stable")
    ordered = records[order]

    def coordinates(rows: Readouts) -> NDArray[np.floating]:
        return paths(order[np.searchsorted(ordered, rows["record"])])

    table: Readouts = measurement.readouts.copy()
    table["directions"] = 0
    return replace(measurement, readouts=table, coordinates=coordinates, given=True)


def with_partitions_counted(measurement: Measurement) -> Measurement:
    """With a stack's kz in the partition counter, where its third coordinate says more than that.

    Planes that lie on no even grid get no partitions, and count as any 3D trajectory.
    """
    rows, stored = measurement.image_rows, measurement.coordinates
    if stored is None:
        return measurement

    def kz_of(some: Readouts) -> NDArray[np.float64]:
        kz = np.full(len(some), np.nan)
        for block in blocks(some):
            if (paths := stored(some[block])).shape[2] > 2:
                flat = np.ptp(paths[..., 2], axis=1) <= 1e-5 * np.abs(paths).max()
                kz[block] = np.where(flat, paths[:, 0, 2], np.nan)
        return kz

    probed = spread(rows, 97)
    kz, counters = kz_of(probed), probed["step"][:, 0]
    if not (np.isfinite(kz).all() and kz.min() < 0 < np.ptp(kz)):
        return measurement
    counted = np.ptp(counters) and np.corrcoef(counters, kz)[0, 1] > 1 - 1e-6
    if (counted and not measurement.given) or not np.isfinite(kz := kz_of(rows)).all():
        return measurement
    gaps = np.diff(np.unique(kz))
    steps = kz / gaps[gaps > 1e-4 * np.ptp(kz)].min(initial=np.ptp(kz))
    # A stack that takes every second partition shows that only against the header's matrix.
    steps *= max(int(measurement.encoding.encoded.matrix[0] / (2 * np.abs(steps).max()) + 0.15), 1)
    counters = np.rint(steps - steps.min())
    even = np.abs(steps - steps.min() - counters).max() < 0.05 and counters.max() < limits.MATRIX
    table, centre = measurement.readouts.copy(), round(0.01 - float(steps.min())) * bool(even)
    table["step"][np.isin(table["record"], rows["record"]), 0] = counters * even
    encoding = replace(measurement.encoding, centre=(centre, *measurement.encoding.centre[1:]))
    return replace(measurement, readouts=table).with_encoding(encoding)
