"""Gradient delays and eddy currents, which move and turn spokes, and move any 3D trajectory."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.faults.spokes import spoke_errors
from cspf.raw.measurement import Measurement, Readouts, grouped, kept_samples
from cspf.raw.probe import central_partition, read_lines, spread, usual_size
from cspf.raw.shot_reader import checked_paths
from cspf.raw.trajectory import forward_path, moves_along_kz
from cspf.raw.trajectory_unit import find_unit
from cspf.raw.volume_delays import Lags, volume_lags

_SPOKES, _SHOTS_IN_3D, _ORIENTATIONS = 48, 256, 16


def correct_delays(measurement: Measurement, findings: Findings) -> Measurement:
    """Move the readouts to where their samples say that they were, for each orientation."""
    stated, rows = measurement.coordinates, measurement.image_rows
    if stated is None:
        return measurement
    orientations = grouped(np.rint(20 * np.nan_to_num(rows["directions"]).reshape(-1, 9)))
    found = [
        (rows["record"][places], errors)
        for places in list(orientations.values())[:_ORIENTATIONS]
        if (errors := _of_rows(measurement, rows[places], findings)) is not None
    ]
    if not found:
        return measurement
    _record(found[0][1], findings)

    def coordinates(some: Readouts) -> NDArray[Any]:
        paths = stated(some).astype(float)
        for records, lags in found if paths.shape[1] > 2 else ():
            axes, among = len(lags.delays), np.isin(some["record"], records)
            if among.any() and paths.shape[2] >= axes:
                paths[among, :, :axes] = lags.moved(paths[among, :, :axes])
        return paths

    def read(some: Readouts) -> Complex:
        phases = np.zeros(len(some))
        for records, (_, phase, _) in found:
            if phase.any() and (among := np.isin(some["record"], records)).any():
                paths = stated(some[among])[..., : len(phase)]
                chords = paths[:, -1] - paths[:, 0]
                phases[among] = chords @ phase / (np.linalg.norm(chords, axis=1) + 1e-30)
        lines = measurement.read(some)
        return lines * np.exp(-1j * phases, dtype="F")[:, None, None] if phases.any() else lines

    return replace(measurement, coordinates=coordinates, nominal=stated, read=read)


def _record(errors: Lags, findings: Findings) -> None:
    axes = "xyz"[: len(errors.delays)]
    values = {
        axes[a] if a == b else axes[a] + axes[b]: float(errors.delays[a, b])
        for a, b in zip(*np.triu_indices(len(axes)), strict=True)
    }
    turn = float(np.degrees(np.linalg.norm(errors.phase)))
    turned = f", and their phase changes by up to {turn:.0f}° with their direction" if turn else ""
    x, *between, last = (f"{values[axis]:.2f} along {axis}" for axis in axes)
    findings.repair(
        "gradient-delay",
        f"The readouts are displaced, in samples, by {', '.join([x, *between])} and {last}"
        f"{turned}, as when the gradients lag. That was corrected.",
        **values,
        degrees=turn,
    )


def _of_rows(measurement: Measurement, rows: Readouts, findings: Findings) -> Lags | None:
    """From the readouts of the middle slice's first echo."""
    slices = np.unique(rows["slice"])
    rows = rows[rows["slice"] == slices[len(slices) // 2]]
    rows = usual_size(
        rows[(rows["contrast"] == rows["contrast"].min()) & (rows["set"] == rows["set"].min())]
    )
    if moves_along_kz([forward_path(measurement, row) for row in spread(rows, 64)]):
        return _of_volume(measurement, rows[rows["reversed"] == rows["reversed"].min()], findings)
    return _of_plane(measurement, rows) if measurement.encoding.trajectory == "radial" else None


def _of_volume(measurement: Measurement, rows: Readouts, findings: Findings) -> Lags | None:
    """From readouts of one direction. The first ones may not be in a steady state yet."""
    some = spread(rows[len(rows) // 8 :], _SHOTS_IN_3D)
    paths = checked_paths(measurement, some, 3)
    encoding, scale = find_unit(measurement, some, paths, len(rows), None, Findings())
    lines, order = read_lines(measurement, some), -1 if some["reversed"][0] else 1
    if not lines.any():
        return None
    cycles = (scale * encoding.recon.matrix)[::-1]
    lags = volume_lags(lines[..., ::order], paths[:, ::order, ::-1], cycles)
    radii = np.linalg.norm(paths, axis=2).mean(axis=0)
    if lags is None and radii[[0, -1]].min() < 0.1 * radii.max():
        findings.note(
            "gradient-delay",
            "The readouts begin or end at the centre of k-space, where only a clear gradient delay "
            "shows in the samples. None did, so the trajectory was used as it is stated.",
        )
    return lags


def _of_plane(measurement: Measurement, rows: Readouts) -> Lags | None:
    """From the spokes of the strongest partition."""
    centre = measurement.encoding.centre[0]
    rows = (
        rows[rows["step"][:, 0] == centre]
        if centre in rows["step"][:, 0] and centre
        else central_partition(rows)
    )
    rows = rows[: 8 * _SPOKES]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SPOKES).astype(int))]
    if kept_samples(rows)[0] < 32:
        return None
    paths = checked_paths(measurement, rows, 2)
    spokes, lines = paths[..., 1] + 1j * paths[..., 0], read_lines(measurement, rows)
    # The delays act in the order of acquisition.
    for array in (spokes, lines):
        array[rows["reversed"]] = array[rows["reversed"], ..., ::-1]
    return (errors := spoke_errors(lines, spokes)) and Lags(*errors)
