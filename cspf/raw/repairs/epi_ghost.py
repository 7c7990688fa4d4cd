"""The phase correction of images whose lines were read in both directions, as in EPI."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.faults.nyquist_ghost import Phase, phase_from_image, phase_from_navigators
from cspf.raw.measurement import Measurement, Readouts, Role, columns_of, grouped, kept_samples
from cspf.raw.probe import central_partition, middle_image, read_lines, usual_size
from cspf.raw.repairs.navigators import lines_and_navigators, without_phase

_PROBED_SLICES = 3


def correct_ghost(measurement: Measurement, findings: Findings) -> Measurement:
    """Turn the two directions towards each other, by the phase-correction lines or the image."""
    table, image = measurement.readouts.copy(), middle_image(measurement.image_rows)
    if image["reversed"].all() or not image["reversed"].any():
        return measurement
    encoded, navigators = lines_and_navigators(measurement)
    calibration = table["role"] == Role.CALIBRATION
    chosen = encoded & (~calibration | table["reversed"][calibration].any())
    source = "its phase-correction lines"
    if not (phase_of := _from_navigators(measurement, chosen, navigators)):
        phase_of, source = _from_images(measurement), "the image itself"
        slices = np.unique(table["slice"][chosen])
        probed = table[chosen][
            np.isin(table["slice"][chosen], slices[:: len(slices) // _PROBED_SLICES + 1])
        ]
        phases = {phase_of(row) for row in probed[np.unique(probed["slice"], return_index=True)[1]]}
        if phases <= {None, (0, 0)}:
            return replace(measurement, phase_corrected=(0, 0) in phases)
    findings.repair(
        "epi-ghost", f"The ghost of the reversed readouts was corrected, going by {source}."
    )

    def correct(rows: Readouts, lines: Complex) -> Complex:
        halves = np.where(rows["reversed"][:, None], -0.5, 0.5)
        return without_phase(lines, halves * np.array([phase_of(row) or (0, 0) for row in rows]))

    # After the correction both directions have their echo where the forward lines have it.
    forward = image[~image["reversed"]][0]
    table["centre_sample"][chosen] = max(forward["centre_sample"] - forward["discard_before"], 0)
    table["samples"][chosen] = kept_samples(image)[0]
    table["discard_before"][chosen] = table["discard_after"][chosen] = 0
    return replace(measurement.processed(chosen, table, correct), phase_corrected=True)


def _from_navigators(
    measurement: Measurement, lines: NDArray[np.bool_], navigators: NDArray[np.bool_]
) -> Callable[[Readouts], Phase | None] | None:
    """For each line, from its slice's last run of navigators before it, or else the first.

    None unless every slice has a run with both directions.
    """
    table = measurement.readouts
    places = np.flatnonzero(lines | navigators)
    runs: list[NDArray[np.intp]] = []
    run_of: dict[int, int] = {}
    for within in grouped(columns_of(table[places], "slice")).values():
        own = places[within]
        parts = np.split(own, np.flatnonzero(np.diff(navigators[own])) + 1)
        found = [p for p in parts if navigators[p[0]] and np.ptp(table["reversed"][p].astype(int))]
        if lines[own].any() and not found:
            return None
        latest = np.searchsorted([run[0] for run in found], own[lines[own]]).clip(1) - 1
        run_of |= zip(
            table["record"][own[lines[own]]].tolist(), (len(runs) + latest).tolist(), strict=True
        )
        runs += found

    @cache
    def of_run(number: int) -> Phase:
        rows = table[runs[number]]
        return phase_from_navigators(read_lines(measurement, rows), rows["reversed"])

    return lambda row: of_run(run_of[int(row["record"])])


def _from_images(measurement: Measurement) -> Callable[[Readouts], Phase | None]:
    """For each line, from the first image of its slice, or from its own single-band reference."""
    references = measurement.having(Role.CALIBRATION)

    @cache
    def of_slice(counter: int, single_band: bool) -> Phase | None:
        rows = references if single_band else measurement.image_rows
        rows = rows[rows["slice"] == counter]
        if len(rows) == 0:
            return None
        rows = usual_size(central_partition(middle_image(rows)))
        ky, firsts = np.unique(rows["step"][:, 1], return_index=True)
        return phase_from_image(read_lines(measurement, rows[firsts]), rows["reversed"][firsts], ky)

    apart = measurement.single_band_reference
    return lambda row: of_slice(int(row["slice"]), apart and row["role"] == Role.CALIBRATION)
