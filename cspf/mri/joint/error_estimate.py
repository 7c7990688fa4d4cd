"""How far an image can be trusted, judged from its own samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cspf.mri.arrays import Real
from cspf.mri.metrics import object_region

# Fitted to the true errors of real scans; docs/quality.md has the method.
NOISE_FACTOR, GUESS_FACTOR, SIDE_FACTOR = 1.3, 0.54, 2.15
AMPLIFIED_FROM = 0.01
"""Above this noise, a guess is wrong by more, with its square root: the coils amplify noise."""


@dataclass(frozen=True)
class ErrorEstimate:
    """Sizes over the object, relative to the image's.

    Attributes:
        noise: that of the samples not acquired, which no model can predict.
        guess: the change from the first reweighting's image, which is where the prior decides, in
            the gaps between the samples.
        side: the same on the side that partial Fourier left out.
        misfit: the part of the coil images, beyond their noise, that the coil maps miss.
    """

    noise: float
    guess: float
    side: float
    misfit: float

    @property
    def artefacts(self) -> float:
        """The estimated error beyond the noise of the missing samples."""
        amplified = math.sqrt(max(self.noise / AMPLIFIED_FROM, 1))
        return math.hypot(GUESS_FACTOR * amplified * self.guess, SIDE_FACTOR * self.side)

    @property
    def error(self) -> float:
        """The estimated relative error, against a fully sampled scan."""
        return math.hypot(NOISE_FACTOR * self.noise, self.artefacts)

    def given(self, filled: Callable[[], float]) -> "ErrorEstimate":
        """With a large `side` halved, if the solve has `filled` in the power that the side's mirror
        has. At the sharp changes of sign in opposed-phase images it moves much, and is right."""
        if self.side < 0.02 or not 0.7 < (share := filled()) < 1.3:
            return self
        return replace(self, side=self.side * float(np.interp(share, (0.7, 0.85), (1, 0.5))))


def estimate_error(sums: Real, coils: int, noise: float, sampled: float) -> ErrorEstimate:
    """The parts of the error, from four sums over the coils at each pixel of a solution x.

    Args:
        sums: (4, rows, columns): |x|², the real products of x with the guess and with the side, and
            the power of the misfit. Only an error in phase with x changes its magnitude.
        noise: that of a sample.
        sampled: the fraction of k-space that was acquired.
    """
    inside = object_region(np.sqrt(sums[0]))
    if not inside.any():
        return ErrorEstimate(0, 0, 0, 0)
    powers, guess, side, misfit = (part[inside] for part in sums)
    power = float(powers.mean())
    # A solve moves noise out of the maps, up to a few times what the samples have there.
    unexplained = max(float(misfit.mean()) - 5 * (coils - 1) * sampled * noise**2, 0)
    in_phase = (float(np.mean(part**2 / powers)) for part in (guess, side))
    squares = (noise**2 * (1 - sampled) / 2, *in_phase, unexplained)
    return ErrorEstimate(*(math.sqrt(square / power) for square in squares))
