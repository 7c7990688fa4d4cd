"""Retrospective cardiac gating, in which every heartbeat has its own number of phases."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS
from cspf.raw import limits
from cspf.raw.measurement import Measurement, Readouts, columns_of, grouped

# Readouts that agree in these are one line of k-space at different times of the cardiac cycle.
_LINE = (*(name for name in COUNTERS if name != "phase"), "average", "step", "role", "reversed")
_SIZE = ("coils", "samples")


def resample_heartbeats(measurement: Measurement, findings: Findings) -> Measurement:
    """Stretch each beat to the same length, and interpolate the wanted phases from its readouts.

    The phase counter runs until the next trigger, so only long beats reach its high values. Phase
    n of N stands for the fraction n/N of the cycle. A line that is acquired in only some phases,
    as with interleaved acceleration, goes to the nearest one.
    """
    frames = round(measurement.origin.number("RetroGatedImages") or 0)
    chosen = measurement.is_encoded & np.isin(
        measurement.readouts["record"], measurement.image_rows["record"]
    )
    rows = measurement.readouts[chosen]
    if frames < 2 or not np.ptp(rows["phase"]):
        return measurement
    lines = list(grouped(columns_of(rows, *_LINE, *_SIZE)).values())
    if all(sorted(rows["phase"][line]) == list(range(frames)) for line in lines):
        return measurement
    limits.check("readouts", len(lines) * frames, min(limits.READOUTS, 16 * len(rows)))
    fractions, wanted = _cycle_fractions(rows, lines), np.arange(frames) / frames
    before, after, weights, phases = [], [], [], []
    for line in lines:
        line = line[np.argsort(fractions[line], kind="stable")]
        if len(line) > 1 and rows["phase"][line].max() < len(line):
            place = np.interp(
                wanted,
                np.r_[fractions[line[-1]] - 1, fractions[line], fractions[line[0]] + 1],
                np.arange(-1, len(line) + 1),
            )
            phases.append(np.arange(frames))
        else:
            place = np.arange(len(line), dtype=float)
            phases.append(np.rint(fractions[line] * frames).astype(int) % frames)
        earlier = np.floor(place).astype(int)
        before.append(line[earlier % len(line)])
        after.append(line[(earlier + 1) % len(line)])
        weights.append(place - earlier)
    sources, weight = (
        rows[np.stack([np.concatenate(before), np.concatenate(after)])],
        np.concatenate(weights),
    )
    timed = fractions > 0
    beat = np.median(rows["since_trigger"][timed] / fractions[timed]) if timed.any() else 0
    sources["since_trigger"][0] = np.rint(np.concatenate(phases) / frames * beat)
    findings.repair(
        "retrospective-gating",
        f"The heartbeats of this retrospectively gated cine have up to {rows['phase'].max() + 1} "
        f"phases. Each was stretched to the same length, and resampled to {frames}.",
        phases=frames,
    )
    return _with_blends(
        measurement, ~chosen, sources[0], sources[1], weight, np.concatenate(phases)
    )


def _cycle_fractions(rows: Readouts, lines: list[NDArray[np.intp]]) -> NDArray[np.float64]:
    """How far through its heartbeat each readout was acquired, from 0 to under 1."""
    fractions, since = np.zeros(len(rows)), rows["since_trigger"]
    if not since.any():  # Without time stamps, a line's own count of phases is its beat.
        for line in lines:
            fractions[line] = rows["phase"][line] / (rows["phase"][line].max() + 1)
        return fractions
    order = np.argsort(rows["time"], kind="stable")
    beats = np.split(order, np.flatnonzero(np.diff(since[order]) < 0) + 1)
    pause = max(float(np.median(np.abs(np.diff(since[order])))), 1)
    triggers = [rows["time"][beat[0]] - since[beat[0]] for beat in beats]
    for beat, length in zip(beats, np.append(np.diff(triggers), 0), strict=True):
        seen = since[beat].max() + pause
        # The next trigger ends a beat, unless the scan paused or rejected a beat in between.
        fractions[beat] = since[beat] / (length if seen <= length < 1.3 * seen else seen)
    return fractions


def _with_blends(
    measurement: Measurement,
    kept: NDArray[np.bool_],
    before: Readouts,
    after: Readouts,
    weight: NDArray[np.float64],
    phases: NDArray[np.int64],
) -> Measurement:
    """The kept readouts, and new ones that are (1 − weight) · before + weight · after."""
    first = int(measurement.readouts["record"].max()) + 1
    blends = before.copy()
    blends["record"], blends["phase"] = first + np.arange(len(blends)), phases

    def read(rows: Readouts) -> Complex:
        new = rows["record"] >= first
        samples = np.empty((len(rows), rows["coils"][0], rows["samples"][0]), np.complex64)
        if not new.all():
            samples[~new] = measurement.read(rows[~new])
        if new.any():
            places = rows["record"][new] - first
            share = weight[places, None, None].astype(np.float32)
            samples[new] = (1 - share) * measurement.read(
                before[places]
            ) + share * measurement.read(after[places])
        return samples

    table = np.concatenate([measurement.readouts[kept], blends])
    return replace(measurement, readouts=table, read=read, coordinates=None)
