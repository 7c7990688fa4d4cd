"""Follows a sequence through its blocks, to find where in k-space each readout lies.

k is the integral of the gradients, in 1/m. An excitation sets it to 0 at the pulse's centre, and a
refocusing pulse negates it. Only a few samples of each readout are computed beforehand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.formats.read.files import refusals_naming
from cspf.formats.read.pulseq import events as columns
from cspf.formats.read.pulseq.events import Events, Floats, Pulse, read_events
from cspf.formats.read.pulseq.extensions import Extensions
from cspf.formats.read.pulseq.sections import read_sections
from cspf.raw import limits
from cspf.raw.measurement import grouped

READOUTS, READOUT_SAMPLES, SAMPLES = 2**20, 2**20, 2**31
PROBES = np.array([0, 0.1, 0.23, 0.37, 0.5, 0.61, 0.78, 0.9, 1])
"""The fractions of a readout at which k is computed. They are uneven, so that no wave hides."""

PLAYED = np.dtype(
    [
        ("block", np.int64),
        ("samples", np.int64),
        ("dwell", float),  # Seconds, like every time here.
        ("time", float),  # Of the first sample.
        ("shot", np.int64),  # The number of the last excitation; -1 before the first.
        ("pulse", np.int64),  # The number of its RF event.
        ("excited", float),  # Its time.
        ("selection", float, 3),  # The gradient during it in Hz/m; 0 if it selects no slice.
        ("steady", np.bool_),  # Whether that gradient keeps its sign all through the pulse.
        ("frequency", float),  # Its offset in Hz.
        ("probes", np.float32, (len(PROBES), 3)),  # (kx, ky, kz) at `PROBES`.
    ]
)


@dataclass(frozen=True)
class Playout:
    """What a sequence acquires.

    Attributes:
        name: the file's, for messages.
        readouts: a row of `PLAYED` for each ADC event, in the order in which they are played.
        labels: the value at each readout of every label that the sequence uses, such as "SLC".
        path: (sample, xyz), the k-space positions of the readout in a block, in 1/m.
        signature: the file's MD5 hash as it states it, or "".
    """

    name: str
    readouts: NDArray[np.void]
    labels: Mapping[str, NDArray[np.int64]]
    path: Callable[[int], Floats]
    pulses: Mapping[int, Pulse]
    definitions: Mapping[str, str]
    signature: str

    def only(self, chosen: NDArray[np.intp]) -> "Playout":
        """With these of its readouts, in this order."""
        labels = {name: values[chosen] for name, values in self.labels.items()}
        return replace(self, readouts=self.readouts[chosen], labels=labels)

    def label(self, name: str) -> NDArray[np.int64]:
        """A label's value at each readout, which is 0 if the sequence doesn't use it."""
        return self.labels.get(name, np.zeros(len(self.readouts), np.int64))

    def numbers(self, *names: str) -> list[float]:
        """The values of the first of these definitions that has only numbers from 0."""
        for name in names:
            try:
                values = [float(word) for word in self.definitions.get(name, "").split()]
            except ValueError:
                continue
            if values and all(0 <= value < 1e6 for value in values):
                return values
        return []


def read_playout(path: Path) -> Playout:
    """The readouts of a .seq file. One that is damaged or too large is refused by its name."""
    with refusals_naming(f"the sequence {path.name}"), np.errstate(all="ignore"):
        sections = read_sections(path)
        width = columns.EXTENSION + (sections.version > (1, 2, 1))
        blocks = np.pad(sections.integers("BLOCKS", width), ((0, 0), (0, 8 - width)))
        sampled = np.flatnonzero(blocks[:, columns.ADC])
        if len(sampled) == 0:
            raise CspfError("it has no ADC events, so it acquires nothing.")
        limits.check("readouts", len(sampled), READOUTS)
        extensions = Extensions(sections, blocks[:, columns.EXTENSION])
        timeline = _Timeline(blocks, read_events(sections, blocks), extensions)
        readouts, path_in = timeline.readouts(sampled)
        signature = sections.pairs("SIGNATURE")
        return Playout(
            path.name,
            readouts,
            extensions.labels(sampled),
            path_in,
            timeline.events.pulses,
            sections.pairs("DEFINITIONS"),
            signature.get("Hash", "").lower() if signature.get("Type") == "md5" else "",
        )


class _Timeline:
    def __init__(self, blocks: NDArray[np.int64], events: Events, extensions: Extensions) -> None:
        self.blocks, self.events, self.extensions = blocks, events, extensions
        every = np.arange(len(blocks))
        whole = self._each(every, None, lambda gradient, _: gradient.area(np.inf))
        self.areas = np.cumsum(whole, axis=0) - whole
        self.starts = np.cumsum(events.durations) - events.durations

    def readouts(
        self, sampled: NDArray[np.intp]
    ) -> tuple[NDArray[np.void], Callable[[int], Floats]]:
        """The rows of `PLAYED` for the blocks that sample, and the function for their paths."""
        numbers, places = np.unique(self.blocks[sampled, columns.ADC], return_inverse=True)
        # RF spoiling makes many ADC events that differ only in their phase.
        windows = list(dict.fromkeys(self.events.windows[number] for number in numbers.tolist()))
        kind_of = {window: kind for kind, window in enumerate(windows)}
        kinds = np.array([kind_of[self.events.windows[one]] for one in numbers.tolist()])[places]
        limits.check("samples in one readout", max(one.samples for one in windows), READOUT_SAMPLES)
        rows = np.zeros(len(sampled), PLAYED)
        rows["samples"], rows["dwell"], delays = np.array(windows)[kinds].T
        limits.check("samples", int(rows["samples"].sum()), SAMPLES)
        rows["block"], rows["time"] = sampled, self.starts[sampled] + delays + rows["dwell"] / 2
        origins = self.areas[sampled] + self._follow_pulses(rows)

        times = [window.times(PROBES * (window.samples - 1)) for window in windows]
        within = self._each(sampled, kinds, lambda one, kind: one.area(times[kind]), len(PROBES))
        rows["probes"] = origins[:, None] + within

        def path(block: int) -> Floats:
            place = int(np.searchsorted(sampled, block))
            window, path = windows[kinds[place]], np.zeros((1, rows["samples"][place], 3))
            for axis, number in enumerate(self.blocks[block, columns.GRADIENTS].tolist()):
                if number:
                    times = window.times(np.arange(window.samples))
                    path[0, :, axis] = self.events.gradients[number].area(times)
            return np.asarray(origins[place] + self.extensions.rotated(np.array([block]), path)[0])

        return rows, path

    def _follow_pulses(self, rows: NDArray[np.void]) -> Floats:
        """Fill in each readout's excitation, and give what the pulses have added to its k."""
        pulses = self.events.pulses
        exciting, refocusing = _uses(pulses)
        acting = np.flatnonzero(np.isin(self.blocks[:, columns.RF], exciting + refocusing))
        numbers = self.blocks[acting, columns.RF]
        excites = np.isin(numbers, exciting)
        centres = np.array([pulses[number].centre for number in numbers.tolist()])
        distinct, kinds = np.unique(centres, return_inverse=True)
        areas = self.areas[acting] + self._each(acting, kinds, lambda g, at: g.area(distinct[at]))
        added = np.zeros((len(acting) + 1, 3))
        added[1:][excites] = -areas[excites]
        for place in np.flatnonzero(~excites).tolist():
            added[place + 1] = -2 * areas[place] - added[place]

        times = self.starts[acting] + centres
        rows["shot"] = np.searchsorted(times[excites], rows["time"]) - 1
        if (after := rows["shot"] >= 0).any():
            shots, numbers = rows["shot"][after], numbers[excites]
            rows["pulse"][after], rows["excited"][after] = numbers[shots], times[excites][shots]
            rows["frequency"][after] = np.array([pulses[n].frequency for n in numbers])[shots]
            selections = self._each(acting[excites], numbers, lambda g, n: g.at(pulses[n].centre))
            rows["selection"][after] = selections[shots]
            turns = self._each(acting[excites], numbers, lambda g, n: _turns(g, pulses[n]))
            rows["steady"][after] = ~turns[shots].any(axis=1)
        return np.asarray(added[np.searchsorted(times, rows["time"])])

    def _each(
        self,
        blocks: NDArray[np.intp],
        kinds: NDArray[np.integer] | None,
        value: Callable[[columns.Gradient, int], Floats | float],
        *shape: int,
    ) -> Floats:
        """(block, *shape, xyz): a value of each gradient, computed once for each kind of block."""
        values = np.zeros((len(blocks), *shape, 3))
        kinds = np.zeros(len(blocks), int) if kinds is None else kinds
        for axis, numbers in enumerate(self.blocks[blocks, columns.GRADIENTS].T):
            for (number, kind), places in grouped(np.column_stack([numbers, kinds])).items():
                if number:
                    values[places, ..., axis] = value(self.events.gradients[number], kind)
        return self.extensions.rotated(blocks, values)


def _uses(pulses: Mapping[int, Pulse]) -> tuple[list[int], list[int]]:
    """The pulses that excite, and those that refocus.

    Where the file doesn't say, one of up to 90° excites, or else the weakest. An inversion or a
    fat saturation may be taken for either, since an excitation follows before anything is read.
    """
    exciting = [number for number, one in pulses.items() if one.use == "excitation"]
    refocusing = [number for number, one in pulses.items() if one.use == "refocusing"]
    unstated = {n: one.flip_degrees for n, one in pulses.items() if one.use == "undefined"}
    most = 1.01 * max(90, 0 if exciting else min(unstated.values(), default=0))
    for number, flip in unstated.items():
        (exciting if flip <= most else refocusing).append(number)
    return exciting, refocusing


def _turns(gradient: columns.Gradient, pulse: Pulse) -> float:
    """1 if the gradient changes its sign during the pulse, as for a spectral-spatial one."""
    during = gradient.amplitudes[(gradient.times > pulse.start) & (gradient.times < pulse.end)]
    return float((during * gradient.at(pulse.centre) < 0).any())
