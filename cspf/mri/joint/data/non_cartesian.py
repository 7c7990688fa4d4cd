"""The data term of samples off the grid.

No projection keeps such samples, so they join the prior in g, as the misfit λ/2 ‖D(F x − y)‖².
D has the roots of the density weights. So every part of k-space converges alike, and the samples
that crowd at the centre, where they may contradict each other, count as one.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import uncentred
from cspf.mri.joint.data.grid import Grid
from cspf.mri.joint.parts import Prior, Sums
from cspf.mri.stack import Stack, Transform
from cspf.mri.tuning import BALANCE, LEAST_NOISE, Tuning
from cspf.optim.functions import Convex, Zero
from cspf.optim.operators import estimate_norm
from cspf.optim.problem import Movement, Point, Problem, Vector
from cspf.optim.stacked import SeparableSum, Stacked, split
from cspf.optim.vectors import deliver, inner, length
from cspf.parallel import ThreadPool


class NonCartesian:
    """A `DataTerm` whose f is 0, and whose A stacks a prior's W on the weighted NUFFT."""

    gain = 1.0
    _in_place = False

    def __init__(self, stack: Stack, tuning: Tuning, threads: ThreadPool) -> None:
        shape, self._first = stack.kspace.shape[2:], stack.kspace
        self._fidelity, self._threads = tuning.fidelity, threads
        self.grid = Grid(shape, shape, transposed=False, lines=False)
        self.mask = uncentred(stack.masks)
        self.sampled = min(float(self.mask.mean()) / (np.pi / 4), 1)
        parts, norms = [], dict[Transform, float]()
        for _, nufft, weights in stack.off_grid:
            root = np.sqrt(weights)
            if nufft not in norms:
                like = np.empty((math.prod(nufft.shape[:-2]), 1, *shape), np.complex64)
                norms[nufft] = estimate_norm(Weighted([(nufft, root)]), like, 6)
            parts.append((nufft, np.asarray(root * (BALANCE / norms[nufft]), np.float32)))
        self._sampling = Weighted(parts)
        self._samples = _in_a_row([one.samples for one in stack.off_grid])

    def start(self) -> Complex:
        return self.grid.images(self._first)

    def kspace(self, images: Complex, plane: int) -> Complex:
        return self.grid.kspace(images[plane])

    def guessed(self, change: Complex) -> tuple[Complex, Complex | None]:
        return change, None

    def filled(self, images: Complex, plane: int) -> float:
        return 0

    def first_dual(self, prior: Prior) -> Complex:
        return np.zeros(sum(map(math.prod, self._shapes(prior))), np.complex64)

    def prior_dual(self, prior: Prior, dual: Complex) -> Complex:
        return split(dual, self._shapes(prior))[0]

    def problem(
        self, prior: Prior, start: Complex, dual: Complex, epsilon: float, tau: float = 0
    ) -> Problem:
        """Minimise the prior's penalty plus the misfit. `epsilon` has no meaning here."""
        shapes, sampling, step = self._shapes(prior), self._sampling, prior.step()
        slack, each = max(prior.noise, LEAST_NOISE) / self._fidelity, self._threads.map
        misfit = Misfit(self._samples, sampling.rows, slack)

        def fused_step(point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
            x, slope, work = point.primal, point.adjoint_dual, np.empty_like(point.primal)
            of_prior, of_samples = split(point.dual, shapes)

            def look_ahead(plane: int) -> None:
                np.multiply(slope[plane], -2 * tau, out=work[plane])
                work[plane] += x[plane]

            each(look_ahead, range(len(x)))
            values = sampling.sample(work)
            moved, value = misfit.move_dual(of_samples, values, sigma, relaxation, self._threads)
            sampling.grid(values, work)
            coupling = sum(each(lambda plane: inner(slope[plane], work[plane]), range(len(x))))
            sums = step(x, slope, of_prior, tau, sigma, relaxation)
            each(lambda plane: np.add(slope[plane], work[plane], out=slope[plane]), range(len(x)))
            own = 0, moved, coupling / relaxation, value
            return Sums(*map(operator.add, sums, own)).movement(tau, x)

        of_prior, of_samples = split(dual, shapes)
        slope = prior.operator.adjoint(of_prior)
        pull = length(slope)
        slope += sampling.adjoint(of_samples)
        return Problem(
            Zero(),
            SeparableSum((prior.penalty, misfit), shapes),
            Stacked((prior.operator, sampling), shapes),
            start,
            math.hypot(1, BALANCE),
            dual_start=dual,
            fused_step=fused_step,
            pull=pull,
            adjoint_start=slope,
            keep_last=True,
            in_place=self._in_place,
        )

    def _shapes(self, prior: Prior) -> tuple[tuple[int, ...], ...]:
        return prior.dual_shape, self._samples.shape


@dataclass(frozen=True, eq=False)
class Weighted:
    """NUFFTs with a factor on each of their rows: one for each plane, or one for all planes.

    Their points stand in a row.
    """

    parts: Sequence[tuple[Transform, Real]]

    @cached_property
    def rows(self) -> Real:
        """The factor at every point."""
        return _in_a_row([rows for _, rows in self.parts])

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        return np.multiply(self.sample(x), self.rows, out=out)

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        *planes, rows, columns = self.parts[0][0].shape
        shape = (len(self.parts) * math.prod(planes), len(z), rows, columns)
        return self.grid(z * self.rows, np.empty(shape, np.complex64) if out is None else out)

    def sample(self, x: Complex) -> Complex:
        """`forward` without the factors."""
        parts = zip(self._each(x), self.parts, strict=True)
        return _in_a_row([nufft.forward(images) for images, (nufft, _) in parts])

    def grid(self, z: Vector, out: Complex) -> Complex:
        """`adjoint` without the factors."""
        first = 0
        for images, (nufft, rows) in zip(self._each(out), self.parts, strict=True):
            nufft.adjoint(z[:, first : first + len(rows)], images)
            first += len(rows)
        return out

    def _each(self, x: Complex) -> Complex:
        return x if len(self.parts[0][0].shape) == 2 else x[None]


@dataclass(frozen=True, eq=False)
class Misfit(Convex):
    """‖v − rows · samples‖² / (2 · slack)."""

    samples: Complex
    rows: Real
    slack: float

    def value(self, x: Vector) -> float:
        return length(x - self.rows * self.samples) ** 2 / (2 * self.slack)

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        pulled = self.slack * x + step * self.rows * self.samples
        return deliver(pulled / (self.slack + step), out)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver((z - step * self.rows * self.samples) * (1 / (1 + step * self.slack)), out)

    def move_dual(
        self, dual: Complex, values: Complex, sigma: float, relaxation: float, threads: ThreadPool
    ) -> tuple[float, float]:
        """With v = rows · values and ẑ = prox(z + σv), set z += ρ(ẑ − z) and values = ρ · rows · ẑ.

        Returns ‖ẑ − z‖² and the value at v.
        """
        arrays = dual, values, self.samples
        for array in arrays:
            require(array, np.complex64, (len(dual), len(self.rows)))
        sums = np.empty((len(dual), 2))
        numbers = map(np.float32, (sigma, 1 / (1 + sigma * self.slack), relaxation))
        floats = (array.view(np.float32) for array in arrays)
        threads.parallel_for(len(dual), _move_dual, *floats, self.rows, *numbers, sums)
        moved, missed = sums.sum(axis=0).tolist()
        return moved, missed / (2 * self.slack)


def _in_a_row(arrays: Sequence[Vector]) -> Vector:
    return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.hstack(arrays)


@kernel
def _move_dual(
    start: int,
    stop: int,
    dual: Real,
    values: Real,
    samples: Real,
    rows: Real,
    sigma: np.float32,
    shrink: np.float32,
    relaxation: np.float32,
    sums: NDArray[np.float64],
) -> None:
    for coil in range(start, stop):
        z, v, y, moved, missed = dual[coil], values[coil], samples[coil], 0.0, 0.0
        for point in range(len(rows)):
            for j in (2 * point, 2 * point + 1):
                miss = rows[point] * (v[j] - y[j])
                target = (z[j] + sigma * miss) * shrink
                moved, missed = moved + (target - z[j]) * (target - z[j]), missed + miss * miss
                z[j] += relaxation * (target - z[j])
                v[j] = relaxation * rows[point] * target
        sums[coil, 0], sums[coil, 1] = moved, missed
