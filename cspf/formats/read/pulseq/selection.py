"""The slices or slabs that a sequence's excitations select."""

from dataclasses import dataclass

import numpy as np

from cspf.errors import UnsuitableError
from cspf.formats.read.pulseq.axes import forward
from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.playout import Playout

_MOST_ORIENTATIONS = 8


@dataclass(frozen=True)
class Selection:
    """What the excitations of the image readouts select.

    Attributes:
        direction: a unit vector along the gradients' axes, or zeros if they select nothing.
        thickness: in m, at half the height of the pulse's spectrum; 0 if unknown.
        bands: how many slices one pulse excites.
        halved: whether the pulses are half pulses, which end at their centre.
    """

    direction: Floats
    thickness: float = 0
    bands: int = 1
    halved: bool = False

    def offsets(self, playout: Playout) -> Floats:
        """Where along the direction each readout's slice lies, in m."""
        gradients = playout.readouts["selection"] @ self.direction
        selective = np.abs(gradients) > 1
        return np.asarray(playout.readouts["frequency"] / np.where(selective, gradients, np.inf))


def selection_of(playout: Playout, format_name: str) -> Selection:
    """That of these readouts. Refuses slices that aren't parallel."""
    gradients = playout.readouts["selection"]
    strengths = np.linalg.norm(gradients, axis=1)
    if np.median(strengths) < 1:
        return Selection(np.zeros(3))
    directions = forward(gradients[strengths > 1])
    if (np.abs(directions @ directions[0]) < 0.999).any():
        # A gradient that turns all the time is that of the readout, as in ZTE.
        if len(np.unique(directions.round(2) + 0.0, axis=0)) > _MOST_ORIENTATIONS:
            return Selection(np.zeros(3))
        raise UnsuitableError(
            f"its sequence {playout.name} excites slices that aren't parallel, and cspf takes only "
            "one orientation from a sequence. Acquire each with a sequence of its own.",
            format=format_name,
        )
    middle = np.flatnonzero(strengths > 1)[len(directions) // 2]
    pulse = playout.pulses[int(playout.readouts["pulse"][middle])]
    if pulse.end - pulse.centre < 0.1 * (pulse.end - pulse.start):
        return Selection(directions[0], halved=True)
    widths = pulse.bands() if playout.readouts["steady"][middle] else []
    thickness = float(np.median(widths) / strengths[middle]) if widths else 0
    return Selection(directions[0], thickness, max(len(widths), 1))


def slice_thickness(playout: Playout, selection: Selection, depth: float, slices: int) -> float:
    """In m: as a definition states it, where the pulse bears that out. 0 if unknown.

    `depth` is that of the field of view, which some sequences give for all their slices together.
    """
    stated = [*playout.numbers("SliceThickness")[:1], depth, depth / slices]
    if not selection.thickness:
        return next((one for one in stated[:-1] if one), 0)
    fitting = (one for one in stated if abs(one / selection.thickness - 1) < 0.2)
    return next(fitting, float(f"{selection.thickness:.2g}"))
