"""The image's axes among the gradients', and the grid on which k-space positions lie."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.playout import Playout


@dataclass(frozen=True)
class ImageSpace:
    """The image's axes, and what the sequence says along them.

    Attributes:
        axes: rows x, y and z, along the gradients' axes.
        view: the stated field of view along (x, y, z) in m; 0 where there is none.
        tolerances: in 1/m along (x, y, z), how far apart two positions may be and count as one.
        straight: whether the image readouts are lines along x.
        planar: whether none of them moves along z.
    """

    axes: Floats
    view: Floats
    tolerances: Floats
    straight: bool
    planar: bool


class Lattice(NamedTuple):
    """Positions as whole steps from the centre of k-space. `cell` is in 1/m; 0 for one place."""

    cell: float
    steps: NDArray[np.int64]


def levels(values: NDArray[np.floating], tolerance: float) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct values, where those within a tolerance count as one, and each value's index."""
    order = np.argsort(values)
    indices = np.empty(len(values), np.intp)
    indices[order] = np.cumsum(np.diff(values[order], prepend=values[order[:1]]) > tolerance)
    return np.bincount(indices, values) / np.bincount(indices), indices


def lattice(values: NDArray[np.floating], tolerance: float, view: float) -> Lattice | None:
    """The even grid that holds these positions in 1/m, or None if there is none.

    Its cell is that of the field of view (in m, or 0) if that fits, and else the smallest gap. A
    grid that passes between k = 0 has its centre at the first position above.
    """
    distinct, indices = levels(values, tolerance)
    if np.abs(values - distinct[indices]).max() > 2 * tolerance:
        return None
    if len(distinct) == 1:
        return Lattice(0, np.zeros(len(values), np.int64))
    gaps = np.diff(distinct)
    for cell in (1 / view if view * gaps.min() > 0.9 else np.inf, gaps.min()):
        steps = np.append(0, np.cumsum(np.rint(gaps / cell)))
        if steps[-1] == 0:
            continue
        slope, first = np.polyfit(steps, distinct, 1)
        if np.abs(first + slope * steps - distinct).max() < 0.1 * slope:
            steps += np.floor(first / slope + 0.25)
            return Lattice(float(slope), steps[indices].astype(np.int64))
    return None


def forward(directions: Floats) -> Floats:
    """Unit vectors (..., xyz) with their largest component positive, and zeros for none."""
    lengths = np.linalg.norm(directions, axis=-1, keepdims=True)
    # Of two that are equal but for rounding, the first counts.
    largest = np.argmax(np.abs(directions) * (1.002, 1.001, 1), axis=-1, keepdims=True)
    signs = np.sign(np.take_along_axis(directions, largest, -1))
    return np.asarray(signs * directions / np.where(lengths > 1e-3, lengths, np.inf))


def _plane_normal(
    probes: NDArray[np.floating], selected: Floats, tolerance: float, slice_tolerance: float
) -> tuple[Floats, float] | None:
    """The image's z axis, along which no readout moves, and the tolerance that holds along it.

    One along which all readouts lie in a plane goes first. None for a 3D trajectory.

    Args:
        probes: (readout, probe, xyz), positions along the readouts in 1/m.
        selected: the direction in which the excitation selects, or zeros.
        slice_tolerance: in 1/m, the change of k along that direction which the slice doesn't feel.
    """
    points = probes[:: len(probes) // 4096 + 1].reshape(-1, 3).astype(float)
    flattest = np.linalg.eigh(np.cov(points.T))[1][:, 0]
    candidates = [(selected, max(tolerance, slice_tolerance))] if selected.any() else []
    candidates += [(axis, tolerance) for axis in (*np.eye(3)[::-1], forward(flattest))]
    heights = [probes @ normal for normal, _ in candidates]
    for within in ((0, 1), 1):
        for (normal, most), height in zip(candidates, heights, strict=True):
            if np.ptp(height, axis=within).max() <= 2 * most:
                return normal, most
    return None


def _axes_about(normal: Floats, read: Floats | None = None) -> Floats:
    """Rows x, y and z of the image. Without a direction of reading, x is the first that fits."""
    read = np.eye(3)[int(abs(normal[0]) > 0.9)] if read is None else read
    x = read - (read @ normal) * normal
    x /= np.linalg.norm(x)
    return np.array([x, forward(np.cross(normal, x)), normal])


def image_space(images: Playout, selected: Floats, thickness: float) -> ImageSpace:
    """The axes that the image readouts span."""
    probes, view = images.readouts["probes"], np.resize(images.numbers("FOV") or 0.0, 3)
    view[len(images.numbers("FOV")) :] = view[0] * (len(images.numbers("FOV")) == 1)
    view /= 1000 if view.max() > 5 else 1  # Early sequences state it in mm.
    reach, samples = float(np.ptp(probes, axis=1).max()), int(images.readouts["samples"].max())
    tolerance = min(0.1 / view.max(), reach / 80) if view.any() else 0.2 * reach / min(samples, 512)
    found = _plane_normal(probes, selected, tolerance, 0.1 / thickness if thickness else 0)
    normal, along_z = found or (np.eye(3)[2], tolerance)

    chords = (probes[:, -1] - probes[:, 0]).astype(float)
    heading = forward(chords[np.linalg.norm(chords, axis=1).argmax()])
    straight = found is not None and heading.any() and abs(heading @ normal) < 0.1
    if straight:
        # EPI's blips may overlap the first and the last samples.
        ky = probes @ _axes_about(normal, heading)[1]
        straight = np.ptp(ky[:, 1:-1], axis=1).max() < 2 * tolerance > np.ptp(ky, axis=1).max() / 5
        straight &= (np.abs(chords @ heading) > 0.9 * np.ptp(probes @ heading, axis=1)).all()
    axes = _axes_about(normal, heading if straight else None)
    # A sequence that turns its plane still states its field of view along (read, phase, slice).
    if np.abs(axes).max(axis=1).min() > 0.999:
        view = view[np.abs(axes).argmax(axis=1)]
    tolerances = np.array([tolerance, tolerance, along_z])
    return ImageSpace(axes, view, tolerances, bool(straight), found is not None)
