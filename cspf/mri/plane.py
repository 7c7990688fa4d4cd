"""Two-dimensional problems, alone or coupled, and what a model makes of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from cspf.mri.arrays import Complex, Mask, Real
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
    """

    kspace: Complex
    mask: Mask
    calibration: Complex
    noise: float = 0.0
    brightness: float = 1.0


@dataclass(frozen=True)
class Stack:
    """Planes of one shape, with the same coils and scale, that are solved together.

    Attributes:
        kspace: (plane, coil, rows, columns), each as in `Plane`.
        masks: (plane, rows, columns). One may serve all.
        calibrations: (frame, coil, few rows, few columns) for the coil maps of each plane, or one
            for the maps of all.
        coupling: "volume" for neighbours in space, "series" for frames of one place, "" for one.
        off_grid: each plane's samples, if they don't lie on the grid. `kspace` is then a first
            estimate, and `masks` have the cells that hold a sample.
        mean: the mean k-space of the frames that have each sample, if it is a good start for all.
    """

    kspace: Complex
    masks: Mask
    calibrations: tuple[Complex, ...]
    noise: float = 0.0
    brightness: float = 1.0
    coupling: str = ""
    off_grid: tuple[OffGrid, ...] = ()
    mean: Complex | None = None

    @classmethod
    def of(cls, plane: Plane) -> "Stack":
        arrays = plane.kspace[None], plane.mask[None], (plane.calibration[None],)
        return cls(*arrays, plane.noise, plane.brightness)

    @property
    def first(self) -> Plane:
        arrays = self.kspace[0], self.masks[0], self.calibrations[0][0]
        return Plane(*arrays, self.noise, self.brightness)


@dataclass(frozen=True)
class Model:
    """A plane as a problem for any solver.

    Attributes:
        coil_images: turns a solution's primal into complex images (coil, rows, columns).
        combine: turns those into the magnitude image (rows, columns).
    """

    problem: Problem
    coil_images: Callable[[Complex], Complex]
    combine: Callable[[Complex], Real]
