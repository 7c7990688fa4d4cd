"""Gradient delays, which move each spoke of a radial scan off its nominal place.

A spoke in the direction n moves by S n, for one symmetric 2 × 2 matrix S. Two spokes have the same
samples where they truly cross (RING; Rosenzweig et al. 2019), and S is fitted to make that so.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex, Points
from cspf.mri.coils import compression
from cspf.raw.measurement import Measurement, Readouts, grouped
from cspf.raw.probe import central_partition, read_lines, usual_size
from cspf.raw.trajectory import forward_path

_SPOKES, _COILS, _ORIENTATIONS = 48, 4, 16
_LARGEST, _SMALLEST = 5, 0.05
"""The delays that are looked for, in samples."""
_FINER = 16


def correct_delays(measurement: Measurement, findings: Findings) -> Measurement:
    """Move the spokes to where their samples say that they were, for each orientation of slice."""
    stated, rows = measurement.coordinates, measurement.image_rows
    if measurement.encoding.trajectory != "radial" or stated is None:
        return measurement
    orientations = grouped(np.rint(20 * np.nan_to_num(rows["directions"]).reshape(-1, 9)))
    moves: dict[int, NDArray[np.float64]] = {}
    for places in list(orientations.values())[:_ORIENTATIONS]:
        if (delays := _of_rows(measurement, rows[places])) is not None:
            moves |= dict.fromkeys(rows["record"][places].tolist(), delays)
    if not moves:
        return measurement
    (x, both), (_, y) = next(iter(moves.values()))
    findings.repair(
        "gradient-delay",
        f"The spokes lie {x:.2f} samples off their stated place along x, and {y:.2f} along y, as "
        "when the gradients lag. The trajectory was corrected.",
        x=x,
        y=y,
        xy=both,
    )

    def coordinates(record: int) -> NDArray[Any]:
        path = stated(record).astype(float)
        if record in moves and len(path) > 2:
            path[:, :2] += moves[record] @ np.median(np.diff(path[:, :2], axis=0), axis=0)
        return path

    return replace(measurement, coordinates=coordinates)


def _of_rows(measurement: Measurement, rows: Readouts) -> NDArray[np.float64] | None:
    """From the spokes of the middle slice's first echo, in its strongest partition."""
    slices = np.unique(rows["slice"])
    rows = rows[rows["slice"] == slices[len(slices) // 2]]
    rows = usual_size(
        rows[(rows["contrast"] == rows["contrast"].min()) & (rows["set"] == rows["set"].min())]
    )
    centre = measurement.encoding.centre[0]
    rows = (
        rows[rows["step"][:, 0] == centre]
        if centre in rows["step"][:, 0] and centre
        else central_partition(rows)
    )
    rows = rows[: 8 * _SPOKES]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SPOKES).astype(int))]
    paths = [forward_path(measurement, row) for row in rows]
    if any(path.shape != paths[0].shape or path.shape[1] < 2 or len(path) < 32 for path in paths):
        return None
    spokes, lines = (
        np.asarray(np.array(paths)[..., :2] @ (1, 1j), complex),
        read_lines(measurement, rows),
    )
    # The delays act in the order of acquisition.
    for array in (spokes, lines):
        array[rows["reversed"]] = array[rows["reversed"], ..., ::-1]
    return estimate_delays(lines, spokes) if np.isfinite(spokes).all() else None


def estimate_delays(lines: Complex, spokes: Points) -> NDArray[np.float64] | None:
    """S in samples, from lines (spoke, coil, sample) and their stated places (spoke, sample).

    None if the spokes cross where they should, or nothing tells where they do.
    """
    steps = spokes[:, -1] - spokes[:, 0]
    if not np.abs(steps).all():
        return None
    along = steps / np.abs(steps)
    # Each spoke's stated start, as its distance along and beside the spoke, in samples.
    starts = spokes[:, 0] / steps * (spokes.shape[1] - 1)
    even = np.abs(np.diff(spokes) / steps[:, None] * (spokes.shape[1] - 1) - 1).max() < 0.05
    reach = 4 * _LARGEST
    if (
        not even
        or not ((-starts.real > _LARGEST) & (spokes.shape[1] + starts.real > _LARGEST)).all()
    ):
        return None
    one, other = np.nonzero(np.triu(np.abs(np.outer(along, along.conj()).imag) > 0.5))
    if len(one) < 6:
        return None
    lines = compression(lines.swapaxes(0, 1), _COILS) @ lines
    offsets = np.arange(-reach * _FINER, reach * _FINER + 1) / _FINER
    samples = np.arange(lines.shape[2])
    fine = np.array(
        [
            np.sinc(np.subtract.outer(offsets - start.real, samples)) @ line.T
            for start, line in zip(starts, lines, strict=True)
        ]
    )

    def differences(delays: NDArray[np.float64]) -> NDArray[np.float64]:
        x, y, xy = delays
        moved = x * along.real + xy * along.imag + 1j * (xy * along.real + y * along.imag)
        moved += 1j * along * starts.imag
        apart, sine = moved[other] - moved[one], (along[one].conj() * along[other]).imag
        values = []
        for spoke, crossing in ((one, other), (other, one)):
            distance = (apart.conj() * along[crossing]).imag / sine
            place = ((distance + reach) * _FINER).clip(0, len(offsets) - 1.001)
            below, share = place.astype(int), (place % 1)[:, None]
            values.append(fine[spoke, below] * (1 - share) + fine[spoke, below + 1] * share)
        sizes = [np.linalg.norm(value, axis=1, keepdims=True) + 1e-20 for value in values]
        # With several coils a spoke's brightness needn't count, as on the way to a steady state.
        if lines.shape[1] == 1:
            sizes = [(sizes[0] + sizes[1]) / 2] * 2
        return np.asarray((values[0] / sizes[0] - values[1] / sizes[1]).view(float).ravel())

    def cost(delays: NDArray[np.float64]) -> float:
        return float(np.mean(differences(delays) ** 2))

    delays = min(
        (np.array([d, d, 0]) for d in np.arange(-_LARGEST, _LARGEST + 0.1, 0.25)), key=cost
    )
    for _ in range(8):
        here = differences(delays)
        slopes = np.array([differences(delays + 0.01 * unit) - here for unit in np.eye(3)]) / 0.01
        step = np.linalg.lstsq(slopes.T, -here)[0]
        delays = min((delays + share * step for share in (0, 0.25, 1)), key=cost)
    if np.abs(delays).max() < _SMALLEST or not cost(delays) < 0.7 * cost(np.zeros(3)):
        return None
    return np.array([[delays[0], delays[2]], [delays[2], delays[1]]])
