"""What the planes of a subproblem share on their way into a stack, on the grid or off it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import compression, mix
from cspf.mri.efforts import EFFORTS
from cspf.mri.noise import Whitening
from cspf.mri.pattern import calibration_block
from cspf.mri.plane import Stack
from cspf.optim.vectors import squared_length
from cspf.recon.coupling import MOST_COILS
from cspf.recon.options import Options
from cspf.recon.subproblem import Subproblem

ALIKE = 0.3
"""Frames that differ by less than this share, where both have samples, start from each other's."""


def virtual_coils(
    subproblem: Subproblem, whitening: Whitening | None, options: Options
) -> tuple[Complex, Complex]:
    """The matrix that whitens and compresses the file's coils, and its right inverse."""
    coils = len(subproblem.kspace[0])
    matrix = whitening.matrix if whitening else np.eye(coils, dtype=np.complex64)
    inverse = whitening.inverse if whitening else matrix
    centres = np.hstack([block.reshape(coils, -1) for block in subproblem.calibrations])
    # The paper's model takes each coil alone and as it is.
    count = options.coils or (None if options.model == "joint" else coils)
    virtual = compression(mix(matrix, centres), count, EFFORTS[options.effort].fewest_coils)
    if subproblem.coupling and not count:
        virtual = virtual[:MOST_COILS]
    return virtual @ matrix, inverse @ virtual.conj().T


def for_maps(blocks: Sequence[Complex], coupling: str) -> tuple[Complex, ...]:
    """A stack's `calibrations`. A series has one set of maps, from its largest distinct blocks."""
    if coupling != "series":
        return tuple(block[None] for block in blocks)
    shape = max((block.shape for block in blocks), key=lambda sides: (min(sides[1:]), sides))
    distinct = {block.tobytes(): block for block in blocks if block.shape == shape}
    return (np.stack(list(distinct.values())),)


def with_views_shared(stack: Stack) -> Stack:
    """With the frames' mean, if they are much alike, and maps from that if its centre is wider."""
    counts = stack.masks.sum(axis=0, dtype=np.float32)
    if stack.coupling != "series" or not (counts > 1).any():
        return stack
    mean = stack.kspace.sum(axis=0) / np.maximum(counts, 1)
    frames = zip(stack.kspace, stack.masks & (counts > 1), strict=True)
    spread = sum(squared_length((own - mean) * has) for own, has in frames)
    if spread > ALIKE**2 * squared_length(mean * np.sqrt(counts * (counts > 1))):
        return stack
    centre = mean[None, :, *calibration_block(counts > 0)]
    wider = min(centre.shape[2:]) > min(stack.calibrations[0].shape[2:])
    return replace(stack, mean=mean, calibrations=(centre,) if wider else stack.calibrations)


def shared_samples(stack: Stack) -> float:
    """The samples of a series' frames together, for each that one frame has."""
    return (
        float(stack.masks.any(axis=0).mean() / stack.masks.mean())
        if stack.coupling == "series"
        else 1
    )


def brightness_of(image: Real) -> float:
    """The 99th percentile, unless the image is a few bright pixels on nothing."""
    return max(float(np.percentile(image, 99)), 1e-3 * float(image.max())) or 1.0


def norm_of(kspace: Complex) -> float:
    """The 2-norm, on any scale."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = squared_length(kspace)
    return (
        math.sqrt(power) if 1e-25 < power < 1e35 else float(np.linalg.norm(kspace.astype(complex)))
    )
