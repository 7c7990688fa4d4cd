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
from cspf.raw.trajectory import forward_path, moves_along_kz

_SPOKES, _ORIENTATIONS = 48, 16


def correct_delays(measurement: Measurement, findings: Findings) -> Measurement:
    """Move the spokes to where their samples say that they were, for each orientation of slice."""
    stated, rows = measurement.coordinates, measurement.image_rows
    if measurement.encoding.trajectory != "radial" or stated is None:
        return measurement
    orientations = grouped(np.rint(20 * np.nan_to_num(rows["directions"]).reshape(-1, 9)))
    found = [
        (rows["record"][places], errors)
        for places in list(orientations.values())[:_ORIENTATIONS]
        if (errors := _of_rows(measurement, rows[places])) is not None
    ]
    if not found:
        return measurement
    ((x, both), (_, y)), phase = found[0][1]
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

    def steps_of(paths: NDArray[Any]) -> NDArray[Any]:
        """(readout, dimension): the move from one sample to the next."""
        middle = paths.shape[1] // 2
        return np.asarray(paths[:, middle, :2] - paths[:, max(middle - 1, 0), :2], float)

    def coordinates(some: Readouts) -> NDArray[Any]:
        paths = stated(some).astype(float)
        for records, errors in found if paths.size else ():
            among = np.isin(some["record"], records)
            paths[among, :, :2] += (steps_of(paths[among]) @ errors.delays)[:, None]
        return paths

    def read(some: Readouts) -> Complex:
        phases = np.zeros(len(some))
        for records, errors in found:
            if errors.phase.any() and (among := np.isin(some["record"], records)).any():
                steps = steps_of(stated(some[among]))
                phases[among] = steps @ errors.phase / (np.linalg.norm(steps, axis=1) + 1e-30)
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
    if moves_along_kz(paths):
        return None
    spokes, lines = (
        np.asarray(np.array(paths)[..., :2] @ (1, 1j), complex),
        read_lines(measurement, rows),
    )
    # The delays act in the order of acquisition.
    for array in (spokes, lines):
        array[rows["reversed"]] = array[rows["reversed"], ..., ::-1]
    return spoke_errors(lines, spokes) if np.isfinite(spokes).all() else None
