"""What a reconstruction gives back, and what every writer takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Finding, Place, notes_of, warnings_of
from cspf.mri.arrays import Mask, Points, Real
from cspf.mri.header import Geometry, Metadata
from cspf.mri.scan import COUNTERS, SPATIAL_AXES
from cspf.optim.solution import Record


@dataclass(frozen=True)
class Images:
    """All images of a scan, on one intensity scale.

    Attributes:
        magnitude: always eight axes: repetition, set, phase, contrast, slice, z, y, x.
        phase: radians, of the same shape, if it was asked for.
        spatial_order: the order of the spatial axes in a user's arrays.
    """

    magnitude: Real
    phase: Real | None
    geometry: Geometry
    metadata: Metadata
    spatial_order: tuple[str, ...] = SPATIAL_AXES

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes of `for_user(magnitude)`."""
        lengths = dict(zip(COUNTERS + SPATIAL_AXES, self.magnitude.shape, strict=True))
        return tuple(name for name in COUNTERS + self.spatial_order if lengths[name] > 1)

    def for_user(self, array: NDArray[Any]) -> NDArray[Any]:
        """An array that ends in (z, y, x), in the user's order and without axes of length 1."""
        places = [SPATIAL_AXES.index(name) - 3 for name in self.spatial_order]
        return np.ascontiguousarray(np.moveaxis(array, places, (-3, -2, -1)).squeeze())


@dataclass(frozen=True)
class Trace:
    """The history of one solve: of a 2D image, or of one plane of a 3D one."""

    history: tuple[Record, ...]
    stopped: str


@dataclass(frozen=True)
class Reconstruction:
    """The images of a scan, and how they came about.

    Attributes:
        zero_filled: like `images.magnitude`, with zeros for the missing samples.
        reference: likewise from all of the file's samples, when a mask was simulated.
        mask: (z, y, x) on the scan's grid: the samples used, in the first image that has any.
        simulated: whether samples of the file were dropped on request.
        sampled: the fraction of k-space that was used.
        traces: one for each solve. The `image` column of objective.csv is the index here. A fully
            sampled or empty image has an empty history.
        estimated_error: the relative image error, estimated from the samples used alone.
        error: the relative error against `reference`, over the object.
        ssim: the structural similarity to `reference`.
        coils: the receive channels in the file.
        coils_used: the channels that were solved for, after compression.
        findings: what was assumed, repaired or doubted.
        checked: the codes of the checks that could be made on every image's samples.
        kspace_pictures: a few frames' places and grey pictures (ky, kx) of their k-space: of those
            in which a check found something, or else of the middle one.
        unmended: like `images.magnitude`, without the mends of damaged samples, if any was made.
        trajectory: "cartesian", "epi", "radial", "spiral" or "other".
        shots: off the grid, the path of each readout of the first image, in cycles a pixel.
        kz: the kz along each of those paths, if the trajectory is 3D.
    """

    images: Images
    zero_filled: Real
    reference: Real | None
    mask: Mask
    simulated: bool
    sampled: float
    traces: tuple[Trace, ...]
    estimated_error: float | None
    error: float | None
    ssim: float | None
    coils: int
    coils_used: int
    findings: tuple[Finding, ...]
    checked: tuple[str, ...] = ()
    kspace_pictures: tuple[tuple[Place, NDArray[np.uint8]], ...] = ()
    trajectory: str = "cartesian"
    shots: tuple[Points, ...] = ()
    unmended: Real | None = None
    kz: tuple[Real, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was repaired or assumed, in plain words."""
        return notes_of(self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust the image, in plain words."""
        return warnings_of(self.findings)

    @property
    def image(self) -> Real:
        """The content of image.npy."""
        return self.images.for_user(self.images.magnitude)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes of `image`."""
        return self.images.axes
