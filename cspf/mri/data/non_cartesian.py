"""The data term of samples off the grid: the unknown is the coil images themselves.

No projection keeps such samples, so they join the prior in g, as the misfit λ/2 ‖D(F x − y)‖².
D has the roots of the density weights. So every part of k-space converges alike, and the samples
that crowd at the centre, where they may contradict each other, count as one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
from cspf.mri.data.grid import Grid
from cspf.mri.data.steps import flat, move_adjoint, move_primal
from cspf.mri.efforts import Effort
from cspf.mri.fourier import centred, transform_plane, uncentred
from cspf.mri.nufft import Nufft
from cspf.mri.parts import DualStep, Prior
from cspf.mri.plane import Plane
from cspf.optim.functions import Convex, Zero
from cspf.optim.operators import estimate_norm
from cspf.optim.problem import Movement, Point, Problem, Vector
from cspf.optim.stacked import SeparableSum, Stacked, split
from cspf.optim.vectors import deliver, length, squared_length
from cspf.parallel import ThreadPool

TAU = 0.012
"""The primal step that suits an image whose 99th percentile is 1."""
EFFORTS = {
    "quick": Effort((12,), single_patch=3, tolerance=0.03),
    "normal": Effort((20, 15), tolerance=0.01),
    "thorough": Effort((40, 25, 25), tolerance=0.004),
}
"""The samples are met only in the limit, so each solve takes longer than on a grid."""
FIDELITY, LEAST_NOISE = 20.0, 1e-3
"""λ times the noise of a sample. The samples are then kept about as well as their noise allows.
No scan counts as quieter than the least noise, or a simulation would take long to converge."""
BALANCE = 1.3
"""The norm of the samples' part of A, beside the prior's 1."""


class NonCartesian:
    """A `DataTerm` whose f is 0, and whose A stacks a prior's W on the weighted NUFFT."""

    gain, tau = 1.0, TAU

    def __init__(self, plane: Plane) -> None:
        assert plane.off_grid is not None
        self._samples, self._nufft, self._weights = plane.off_grid
        self._grid = Grid(self._nufft.shape, self._nufft.shape, transposed=False, lines=False)
        self.start = transform_plane(uncentred(plane.kspace), inverse=True)
        self.mask = uncentred(plane.mask)
        root = np.sqrt(self._weights)
        norm = estimate_norm(Weighted(self._nufft, root), self.start[:1], 6)
        self._rows = np.asarray(root * (BALANCE / norm), np.float32)

    def to_images(self, primal: Complex, out: Complex | None = None) -> Complex:
        return deliver(primal.copy(), out)

    from_images = to_images

    def low_resolution(self, primal: Complex, share: float) -> Complex:
        return self._grid.low_resolution(transform_plane(primal.copy(), inverse=False), share)

    def orient(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def kspace(self, primal: Complex) -> Complex:
        return centred(transform_plane(primal.copy(), inverse=False))

    def gaps_and_side(self, change: Complex) -> tuple[Complex, Complex]:
        return change, np.zeros_like(change)

    @property
    def sampled(self) -> float:
        return min(float(self.mask.mean()) / (np.pi / 4), 1)

    def first_dual(self, prior: Prior) -> Complex:
        return np.zeros(sum(map(math.prod, self._shapes(prior))), np.complex64)

    def prior_dual(self, prior: Prior, dual: Complex) -> Complex:
        return split(dual, self._shapes(prior))[0]

    def problem(
        self, prior: Prior, start: Complex, dual: Complex, epsilon: float, threads: ThreadPool
    ) -> Problem:
        """Minimise the prior's penalty plus the misfit. `epsilon` has no meaning here."""
        shapes, sampling = self._shapes(prior), Weighted(self._nufft, self._rows)
        slack = max(prior.noise, LEAST_NOISE) / FIDELITY
        misfit = Misfit(self._samples * self._rows, slack)
        dual_step = prior.dual_step(threads)
        return Problem(
            Zero(),
            SeparableSum((prior.penalty, misfit), shapes),
            Stacked((prior.operator, sampling), shapes),
            start,
            math.hypot(1, BALANCE),
            dual_start=dual,
            pull=length(prior.operator.adjoint(self.prior_dual(prior, dual))),
            fused_step=dual_step and NonCartesianStep(sampling, misfit, dual_step, shapes, start),
        )

    def _shapes(self, prior: Prior) -> tuple[tuple[int, ...], ...]:
        return prior.dual_shape, self._samples.shape


@dataclass(frozen=True, eq=False)
class Weighted:
    """The NUFFT with a factor on each of its rows."""

    nufft: Nufft
    rows: Real

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        samples = self.nufft.forward(x, out)
        samples *= self.rows
        return samples

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        return self.nufft.adjoint(np.asarray(z * self.rows), out)


@dataclass(frozen=True, eq=False)
class Misfit(Convex):
    """‖v − samples‖² / (2 · slack)."""

    samples: Complex
    slack: float

    def value(self, x: Vector) -> float:
        return squared_length(x - self.samples) / (2 * self.slack)

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver((self.slack * x + step * self.samples) / (self.slack + step), out)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver((z - step * self.samples) * (1 / (1 + step * self.slack)), out)


class NonCartesianStep:
    """One relaxed PDHG step: a `FusedStep` around a prior's `DualStep`.

    Its candidate is the extrapolated point x + 2Δx.
    """

    def __init__(
        self,
        sampling: Weighted,
        misfit: Misfit,
        dual_step: DualStep,
        shapes: tuple[tuple[int, ...], ...],
        like: Complex,
    ) -> None:
        self._sampling, self._misfit, self._dual_step = sampling, misfit, dual_step
        self._shapes, self._free = shapes, np.ones(2 * like[0].size, np.float32)
        self._ahead, self._images, self._gridded = np.empty((3, *like.shape), np.complex64)
        self._sums = np.empty((2, len(like)), np.float32)

    def __call__(self, point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
        steps, adjoint = (np.float32(tau), np.float32(relaxation)), flat(point.adjoint_dual)
        move_primal(
            flat(point.primal), adjoint, self._free, *steps, flat(self._ahead), self._sums[0]
        )
        of_prior, of_samples = split(point.dual, self._shapes)

        np.copyto(self._images, self._ahead)
        dual, objective = self._dual_step(self._images, of_prior, sigma, relaxation)
        predicted = self._sampling.forward(self._ahead)
        target = self._misfit.conjugate_prox(of_samples + sigma * predicted, sigma)
        self._images += self._sampling.adjoint(target, self._gridded)
        target -= of_samples
        of_samples += relaxation * target

        move_adjoint(adjoint, flat(self._images), self._free, *steps, self._sums[1])
        primal, coupling = self._sums.sum(axis=1, dtype=float).tolist()
        dual, objective = dual + squared_length(target), objective + self._misfit.value(predicted)
        return Movement(primal, dual, coupling, self._ahead, objective)
