"""The prior, and what each solve teaches it: the image's phase, edges and detail.

    g = Σ w · huber(Ψ Re c) + Σ w · huber(Ψ Im c) + γ Σ_pixels ‖x − S c‖₂,    c = S*x

S are the coil maps, turned by the image's phase, and Ψ is the steered DCT of every patch.
"""

from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.efforts import Effort
from cspf.mri.maps import espirit
from cspf.mri.parts import DataTerm, DualStep
from cspf.mri.plane import Plane
from cspf.mri.priors.patch_dct.denoise import QUIET, denoise, quiet_level
from cspf.mri.priors.patch_dct.step import PatchStep
from cspf.mri.priors.patch_dct.terms import Analysis, Penalty, add_spread, combine
from cspf.mri.priors.patch_dct.transform import analyse, blur, local_power, steer
from cspf.parallel import ThreadPool

MISFIT_WEIGHT, LOW_NOISE = 3.5, 0.02
"""γ for two coils, up to this noise. It grows as the misfit's length does with more coils, and
falls with more noise, which a tight fit to the maps would amplify."""
HUBER_THRESHOLD = 0.5
"""As a share of the noise in a band."""
PHASE_WINDOW, SINGLE_WINDOW = 0.25, 0.15
"""The share of k-space along each axis that gives the phase, with several coils and with one."""
FLOOR = 0.15
"""No coefficient counts as smaller than this share of the typical one, plus half the noise."""
POWER = 1.25
"""A weight falls with this power of the size of the coefficients nearby."""


@dataclass(frozen=True)
class PatchPrior:
    """A `Prior` of coil maps and a patch transform. `noise` is that of a sample."""

    operator: Analysis
    penalty: Penalty
    noise: float

    @property
    def dual_shape(self) -> tuple[int, ...]:
        return self.operator.dual_shape

    def dual_step(self, threads: ThreadPool) -> DualStep:
        return PatchStep(self.penalty, threads)

    def refit(self, data: DataTerm, primal: Complex, dual: Complex) -> "PatchPrior":
        """With a solution's phase, edges and weights. `dual` is steered anew, for a warm start."""
        old, size = self.operator, self.operator.size
        window = PHASE_WINDOW if len(primal) > 1 else SINGLE_WINDOW
        maps = _phase_corrected(old.maps, data.low_resolution(primal, window))
        bands = analyse(combine(maps, data.to_images(primal)), size)
        orientation = edge_direction(bands, size)
        steer(old.parts(dual)[0], size, orientation * old.orientation.conj())
        power = local_power(steer(bands, size, orientation))
        noise = min(self.noise, quiet_level(power, data.mask, size))
        analysis = Analysis(maps, size, orientation)
        return _prior(analysis, _weights(power, noise / size), noise, data.gain)

    def denoise(self, data: DataTerm, primal: Complex, brightness: float) -> Complex:
        if self.noise * len(primal) ** 0.5 <= QUIET * brightness:
            return primal
        images = data.to_images(primal)
        return data.from_images(denoise(images, self.operator, data.mask, self.noise, brightness))

    def misfit(self, images: Complex) -> Complex:
        maps = self.operator.maps
        return add_spread(maps, -combine(maps, images), images.copy())


def first_prior(plane: Plane, data: DataTerm, effort: Effort) -> PatchPrior:
    """ESPIRiT's maps with the phase of the fully sampled centre, even weights, and no steering."""
    rows, columns = data.mask.shape
    maps = espirit(data.orient(plane.calibration), (rows, columns), plane.noise)
    centre = min(plane.calibration.shape[1:]) / min(plane.mask.shape)
    maps = _phase_corrected(maps, data.low_resolution(data.start, centre))
    size = effort.patch if len(plane.kspace) > 1 else effort.single_patch
    analysis = Analysis(maps, size, np.ones((rows, columns), np.complex64))
    return _prior(analysis, np.ones((1, 1, 1, 1), np.float32), plane.noise * data.gain, data.gain)


def edge_direction(bands: Complex, size: int) -> Complex:
    """exp(iθ) for the direction in which the first set's image changes most, near each pixel."""
    slope = bands[0, 1].view(np.float32) + 1j * bands[0, size].view(np.float32)
    # Squaring doubles the angle, so that opposite slopes add up.
    half = np.angle(blur(slope[:, ::2] ** 2 + slope[:, 1::2] ** 2)) / 2
    return np.asarray(np.cos(half) + 1j * np.sin(half), np.complex64)


def _phase_corrected(maps: Complex, smooth_images: Complex) -> Complex:
    """The maps, each set turned by the phase of its low-resolution image."""
    low = combine(maps, smooth_images)
    size = np.abs(low)
    turn = np.divide(low, size, out=np.ones_like(low), where=size > 1e-12)
    return np.asarray(maps * turn[:, None])


def _weights(power: Real, noise: float) -> Real:
    """Light where a band's `local_power` is high, heavy where it is low, and 1 where typical."""
    nearby = np.sqrt(power)
    mean = nearby[0].mean(axis=(1, 2), keepdims=True)
    typical = np.sqrt(mean * mean.mean())
    floor = FLOOR * typical + (noise / 2 + 1e-9)
    return np.asarray(((typical + floor) / (nearby + floor)) ** POWER)


def _prior(analysis: Analysis, details: Real, noise: float, gain: float) -> PatchPrior:
    """The prior with these weights on its detail bands, which leaves each patch's mean free.

    `details` broadcasts to (set, band but the first, rows, columns). `gain` is the data term's.
    """
    size, (rows, columns) = analysis.size, analysis.maps.shape[2:]
    weights = np.zeros((len(analysis.maps), size**2, rows, 2 * columns), np.float32)
    weights[:, 1:, :, ::2] = weights[:, 1:, :, 1::2] = details * (2 / size)
    threshold = max(HUBER_THRESHOLD * noise / size, 1e-6)
    spare, level = max(analysis.maps.shape[1] - 1, 1), max(noise / gain, LOW_NOISE)
    gamma = MISFIT_WEIGHT * (spare * LOW_NOISE / level) ** 0.5
    return PatchPrior(analysis, Penalty(analysis, weights, threshold, gamma), noise)
