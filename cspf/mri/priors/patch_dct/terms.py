"""The prior's operator W and penalty g in plain numpy. `step.py` has their fused twin.

The dual stacks the bands of each set, and then the part of each coil's image that the maps miss.
"""

from dataclasses import dataclass

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.priors.patch_dct.transform import analyse, steer, synthesise
from cspf.optim.functions import Convex
from cspf.optim.problem import Vector
from cspf.optim.vectors import deliver


def combine(maps: Complex, images: Complex) -> Complex:
    """c = S*x: (coil, rows, columns) to (set, rows, columns)."""
    combined = np.zeros((len(maps), *images.shape[1:]), np.complex64)
    for coil, image in enumerate(images):
        combined += maps[:, coil].conj() * image
    return combined


def add_spread(maps: Complex, combined: Complex, images: Complex) -> Complex:
    """x += S c."""
    for sensitivities, image in zip(maps, combined, strict=True):
        for coil, sensitivity in enumerate(sensitivities):
            images[coil] += sensitivity * image
    return images


@dataclass(frozen=True, eq=False)
class Analysis:
    """W = (Ψ S*, I − SS*), an isometry on coil images.

    Attributes:
        maps: S, (set, coil, rows, columns).
        size: the side of Ψ's patches.
        orientation: exp(iθ) at each pixel, for the angle by which Ψ is steered there.
    """

    maps: Complex
    size: int
    orientation: Complex

    @property
    def dual_shape(self) -> tuple[int, ...]:
        sets, coils = self.maps.shape[:2]
        return (sets * self.size**2 + coils, *self.maps.shape[2:])

    def parts(self, dual: Vector) -> tuple[Complex, Complex]:
        """Views of the bands (set, band, rows, columns) and the misfit (coil, rows, columns)."""
        sets, coils = self.maps.shape[:2]
        return dual[:-coils].reshape(sets, self.size**2, *self.maps.shape[2:]), dual[-coils:]

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(self.dual_shape, np.complex64) if out is None else out
        bands, misfit = self.parts(out)
        misfit[...] = x
        combined = combine(self.maps, x)
        bands[...] = steer(analyse(combined, self.size), self.size, self.orientation)
        add_spread(self.maps, -combined, misfit)
        return out

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        bands, misfit = self.parts(z)
        unsteered = steer(bands.copy(), self.size, self.orientation.conj())
        combined = synthesise(unsteered, self.size) - combine(self.maps, misfit)
        return deliver(add_spread(self.maps, combined, misfit.copy()), out)


@dataclass(frozen=True, eq=False)
class Penalty(Convex):
    """g = Σ w · huber(band) + γ Σ_pixels ‖misfit‖₂, with real and imaginary parts apart.

    Attributes:
        weights: w, (set, band, rows, 2 · columns), for real and imaginary parts in turn.
        threshold: Huber's δ > 0. huber(u) is u²/2δ up to |u| = δ, and rises with slope 1 beyond.
        misfit_weight: γ.
    """

    analysis: Analysis
    weights: Real
    threshold: float
    misfit_weight: float

    def value(self, x: Vector) -> float:
        bands, misfit = self.analysis.parts(x)
        size = np.abs(bands.view(np.float32))
        inner = np.minimum(size, self.threshold)
        size -= inner * (1 - inner / (2 * self.threshold))
        size *= self.weights
        return float(size.sum(dtype=float) + self.misfit_weight * _lengths(misfit).sum(dtype=float))

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.empty_like(z) if out is None else out
        (bands, misfit), (new_bands, new_misfit) = self.analysis.parts(z), self.analysis.parts(out)
        share = np.clip(bands.view(np.float32) / (self.weights + step * self.threshold), -1, 1)
        np.multiply(share, self.weights, out=new_bands.view(np.float32))
        shrink = self.misfit_weight / np.maximum(_lengths(misfit), self.misfit_weight)
        np.multiply(misfit, shrink, out=new_misfit)
        return out

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver(x - step * self.conjugate_prox(x / step, 1 / step), out)


def _lengths(images: Complex) -> Real:
    return np.asarray(np.sqrt((images.real**2 + images.imag**2).sum(axis=0)))
