"""When each image of a multiband scan was acquired, which slice-timing correction needs."""

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.header import ImageTimes, Metadata
from cspf.raw.measurement import Measurement

_SIEMENS_TICK_MS = 2.5
_TICKS_MS = (_SIEMENS_TICK_MS, 1.0, 0.1, 0.001)
_DAY_MS = 86_400_000


def image_times(
    measurement: Measurement, metadata: Metadata, findings: Findings
) -> ImageTimes | None:
    """From the moments in the metadata. None if the file doesn't tell.

    ISMRMRD gives time stamps no unit, so the repetition time has to show it.
    """
    values = metadata.counter_values
    places = [{value: place for place, value in enumerate(one)} for one in values]
    stamps, records = np.full((2, *map(len, values)), np.nan)
    for moment in metadata.moments:
        index = tuple(one[value] for one, value in zip(places, moment.counters, strict=True))
        stamps[index], records[index] = moment.time, moment.record
    period = next(iter(metadata.repetition_times_ms), 0.0)
    start = float(stamps.flat[np.nanargmin(records)])
    if np.ptp(measurement.image_rows["time"]):
        tick = _SIEMENS_TICK_MS
        if measurement.origin.vendor != "siemens":
            tick = _tick(stamps, period, findings)
        # The clock may pass midnight.
        times = (stamps - start) * tick
        times[times < -_DAY_MS / 2] += _DAY_MS
        return ImageTimes(start * tick, tick, tuple(times.ravel().tolist()))
    turns = _turns(measurement, records)
    if turns is None or not period:
        findings.note(
            "slice-timing",
            "The file has no time stamps, so the outputs give its slices no acquisition times.",
        )
        return None
    findings.note(
        "slice-timing",
        "The file has no time stamps. Its groups of slices were assumed to follow each other "
        "evenly over the repetition time.",
    )
    return ImageTimes(0, _SIEMENS_TICK_MS, tuple((turns * period).ravel().tolist()))


def _tick(stamps: NDArray[np.float64], period: float, findings: Findings) -> float:
    """The ms of one tick: that which gives the repetition time, or the longest that it allows."""
    intervals = np.diff(stamps, axis=0)
    if period and (intervals > 0).any():
        interval = np.median(intervals[intervals > 0])
        for tick in _TICKS_MS:
            if abs(interval * tick - period) < 0.05 * period:
                return tick
    first = stamps.reshape(-1, stamps.shape[-1])[0]
    span = np.nanmax(first) - np.nanmin(first)
    tick = next((one for one in _TICKS_MS[:2] if span * one < period), _SIEMENS_TICK_MS)
    findings.note(
        "slice-timing",
        f"The file doesn't show the unit of its time stamps. {tick:g} ms was assumed for the "
        "slices' acquisition times.",
        milliseconds=tick,
    )
    return tick


def _turns(measurement: Measurement, records: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Each image's time in repetition times, if one excitation gives all the lines of a group."""
    rows = measurement.image_rows
    groups = len(np.unique(rows["slice"]))
    excitations = 1 + np.count_nonzero(np.diff(rows["slice"]))
    volumes = int(np.prod(records.shape[:3]))
    single_shot = measurement.encoding.trajectory == "epi" and not np.ptp(rows["average"])
    if not single_shot or np.isnan(records).any() or excitations not in (1, groups * volumes):
        return None
    order = np.unique(records[..., :1, :], return_inverse=True)[1]
    return np.broadcast_to(order.reshape(*records.shape[:3], 1, -1) / groups, records.shape)
