"""The regular patterns that a scanner's console offers."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from cspf.mri.arrays import Mask
from cspf.plan.space import FRACTIONS, Pattern, Space, fraction_text

REFERENCE_LINES = (24, 16, 12, 32, 48, 64)
"""In the order of preference."""
RESOLUTIONS = range(50, 101)
MOST_STEP, MOST_PARTITION_STEP, MOST_TOTAL_STEP = 8, 4, 16

# How many lattices are tried in a sweep, and how many when only the scan time has changed.
_SWEPT, _NEAREST = 12, 3


@dataclass(frozen=True)
class Protocol:
    """A `Pattern` by its settings at the console.

    Attributes:
        step, partition_step: every so many lines along ky and along kz are acquired.
        shift: CAIPIRINHA's: the partitions by which each acquired line is shifted against the last.
        reference_lines: the side of the full centre, which is acquired with the image.
        fraction: of partial Fourier along ky.
        resolution: the percentage of the lines that the scan spans.
        interleaved: whether each frame of a series starts one line later than the last.
    """

    step: int
    partition_step: int = 1
    shift: int = 0
    reference_lines: int = REFERENCE_LINES[0]
    fraction: float = 1.0
    resolution: int = 100
    interleaved: bool = False

    def draw(self, space: Space, frame: int) -> Mask:
        ky, kz = space.steps
        ky = ky - frame * self.interleaved
        shifted = kz - self.shift * (ky // self.step)
        lattice = (ky % self.step == 0) & (shifted % self.partition_step == 0)
        centre = space.block(self.reference_lines, self.reference_lines)
        return np.asarray((lattice | centre) & space.partial(self.fraction, self.rows(space)))

    def rows(self, space: Space) -> int:
        """The lines that the scan spans at its phase resolution."""
        return round(space.widths[0] * self.resolution / 100)

    def settings(self, space: Space) -> dict[str, Any]:
        names = {
            "step": "acceleration_factor",
            "partition_step": "acceleration_factor_3d",
            "shift": "caipirinha_shift",
            "fraction": "partial_fourier",
            "resolution": "phase_resolution",
        }
        return {names.get(name, name): value for name, value in asdict(self).items()}

    def describe(self, space: Space) -> str:
        words = [f"Acceleration factor PE {self.step}"]
        if space.volume:
            words += [f"Acceleration factor 3D {self.partition_step}"]
        if self.partition_step > 1:
            words += [f"CAIPIRINHA shift {self.shift}"]
        if self.step * self.partition_step > 1:
            words += [f"Reference lines {self.reference_lines} (integrated)"]
        words += [
            f"Phase partial Fourier {fraction_text(self.fraction) if self.fraction < 1 else 'off'}",
            f"Phase resolution {self.resolution}%",
        ]
        return ", ".join(words + ["Interleaved frames (TPAT)"] * self.interleaved)


def usual_protocols(space: Space, coils: int) -> list[Protocol]:
    """What sites commonly run: parallel imaging with 24 reference lines, and nothing else.

    One coil has no parallel imaging, and gets partial Fourier instead.
    """
    if coils == 1:
        return [Protocol(1, fraction=6 / 8)]
    usual = [Protocol(step) for step in (2, 3, 4)]
    if space.volume and not space.lines:
        usual = [Protocol(2), Protocol(2, 2, 1), Protocol(3, 2, 1)]
    return [one for one in usual if one.step * one.partition_step <= coils]


@dataclass(frozen=True)
class Protocols:
    """The `Family` of a console's settings. `fraction` fixes partial Fourier.

    The phase resolution is no parameter of the search: it is the highest that fits the scan time.
    No lattice folds more pixels together than there are `coils`.
    """

    space: Space
    fraction: float | None = None
    coils: int = MOST_TOTAL_STEP
    parameters = ("lattice", "reference_lines", "fraction", "interleaved")

    @cached_property
    def fewest(self) -> int:
        fastest = (
            self._fitted(replace(lattice, reference_lines=min(REFERENCE_LINES), fraction=one), 0)
            for lattice, one in product(self._lattices, self._fractions)
        )
        return min(map(self._count, fastest))

    def nearest(self, count: int, like: Pattern | None = None) -> list[Pattern]:
        if not isinstance(like, Protocol):
            like = Protocol(1, fraction=self._fractions[0], interleaved=self.space.frames > 1)
        others = product(self._fractions, REFERENCE_LINES)
        for fraction, lines in [(like.fraction, like.reference_lines), *others]:
            fitting = self._by_lattice(
                replace(like, fraction=fraction, reference_lines=lines), count
            )
            if fitting:
                same = [one for one in fitting if _lattice_of(one) == _lattice_of(like)]
                return list(dict.fromkeys(fitting[:_NEAREST] + same))
        return []

    def variants(self, pattern: Pattern, parameter: str, count: int) -> Iterator[Pattern]:
        assert isinstance(pattern, Protocol)
        if parameter == "lattice":
            return iter(self._by_lattice(pattern, count)[:_SWEPT])
        choices: dict[str, Any] = {
            "reference_lines": REFERENCE_LINES,
            "fraction": self._fractions,
            "interleaved": (False, self.space.frames > 1),
        }
        varied = (replace(pattern, **{parameter: value}) for value in choices[parameter])
        fitted = (self._fitted(one, count) for one in varied)
        return (one for one in fitted if self._count(one) <= count)

    def handicap(self, pattern: Pattern) -> float:
        return 1

    @cached_property
    def _fractions(self) -> list[float]:
        return [self.fraction] if self.fraction else list(filter(self.space.has_phase, FRACTIONS))

    @cached_property
    def _lattices(self) -> list[Protocol]:
        """Every pair of steps with every shift, those that fold the most evenly first."""
        most = min(MOST_PARTITION_STEP, self.space.widths[1])
        lattices = [
            Protocol(step, across, shift)
            for step, across in product(range(1, MOST_STEP + 1), range(1, most + 1))
            for shift in range(across)
            if step * across <= min(MOST_TOTAL_STEP, self.coils)
        ]
        return sorted(lattices, key=_evenness, reverse=True)

    def _by_lattice(self, like: Protocol, count: int) -> list[Protocol]:
        """The protocol with each lattice that fits, those that are nearest to the count first."""
        ranked = []
        for lattice in self._lattices:
            whole = replace(like, resolution=100, **_lattice_of(lattice))
            if self._count(fitted := self._fitted(whole, count)) <= count:
                misfit = abs(math.log(self._count(whole) / count))
                ranked.append((misfit - (0 if self.space.lines else _evenness(lattice)), fitted))
        return [protocol for _, protocol in sorted(ranked, key=lambda pair: pair[0])]

    def _fitted(self, protocol: Protocol, count: int) -> Protocol:
        """At the highest phase resolution that has at most `count` cells, or else the lowest."""
        if protocol.step == 1:
            protocol = replace(protocol, interleaved=False)
        offered = [replace(protocol, resolution=percent) for percent in RESOLUTIONS]
        space = self.space
        offered = [one for one in offered if space.has_phase(one.fraction, one.rows(space))]
        return offered[max(bisect_right(offered, count, key=self._count) - 1, 0)]

    def _count(self, protocol: Protocol) -> int:
        """The cells of the longest frame."""
        frames = range(min(protocol.step, self.space.frames) if protocol.interleaved else 1)
        return max(int(protocol.draw(self.space, frame).sum()) for frame in frames)


def _lattice_of(protocol: Protocol) -> dict[str, Any]:
    return {name: getattr(protocol, name) for name in ("step", "partition_step", "shift")}


def _evenness(lattice: Protocol) -> float:
    """The least distance between the points of a lattice, over that of a square one as dense."""
    step, across, shift = lattice.step, lattice.partition_step, lattice.shift
    gaps = ((n * step, min(n * shift % across, -n * shift % across)) for n in range(1, across + 1))
    return min(across, *(math.hypot(*gap) for gap in gaps)) / math.sqrt(step * across)
