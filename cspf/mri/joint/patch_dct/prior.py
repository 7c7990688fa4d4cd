"""The prior, and what each solve teaches it: the image's phase, edges and detail.

    g = Σ w · huber(Re u) + Σ w · huber(Im u) + Σ_pixels γ ‖x − S c‖₂,    c = S*x,  u = Ψc

S are the coil maps, turned by the image's phase, and Ψ is the steered DCT of every patch. For
planes that are coupled, Ψ also runs across them.
"""

from dataclasses import dataclass, replace

import numpy as np

from cspf.mri import tuning as tuned
from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import principal_coil
from cspf.mri.joint.data.grid import Grid
from cspf.mri.joint.parts import DataTerm, PriorStep
from cspf.mri.joint.patch_dct.compiled import (
    CompiledAnalysis,
    CompiledPenalty,
    PatchStep,
    missed_power,
)
from cspf.mri.joint.patch_dct.coupling import (
    blur_through_planes,
    cosine_basis,
    haar,
    kinds_of,
    steered,
)
from cspf.mri.joint.patch_dct.denoise import denoise, misfit_level, quiet_level
from cspf.mri.joint.patch_dct.events import spare_events
from cspf.mri.joint.patch_dct.power import blur, blurred, of_similar_patches
from cspf.mri.maps import espirit
from cspf.mri.stack import Stack
from cspf.mri.tuning import Coupling, Tuning
from cspf.parallel import ThreadPool


@dataclass(frozen=True)
class PatchPrior:
    """A `Prior` of coil maps and a patch transform. `noise` is that of a sample."""

    operator: CompiledAnalysis
    penalty: CompiledPenalty
    noise: float
    coupling: Coupling
    tuning: Tuning

    @property
    def dual_shape(self) -> tuple[int, ...]:
        return self.operator.dual_shape

    def step(self) -> PriorStep:
        return PatchStep(self.operator, self.penalty)

    def refit(
        self, data: DataTerm, images: Complex, dual: Complex | None, radius: int
    ) -> "PatchPrior":
        """With a solution's phase, edges and weights. `dual` is steered anew, for a warm start.

        Without it the images are the first ones, whose phase the maps have already.
        """
        old, threads, coupling = self.operator, self.operator.threads, self.coupling
        window = tuned.PHASE_WINDOW if images.shape[1] > 1 else tuned.SINGLE_PHASE_WINDOW
        if dual is not None:
            give_phase(old.maps, data.grid, images, window, threads)
        work = old.combine(images)
        new = steered(old, work.layers, coupling)
        if dual is not None:
            old.rebase(dual, new)

        power = new.power(work.layers, out=self.penalty.weights)
        separate = coupling is Coupling.MULTIBAND
        own = power[: None if separate else 1, 0, 1:].copy()
        power, spread = blur(power, threads), len(power) / len(images)
        if coupling is Coupling.VOLUME:
            blur_through_planes(power, threads)
        details = power[:, 0, 1:].sum(axis=1)
        noise = min(self.noise, quiet_level(details * spread, data.mask, new.size))
        magnitudes = np.abs(work.combined.view(np.complex64)[:, 0])
        for layer in range(len(own) if radius and coupling is not Coupling.VOLUME else 0):
            image = magnitudes[layer] if separate else np.linalg.norm(magnitudes, axis=0)
            alike = image, details[layer] + (noise**2 + 1e-12), new.size, radius, threads
            power[layer, 0, 1:] = of_similar_patches(own[layer], *alike)
        weights = self._weights(power, noise / (new.size * spread**0.5))
        if not separate:
            spare_events(weights, magnitudes, new, noise)
        return _prior(new, weights, noise, data.gain, coupling, self.tuning)

    def _weights(self, power: Real, noise: float) -> Real:
        """w = (typical size / local size)^p for each band and pixel, in the place of `power`."""
        kinds, own = kinds_of(self.coupling, self.operator.planes), self.tuning.own_level
        each, beyond = self.operator.threads.map, tuned.WEIGHT_EXPONENT - 1
        levels = np.stack(each(lambda one: np.sqrt(one, out=one)[0].mean(axis=(1, 2)), [*power]))
        levels = np.stack([levels[kinds == kind].mean(axis=0) for kind in kinds])
        typical = (levels**own * levels[0, 1:].mean() ** (1 - own))[..., None, None]
        floor = tuned.WEIGHT_FLOOR * typical + (noise / 2 + 1e-9)

        def weigh(layer: int) -> None:
            nearby = power[layer]
            nearby += floor[layer]
            np.divide(typical[layer] + floor[layer], nearby, out=nearby)
            # Two square roots take a sixth of the time of a general power.
            nearby *= np.sqrt(np.sqrt(nearby)) if beyond == 0.25 else nearby**beyond

        each(weigh, range(len(power)))
        return power

    def tightened(self, data: DataTerm, images: Complex, brightness: float) -> "PatchPrior | None":
        """With a larger γ wherever the maps miss little but noise. Elsewhere they are wrong."""
        if images.shape[1] == 1:
            return None
        missed = blurred(self.missed_power(images), self.operator.threads)
        # In a very noisy scan it would bring back more noise than contrast.
        noise = misfit_level(missed, images, data.mask, self.noise)
        if (noise * self.noise * images.shape[1]) ** 0.5 > tuned.TOO_NOISY * brightness:
            return None
        expected = (images.shape[1] - 1) * data.sampled * self.noise**2 + 1e-12
        excess = np.minimum(missed / (tuned.NOISE_LIKE * expected), 1e6)
        gains = 1 + (tuned.TIGHTER - 1) / (1 + excess**2)
        gammas = np.asarray(gains * self.penalty.misfit_weights, np.float32)
        return replace(self, penalty=replace(self.penalty, misfit_weights=gammas))

    def denoise(self, data: DataTerm, images: Complex, brightness: float) -> Complex:
        """Coil images with less noise, if they have much for this brightness; else themselves."""
        if self.noise * images.shape[1] ** 0.5 <= tuned.DENOISED_FROM * brightness:
            return images
        return denoise(images, self.operator, data.mask, self.noise, brightness)

    def missed_power(self, images: Complex) -> Real:
        """The power (plane, 1, rows, columns) of coil images that the coil maps don't explain."""
        return missed_power(images, self.operator.combine(images))


def coil_maps(stack: Stack, grid: Grid, sets: int, threads: ThreadPool) -> Complex:
    """ESPIRiT's (plane, set, coil, rows, columns) on a grid. One plane's may serve all."""
    pooled = stack.borrows_calibration and not stack.references
    floor = tuned.BORROWED_FLOOR if pooled else tuned.SINGULAR_FLOOR
    blocks, mixing, noise = stack.references or (stack.calibrations, None, stack.noise)

    def maps_of(block: Complex) -> Complex:
        own = espirit(grid.orient(block), grid.shape, noise, floor, mixing)
        return own if len(own) <= sets else own[:sets].copy()

    found = threads.map(maps_of, blocks)
    if len(found) == 1:
        return found[0][None]
    maps = np.zeros((len(found), max(map(len, found)), *found[0].shape[1:]), np.complex64)
    for place, own in zip(maps, found, strict=True):
        place[: len(own)] = own
    return maps


def first_prior(
    stack: Stack,
    data: DataTerm,
    start: Complex,
    tuning: Tuning,
    threads: ThreadPool,
    maps: Complex | None = None,
) -> PatchPrior:
    """With even weights and no steering. `maps` are `coil_maps` after `give_phase`."""
    planes, coils, rows, columns = start.shape
    if maps is None:
        maps = coil_maps(stack, data.grid, tuning.sets, threads)
        give_phase(maps, data.grid, start, stack.centre_share, threads)
    analysis = CompiledAnalysis(
        planes,
        maps,
        tuning.patch if coils > 1 or planes > 1 else tuning.single_patch,
        np.ones((1, rows, columns), np.complex64),
        haar(planes) if stack.coupling is Coupling.VOLUME else None,
        cosine_basis(planes, (rows, columns)) if stack.coupling is Coupling.SERIES else None,
        threads=threads,
    )
    weights = np.ones(analysis.band_shape, np.float32)
    return _prior(analysis, weights, stack.noise * data.gain, data.gain, stack.coupling, tuning)


def give_phase(
    maps: Complex, grid: Grid, images: Complex, window: float, threads: ThreadPool
) -> None:
    """Turn each set of maps, in place, by the phase of its image in this share of k-space."""
    if len(maps) < len(images):
        # Frames that share maps may differ in sign, so their mean could cancel.
        flat = images[..., ::2, ::2].reshape(len(images), -1)
        images = np.tensordot(principal_coil(flat), images, 1)
    else:
        images = images.copy()
    angles = np.ones((1, *maps.shape[3:]), np.complex64)
    alone = CompiledAnalysis(len(images), maps, 3, angles, threads=threads)
    low = alone.combine(grid.low_resolution(images, window, threads)).combined.view(np.complex64)

    def turn(plane: int) -> None:
        size = np.abs(low[plane])
        maps[plane] *= np.where(size > 1e-12, low[plane] * (1 / (size + 1e-30)), 1)[:, None]

    threads.map(turn, range(len(maps)))


def _prior(
    analysis: CompiledAnalysis,
    weights: Real,
    noise: float,
    gain: float,
    coupling: Coupling,
    tuning: Tuning,
) -> PatchPrior:
    """The prior with these weights, scaled in place. The mean of an image's patches stays free.

    `gain` is the data term's.
    """
    size = analysis.size
    changes = kinds_of(coupling, analysis.planes) > 0
    factors = np.full((len(weights), 1, size**2, 1, 1), 2 / size * tuning.strength, np.float32)
    factors[changes] *= tuning.change_weight
    factors[:, 0, 0, 0, 0] *= tuning.mean_weight * changes
    weights *= factors
    in_band = noise / size * (analysis.planes / len(weights)) ** 0.5
    threshold = max(tuning.huber * in_band, 1e-6)
    spare, level = max(analysis.maps.shape[2] - 1, 1), max(noise / gain, tuning.loosens_from)
    gamma = tuning.misfit_weight * (spare * tuning.loosens_from / level) ** 0.5
    gammas = np.full((analysis.planes, 1, *weights.shape[3:]), gamma, np.float32)
    penalty = CompiledPenalty(analysis, weights, gammas, tuning.imaginary_weight, threshold)
    return PatchPrior(analysis, penalty, noise, coupling, tuning)
