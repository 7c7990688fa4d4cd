"""The homodyne model's f, and its PDHG step by kernels, whose twin is the solver's `PlainStep`."""

import math

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.homodyne.operator import Homodyne
from cspf.optim.functions import Constraint
from cspf.optim.problem import Movement, Point, Vector

_ZERO, _ONE = np.float32(0), np.float32(1)


class DataConsistency(Constraint):
    """‖Dξ − b‖₂ ≤ ε for each coil's samples b (coil, rows, columns). The rest of ξ is free."""

    def __init__(self, samples: Complex, mask: Mask, epsilon: float) -> None:
        self.samples, self._sampled, self._epsilon = samples, np.repeat(mask, 2), epsilon

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.empty_like(x) if out is None else out
        for array in (x, out):
            require(array, np.complex64, self.samples.shape)
        for coil, (before, after) in enumerate(zip(_flat(x), _flat(out), strict=True)):
            self.descend(coil, before, before, _ZERO, after)
        return out

    def descend(self, coil: int, x: Real, slope: Real, tau: np.float32, out: Real) -> None:
        """out = prox(x − τ · slope), for one coil's values as `_flat` gives them."""
        samples = _flat(self.samples)[coil]
        _descend(x, slope, tau, samples, self._sampled, np.float32(self._epsilon), out)


class HomodyneStep:
    """One relaxed PDHG step: a `FusedStep` that keeps Ax.

    The coils don't interact, so each makes its whole step while its arrays are in the cache.
    """

    def __init__(self, operator: Homodyne, data: DataConsistency) -> None:
        self._operator, self._data, self._candidate = operator, data, np.empty_like(data.samples)
        self._change, self._pull = _flat(self._candidate)[0].copy(), self._candidate[0].copy()
        self._image = np.empty(operator.shape, np.float32)

    def __call__(self, point: Point, tau: float, sigma: float, relaxation: float) -> Movement:
        for part in point.parts()[::2]:
            require(part, np.complex64, self._candidate.shape)
        for part in point.parts()[1::2]:
            require(part, np.float32, (len(self._candidate), *self._image.shape))
        primal, dual, adjoint, forward = map(_flat, point.parts())
        candidate, change = _flat(self._candidate), self._change
        image, pull = self._image.reshape(-1), self._pull.view(np.float32).reshape(-1)
        primal_step, dual_step, rho = np.float32(tau), np.float32(sigma), np.float32(relaxation)
        sums = np.empty((len(primal), 5))
        for coil, (x, new) in enumerate(zip(primal, candidate, strict=True)):
            self._data.descend(coil, x, adjoint[coil], primal_step, new)
            moved = _move_primal(x, new, rho, change)
            self._operator.forward_coil(coil, self._candidate[coil], self._image)
            dual_sums = _move_dual(dual[coil], forward[coil], image, dual_step, rho)
            self._operator.adjoint_coil(coil, self._image, self._pull)
            sums[coil] = moved, *dual_sums, *_move_adjoint(adjoint[coil], pull, change, rho)
        moved, dual_moved, objective, coupling, pulled = sums.sum(axis=0).tolist()
        return Movement(moved, dual_moved, coupling, self._candidate, objective, pulled)


def _flat(coils: Vector) -> Real:
    """(coil, value), with real and imaginary parts in turn, so that the kernels vectorise."""
    return coils.view(np.float32).reshape(len(coils), -1)


@kernel
def _descend(
    x: Real,
    adjoint: Real,
    tau: np.float32,
    samples: Real,
    sampled: Mask,
    epsilon: np.float32,
    new: Real,
) -> None:
    """new = x − τA*z, projected to within ε of the samples."""
    squared = _ZERO
    for j in range(len(x) if epsilon > 0 else 0):
        miss = x[j] - tau * adjoint[j] - samples[j]
        squared += miss * miss if sampled[j] else _ZERO
    share = np.float32(epsilon / max(math.sqrt(squared), float(epsilon))) if epsilon > 0 else _ZERO
    for j in range(len(x)):
        free = x[j] - tau * adjoint[j]
        pulled = samples[j] + share * (free - samples[j])
        new[j] = pulled if sampled[j] else free


@kernel
def _move_primal(x: Real, new: Real, relaxation: np.float32, change: Real) -> float:
    """change = Δx, and x += ρΔx. Returns ‖Δx‖²."""
    moved = _ZERO
    for j in range(len(x)):
        change[j] = step = new[j] - x[j]
        x[j] += relaxation * step
        moved += step * step
    return float(moved)


@kernel
def _move_dual(
    z: Real, forward: Real, image: Real, sigma: np.float32, relaxation: np.float32
) -> tuple[float, float]:
    """Moves z and Ax, and turns `image` from Ax̂ into ẑ. Returns ‖Δz‖² and ‖Ax̂‖₁."""
    moved, objective = _ZERO, 0.0
    for j in range(len(z)):
        new, old = image[j], z[j]
        ahead = new - forward[j]
        image[j] = clipped = min(max(old + sigma * (new + ahead), -_ONE), _ONE)
        forward[j] += relaxation * ahead
        z[j] = old + relaxation * (clipped - old)
        moved += (clipped - old) * (clipped - old)
        objective += abs(new)
    return float(moved), objective


@kernel
def _move_adjoint(
    adjoint: Real, new: Real, change: Real, relaxation: np.float32
) -> tuple[float, float]:
    """A*z += ρ(A*ẑ − A*z). Returns ⟨Δx, A*Δz⟩ and ‖A*Δz‖²."""
    coupling, pulled = _ZERO, _ZERO
    for j in range(len(adjoint)):
        step = new[j] - adjoint[j]
        adjoint[j] += relaxation * step
        coupling += change[j] * step
        pulled += step * step
    return float(coupling), float(pulled)
