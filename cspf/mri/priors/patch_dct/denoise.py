"""The noise that the measured samples bring into the image, and taking it out of a noisy scan."""

import numpy as np

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import frequency_response
from cspf.mri.priors.patch_dct.terms import Analysis
from cspf.mri.priors.patch_dct.transform import blur, cosine_filters, local_power

QUIET, NOISY = 0.11, 0.2
"""The noise of all coils together, for an image of brightness 1, between which denoising sets in.
Below that the measured samples are kept exactly."""
STRONGEST = 0.5
"""At most half the noise goes, and so no detail that hides in it loses more than half."""


def band_noise(mask: Mask, size: int) -> Real:
    """The power in each detail band of unit white noise on the samples. The mask isn't centred."""
    down, across = (frequency_response(cosine_filters(size), n) ** 2 for n in mask.shape)
    return np.asarray((down @ mask @ across.T).ravel()[1:] / mask.size, np.float32)


def quiet_level(power: Real, mask: Mask, size: int) -> float:
    """A bound on a sample's noise, from the quietest quarter of a solved image's `local_power`."""
    quiet = np.quantile(power[0, :, ::2, ::2].sum(axis=0), 0.25)
    return float(np.sqrt(quiet / (band_noise(mask, size).sum() + 1e-12)))


def denoise(
    images: Complex, analysis: Analysis, mask: Mask, noise: float, brightness: float
) -> Complex:
    """Coil images after Wiener gains on the bands and on the misfit, from their local power.

    Args:
        brightness: that of the whole volume, so that its planes are all treated alike.
    """
    coils, parts = len(images), analysis.forward(images)
    bands, misfit = analysis.parts(parts)
    outside, share = blur((np.abs(misfit) ** 2).sum(axis=0)), (coils - 1) * float(mask.mean())
    if share:
        # A coarse image's detail looks like noise in the bands, but only noise leaves the maps.
        noise = min(noise, float(np.quantile(outside, 0.25) / share) ** 0.5)
    strength = float(np.interp(noise * coils**0.5 / brightness, (QUIET, NOISY), (0, STRONGEST)))

    def gain(power: Real, expected: Real | float) -> Real:
        # The solve spreads each sample's noise to its mirror and neighbours, which doubles it.
        return np.asarray(1 - strength * np.minimum(2 * noise**2 * expected / (power + 1e-20), 1))

    bands[:, 1:] *= gain(local_power(bands), band_noise(mask, analysis.size)[:, None, None])
    misfit *= gain(outside, share)
    return analysis.adjoint(parts)
