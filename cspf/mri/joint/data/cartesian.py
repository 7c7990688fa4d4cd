"""The data term of samples on a grid: the coil images keep their measured frequencies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cspf.mri import tuning as tuned
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier.kernels import Filter
from cspf.mri.joint.coil_sums import summed_power
from cspf.mri.joint.data.grid import Grid
from cspf.mri.joint.data.subspace import Subspace, empty_rows, row_channels
from cspf.mri.joint.parts import Prior
from cspf.mri.lattice import Lattice, lattice_cell
from cspf.mri.maps import orthonormal
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.optim.functions import Constraint, Convex
from cspf.optim.problem import Function, Movement, Operator, Point, Problem, Vector
from cspf.optim.steps import STEP_PRODUCT
from cspf.optim.vectors import deliver, inner, length, squared_length
from cspf.parallel import ThreadPool

Projection = Callable[[Complex], Complex]
"""P, which keeps the frequencies that weren't measured. It works in place."""


class Cartesian:
    """A `DataTerm` whose f keeps the samples.

    With exact data, x = x₀ + Px for the zero-filled x₀. So A = WP and g(v) = penalty(v + Wx₀), and
    a step needs no DFT but those of one projection.
    """

    def __init__(self, stack: Stack, tuning: Tuning, threads: ThreadPool) -> None:
        self._stack, self._tuning, self.sampled = stack, tuning, float(stack.masks.mean())
        self.grid, cell = Grid.of(stack.masks, 1), None
        # With one coil a margin would hold no noise, and so spoil the prior more than it helps.
        if stack.kspace.shape[1] > 1:
            cell = lattice_cell(stack.masks, stack.slice_factors)
            periods = (1, 1) if cell is None else cell.shape[1:]
            # A time series' frame with every second line unfolds as well without one.
            light = stack.references and tuning.shortens and math.prod(periods) == 2
            light = light and stack.slice_factors is None and self.side.mean() < tuned.NO_SIDE
            self.grid = Grid.of(stack.masks, 1 if light else tuning.margin, periods)
        grid = self.grid
        self._lattice = None if cell is None else Lattice(grid.orient(cell), grid.shape)
        measured, self.gain, self._threads = grid.place_masks(stack.masks), grid.gain, threads
        self.mask: Mask | Real = np.broadcast_to(measured, (len(measured), *grid.shape))
        self._unmeasured = Filter((~measured).astype(np.float32))

    def project(self, images: Complex) -> Complex:
        """Keep, in place, only the part of coil images that no sample measured."""
        return self._unmeasured(images, self._threads)

    def start(self) -> Complex:
        stack = self._stack
        images = np.empty((*stack.kspace.shape[:2], *self.grid.shape), np.complex64)

        def place(plane: int) -> None:
            own = stack.kspace[plane]
            own = own if stack.mean is None else np.where(stack.masks[plane], own, stack.mean)
            images[plane] = self.grid.images(own)

        self._threads.map(place, range(len(images)))
        return images

    def empty_rows(self, images: Complex) -> slice:
        """The rows of the zero-filled images that need no solve."""
        free = self.grid.lines and self._tuning.shortens
        return empty_rows(images, self._stack.noise**2 * self.sampled) if free else slice(0, 0)

    def reduced(self, images: Complex, maps: Complex, empty: slice) -> tuple[Complex, Complex]:
        """The first images and their maps in a `Subspace`, which the grid then has."""
        folds = maps.shape[1] > 1 and np.mean(maps[:, 1, 0] != 0) > tuned.MUCH_FOLD_OVER
        fewest = math.ceil((1 - self.side.mean()) / self.sampled - 0.5)
        fewest += self._tuning.spare_channels * (2 if folds else 1)
        noise = self._stack.noise**2 * self.sampled
        channels = row_channels(images, len(maps) == 1, self.grid.lines, fewest, noise)
        if channels is None and empty.start == empty.stop:
            return images, maps
        subspace = Subspace(empty, None if channels is None else np.delete(channels, empty, 1))
        self.grid = replace(self.grid, subspace=subspace)

        def each(array: Complex) -> Complex:
            planes = self._threads.map(lambda at: subspace.reduce(array[at], at), range(len(array)))
            return planes[0][None] if len(planes) == 1 else np.stack(planes)

        self._threads.map(orthonormal, [*(maps := each(maps))])
        return each(images), maps

    def unfold(self, images: Complex, maps: Complex) -> float | None:
        """Fill the gaps of a regular pattern in the first images by SENSE, in place.

        Gives the typical g-factor, or None for another pattern.
        """
        stack, lattice = self._stack, self._lattice
        if not lattice or lattice.copies[1].size > images.shape[1]:
            return None
        slices, folds = len(lattice.cell), lattice.copies[1].size
        damping = folds * (stack.noise / (tuned.UNFOLDED_SIGNAL * stack.brightness)) ** 2
        fold, guess = Filter(slices * lattice.gains()), np.empty_like(images)

        def group(first: int) -> float:
            own = slice(first, first + slices)
            folded, sets = fold(images[first, None].copy())[0], maps[own] if len(maps) > 1 else maps
            return lattice.unfold(folded, sets, max(damping, tuned.LEAST_DAMPING), guess[own])

        amplified = max(self._threads.map(group, range(0, len(images), slices)))
        guess -= images
        images += self.project(guess)
        return amplified

    def kspace(self, images: Complex, plane: int) -> Complex:
        kspace, stack = self.grid.kspace(images[plane], plane), self._stack
        if self.grid.subspace:  # What it leaves out keeps its samples.
            np.copyto(kspace, stack.kspace[plane], where=stack.masks[plane % len(stack.masks)])
        return kspace

    def guessed(self, change: Complex) -> tuple[Complex, Complex | None]:
        def part(kept: Mask, images: Complex) -> Complex:
            return Filter(self.grid.place_masks(kept[None]).astype("f"))(images, self._threads)

        if not self.side.any():
            return change, None
        return part(self.side | True, change), part(self.side, change.copy())

    def filled(self, images: Complex, plane: int) -> float:
        if not self.grid.lines:  # Scattered samples leave too much of the mirror to guesswork.
            return 0
        power, masks = summed_power(self.grid.kspace(images[plane], plane)), self._stack.masks
        mirror = np.ix_(*((2 * (n // 2) - np.arange(n)) % n for n in power.shape))
        known = self.side & masks[plane % len(masks)][mirror]
        return float(power[known].sum() / (power[mirror][known].sum() + 1e-30))

    @cached_property
    def side(self) -> Mask:
        """What lies outside the box that holds the samples."""
        acquired = self._stack.masks.any(axis=0)
        side = np.ones(acquired.shape, bool)
        side[tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(acquired))] = False
        return side

    def first_dual(self, prior: Prior) -> Complex:
        return np.zeros(prior.dual_shape, np.complex64)

    def prior_dual(self, prior: Prior, dual: Complex) -> Complex:
        return dual

    def problem(
        self, prior: Prior, start: Complex, dual: Complex, epsilon: float, tau: float = 0
    ) -> Problem:
        """Minimise the prior's penalty, within `epsilon` of each coil's samples."""
        near, step = DataConsistency(start, self.project, epsilon * self.gain), prior.step()
        proven = tau or self._tuning.tau
        # A step that leaves the images alone gives the slope that belongs to the dual.
        slope = np.zeros_like(start)
        step(start, slope, dual, 0, STEP_PRODUCT / proven, 1)
        pull = length(slope)

        def exact_step(point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
            sums = step(point.primal, point.adjoint_dual, point.dual, tau, sigma, relaxation)
            self.project(point.adjoint_dual)
            return sums.movement(tau, point.primal)

        def loose_step(point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
            x, adjoint = point.primal, point.adjoint_dual
            candidate = near.prox(x - tau * adjoint, tau)
            before = (x - candidate) * (1 / tau)
            after = before.copy()
            sums = step(x, after, point.dual, tau, sigma, relaxation)
            before -= adjoint
            coupling = sums.coupling + inner(before + adjoint, before)
            np.add(after, (relaxation - 1) * before, out=adjoint)
            objective = prior.penalty.value(prior.operator.forward(candidate))
            return sums._replace(coupling=coupling, objective=objective).movement(tau, candidate)

        if epsilon:
            operator, penalty, fused = prior.operator, prior.penalty, loose_step
        else:
            operator, fused = Projected(prior.operator, self.project), exact_step
            penalty, slope = Shifted(prior.penalty, prior.operator, near), self.project(slope)
        return Problem(
            near,
            penalty,
            operator,
            start,
            norm=1.0,
            complement=partial(Complement, operator),
            dual_start=dual,
            fused_step=fused,
            pull=pull,
            adjoint_start=slope,
            keep_last=True,
            # With little noise the dual drifts on after the image has settled. Balancing would
            # chase it with an ever smaller τ, and never meet the tolerance.
            proven_tau=None if epsilon else proven,
        )


@dataclass(frozen=True, eq=False)
class DataConsistency(Constraint):
    """Each coil's measured frequencies lie within ε of those of `feasible`. The rest are free."""

    feasible: Complex
    project: Projection
    epsilon: float

    @cached_property
    def zero_filled(self) -> Complex:
        return np.asarray(self.feasible - self.project(self.feasible.copy()))

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        nearest = self.project(x.copy())
        nearest += self.zero_filled
        if self.epsilon:
            for plane, coil in np.ndindex(x.shape[:2]):
                miss = x[plane, coil] - nearest[plane, coil]
                miss *= self.epsilon / max(math.sqrt(squared_length(miss)), self.epsilon)
                nearest[plane, coil] += miss
        return deliver(nearest, out)


@dataclass(frozen=True, eq=False)
class Projected:
    """A = WP."""

    on_images: Operator
    project: Projection

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        return self.on_images.forward(self.project(x.copy()), out)

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        return self.project(self.on_images.adjoint(z, out))


@dataclass(frozen=True, eq=False)
class Shifted(Convex):
    """g(v) = penalty(v + Wx₀)."""

    penalty: Function
    on_images: Operator
    samples: DataConsistency

    @cached_property
    def offset(self) -> Complex:
        return self.on_images.forward(self.samples.zero_filled)

    def value(self, x: Vector) -> float:
        return self.penalty.value(x + self.offset)

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver(self.penalty.prox(x + self.offset, step) - self.offset, out)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.add(z, step * self.offset, out=out)
        return self.penalty.conjugate_prox(out, step, out)


@dataclass(frozen=True, eq=False)
class Complement:
    """B = (I − Π)/√ϑ + √(1/ϑ − 1) Π, where Π = AA* is a projection. It is self-adjoint."""

    operator: Operator
    lifting: float

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        outside, inside = self.lifting**-0.5, math.sqrt(max(1 / self.lifting - 1, 0))
        result = self.operator.forward((inside - outside) * self.operator.adjoint(x))
        result += outside * x
        return deliver(result, out)

    adjoint = forward
