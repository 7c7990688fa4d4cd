"""The way of a subproblem's planes into a stack and back, and what every such way shares."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import compression, mix
from cspf.mri.noise import Whitening
from cspf.mri.stack import ModelResult, Stack
from cspf.mri.tuning import MOST_COUPLED_COILS, Coupling, tuning_for
from cspf.optim.vectors import squared_length
from cspf.recon.options import MODELS, Options
from cspf.recon.subproblem import Subproblem


class Encoding(Protocol):
    """Planes, whitened, compressed and scaled into a `stack`. `matrix` mixes the file's coils."""

    stack: Stack
    matrix: Complex

    def restore(self, result: ModelResult) -> ModelResult:
        """For the subproblem's planes, with k-space in the file's coils, scale and grid."""

    def data_consistency_error(self, number: int) -> float:
        """The share of a plane's central samples that contradict each other, if any can."""


def virtual_coils(
    subproblem: Subproblem, whitening: Whitening | None, options: Options
) -> tuple[Complex, Complex]:
    """The matrix that whitens and compresses the file's coils, and its right inverse."""
    coils = len(subproblem.calibrations[0])
    matrix = whitening.matrix if whitening else np.eye(coils, dtype=np.complex64)
    inverse = whitening.inverse if whitening else matrix
    centres = np.hstack([block.reshape(coils, -1) for block in subproblem.calibrations])
    count = options.coils or (None if MODELS[options.model].mixes_coils else coils)
    slices = len(subproblem.kspace) if subproblem.coupling is Coupling.MULTIBAND else 1
    fewest = tuning_for(options.effort).fewest_coils + 2 * (slices - 1)
    virtual = compression(mix(matrix, centres), count, fewest)
    if subproblem.coupling in (Coupling.VOLUME, Coupling.SERIES) and not count:
        virtual = virtual[:MOST_COUPLED_COILS]
    return virtual @ matrix, inverse @ virtual.conj().T


def for_maps(blocks: Sequence[Complex], coupling: Coupling) -> tuple[Complex, ...]:
    """A stack's `calibrations`. A series has one set of maps, from its largest distinct blocks."""
    if coupling is not Coupling.SERIES:
        return tuple(block[None] for block in blocks)
    shape = max((block.shape for block in blocks), key=lambda sides: (min(sides[1:]), sides))
    distinct = {block.tobytes(): block for block in blocks if block.shape == shape}
    return (np.stack(list(distinct.values())),)


def brightness_of(image: Real) -> float:
    """The 99th percentile, unless the image is a few bright pixels on nothing."""
    return max(float(np.percentile(image, 99)), 1e-3 * float(image.max())) or 1.0


def norm_of(kspace: Complex) -> float:
    """The 2-norm of an array, even if its squares overflow or vanish in single precision."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = squared_length(kspace)
    return (
        math.sqrt(power) if 1e-25 < power < 1e35 else float(np.linalg.norm(kspace.astype(complex)))
    )
