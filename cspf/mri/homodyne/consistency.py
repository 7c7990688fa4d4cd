"""The f of the homodyne model: k-space stays near the measured samples."""

import math
from dataclasses import dataclass

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Mask
from cspf.optim.functions import Constraint
from cspf.optim.problem import Vector


@dataclass(frozen=True, eq=False)
class DataConsistency(Constraint):
    """‖Dξ − b‖₂ ≤ ε for each coil. What wasn't sampled is free."""

    samples: Complex
    mask: Mask
    epsilon: float

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.empty_like(x) if out is None else out
        require(out, np.complex64, (len(x), *self.mask.shape))
        for before, samples, after in zip(x, self.samples, out, strict=True):
            _project(before, samples, self.mask, float(self.epsilon), after)
        return out


@kernel
def _project(x: Complex, samples: Complex, mask: Mask, epsilon: float, out: Complex) -> None:
    rows, columns = mask.shape
    share = np.float32(0)
    if epsilon > 0:
        squared = 0.0
        for i in range(rows):
            for j in range(columns):
                miss = x[i, j] - samples[i, j]
                squared += mask[i, j] * (miss.real**2 + miss.imag**2)
        share = np.float32(epsilon / max(math.sqrt(squared), epsilon))
    for i in range(rows):
        for j in range(columns):
            pulled = samples[i, j] + share * (x[i, j] - samples[i, j])
            out[i, j] = pulled if mask[i, j] else x[i, j]
