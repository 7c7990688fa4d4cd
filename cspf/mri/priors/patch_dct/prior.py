"""The prior, and what each solve teaches it: the image's phase, edges and detail.

    g = Σ w · huber(Re u) + Σ w · huber(Im u) + Σ_pixels γ ‖x − S c‖₂,    c = S*x,  u = Ψc

S are the coil maps, turned by the image's phase, and Ψ is the steered DCT of every patch. For
planes that are coupled, Ψ also runs across them.
"""

from dataclasses import dataclass, replace

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.efforts import Effort
from cspf.mri.fourier import resize
from cspf.mri.maps import BORROWED_FLOOR, SINGULAR_FLOOR, espirit
from cspf.mri.parts import DataTerm, PriorStep
from cspf.mri.plane import Stack
from cspf.mri.priors.patch_dct.compiled import (
    CompiledAnalysis,
    CompiledPenalty,
    PatchStep,
    missed_power,
)
from cspf.mri.priors.patch_dct.coupling import (
    CONSTANTS,
    OFF_GRID_MISFIT,
    Constants,
    blur_through_planes,
    cosine_basis,
    haar,
    kinds_of,
    principal_components,
)
from cspf.mri.priors.patch_dct.denoise import QUIET, denoise, misfit_level, quiet_level
from cspf.mri.priors.patch_dct.edges import edge_direction, volume_directions
from cspf.mri.priors.patch_dct.events import spare_events
from cspf.mri.priors.patch_dct.power import blur, blurred, of_similar_patches
from cspf.parallel import ThreadPool

LOW_NOISE = 0.02
"""γ grows as the misfit's length does with more coils. Above this noise it falls, since a tight fit
to the maps would amplify the noise."""
TIGHTER, NOISE_LIKE = 16.0, 3.0
"""The factor on γ while the penalty's shrinkage is undone. It is halved where the misfit has this
many times the power of the noise."""
TOO_NOISY = 0.17
"""The noise of all coils, for a brightness of 1, above which the shrinkage stays."""
PHASE_WINDOW, SINGLE_WINDOW = 0.25, 0.15
"""The share of k-space along each axis that gives the phase, with several coils and with one."""
FLOOR = 0.05
"""No coefficient counts as smaller than this share of the typical one, plus half the noise."""


@dataclass(frozen=True)
class PatchPrior:
    """A `Prior` of coil maps and a patch transform. `noise` is that of a sample."""

    operator: CompiledAnalysis
    penalty: CompiledPenalty
    noise: float
    coupling: str
    constants: Constants

    @property
    def dual_shape(self) -> tuple[int, ...]:
        return self.operator.dual_shape

    def step(self) -> PriorStep:
        return PatchStep(self.operator, self.penalty)

    def refit(self, data: DataTerm, images: Complex, dual: Complex, radius: int) -> "PatchPrior":
        """With a solution's phase, edges and weights. `dual` is steered anew, for a warm start."""
        old, threads = self.operator, self.operator.threads
        window = PHASE_WINDOW if images.shape[1] > 1 else SINGLE_WINDOW
        new = _phase_corrected(old, data, images, window)
        layers = (work := new.combine(images)).layers
        combined = layers.view(np.complex64)[:, 0]
        if self.coupling == "volume":
            orientation, tilt = volume_directions(combined, threads)
            new = replace(new, orientation=orientation, tilt=tilt)
        else:
            new = replace(new, orientation=edge_direction(combined, threads), basis=None)
        if self.coupling == "series":
            new = replace(new, basis=principal_components(new.bands(layers), threads))
        old.rebase(dual, new)

        power = new.power(layers, out=self.penalty.weights)
        own = power[0, 0, 1:].copy()
        power, spread = blur(power, threads), len(power) / len(images)
        if self.coupling == "volume":
            blur_through_planes(power, threads)
        details = power[:, 0, 1:].sum(axis=1)
        noise = min(self.noise, quiet_level(details * spread, data.mask, new.size))
        if radius and not self.coupling:
            detail, image = details[0] + (noise**2 + 1e-12), np.abs(combined[0])
            power[0, 0, 1:] = of_similar_patches(own, image, detail, new.size, radius, threads)
        weights = _weights(
            power, noise / (new.size * spread**0.5), self.coupling, len(images), threads
        )
        if self.coupling:
            spare_events(weights, np.abs(work.combined.view(np.complex64)[:, 0]), new, noise)
        return _prior(new, weights, noise, data.gain, self.coupling, self.constants)

    def tightened(self, data: DataTerm, images: Complex, brightness: float) -> "PatchPrior | None":
        """With a larger γ wherever the maps miss little but noise. Elsewhere they are wrong."""
        if images.shape[1] == 1:
            return None
        missed = blurred(self.missed_power(images), self.operator.threads)
        # In a very noisy scan it would bring back more noise than contrast.
        noise = misfit_level(missed, images, data.mask, self.noise)
        if (noise * self.noise * images.shape[1]) ** 0.5 > TOO_NOISY * brightness:
            return None
        expected = (images.shape[1] - 1) * data.sampled * self.noise**2 + 1e-12
        gains = 1 + (TIGHTER - 1) / (1 + np.minimum(missed / (NOISE_LIKE * expected), 1e6) ** 2)
        gammas = np.asarray(gains * self.penalty.misfit_weights, np.float32)
        return replace(self, penalty=replace(self.penalty, misfit_weights=gammas))

    def denoise(self, data: DataTerm, images: Complex, brightness: float) -> Complex:
        if self.noise * images.shape[1] ** 0.5 <= QUIET * brightness:
            return images
        return denoise(images, self.operator, data.mask, self.noise, brightness)

    def missed_power(self, images: Complex) -> Real:
        return missed_power(images, self.operator.combine(images))


def first_prior(
    stack: Stack, data: DataTerm, start: Complex, effort: Effort, threads: ThreadPool
) -> PatchPrior:
    """ESPIRiT's maps with the phase of the fully sampled centre, even weights, and no steering."""
    planes, coils, rows, columns = start.shape
    covered = resize(stack.masks, stack.calibrations[0].shape[2:]).any(axis=0)
    floor = SINGULAR_FLOOR if stack.off_grid or covered.all() else BORROWED_FLOOR
    found = threads.map(
        lambda one: espirit(data.orient(one), (rows, columns), stack.noise, floor),
        stack.calibrations,
    )
    maps = found[0][None]
    if len(found) > 1:
        maps = np.zeros((planes, max(map(len, found)), coils, rows, columns), np.complex64)
        for own, sets in zip(maps, found, strict=True):
            own[: len(sets)] = sets
    analysis = CompiledAnalysis(
        planes,
        maps,
        effort.patch if coils > 1 or stack.coupling else effort.single_patch,
        np.ones((1, rows, columns), np.complex64),
        haar(planes) if stack.coupling == "volume" else None,
        cosine_basis(planes, (rows, columns)) if stack.coupling == "series" else None,
        threads=threads,
    )
    centre = min(stack.calibrations[0].shape[2:]) / min(stack.masks.shape[1:])
    analysis = _phase_corrected(analysis, data, start, centre)
    weights = np.ones(analysis.band_shape, np.float32)
    constants = CONSTANTS[stack.coupling]
    if stack.off_grid and not stack.coupling:
        constants = replace(constants, misfit=OFF_GRID_MISFIT)
    return _prior(analysis, weights, stack.noise * data.gain, data.gain, stack.coupling, constants)


def _phase_corrected(
    analysis: CompiledAnalysis, data: DataTerm, images: Complex, window: float
) -> CompiledAnalysis:
    """Turn each set of maps, in place, by the phase of its low-resolution image."""
    shared = len(analysis.maps) < len(images)
    images = images.mean(axis=0, keepdims=True) if shared else images.copy()
    alone = replace(analysis, planes=len(images), mixing=None)
    low = alone.combine(data.low_resolution(images, window)).combined.view(np.complex64)
    size = np.abs(low)
    np.multiply(
        analysis.maps,
        np.divide(low, size, out=np.ones_like(low), where=size > 1e-12)[:, :, None],
        out=analysis.maps,
    )
    return analysis


def _weights(power: Real, noise: float, coupling: str, planes: int, threads: ThreadPool) -> Real:
    """Light where a band's power is high, heavy where it is low, and 1 where typical.

    A weight falls with the 1.25th power of the band's size. It takes the place of `power`.
    """
    kinds, own = kinds_of(coupling, planes), CONSTANTS[coupling].own_level
    levels = np.stack(threads.map(lambda one: np.sqrt(one, out=one)[0].mean(axis=(1, 2)), [*power]))
    levels = np.stack([levels[kinds == kind].mean(axis=0) for kind in kinds])
    typical = (levels**own * levels[0, 1:].mean() ** (1 - own))[..., None, None]
    floor = FLOOR * typical + (noise / 2 + 1e-9)

    def weigh(layer: int) -> None:
        nearby = power[layer]
        nearby += floor[layer]
        np.divide(typical[layer] + floor[layer], nearby, out=nearby)
        nearby *= np.sqrt(np.sqrt(nearby))

    threads.map(weigh, range(len(power)))
    return power


def _prior(
    analysis: CompiledAnalysis,
    weights: Real,
    noise: float,
    gain: float,
    coupling: str,
    constants: Constants,
) -> PatchPrior:
    """The prior with these weights, scaled in place. The mean of an image's patches stays free.

    `gain` is the data term's.
    """
    size = analysis.size
    changes = kinds_of(coupling, analysis.planes) > 0
    factors = np.full((len(weights), 1, size**2, 1, 1), 2 / size * constants.strength, np.float32)
    factors[changes] *= constants.change_weight
    factors[:, 0, 0, 0, 0] *= constants.mean_weight * changes
    weights *= factors
    in_band = noise / size * (analysis.planes / len(weights)) ** 0.5
    threshold = max(constants.threshold * in_band, 1e-6)
    spare, level = max(analysis.maps.shape[2] - 1, 1), max(noise / gain, LOW_NOISE)
    gamma = constants.misfit * (spare * LOW_NOISE / level) ** 0.5
    gammas = np.full((analysis.planes, 1, *weights.shape[3:]), gamma, np.float32)
    penalty = CompiledPenalty(analysis, weights, gammas, constants.imaginary, threshold)
    return PatchPrior(analysis, penalty, noise, coupling, constants)
