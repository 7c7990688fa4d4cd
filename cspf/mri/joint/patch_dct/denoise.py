"""The noise that the measured samples bring into the image, and taking it out of a noisy scan."""

import numpy as np

from cspf.mri.arrays import Complex, Mask, Real
from cspf.mri.fourier import frequency_response
from cspf.mri.joint.patch_dct.compiled import CompiledAnalysis
from cspf.mri.joint.patch_dct.power import blurred, squared
from cspf.mri.joint.patch_dct.transform import cosine_filters
from cspf.mri.tuning import DENOISED_FROM, DENOISED_FULLY, STRONGEST_DENOISING


def band_noise(masks: Mask | Real, size: int) -> Real:
    """The power in each detail band of unit white noise on the samples. Masks aren't centred."""
    density = masks.mean(axis=0, dtype=np.float32)
    down, across = (frequency_response(cosine_filters(size), n) ** 2 for n in density.shape)
    return np.asarray((down @ density @ across.T).ravel()[1:] / density.size, np.float32)


def quiet_level(details: Real, masks: Mask | Real, size: int) -> float:
    """A bound on a sample's noise, from the quietest quarter of the detail bands' local power."""
    quiet = np.quantile(details[:, ::2, ::2].mean(axis=0), 0.25)
    return float(np.sqrt(quiet / (band_noise(masks, size).sum() + 1e-12)))


def misfit_level(missed: Real, images: Complex, masks: Mask | Real, bound: float) -> float:
    """A lower bound than the given one, if the local power that the maps miss allows it.

    A coarse image's detail looks like noise in the bands, but only noise leaves the maps.
    """
    share = (images.shape[1] - 1) * float(masks.mean())
    return min(bound, float(np.quantile(missed, 0.25) / share) ** 0.5) if share else bound


def denoise(
    images: Complex, analysis: CompiledAnalysis, masks: Mask | Real, noise: float, brightness: float
) -> Complex:
    """Coil images after Wiener gains on the bands and on the misfit, from their local power.

    Args:
        brightness: that of the whole volume, so that its planes are all treated alike.
    """
    (planes, coils), parts, threads = images.shape[:2], analysis.forward(images), analysis.threads
    bands, misfit = analysis.parts(parts)
    outside = blurred(squared(misfit).sum(axis=1, keepdims=True), threads)
    noise, share = misfit_level(outside, images, masks, noise), (coils - 1) * float(masks.mean())
    level = noise * coils**0.5 / brightness
    strength = float(np.interp(level, (DENOISED_FROM, DENOISED_FULLY), (0, STRONGEST_DENOISING)))

    def gain(power: Real, expected: Real | float) -> Real:
        # The solve spreads each sample's noise to its mirror and neighbours, which doubles it.
        return np.asarray(1 - strength * np.minimum(2 * noise**2 * expected / (power + 1e-20), 1))

    expected = band_noise(masks, analysis.size)[:, None, None] * (planes / len(bands))
    for layer in bands:
        layer[:, 1:] *= gain(blurred(squared(layer[:, 1:]), threads), expected)
    misfit *= gain(outside, share)
    return analysis.adjoint(parts)
