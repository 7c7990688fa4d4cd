"""One two-dimensional problem, and what a model makes of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.error_estimate import ErrorEstimate
from cspf.optim.problem import Problem

if TYPE_CHECKING:
    from cspf.mri.nufft import Nufft


class OffGrid(NamedTuple):
    """Samples (coil, point), the transform from coil images to them, and their density weights."""

    samples: Complex
    nufft: "Nufft"
    weights: Real


@dataclass(frozen=True)
class Plane:
    """A 2D slice, or the ky–kz plane of a 3D scan at one position along the readout.

    Either axis may be undersampled, and partial Fourier may lie on either side of either.

    Attributes:
        kspace: (coil, rows, columns), centred and whitened, zero where `mask` is False, and scaled
            so that the zero-filled image's 99th percentile is about 1.
        mask: (rows, columns), True where a sample was acquired.
        calibration: (coil, few rows, few columns), a fully sampled block about the centre of
            k-space, for the coil maps. It may come from another scan, with another phase.
        noise: the standard deviation of one complex sample, or a bound on it.
        brightness: the 99th percentile of the volume that it is part of, on its own scale.
        off_grid: the samples themselves, if they don't lie on the grid. `kspace` is then a first
            estimate, and `mask` has the cells that hold a sample.
    """

    kspace: Complex
    mask: Mask
    calibration: Complex
    noise: float = 0.0
    brightness: float = 1.0
    off_grid: OffGrid | None = None


@dataclass(frozen=True)
class Model:
    """A plane as a problem for any solver.

    Attributes:
        coil_images: turns a solution's primal into complex images (coil, rows, columns).
        combine: turns those into the magnitude image (rows, columns).
        error: what a solution's primal says of its own error, if the model can tell.
    """

    problem: Problem
    coil_images: Callable[[Complex], Complex]
    combine: Callable[[Complex], Real]
    error: Callable[[Complex], ErrorEstimate] | None = None
