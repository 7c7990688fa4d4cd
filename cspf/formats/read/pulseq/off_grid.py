"""Gives their coordinates to the readouts of a sequence that lie on no grid."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError
from cspf.formats.read.files import Request
from cspf.formats.read.pulseq.axes import ImageSpace, Lattice, lattice
from cspf.formats.read.pulseq.counters import count_repeats, numbered
from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.extents import Extent, encoding_of, phase_extent
from cspf.formats.read.pulseq.playout import Playout
from cspf.raw.measurement import Measurement, Readouts, Role


def off_grid(
    measurement: Measurement,
    rows: Readouts,
    playout: Playout,
    space: ImageSpace,
    flat: Extent,
    request: Request,
) -> Measurement:
    """With each readout's coordinates in 1/m. `rows` are in the measurement's table."""
    rows["role"][rows["role"] == Role.CALIBRATION_AND_IMAGE] = Role.IMAGE
    imaged, played = rows["role"] == Role.IMAGE, playout.readouts
    k = played["probes"][imaged] @ space.axes.T
    z: Lattice | None = Lattice(0, np.zeros(len(k), np.int64))
    if space.planar:
        z = lattice(k[:, 0, 2], space.tolerances[2], space.view[2])
    if z is None:
        raise UnsuitableError(
            f"the partitions of its sequence {playout.name} are not evenly spaced along kz.",
            format=measurement.format,
        )

    dimensions = 2 if space.planar else 3
    spread = played["block"][imaged][:: len(k) // 64 + 1].tolist()
    paths = [playout.path(block) @ space.axes[:dimensions].T for block in spread]
    view = space.view.copy()
    if not view[:2].all():
        view[:dimensions] = _resolved_view(paths, len(k) / len(paths) / len(np.unique(z.steps)))
        request.findings.note(
            "matrix-assumed",
            f"The sequence defines no FOV. Going by its trajectory it is {1000 * view[0]:.0f} mm.",
        )
    if not (space.planar or view[2]):
        view[2] = view[0]
    points = np.concatenate([*paths, k[..., :dimensions].reshape(-1, dimensions)])
    reach = np.abs(points).max(axis=0)
    alike = slice(None if reach.min() > 0.8 * reach.max() else 2)
    if reach[alike].min() > 0.8 * (farthest := reach[alike].max()):
        # The arms of a spiral, and a few spokes, end on a circle or a ball that they don't fill.
        radius = np.linalg.norm(points[:, alike], axis=1).max()
        reach[alike] = radius if radius < 1.1 * farthest else farthest
    sizes = (2 * max(math.ceil(edge * view[axis] - 0.3), 1) for axis, edge in enumerate(reach))
    x, y, *more = (Extent(n, 1000 * view[axis], n) for axis, n in enumerate(sizes))
    along_z = phase_extent(z, view[2], x.view / x.encoded, 0) if z.cell else (more or [flat])[0]

    rows["step"][imaged, 0] = z.steps + along_z.encoded // 2 * space.planar
    marks, tolerance = played["probes"][:, ::4] @ space.axes[:dimensions].T, space.tolerances[0]
    rows["step"][:, 1] = taken = _same_paths(marks, np.zeros(len(rows)), tolerance / 10, False)
    retraced = _same_paths(marks, played["shot"], 3 * tolerance, True)
    lines, whole = (numbered(one, rows["step"][:, 0]) for one in (retraced, taken))
    count_repeats(rows, played["shot"], lines, whole, request.findings)

    blocks = dict(zip(rows["record"].tolist(), played["block"].tolist(), strict=True))

    def coordinates(some: Readouts) -> Floats:
        paths = [playout.path(blocks[record]) for record in some["record"].tolist()]
        return np.stack(paths) @ space.axes[:dimensions].T

    encoding = encoding_of(along_z, y, x, "other")
    encoding = replace(encoding, centre=(encoding.centre[0] * space.planar, 0, 0))
    return replace(measurement, encodings=(encoding,), coordinates=coordinates)


def _same_paths(
    marks: Floats, groups: NDArray[np.number], tolerance: float, either_way: bool
) -> NDArray[np.intp]:
    """The same number for the readouts of a group that take one path, in the order of appearance.

    `marks` is (readout, 3, dimension): each path's start, middle and end in 1/m.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    ways = (marks, marks[:, ::-1])[: 1 + either_way]
    points = [np.column_stack([way.reshape(len(way), -1) / tolerance, 4 * groups]) for way in ways]
    # Exact repeats are merged first, since each would pair with every other.
    distinct, places = np.unique(np.concatenate(points).round(1), axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(1, np.inf, output_type="ndarray").T
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(distinct),) * 2)
    clusters = connected_components(links, directed=False)[1][places.reshape(len(ways), -1)]
    return numbered(clusters.min(axis=0))


def _resolved_view(paths: list[Floats], share: float) -> float:
    """The field of view in m that a plane's or a ball's paths resolve, given one in `share`."""
    steps = np.concatenate([np.linalg.norm(np.diff(path, axis=0), axis=1) for path in paths])
    chords = sum(float(np.linalg.norm(path[-1] - path[0])) for path in paths)
    if chords > 0.9 * steps.sum():
        return float(1 / steps.max())
    radius = np.linalg.norm(np.concatenate(paths), axis=1).max()
    if paths[0].shape[1] == 3:
        return math.sqrt(share * steps.sum() / (4 / 3 * np.pi * radius**3))
    return float(share * steps.sum() / (np.pi * radius**2))
