"""The unit of work, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.joint.error_estimate import ErrorEstimate
from cspf.mri.pattern import Sampling
from cspf.mri.result import Trace
from cspf.mri.tuning import Coupling

if TYPE_CHECKING:
    from cspf.recon.shot_volume import ShotVolume

Index = tuple[int, ...]
"""A frame's place along each of `COUNTERS`."""


@dataclass(frozen=True)
class Region:
    """Where a plane belongs: in the frame at `index`, at `position` along `axis` (0: z, 2: x)."""

    index: Index
    axis: int = 0
    position: int = 0


class Samples(NamedTuple):
    """A plane's `values` (coil, point) off the grid, or those of slices with `factors`."""

    values: Complex
    points: Points
    factors: Complex | None = None


@dataclass(frozen=True)
class Subproblem:
    """The planes that one task solves. They may be of one frame or of several.

    A plane is a 2D slice, or a cut through a 3D slab, with the coils and the scale of the file.

    Attributes:
        kspace: each plane's (coil, rows, columns), centred, and zero where nothing was acquired.
        samplings: each plane's.
        calibrations: each plane's fully sampled centre, (coil, few rows, few columns).
        regions: each plane's place in the images.
        brightness: the 99th percentile of the image of the volume that they are cut from, if any.
            Off the grid it is relative to their own.
        off_grid: each plane's samples, or those that all share, if they aren't Cartesian. `kspace`
            is then gridded.
        kept: the planes whose images are wanted. The others overlap another subproblem's.
        noise_plane: the k-space of a faint plane of their volume, with the first plane's mask.
            It shows the noise better than they do.
        slice_factors: as a `Stack` has them, for slices that were excited together on a grid.
        volume: the samples of a 3D trajectory. `calibrations` is then its one centre of k-space.
    """

    kspace: Sequence[Complex]
    samplings: tuple[Sampling, ...]
    calibrations: tuple[Complex, ...]
    regions: tuple[Region, ...]
    brightness: float | None = None
    off_grid: tuple[Samples, ...] = ()
    coupling: Coupling = Coupling.NONE
    kept: tuple[int, ...] = (0,)
    noise_plane: Complex | None = None
    slice_factors: Complex | None = None
    volume: "ShotVolume | None" = None

    def needs_solving(self, number: int) -> bool:
        """Whether a plane has signal, and lacks samples or shares them."""
        if self.volume:
            return True
        shared = bool(self.off_grid) or self.coupling is Coupling.MULTIBAND
        return bool((shared or not self.samplings[number].complete) and self.kspace[number].any())

    def zero_filled(self, number: int) -> "Estimate":
        """A plane as it was acquired."""
        statistics = SolveStatistics(self.regions[number])
        return Estimate(self.kspace[number], statistics, plain=self.needs_solving(number))


def joined(
    planes: Sequence[Subproblem | None], coupling: Coupling, kept: range
) -> Subproblem | None:
    """Lone planes as one subproblem, without the missing ones. None if none of `kept` is there."""
    places = [place for place, plane in enumerate(planes) if plane]
    parts = [plane for plane in planes if plane]
    if not (numbers := tuple(n for n, place in enumerate(places) if place in kept)):
        return None
    levels = [plane.brightness for plane in parts if plane.brightness]
    # A sparse frame's edge may be empty by chance, where another frame shows that it is wanted.
    wanted = np.any([plane.samplings[0].support for plane in parts], axis=0)
    samplings = (plane.samplings[0] for plane in parts)
    return Subproblem(
        tuple(plane.kspace[0] for plane in parts),
        tuple(s if (s.support == wanted).all() else Sampling(s.mask, wanted) for s in samplings),
        tuple(plane.calibrations[0] for plane in parts),
        tuple(plane.regions[0] for plane in parts),
        (min if parts[0].off_grid else max)(levels, default=None),
        tuple(one for plane in parts for one in plane.off_grid),
        coupling if len(parts) > 1 else Coupling.NONE,
        numbers,
        parts[0].noise_plane,
    )


@dataclass(frozen=True)
class SolveStatistics:
    """How the plane in a region was solved. The rest is empty if it needed no solve.

    Attributes:
        coils: the channels that were solved for.
        norm: of its k-space, which is its weight in the scan's error.
        data_consistency_error: off the grid, the share of central samples that no image explains.
        shared: the samples of the frames that it was solved with, for each of its own.
        centre: the shape of the block that gave the coil maps of those frames.
    """

    region: Region
    trace: Trace = Trace((), "")  # noqa: RUF009
    coils: int = 0
    error: ErrorEstimate | None = None
    norm: float = 0
    data_consistency_error: float = 0
    shared: float = 1
    centre: tuple[int, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """One plane's k-space (coil, rows, columns) with the missing samples filled in, or left zero.

    Attributes:
        combine: the model's own way from coil images to a magnitude, if it has one.
        plain: whether it is only for comparison, and not worth whitening.
    """

    kspace: Complex
    statistics: SolveStatistics
    combine: Callable[[Complex], Real] | None = None
    plain: bool = False
