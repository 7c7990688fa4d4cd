"""The few slices of fully sampled scans on which patterns are tried."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.write.display import spread
from cspf.mri.arrays import Mask
from cspf.mri.pattern import Sampling, profile
from cspf.mri.scan import COUNTERS, Scan
from cspf.mri.tuning import Coupling
from cspf.recon.coupling import Grouping, choose_grouping
from cspf.recon.encoding import norm_of
from cspf.recon.frames import FrameReader
from cspf.recon.options import Options
from cspf.recon.split import middle_plane
from cspf.recon.subproblem import Index, Subproblem
from cspf.recon.volume import ReadoutPlanes

MOST_FRAMES, SLAB = 8, 5
"""The frames of a series, and the neighbouring planes of a volume, that make one case."""
FEWEST_LINES = 32

# The cases to plan on and to hold out: of lone slices, and of planes that are solved together.
_LONE, _COUPLED = (4, 2), (2, 1)
# A slice with less than this share of the strongest one's signal shows little but noise.
_FAINT = 0.3


@dataclass(frozen=True, eq=False)
class Case:
    """Fully sampled planes that are solved together: a slice, a slab, or a slice's first frames.

    Attributes:
        position: the slice, or in a 3D scan the place along the readout.
        indices: the frame of each plane.
        planes: each as a subproblem of its own.
    """

    scan: Scan
    position: int
    indices: tuple[Index, ...]
    planes: tuple[Subproblem, ...]
    grouping: Grouping

    @property
    def name(self) -> str:
        """The scan's name, with the slice if it has several."""
        if self.scan.is_volume:
            return f"{self.scan.name}, plane {self.position} along the readout"
        return self.scan.name + f", slice {self.position}" * (self.scan.counts[-1] > 1)

    @property
    def series(self) -> bool:
        """Whether the planes are frames of a series."""
        return self.grouping.coupling is Coupling.SERIES

    @property
    def scored(self) -> range:
        """The planes whose images count. Those at a slab's ends lack a neighbour."""
        ends = not self.series and len(self.planes) > 2
        return range(ends, len(self.planes) - ends)

    @property
    def acquired(self) -> Mask:
        """(z, y, x): the samples of the full scan, of length 1 across the planes."""
        return np.expand_dims(self.planes[0].samplings[0].mask, 2 * self.scan.is_volume)


def choose_cases(
    scans: Sequence[Scan], options: Options, findings: Findings
) -> tuple[list[Case], list[Case]]:
    """The cases to plan on, and those to report on, which one slice alone doesn't have.

    Of several scans, the last third is held out whole. `findings` gets what the readers found.
    """
    _refuse_unlike(scans, options)
    coupled = choose_grouping(scans[0], options).axes
    planned, held = _COUPLED if coupled else _LONE
    if len(scans) == 1:
        cases = _cases(scans[0], planned + held, options, findings)
        sides = [case for n, case in enumerate(cases) if n % 3 != 1], cases[1::3]
    else:
        cut = len(scans) - max(len(scans) // 3, 1)
        first, second = (
            [case for scan in some for case in _cases(scan, most // len(some), options, findings)]
            for some, most in ((scans[:cut], planned), (scans[cut:], held))
        )
        sides = first, second
    one, *others = sides[0] + sides[1]
    for other in others:
        if not np.array_equal(one.acquired.any(axis=2), other.acquired.any(axis=2)):
            raise CspfError(
                f"{one.name} and {other.name} span different lines of k-space, so one pattern "
                "can't serve both. Plan on scans with the same phase resolution."
            )
    return sides


def series_shape(scan: Scan, options: Options) -> tuple[int, ...]:
    """`scan.counts` without the slices, and with 1 along the axes whose frames are solved apart."""
    axes = choose_grouping(scan, options).axes
    counters = zip(COUNTERS[:-1], scan.counts[:-1], strict=True)
    return tuple(count if name in axes else 1 for name, count in counters)


def _refuse_unlike(scans: Sequence[Scan], options: Options) -> None:
    def matrix(scan: Scan) -> str:
        series = series_shape(scan, options)
        frames = f" in {np.prod(series)} frames" * (max(series) > 1)
        return " × ".join(map(str, scan.grid[not scan.is_volume :])) + frames

    for scan in scans:
        if scan.shots:
            raise CspfError(
                f"{scan.name}: its trajectory is {scan.trajectory}, and only a Cartesian scan can "
                "be planned."
            )
        if scan.grid[1] < FEWEST_LINES:
            raise CspfError(
                f"{scan.name} has {scan.grid[1]} lines, and a plan needs {FEWEST_LINES} or more."
            )
        if matrix(scan) != matrix(scans[0]):
            raise CspfError(
                f"The matrices differ: the k-space of {scans[0].name} is {matrix(scans[0])}, and "
                f"that of {scan.name} is {matrix(scan)}. A pattern fits one matrix, so plan for "
                "each apart."
            )


def _cases(scan: Scan, most: int, options: Options, findings: Findings) -> list[Case]:
    """Up to `most` cases that are spread over the object, and at least one."""
    most, grouping = max(most, 1), choose_grouping(scan, options)
    reader = FrameReader(scan, None, options.skip_repair)
    frames = list(np.ndindex(series_shape(scan, options)))[:MOST_FRAMES]
    count = scan.matrix[2] if scan.is_volume else scan.counts[-1]
    width = min(SLAB, count) if grouping.coupling is Coupling.VOLUME else 1

    def neighbours(position: int) -> range:
        first = min(max(position - width // 2, 0), count - width)
        return range(first, first + width)

    # Frame by frame, so that only one volume is in memory at a time.
    planes: dict[int, list[Subproblem]] = {}
    for frame in frames:
        plane_at = _planes(reader, frame)
        planes = planes or {position: [] for position in _with_signal(plane_at, count, most)}
        for position, found in planes.items():
            found += filter(None, map(plane_at, neighbours(position)))
        del plane_at
    whole = {at: found for at, found in planes.items() if len(found) == len(frames) * width}
    if not whole:
        raise CspfError(f"{scan.name}: the slices that were read hold only zeros, or lack frames.")
    seen = Findings(scan.findings)
    seen.gather([(scan.place(index), one.findings) for index, one in reader.statistics.items()])
    for finding in seen:
        findings.add(replace(finding, message=f"{scan.name}: {finding.message}"))
    return [
        Case(scan, at, tuple(one.regions[0].index for one in found), tuple(found), grouping)
        for at, found in whole.items()
    ]


def _planes(reader: FrameReader, frame: Index) -> Callable[[int], Subproblem | None]:
    """Gives a frame's plane at a slice, or at a place along the readout of its middle slab."""
    scan = reader.scan
    if not scan.is_volume:
        return partial(_slice, reader, frame)
    index = (*frame, scan.counts[-1] // 2)
    if not (read := reader.read(index)):
        return lambda _: None
    _refuse_undersampled(scan, read[1])
    return ReadoutPlanes(index, *read, scan.padded[2], scan.matrix[2])


def _slice(reader: FrameReader, frame: Index, position: int) -> Subproblem | None:
    if plane := middle_plane(reader, (*frame, position)):
        _refuse_undersampled(reader.scan, plane.samplings[0])
    return plane


def _with_signal(plane_at: Callable[[int], Subproblem | None], count: int, most: int) -> list[int]:
    """Up to `most` positions, spread over those that show the object."""
    planes = ((position, plane_at(position)) for position in spread(count, max(2 * most, 12)))
    norms = {position: norm_of(plane.kspace[0]) for position, plane in planes if plane}
    bright = [position for position, norm in norms.items() if norm > _FAINT * max(norms.values())]
    return [bright[place] for place in spread(len(bright), most)]


def _refuse_undersampled(scan: Scan, sampling: Sampling) -> None:
    """An asymmetric echo passes, since it has every line."""
    wanted = sampling.support & profile(sampling.mask, sampling.mask.ndim - 1)
    if (wanted & ~sampling.mask).any():
        raise CspfError(
            f"{scan.name} is not fully sampled: it holds {sampling.mask.sum() / wanted.sum():.1%} "
            "of k-space. A plan needs the right image to compare with, so give a scan without "
            "acceleration or partial Fourier."
        )
