"""The data term of samples off the grid.

No projection keeps such samples, so they join the prior in g, as the misfit λ/2 ‖D(F x − y)‖².
D has the roots of the density weights. So every part of k-space converges alike, and the samples
that crowd at the centre, where they may contradict each other, count as one.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import uncentred
from cspf.mri.fourier.nufft import Nufft
from cspf.mri.joint.data.grid import Grid
from cspf.mri.joint.parts import Prior, Sums
from cspf.mri.stack import Stack
from cspf.mri.tuning import BALANCE, FIDELITY, LEAST_NOISE, Tuning
from cspf.optim.functions import Convex, Zero
from cspf.optim.operators import estimate_norm
from cspf.optim.problem import Movement, Point, Problem, Vector
from cspf.optim.stacked import SeparableSum, Stacked, split
from cspf.optim.vectors import deliver, inner, length, squared_length
from cspf.parallel import ThreadPool


class NonCartesian:
    """A `DataTerm` whose f is 0, and whose A stacks a prior's W on the weighted NUFFT."""

    gain = 1.0

    def __init__(self, stack: Stack, tuning: Tuning, threads: ThreadPool) -> None:
        shape, self._first = stack.off_grid[0].nufft.shape, stack.kspace
        self.grid = Grid(shape, shape, transposed=False, lines=False)
        self.mask = uncentred(stack.masks)
        self.sampled = min(float(self.mask.mean()) / (np.pi / 4), 1)
        planes, norms = [], dict[Nufft, float]()
        for _, nufft, weights in stack.off_grid:
            root = np.sqrt(weights)
            if nufft not in norms:
                like = np.empty((1, 1, *shape), np.complex64)
                norms[nufft] = estimate_norm(Weighted([(nufft, root)]), like, 6)
            planes.append((nufft, np.asarray(root * (BALANCE / norms[nufft]), np.float32)))
        self._sampling = Weighted(planes)
        self._samples = np.hstack(
            [one.samples * rows for one, (_, rows) in zip(stack.off_grid, planes, strict=True)]
        )

    def start(self) -> Complex:
        return self.grid.images(self._first)

    def guessed(self, change: Complex) -> tuple[Complex, None]:
        return change, None

    def filled(self, images: Complex, plane: int) -> float:
        return 0

    def first_dual(self, prior: Prior) -> Complex:
        return np.zeros(sum(map(math.prod, self._shapes(prior))), np.complex64)

    def prior_dual(self, prior: Prior, dual: Complex) -> Complex:
        return split(dual, self._shapes(prior))[0]

    def problem(self, prior: Prior, start: Complex, dual: Complex, epsilon: float) -> Problem:
        """Minimise the prior's penalty plus the misfit. `epsilon` has no meaning here."""
        shapes, sampling, step = self._shapes(prior), self._sampling, prior.step()
        misfit = Misfit(self._samples, max(prior.noise, LEAST_NOISE) / FIDELITY)

        def fused_step(point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
            x, slope = point.primal, point.adjoint_dual
            of_prior, of_samples = split(point.dual, shapes)
            predicted = sampling.forward(x - 2 * tau * slope)
            target = misfit.conjugate_prox(of_samples + sigma * predicted, sigma)
            gridded = sampling.adjoint(target)
            target -= of_samples
            of_samples += relaxation * target
            own = 0, squared_length(target), inner(slope, gridded), misfit.value(predicted)
            sums = step(x, slope, of_prior, tau, sigma, relaxation)
            gridded *= relaxation
            slope += gridded
            return Sums(*map(operator.add, sums, own)).movement(tau, x)

        return Problem(
            Zero(),
            SeparableSum((prior.penalty, misfit), shapes),
            Stacked((prior.operator, sampling), shapes),
            start,
            math.hypot(1, BALANCE),
            dual_start=dual,
            fused_step=fused_step,
            pull=length(prior.operator.adjoint(self.prior_dual(prior, dual))),
            keep_last=True,
        )

    def _shapes(self, prior: Prior) -> tuple[tuple[int, ...], ...]:
        return prior.dual_shape, self._samples.shape


@dataclass(frozen=True, eq=False)
class Weighted:
    """Each plane's NUFFT, with a factor on each of its rows. The planes' points stand in a row."""

    planes: Sequence[tuple[Nufft, Real]]

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        parts = zip(x, self.planes, strict=True)
        return np.concatenate([f.forward(one) * rows for one, (f, rows) in parts], 1, out)

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        shape, first = (len(self.planes), len(z), *self.planes[0][0].shape), 0
        out = np.empty(shape, np.complex64) if out is None else out
        for images, (nufft, rows) in zip(out, self.planes, strict=True):
            nufft.adjoint(np.asarray(z[:, first : first + len(rows)] * rows), images)
            first += len(rows)
        return out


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
