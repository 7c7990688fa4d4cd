"""The unit of work, and its result."""

from collections.abc import Callable
from dataclasses import dataclass

from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.error_estimate import ErrorEstimate
from cspf.mri.pattern import Sampling
from cspf.mri.result import Trace

Index = tuple[int, ...]
"""A frame's place along each of `COUNTERS`."""


@dataclass(frozen=True)
class Region:
    """Where a plane belongs: in the frame at `index`, at `position` along `axis` (0: z, 2: x)."""

    index: Index
    axis: int = 0
    position: int = 0


@dataclass(frozen=True)
class Subproblem:
    """The planes that one task solves. They may be of one frame or of several.

    A plane is a 2D slice, or a cut through a 3D slab, with the coils and the scale of the file.

    Attributes:
        kspace: (plane, coil, rows, columns), centred, and zero where nothing was acquired.
        samplings: each plane's.
        calibrations: each plane's fully sampled centre, (coil, few rows, few columns).
        regions: each plane's place in the images.
        brightness: the 99th percentile of the image of the volume that they are cut from, if any.
            Off the grid it is relative to the plane's own.
        off_grid: the samples (coil, point) and their points, for a lone plane that isn't Cartesian.
            Its `kspace` is then gridded.
    """

    kspace: Complex
    samplings: tuple[Sampling, ...]
    calibrations: tuple[Complex, ...]
    regions: tuple[Region, ...]
    brightness: float | None = None
    off_grid: tuple[Complex, Points] | None = None


@dataclass(frozen=True)
class SolveStatistics:
    """How the plane in a region was solved. The rest is empty if it needed no solve.

    Attributes:
        coils: the channels that were solved for.
        norm: of its k-space, which is its weight in the scan's error.
        contradicted: off the grid, the share of the central samples that no image explains.
    """

    region: Region
    trace: Trace = Trace((), "")  # noqa: RUF009
    coils: int = 0
    error: ErrorEstimate | None = None
    norm: float = 0
    contradicted: float = 0


@dataclass(frozen=True)
class Estimate:
    """One plane's k-space (coil, rows, columns) with the missing samples filled in, or left zero.

    Attributes:
        combine: the model's own way from coil images to a magnitude, if it has one.
    """

    kspace: Complex
    statistics: SolveStatistics
    combine: Callable[[Complex], Real] | None = None


def zero_filled_estimates(subproblem: Subproblem) -> list[Estimate]:
    """Each plane as it was acquired."""
    planes = zip(subproblem.kspace, subproblem.regions, strict=True)
    return [Estimate(kspace, SolveStatistics(region)) for kspace, region in planes]
