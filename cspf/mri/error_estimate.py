"""How far an image can be trusted, judged from its own samples."""

import math
from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.fourier import root_sum_of_squares
from cspf.mri.metrics import object_region

# Fitted to the true errors of real scans; docs/quality.md has the method.
NOISE_FACTOR, GUESS_FACTOR, SIDE_FACTOR = 1.2, 0.7, 0.7


@dataclass(frozen=True)
class ErrorEstimate:
    """Sizes over the object, relative to the image's.

    Attributes:
        noise: that of the samples not acquired, which no model can predict.
        guess: the change from the first reweighting's image, which is where the prior decides.
        side: what was filled in on the side that partial Fourier left out.
        misfit: the part of the coil images, beyond their noise, that the coil maps miss.
    """

    noise: float
    guess: float
    side: float
    misfit: float

    @property
    def artefacts(self) -> float:
        """The estimated error that is not noise."""
        return math.hypot(GUESS_FACTOR * self.guess, SIDE_FACTOR * self.side)

    @property
    def error(self) -> float:
        """The estimated relative error, against a fully sampled scan."""
        return math.hypot(NOISE_FACTOR * self.noise, self.artefacts)


def estimate_error(
    images: Complex, rough: Complex, side: Complex, misfit: Complex, noise: float, sampled: float
) -> ErrorEstimate:
    """The parts of the error, from four sets of coil images (coil, rows, columns).

    They are the solution, the image after the first reweighting, the solution's part on the side
    that partial Fourier left out, and its part that the coil maps miss. `noise` is that of a
    sample, and `sampled` the fraction of k-space that was acquired.
    """
    image = root_sum_of_squares(images)
    inside = object_region(image)
    power = float(np.mean(image[inside] ** 2))

    def share(part: Complex) -> float:
        return float(np.mean(root_sum_of_squares(part)[inside] ** 2)) / power

    guess = float(np.mean((root_sum_of_squares(rough) - image)[inside] ** 2)) / power
    # A solve moves noise out of the maps, up to a few times what the samples have there.
    unexplained = share(misfit) - 5 * (len(images) - 1) * sampled * noise**2 / power
    # Only the half of an error that is in phase with the image changes its magnitude.
    squares = (noise**2 * (1 - sampled) / power / 2, guess, share(side) / 2, max(unexplained, 0))
    return ErrorEstimate(*map(math.sqrt, squares))
