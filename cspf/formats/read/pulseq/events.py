"""The RF pulses, gradients and ADC windows of a sequence, as pypulseq decodes them.

pypulseq builds objects for every block, and for every sample when it computes a trajectory, which
takes minutes and gigabytes for a 3D scan. So it is given a copy that plays each event only once.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cspf.errors import damaged, printable
from cspf.formats.read.pulseq.sections import Sections

Floats = NDArray[np.float64]

# The columns of the table of blocks. Before version 1.4 the duration is the number of a delay.
DURATION, RF, GRADIENTS, ADC, EXTENSION = 1, 2, slice(3, 6), 6, 7

_RASTERS = ("AdcRaster", "BlockDuration", "GradientRaster", "RadiofrequencyRaster")
_EVENTS = ("RF", "GRADIENTS", "TRAP", "ADC", "DELAYS", "SHAPES")
_SPECTRUM_POINTS = 1024


@dataclass(frozen=True)
class Gradient:
    """A waveform in Hz/m that is straight between its corners, whose times count from the block."""

    times: Floats
    amplitudes: Floats

    def at(self, time: float) -> float:
        """The amplitude in Hz/m."""
        return float(np.interp(time, self.times, self.amplitudes, 0, 0))

    def area(self, until: ArrayLike) -> Floats:
        """The integral in 1/m from the start of the block to each of some times."""
        times, amplitudes = self.times, self.amplitudes
        until = np.clip(until, times[0], times[-1])
        whole = np.cumsum(np.diff(times) * (amplitudes[1:] + amplitudes[:-1]) / 2)
        corner = np.searchsorted(times, until, "right") - 1
        mean = (amplitudes[corner] + np.interp(until, times, amplitudes)) / 2
        return np.asarray(np.append(0, whole)[corner] + mean * (until - times[corner]))


@dataclass(frozen=True)
class Pulse:
    """An RF pulse.

    Attributes:
        start, centre, end: in seconds from the start of the block.
        frequency: its offset in Hz.
        use: "excitation", "refocusing", another word, or "undefined", as in files before 1.5.
        bands: gives the width in Hz, at half height, of each band of its spectrum.
    """

    start: float
    centre: float
    end: float
    frequency: float
    flip_degrees: float
    use: str
    bands: Callable[[], list[float]]


class Window(NamedTuple):
    """When an ADC event samples, in seconds from the start of the block."""

    samples: int
    dwell: float
    delay: float

    def times(self, samples: ArrayLike) -> Floats:
        """The middle of each of some samples, given by their index."""
        return np.asarray(self.delay + self.dwell * np.add(samples, 0.5))


@dataclass(frozen=True)
class Events:
    """The events that the blocks play, by their numbers, and each block's duration in seconds."""

    pulses: dict[int, Pulse]
    gradients: dict[int, Gradient]
    windows: dict[int, Window]
    durations: Floats


def read_events(sections: Sections, blocks: NDArray[np.int64]) -> Events:
    """Decode every event that the table of blocks names."""
    timed = sections.version >= (1, 4, 0)
    kinds = {RF: blocks[:, RF], GRADIENTS.start: blocks[:, GRADIENTS], ADC: blocks[:, ADC]}
    kinds |= {} if timed else {DURATION: blocks[:, DURATION]}
    played = [
        (kind, one) for kind, ids in kinds.items() for one in np.unique(ids[ids > 0]).tolist()
    ]
    once = np.zeros((len(played), EXTENSION + (sections.version > (1, 2, 1))), np.int64)
    for row, (kind, number) in enumerate(played):
        once[row, 0], once[row, kind] = row + 1, number

    pulses, gradients, windows = {}, {}, {}
    lengths: dict[int, dict[int, float]] = {kind: {0: 0} for kind in kinds}
    with _parsing():
        sequence = _parsed(sections, once)
        for row, (kind, number) in enumerate(played, 1):
            lengths[kind][number] = sequence.block_durations[row]
            if kind == RF:
                pulses[number] = _pulse(sequence, row)
            elif kind == GRADIENTS.start:
                gradients[number] = _gradient(sequence.get_block(row).gx, sequence.grad_raster_time)
            elif kind == ADC:
                adc = sequence.get_block(row).adc
                windows[number] = Window(adc.num_samples, float(adc.dwell), float(adc.delay))
        durations = blocks[:, DURATION] * float(sequence.block_duration_raster)
    if not timed:
        each = (np.vectorize(lengths[kind].get, "d")(ids) for kind, ids in kinds.items())
        durations = np.column_stack(list(each)).max(axis=1)

    numbers: list[Any] = [durations, *windows.values(), *(one.times for one in gradients.values())]
    numbers += [one.amplitudes for one in gradients.values()]
    numbers += [(one.centre, one.frequency, one.flip_degrees) for one in pulses.values()]
    if not all((np.abs(values) < 1e15).all() for values in numbers):
        raise damaged("an event has a value that is out of range")
    if any(window.samples < 1 or window.dwell <= 0 for window in windows.values()):
        raise damaged("an ADC event has no samples")
    return Events(pulses, gradients, windows, durations.astype(float))


@contextmanager
def _parsing() -> Iterator[None]:
    """pypulseq warns of old versions, and raises all kinds of errors on a damaged file."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except KeyError as error:
            raise damaged(f"it lacks the event or shape {printable(error.args[0])}") from error
        except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError) as error:
            raise damaged(f"its events can't be decoded: {printable(error)}") from error


def _parsed(sections: Sections, blocks: NDArray[np.int64]) -> Any:
    """A `pypulseq.Sequence` with the file's events, and these blocks in place of its own."""
    from pypulseq import Sequence

    major, minor, revision = sections.version
    rasters = (row for row in sections.rows("DEFINITIONS") if row[0].startswith(_RASTERS))
    bodies = {
        "VERSION": f"major {major}\nminor {minor}\nrevision {min(revision, 9)}",
        "DEFINITIONS": "\n".join(map(" ".join, rasters)),
        "BLOCKS": "\n".join(" ".join(map(str, row)) for row in blocks.tolist()),
        **{name: sections.bodies.get(name, "") for name in _EVENTS},
    }
    bodies["SHAPES"] = bodies["SHAPES"].replace("shape_id", "\nshape_id")
    if minor >= 4:  # The name now belongs to an extension, which only changes the timing.
        del bodies["DELAYS"]
    sequence = Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder:
        text = "".join(f"[{name}]\n{body}\n\n" for name, body in bodies.items() if body)
        (copy := Path(folder, "events.seq")).write_text(text, "ascii", "replace")
        sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
    return sequence


def _gradient(event: Any, raster: float) -> Gradient:
    if event.type == "trap":
        times = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
        amplitudes = event.amplitude * np.array([0.0, 1, 1, 0])
    elif event.time_id > 0:
        times, amplitudes = event.tt, event.waveform
    else:
        # The samples lie between the raster's edges, and the waveform goes straight on to those.
        times = np.concatenate([[0], event.tt, [event.tt[-1] + raster / 2]])
        inner = event.waveform[[min(1, len(event.tt) - 1), max(len(event.tt) - 2, 0)]]
        reach = 1 if event.time_id < 0 else 0.5
        first, last = (1 + reach) * event.waveform[[0, -1]] - reach * inner
        amplitudes = np.concatenate([[first], event.waveform, [last]])
    if (np.diff(times) < 0).any():
        raise ValueError("a gradient runs backwards in time")
    return Gradient(event.delay + times, amplitudes)


def _pulse(sequence: Any, block: int) -> Pulse:
    event = sequence.get_block(block).rf
    start, centre, end = (float(event.delay + at) for at in (0, event.center, event.shape_dur))
    flip = 360 * float(abs(np.trapezoid(event.signal, event.t)))
    bands = partial(_bands, sequence, block)
    return Pulse(start, centre, end, float(event.freq_offset), flip, event.use, bands)


def _bands(sequence: Any, block: int) -> list[float]:
    event = sequence.get_block(block).rf
    times, step = np.linspace(event.t[0], event.t[-1], _SPECTRUM_POINTS, retstep=True)
    spectrum = np.abs(np.fft.fft(np.interp(times, event.t, event.signal), 64 * len(times)))
    if not (step > 0 and spectrum.any()):
        return []
    spectrum = np.fft.fftshift(spectrum) / spectrum.max()
    # A band ends only in a deep valley, and not at a ripple of its top.
    runs = np.split(spectrum, np.flatnonzero(np.diff(spectrum > 0.2)) + 1)
    return [np.count_nonzero(run > 0.5) / (step * len(spectrum)) for run in runs if run.max() > 0.7]
