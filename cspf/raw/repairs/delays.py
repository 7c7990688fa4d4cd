"""Gradient delays and eddy currents, which move and turn the spokes of a radial scan."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.faults.spokes import SpokeErrors, spoke_errors
from cspf.raw.measurement import Measurement, Readouts, grouped
from cspf.raw.probe import central_partition, read_lines, usual_size
from cspf.raw.trajectory import forward_path

_SPOKES, _ORIENTATIONS = 48, 16


def correct_delays(measurement: Measurement, findings: Findings) -> Measurement:
    """Move the spokes to where their samples say that they were, for each orientation of slice."""
    stated, rows = measurement.coordinates, measurement.image_rows
    if measurement.encoding.trajectory != "radial" or stated is None:
        return measurement
    orientations = grouped(np.rint(20 * np.nan_to_num(rows["directions"]).reshape(-1, 9)))
    errors: dict[int, SpokeErrors] = {}
    for places in list(orientations.values())[:_ORIENTATIONS]:
        if (found := _of_rows(measurement, rows[places])) is not None:
            errors |= dict.fromkeys(rows["record"][places].tolist(), found)
    if not errors:
        return measurement
    ((x, both), (_, y)), phase = next(iter(errors.values()))
    turn = float(np.degrees(np.hypot(*phase)))
    turned = f", and their phase changes by up to {turn:.0f}° with their direction" if turn else ""
    findings.repair(
        "gradient-delay",
        f"The spokes lie {x:.2f} samples off their stated place along x, and {y:.2f} along y"
        f"{turned}, as when the gradients lag. That was corrected.",
        x=x,
        y=y,
        xy=both,
        degrees=turn,
    )

    def step_of(path: NDArray[Any]) -> NDArray[Any]:
        return np.median(np.diff(path[:, :2], axis=0), axis=0) if len(path) > 2 else np.zeros(2)

    def coordinates(record: int) -> NDArray[Any]:
        path = stated(record).astype(float)
        if record in errors:
            path[:, :2] += errors[record].delays @ step_of(path)
        return path

    def read(some: Readouts) -> Complex:
        phases = np.zeros(len(some))
        for place, record in enumerate(some["record"].tolist()):
            if record in errors and errors[record].phase.any():
                step = step_of(stated(record))
                phases[place] = errors[record].phase @ step / (np.hypot(*step) or 1)
        return np.asarray(measurement.read(some) * np.exp(-1j * phases, dtype="F")[:, None, None])

    return replace(measurement, coordinates=coordinates, read=read)


def _of_rows(measurement: Measurement, rows: Readouts) -> SpokeErrors | None:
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
    return spoke_errors(lines, spokes) if np.isfinite(spokes).all() else None
