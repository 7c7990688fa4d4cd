"""The data term of samples on a grid: the unknown is k-space, whose measured samples are fixed."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.data.consistency import DataConsistency
from cspf.mri.data.grid import MARGIN, Grid
from cspf.mri.data.steps import flat, move_adjoint, move_primal
from cspf.mri.fourier import resize, uncentred
from cspf.mri.parts import DualStep, Prior
from cspf.mri.plane import Plane
from cspf.mri.ramp import ramp_weights
from cspf.optim.problem import Movement, Operator, Point, Problem, Vector
from cspf.optim.vectors import deliver
from cspf.parallel import ThreadPool

Steps = tuple[np.float32, np.float32]
"""τ and the relaxation."""


class Cartesian:
    """A `DataTerm` whose f keeps the samples, and whose A = W F⁻¹ for a prior's W."""

    tau = 0.05

    def __init__(self, plane: Plane) -> None:
        self._acquired, self.sampled = plane.mask, float(plane.mask.mean())
        # With one coil a margin would hold no noise, and so spoil the prior more than it helps.
        self.grid = grid = Grid.of(plane.mask, MARGIN if len(plane.kspace) > 1 else 1)
        self.start, self.mask = grid.place(plane.kspace), grid.place_mask(plane.mask)
        self.gain, self.orient, self.kspace = grid.gain, grid.orient, grid.kspace
        self.to_images, self.from_images = grid.to_images, grid.from_images
        self.low_resolution = grid.low_resolution

    def gaps_and_side(self, change: Complex) -> tuple[Complex, Complex]:
        missing_side = self.orient(ramp_weights(self._acquired) == 0)
        gaps, side = (
            self.to_images(change * uncentred(resize(part, self.mask.shape)))
            for part in (~missing_side, missing_side)
        )
        return gaps, side

    def first_dual(self, prior: Prior) -> Complex:
        return np.zeros(prior.dual_shape, np.complex64)

    def prior_dual(self, prior: Prior, dual: Complex) -> Complex:
        return dual

    def problem(
        self, prior: Prior, start: Complex, dual: Complex, epsilon: float, threads: ThreadPool
    ) -> Problem:
        """Minimise the prior's penalty, within `epsilon` of each coil's samples."""
        consistency = DataConsistency(self.start, self.mask, epsilon * self.gain)
        operator = OnKspace(self.grid, prior.operator)
        dual_step = None if epsilon else prior.dual_step(threads)
        step = CartesianStep(self, dual_step, threads) if dual_step else None
        complement = partial(Complement, prior.operator)
        return Problem(consistency, prior.penalty, operator, start, 1.0, complement, dual, step)


@dataclass(frozen=True, eq=False)
class OnKspace:
    """A = W F⁻¹: an operator W on coil images, applied to the k-space on a grid."""

    grid: Grid
    on_images: Operator

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        return self.on_images.forward(self.grid.to_images(x), out)

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        return self.grid.from_images(self.on_images.adjoint(z), out)


@dataclass(frozen=True, eq=False)
class Complement:
    """B = (I − Π)/√ϑ + √(1/ϑ − 1) Π, where Π = AA* = WW* is a projection. It is self-adjoint."""

    isometry: Operator
    lifting: float

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        outside, inside = self.lifting**-0.5, math.sqrt(max(1 / self.lifting - 1, 0))
        result = self.isometry.forward((inside - outside) * self.isometry.adjoint(x))
        result += outside * x
        return deliver(result, out)

    adjoint = forward


class CartesianStep:
    """One relaxed PDHG step with exact data: a `FusedStep` around a prior's `DualStep`.

    Its candidate is the extrapolated point x + 2Δx. It relies on x holding the samples.
    """

    def __init__(self, data: Cartesian, dual_step: DualStep, threads: ThreadPool) -> None:
        self._grid, self._dual_step, self._threads = data.grid, dual_step, threads
        self._free = np.repeat(~data.mask, 2).astype(np.float32)
        self._ahead, self._images = np.empty((2, *data.start.shape), np.complex64)
        self._sums = np.empty((2, len(data.start)), np.float32)

    def __call__(self, point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
        coils, steps = len(self._images), (np.float32(tau), np.float32(relaxation))
        self._threads.parallel_for(coils, self._move_primal, point, steps)
        dual, objective = self._dual_step(self._images, point.dual, sigma, relaxation)
        self._threads.parallel_for(coils, self._move_adjoint, point, steps)
        primal, coupling = self._sums.sum(axis=1, dtype=float).tolist()
        return Movement(primal, dual, coupling, self._ahead, objective)

    def _move_primal(self, start: int, stop: int, point: Point, steps: Steps) -> None:
        coils = slice(start, stop)
        primal, adjoint, ahead = (
            flat(part[coils]) for part in (point.primal, point.adjoint_dual, self._ahead)
        )
        move_primal(primal, adjoint, self._free, *steps, ahead, self._sums[0, coils])
        self._grid.to_images(self._ahead[coils], out=self._images[coils])

    def _move_adjoint(self, start: int, stop: int, point: Point, steps: Steps) -> None:
        coils = slice(start, stop)
        new = self._grid.from_images(self._images[coils], out=self._images[coils])
        adjoint, sums = flat(point.adjoint_dual[coils]), self._sums[1, coils]
        move_adjoint(adjoint, flat(new), self._free, *steps, sums)
