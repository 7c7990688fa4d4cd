"""How far an image can be trusted, judged from its own samples."""

import math
from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.fourier import root_sum_of_squares
from cspf.mri.metrics import object_region

# Fitted to the true errors of real scans; docs/quality.md has the method.
NOISE_FACTOR, GUESS_FACTOR, SIDE_FACTOR = 1.25, 0.58, 2.35
LOW_NOISE = 0.01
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
        amplified = math.sqrt(max(self.noise / LOW_NOISE, 1))
        return math.hypot(GUESS_FACTOR * amplified * self.guess, SIDE_FACTOR * self.side)

    @property
    def error(self) -> float:
        """The estimated relative error, against a fully sampled scan."""
        return math.hypot(NOISE_FACTOR * self.noise, self.artefacts)


def estimate_error(
    images: Complex, guess: Complex, side: Complex, misfit: Complex, noise: float, sampled: float
) -> ErrorEstimate:
    """The parts of the error, from the solution's coil images (coil, rows, columns).

    `guess`, `side` and `misfit` are coil images too, of the parts that `ErrorEstimate` describes.
    `noise` is that of a sample, and `sampled` the fraction of k-space that was acquired.
    """
    image = root_sum_of_squares(images)
    inside = object_region(image)
    power = float(np.mean(image[inside] ** 2))

    def in_phase(part: Complex) -> float:
        """Only the part of an error that is in phase with the image changes its magnitude."""
        along = np.einsum("cyx,cyx->yx", images.conj(), part).real[inside] / image[inside]
        return float(np.mean(along**2)) / power

    # A solve moves noise out of the maps, up to a few times what the samples have there.
    outside = float(np.mean(root_sum_of_squares(misfit)[inside] ** 2))
    unexplained = max(outside - 5 * (len(images) - 1) * sampled * noise**2, 0) / power
    squares = (noise**2 * (1 - sampled) / power / 2, in_phase(guess), in_phase(side), unexplained)
    return ErrorEstimate(*map(math.sqrt, squares))
