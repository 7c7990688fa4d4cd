"""What readouts without phase encoding measured: the phase of each echo or shot, and the drift.

The scanner acquires them for this purpose, so they go before any estimate from the image.
"""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.faults.nyquist_ghost import phase_from_navigators
from cspf.mri.fourier import dft, frequencies, inverse_dft
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, Readouts, Role, columns_of, grouped, kept_samples
from cspf.raw.probe import middle_image, read_lines

Places = NDArray[np.intp]

_LEAST_PHASE, _LEAST_DRIFT = 0.1, 0.3
"""Radians, and pixels, below which nothing is changed."""
_LEAST_LIKENESS = 0.8
"""The correlation below which two navigators are not views of the same object."""
_PROBED, _ECHO = 16, ("slice", "contrast", "segment")


def correct_echo_train(measurement: Measurement, findings: Findings) -> Measurement:
    """Give each echo of a turbo spin echo the phase and delay of the one at the centre of k-space.

    A train without phase encoding measures them, and has each echo's number as its segment.
    """
    table, (lines, navigators) = measurement.readouts, lines_and_navigators(measurement)
    keys = columns_of(table, *_ECHO)
    measured = {
        key: np.flatnonzero(navigators)[own] for key, own in grouped(keys[navigators]).items()
    }
    wanted = grouped(keys[lines])
    if table["reversed"][lines].any() or not (wanted.keys() <= measured.keys() and len(wanted) > 1):
        return measurement
    image = middle_image(measurement.image_rows)
    middle = measurement.encoding.centre[1] or np.median(image["step"][:, 1])
    central = int(image["segment"][np.abs(image["step"][:, 1] - middle).argmin()])

    @cache
    def phase_of(key: tuple[int, ...]) -> tuple[float, float]:
        pair = [measured.get(one, measured[key])[0] for one in (key, (*key[:2], central))]
        return _relative_phase(read_lines(measurement, table[pair]))

    probed = {tuple(key) for key in columns_of(image, *_ECHO).tolist()}
    if max(abs(a) + abs(b) / 4 for a, b in map(phase_of, probed & measured.keys())) < _LEAST_PHASE:
        return measurement
    findings.repair(
        "echo-train",
        "The echoes of the train differ in phase or delay. They were corrected by the scan's own "
        "phase-correction train.",
    )
    return _turned(
        measurement, lines, lambda row: phase_of(tuple(int(row[name]) for name in _ECHO))
    )


def correct_shots(measurement: Measurement, findings: Findings) -> Measurement:
    """Give the shots of one EPI image or reference the phase of the first, by their navigators."""
    table, shots = measurement.readouts, _epi_shots(measurement)
    heads = table[[train[0] for _, train in shots]]
    kinds = np.column_stack(
        [columns_of(heads, *COUNTERS, "average"), heads["role"] == Role.CALIBRATION]
    )
    kinds = np.column_stack([kinds, heads["step"][:, 0]])
    first = {shot: int(own[0]) for own in grouped(kinds).values() for shot in own.tolist()}

    @cache
    def phase_of(shot: int) -> tuple[float, float]:
        pair = [shots[one][0][0] for one in (shot, first[shot])]
        alike = shot != first[shot] and not np.ptp(table["reversed"][pair].astype(int))
        return _relative_phase(read_lines(measurement, table[pair])) if alike else (0, 0)

    later = [shot for shot in first if first[shot] != shot]
    if all(abs(phase_of(shot)[0]) < _LEAST_PHASE for shot in later[:: len(later) // _PROBED + 1]):
        return measurement
    findings.repair(
        "shot-navigators",
        "The shots of a segmented image or reference differ in phase, as breathing makes them. "
        "They were corrected by their phase-correction lines.",
    )
    shot_of = {record: n for n, (_, train) in enumerate(shots) for record in table["record"][train]}
    chosen = np.isin(table["record"], list(shot_of))
    return _turned(measurement, chosen, lambda row: (phase_of(shot_of[row["record"]])[0], 0))


def correct_drift(measurement: Measurement, findings: Findings) -> Measurement:
    """Undo the shift that a drifting frequency gives EPI, against each slice's first shot.

    Two navigators of one direction show the phase that each echo gains on the one before it.
    """
    table = measurement.readouts
    shots = [(run, train) for run, train in _epi_shots(measurement) if len(run) >= 3]
    if measurement.single_band_reference:  # One slice's frequency is not that of its group.
        shots = [shot for shot in shots if table["role"][shot[1][0]] != Role.CALIBRATION]
    slices = list(grouped(columns_of(table[[run[0] for run, _ in shots]], "slice")).values())
    if not slices:
        return measurement
    first = {shot: int(own[0]) for own in slices for shot in own.tolist()}

    @cache
    def turn(shot: int) -> complex:
        run = shots[shot][0]
        early, late = lines = read_lines(measurement, table[run[[0, 2]]]).astype(complex)
        alike = not np.ptp(table["reversed"][run[[0, 2]]].astype(int)) and _alike(lines)
        return complex(np.vdot(early, late)) * alike

    def drift(shot: int) -> float:
        return float(np.angle(turn(shot) * turn(first[shot]).conjugate() + 0)) / 2

    def pixels(shot: int) -> float:
        return abs(drift(shot)) * len(shots[shot][1]) / (2 * np.pi)

    middle = slices[len(slices) // 2]
    most = max(map(pixels, middle[::-1][:: len(middle) // _PROBED + 1].tolist()))
    if most < _LEAST_DRIFT:
        return measurement
    findings.repair(
        "frequency-drift",
        f"The frequency drifted, which moves the images by up to {most:.1f} pixels along the phase "
        "encoding. They were moved back, going by the phase-correction lines.",
        pixels=most,
    )
    places = {
        record: (shot, echo - len(train) / 2)
        for shot, (_, train) in enumerate(shots)
        for echo, record in enumerate(table["record"][train].tolist())
    }

    def phase_of(row: Readouts) -> tuple[float, float]:
        shot, echo = places[row["record"]]
        return drift(shot) * echo, 0

    return _turned(measurement, np.isin(table["record"], list(places)), phase_of)


def lines_and_navigators(measurement: Measurement) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which rows are lines of k-space, and which phase-correction lines, of the image's size."""
    table, image = measurement.readouts, middle_image(measurement.image_rows)
    alike = (kept_samples(table) == kept_samples(image)[0]) & (table["coils"] == image["coils"][0])
    return measurement.is_encoded & alike, alike & (table["role"] == Role.PHASE_CORRECTION)


def _epi_shots(measurement: Measurement) -> list[tuple[Places, Places]]:
    """The rows of each run of navigators, and of the one echo train that follows it."""
    table, (lines, navigators) = measurement.readouts, lines_and_navigators(measurement)
    places = np.flatnonzero(lines | navigators) if navigators.any() else np.zeros(0, int)
    parts = np.split(places, np.flatnonzero(np.diff(navigators[places])) + 1)
    return [
        (run, train)
        for run, train in pairwise(parts)
        if navigators[run[0]]
        and np.diff(table["reversed"][train]).all()
        and len(train) > 1
        and len(grouped(columns_of(table[train], *COUNTERS, "average"))) == 1
    ]


def _alike(pair: Complex) -> bool:
    one, other = np.abs(inverse_dft(pair / (np.abs(pair).max() or 1), -1))
    sizes = np.linalg.norm(one) * np.linalg.norm(other)
    return bool(np.vdot(one, other) > (1 + _LEAST_LIKENESS) / 2 * sizes)


def _relative_phase(pair: Complex) -> tuple[float, float]:
    """The straight phase of the first line (coil, sample) against the second, if they are alike."""
    return phase_from_navigators(pair, np.array([False, True])) if _alike(pair) else (0, 0)


def without_phase(lines: Complex, phases: NDArray[np.floating]) -> Complex:
    """Lines (line, coil, sample) less their straight phases (line, 2): a constant, and a slope
    across the readout's field of view. Samples that no line has stay zero."""
    constant, slope = phases.T[..., None]
    turns = np.exp(-1j * (constant + slope * frequencies(lines.shape[2]) / lines.shape[2]))
    turned = dft(inverse_dft(lines, -1) * turns[:, None].astype(np.complex64), -1)
    return np.asarray(turned * lines.any(axis=(0, 1)))


def _turned(
    measurement: Measurement,
    chosen: NDArray[np.bool_],
    phase_of: Callable[[Readouts], tuple[float, float]],
) -> Measurement:
    """A copy whose chosen rows lose a phase (constant, slope) across the readout's field."""

    def correct(rows: Readouts, lines: Complex) -> Complex:
        return without_phase(lines, np.array([phase_of(row) for row in rows]))

    table = measurement.readouts.copy()
    table["centre_sample"][chosen] = (table["centre_sample"] - table["discard_before"])[
        chosen
    ].clip(0)
    table["samples"][chosen] = kept_samples(table)[chosen]
    table["discard_before"][chosen] = table["discard_after"][chosen] = 0
    return measurement.processed(chosen, table, correct)
