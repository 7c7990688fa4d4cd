"""Which planes of a scan are solved together."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.scan import COUNTERS, Scan
from cspf.mri.tuning import FEWEST_FRAMES, MOST_COUPLED_COILS, Coupling
from cspf.recon.options import MODELS, Options
from cspf.recon.subproblem import Index

MOST_FRAMES, MOST_PLANES = 32, 24
"""Of a series, whose cost grows with their square, and of a slab."""
OVERLAP = 1
"""The planes at either end of a slab that are solved, but taken from its neighbour."""
WORK_BYTES = 680 << 20
"""For the coupled solves that run side by side."""
SPARE_SHARE = 0.4
"""Of a volume's samples, by which that may grow. The memory bound allows a half."""
_FEW_PLANES = 10

_WORDS = {
    "volume": "the neighbouring planes of each volume",
    "phase": "the cardiac phases",
    "contrast": "the echoes",
    "repetition": "the repetitions",
    "set": "the sets",
    "slice": "the neighbouring slices",
}


@dataclass(frozen=True)
class Grouping:
    """The axes along which planes are joined: counters, or else "volume" or "slice" alone.

    Attributes:
        plane_bytes: about what each of them needs during its solve.
        room: the bytes for the solves that run side by side.
    """

    axes: tuple[str, ...] = ()
    plane_bytes: int = 1
    room: int = WORK_BYTES

    @property
    def coupling(self) -> Coupling:
        """What the planes of a group are to each other."""
        if {"volume", "slice"} & set(self.axes):
            return Coupling.VOLUME
        return Coupling.SERIES if self.axes else Coupling.NONE

    @property
    def most(self) -> int:
        """The planes of a subproblem."""
        most, in_space = self.room // self.plane_bytes, self.coupling is Coupling.VOLUME
        if in_space and most >= 2 * _FEW_PLANES:  # Two slabs side by side use two cores best.
            most //= 2
        return max(min(most, MOST_PLANES if in_space else MOST_FRAMES), 6) if self.axes else 1

    def beside(self, samples: int) -> "Grouping":
        """With the room that the memory bound leaves beside so many bytes of a volume's samples."""
        return replace(self, room=WORK_BYTES + int(SPARE_SHARE * samples))

    def at_once(self, planes: int) -> int | None:
        """How many subproblems of so many planes fit into memory."""
        return max(self.room // (planes * self.plane_bytes), 1) if planes > 1 else None

    def series(self, counts: Index) -> list[list[Index]]:
        """Every frame, in groups that differ only along the axes. A long series is cut evenly."""
        groups: dict[Index, list[Index]] = {}
        for index in np.ndindex(counts):
            fixed = (at for name, at in zip(COUNTERS, index, strict=True) if name not in self.axes)
            groups.setdefault(tuple(fixed), []).append(index)
        if self.coupling is not Coupling.SERIES:
            return list(groups.values())
        return [one[a:b] for one in groups.values() for a, b in _parts(len(one), self.most)]

    def slabs(self, count: int, axis: str) -> list[tuple[range, range]]:
        """The positions that are solved together, and which of those are kept, counted in them."""
        if axis not in self.axes:
            return [(range(at, at + 1), range(1)) for at in range(count)]
        if count <= self.most:
            return [(range(count), range(count))]
        slabs = []
        for start, stop in _parts(count - 2 * OVERLAP, self.most - 2 * OVERLAP):
            solved = range(start, stop + 2 * OVERLAP)
            kept = range(OVERLAP * (start > 0), len(solved) - OVERLAP * (solved.stop < count))
            slabs.append((solved, kept))
        return slabs


def choose_grouping(scan: Scan, options: Options) -> Grouping:
    """By the options, and by the scan's sizes, so that the image is the same on any machine."""
    if scan.slice_groups:
        return Grouping()
    lengths = dict(zip(COUNTERS, scan.counts, strict=True), volume=scan.grid[0])
    lengths["slice"] *= not scan.is_volume
    if options.couple == ("auto",):
        series = lengths["phase"] * lengths["contrast"] >= FEWEST_FRAMES
        axes = ["phase", "contrast"] if series else ["volume"]
    else:
        axes = [name for name in options.couple if name != "none"]
        if axes and not MODELS[options.model].couples:
            raise CspfError(f"--couple can't apply to --model {options.model}.")
    axes = [name for name in axes if lengths[name] > 1 and MODELS[options.model].couples]
    if len(axes) > 1 and {"volume", "slice"} & set(axes):
        raise CspfError(
            f"{scan.name}: --couple joins planes in space or frames of a series, but not both."
        )
    if not axes:
        return Grouping()
    across = scan.grid[:2] if scan.is_volume and not scan.shots else scan.grid[1:]
    coils = min(options.coils or MOST_COUPLED_COILS, scan.coils)
    in_space = Grouping(tuple(axes)).coupling is Coupling.VOLUME
    # In complex images: the file's coils, the solve's copies, and the bands of two sets of maps.
    images = scan.coils + (8 * coils + 86 if in_space else 6 * coils + 42)
    plane_bytes = math.ceil(1.15 * 8 * math.prod(across) * images)
    return Grouping(tuple(axes), plane_bytes)


def describe_coupling(
    grouping: Grouping, options: Options, solved: bool, findings: Findings
) -> None:
    """Say what was solved together, if anything was, and which named axes the scan lacks."""
    if grouping.axes and solved:
        what = " and ".join(_WORDS[name] for name in grouping.axes).capitalize()
        findings.note(
            "coupled",
            f"{what} were solved together, so their noise is not independent. --couple none "
            "solves each alone.",
        )
    if unused := [name for name in options.couple if name in _WORDS and name not in grouping.axes]:
        findings.note(
            "not-coupled",
            f"--couple {','.join(unused)} had no effect: the scan has no such axis, or has a 3D "
            "trajectory, whose volumes are solved one by one.",
        )


def _parts(count: int, most: int) -> list[tuple[int, int]]:
    pieces = -(-count // most)
    return list(pairwise(count * piece // pieces for piece in range(pieces + 1)))
