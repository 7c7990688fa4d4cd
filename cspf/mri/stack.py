"""What a model takes, a stack of planes, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import resize
from cspf.mri.joint.error_estimate import ErrorEstimate
from cspf.mri.tuning import Coupling, Tuning
from cspf.optim import Problem, Solution


class Transform(Protocol):
    """A NUFFT from the coil images of one plane, or of several, to samples (coil, point)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or (plane, rows, columns). The coils lie before the rows."""

    def forward(self, x: Complex, out: Complex | None = None) -> Complex: ...

    def adjoint(self, z: Complex, out: Complex | None = None) -> Complex: ...


class OffGrid(NamedTuple):
    """Samples (coil, point), the transform from coil images to them, and their density weights."""

    samples: Complex
    nufft: Transform
    weights: Real


class References(NamedTuple):
    """Calibrations from another scan, in a form that is the same for all frames which share them.

    Attributes:
        mixing: takes their coils to the stack's, but for a factor.
        noise: about that of one of their samples.
    """

    blocks: tuple[Complex, ...]
    mixing: Complex
    noise: float


@dataclass(frozen=True)
class Stack:
    """One or more planes with the same shape, coils and scale, which are solved together.

    A plane is a 2D slice, or the ky–kz plane of a 3D scan at one position along the readout. Either
    axis may be undersampled, and partial Fourier may lie on either side of either.

    Attributes:
        kspace: (plane, coil, rows, columns), centred and whitened, zero where nothing was acquired,
            and scaled so that the zero-filled image's 99th percentile is about 1.
        masks: (plane, rows, columns), True where a sample was acquired. One may serve all.
        calibrations: fully sampled centres (frame, coil, few rows, few columns) for the coil maps
            of each plane, or one for all. They may come from another scan, with another phase.
        noise: the standard deviation of one complex sample, or a bound on it.
        brightness: the 99th percentile of the volume that it is part of, on its own scale.
        off_grid: each plane's samples, or those that all share, if they don't lie on the grid.
            `kspace` is then a first estimate, and `masks` have the cells that hold a sample.
        support: the cells (kz, ky, kx) that a 3D trajectory spans. `masks` are then of those too.
        mean: the mean k-space of the frames that have each sample, if it is a good start for all.
        slice_factors: (encoding, plane, rows), if the planes were excited together on a grid: each
            one's factor in each acquired line, and zero in the others. `kspace` is then `decoded`.
        references: the `calibrations` once more, if other stacks may have the same.
    """

    kspace: Complex
    masks: Mask
    calibrations: tuple[Complex, ...]
    noise: float = 0.0
    brightness: float = 1.0
    coupling: Coupling = Coupling.NONE
    off_grid: tuple[OffGrid, ...] = ()
    support: Mask | None = None
    mean: Complex | None = None
    slice_factors: Complex | None = None
    references: References | None = None

    @property
    def centre_share(self) -> float:
        """The share of the narrower side of k-space that the calibrations span."""
        return float(min(self.calibrations[0].shape[2:]) / min(self.masks.shape[1:]))

    @property
    def borrows_calibration(self) -> bool:
        """Whether the calibrations come from another scan than the samples."""
        covered = resize(self.masks, self.calibrations[0].shape[2:]).any(axis=0).all()
        return not self.off_grid and (self.coupling is Coupling.MULTIBAND or not covered)


class ModelResult(NamedTuple):
    """Attributes:
    kspace: gives a plane's completed k-space (coil, rows, columns) by its number.
    errors: each plane's estimated error, if the model can tell.
    combine: the model's own way from coil images to a magnitude, if it has one.
    """

    kspace: Callable[[int], Complex]
    errors: Sequence[ErrorEstimate] = ()
    combine: Callable[[Complex], Real] | None = None


class Model(Protocol):
    """A stack as a `problem` for any solver, with the `tuning` that suits it."""

    problem: Problem
    tuning: Tuning

    def finish(self, solution: Solution) -> ModelResult:
        """The planes that a solution of the problem stands for. It may let go of the problem."""
