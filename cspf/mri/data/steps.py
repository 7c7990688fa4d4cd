"""The primal half of a relaxed PDHG step, as kernels that both data terms share."""

import numpy as np

from cspf.jit import kernel
from cspf.mri.arrays import Complex, Real

ZERO, TWO = np.float32(0), np.float32(2)


def flat(coils: Complex) -> Real:
    """(coil, value), with real and imaginary parts in turn, so that the kernels vectorise."""
    return coils.view(np.float32).reshape(len(coils), -1)


@kernel
def move_primal(
    primal: Real,
    adjoint: Real,
    free: Real,
    tau: np.float32,
    relaxation: np.float32,
    ahead: Real,
    sums: Real,
) -> None:
    """Δx = −τA*z where `free`; ahead = x + 2Δx; x += ρΔx. sums gets each coil's ‖Δx‖²."""
    for coil in range(len(primal)):
        x, slope, extrapolated, moved = primal[coil], adjoint[coil], ahead[coil], ZERO
        for j in range(len(x)):
            change = -tau * free[j] * slope[j]
            extrapolated[j] = x[j] + TWO * change
            x[j] += relaxation * change
            moved += change * change
        sums[coil] = moved


@kernel
def move_adjoint(
    adjoint: Real, new: Real, free: Real, tau: np.float32, relaxation: np.float32, sums: Real
) -> None:
    """A*z += ρ(A*ẑ − A*z). sums gets each coil's ⟨Δx, A*Δz⟩."""
    for coil in range(len(adjoint)):
        slope, target, coupling = adjoint[coil], new[coil], ZERO
        for j in range(len(slope)):
            change = target[j] - slope[j]
            coupling += free[j] * slope[j] * change
            slope[j] += relaxation * change
        sums[coil] = -tau * coupling
