"""The paper's MRI model (McManus, Becker and Dwork, arXiv 2503.17575). For each coil,

    minimise ‖Ψ P ξ‖₁  subject to  ‖Dξ − b‖₂ ≤ ε,    P ξ = Re[Φ F⁻¹ R E ξ]

where ξ is k-space on the partial Fourier region, E embeds that in the grid, R is the ramp, Φ takes
off the phase of the low-resolution image, and D picks the samples b. The coils don't interact, so
they make one problem side by side.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cspf.errors import CspfError
from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import centre, resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.homodyne.operator import Homodyne
from cspf.mri.homodyne.ramp import ramp_weights
from cspf.mri.homodyne.step import DataConsistency, HomodyneStep
from cspf.mri.homodyne.wavelets import wavelet_named
from cspf.mri.pattern import calibration_block
from cspf.mri.stack import ModelResult, Stack
from cspf.mri.tuning import HOMODYNE, Tuning
from cspf.optim import Problem, Solution
from cspf.optim.functions import L1


class HomodyneModel:
    """The `Model` of a stack of one plane. Its primal is ξ, cut to the region's box."""

    def __init__(self, stack: Stack, tuning: Tuning, wavelet: str = "db2", epsilon: float = 0):
        (kspace,), (mask,), transform = stack.kspace, stack.masks, wavelet_named(wavelet)
        self.tuning, self._low = replace(tuning, **HOMODYNE), _full_centre(kspace, mask)
        self._correction = np.exp(-1j * np.angle(to_image(resize(self._low, mask.shape))))
        ramp = ramp_weights(mask)
        rows, columns = (slice(where.min(), where.max() + 1) for where in np.nonzero(ramp))
        self._operator = operator = Homodyne(self._correction, ramp, (rows, columns), transform)
        samples, mask = kspace[:, rows, columns].astype("F", order="C"), mask[rows, columns].copy()

        def complement(lifting: float) -> Homodyne:
            """B = Ψ Re Φ F⁻¹ Q, with Q² = I/ϑ − R E E* R."""
            diagonal = np.sqrt(np.maximum(1 / lifting - ramp**2, 0))
            return Homodyne(self._correction, diagonal, (slice(None), slice(None)), transform)

        near = DataConsistency(samples, mask, epsilon)
        problem = Problem(near, L1(), operator, samples, float(ramp.max()), complement)
        self.problem = replace(problem, fused_step=HomodyneStep(operator, near), fused_image=True)

    def finish(self, solution: Solution) -> ModelResult:
        """The real images Pξ, with their phase put back, and Roemer's combination for them."""
        images = (self._operator.real_images(solution.primal) * self._correction.conj()).astype("F")
        return ModelResult(lambda _: to_kspace(images), combine=partial(_roemer, low=self._low))


def _full_centre(kspace: Complex, mask: Mask) -> Complex:
    """L b, cut to a block that is its own mirror, so that a real object gets a real phase."""
    block = calibration_block(mask, most=max(mask.shape))
    kept = []
    for part, length in zip(block, mask.shape, strict=True):
        width = 2 * min(length // 2 - part.start, part.stop - 1 - length // 2) + 1
        if part.stop - part.start == length:
            width = length
        if width < min(3, length):
            raise CspfError(
                "The homodyne model takes the image's phase from a fully sampled centre of "
                "k-space, and these samples have none. Use --model joint."
            )
        kept.append(centre(length, width))
    return kspace[:, kept[0], kept[1]]


def _roemer(images: Complex, low: Complex) -> Real:
    """|Σ conj(s) x| / Σ|s|², with smooth maps s whose squares sum to 1 (Roemer et al. 1990)."""
    block = resize(low, [min(length, 25) for length in low.shape[1:]])
    y, x = (np.hanning(length + 2)[1:-1].astype(np.float32) for length in block.shape[1:])
    smooth = to_image(resize(block * y[:, None] * x, images.shape[1:]))
    total = root_sum_of_squares(smooth)
    maps = smooth / np.where(total > 0, total, 1)
    return np.asarray(np.abs((maps.conj() * images).sum(axis=0)), np.float32)
