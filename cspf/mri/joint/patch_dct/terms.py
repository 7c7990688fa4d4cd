"""The prior's operator W and penalty g in plain numpy. `compiled.py` has their fast twins.

The dual stacks the bands of each layer and set, and then the part of each plane's and coil's image
that the maps miss.
"""

import math
from dataclasses import dataclass

import numpy as np

from cspf.jit import require
from cspf.mri.arrays import Complex, Real
from cspf.mri.joint.patch_dct.transform import analyse, lean, rotate, steer, synthesise
from cspf.optim.functions import Convex
from cspf.optim.problem import Vector
from cspf.optim.vectors import deliver


@dataclass(frozen=True, eq=False)
class Analysis:
    """W = (Uᴴ Ψ M S*, I − SS*), an isometry on coil images (plane, coil, rows, columns).

    Attributes:
        maps: S, (plane, set, coil, rows, columns). One plane's may serve all.
        size: the side of Ψ's patches.
        orientation: exp(iθ) (layer, rows, columns), for the angle by which Ψ is steered. One
            layer's may serve all.
        mixing: M, (layer, plane), with MᵀM = I. Without it the layers are the planes.
        basis: U, a unitary matrix along the layers for each block of pixels, if any.
        tilt: exp(iφ) (2 · pair, rows, columns), if the layers are sums and differences of planes
            whose bands are steered through the planes too.
    """

    planes: int
    maps: Complex
    size: int
    orientation: Complex
    mixing: Real | None = None
    basis: Complex | None = None
    tilt: Complex | None = None

    @property
    def band_shape(self) -> tuple[int, ...]:
        """(layer, set, band, rows, columns)."""
        layers = self.planes if self.mixing is None else len(self.mixing)
        return layers, self.maps.shape[1], self.size**2, *self.maps.shape[3:]

    @property
    def dual_shape(self) -> tuple[int, ...]:
        count = math.prod(self.band_shape[:3]) + self.planes * self.maps.shape[2]
        return count, *self.maps.shape[3:]

    def parts(self, dual: Vector) -> tuple[Complex, Complex]:
        """Views of the bands, and of the misfit (plane, coil, rows, columns)."""
        count = math.prod(self.band_shape[:3])
        misfit = dual[count:].reshape(self.planes, *self.maps.shape[2:])
        return dual[:count].reshape(self.band_shape), misfit

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(self.dual_shape, np.complex64) if out is None else out
        bands, misfit = self.parts(out)
        layers = combined = self._combine(x)
        if self.mixing is not None:
            layers = np.asarray(np.tensordot(self.mixing, combined, 1))
        for layer, images in enumerate(layers):
            bands[layer] = steer(analyse(images, self.size), self.size, self._angle(layer))
        if self.tilt is not None:
            lean(bands, self.tilt)
        if self.basis is not None:
            bands[...] = rotate(bands, self.basis.conj().mT)
        misfit[...] = x - self._spread(combined)
        return out

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        bands, misfit = self.parts(z)
        bands = bands.copy() if self.basis is None else rotate(bands, self.basis)
        if self.tilt is not None:
            lean(bands, self.tilt.conj())
        for layer, own in enumerate(bands):
            steer(own, self.size, self._angle(layer).conj())
        combined = np.stack([synthesise(own, self.size) for own in bands])
        if self.mixing is not None:
            combined = np.asarray(np.tensordot(self.mixing.T, combined, 1))
        return deliver(misfit + self._spread(combined - self._combine(misfit)), out)

    def _angle(self, layer: int) -> Complex:
        return np.asarray(self.orientation[layer % len(self.orientation)])

    def _combine(self, images: Complex) -> Complex:
        return np.asarray((self.maps.conj() * images[:, None]).sum(axis=2))

    def _spread(self, combined: Complex) -> Complex:
        return np.asarray((self.maps * combined[:, :, None]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Penalty(Convex):
    """g = Σ w · huber(band) + Σ_pixels γ ‖misfit‖₂, with real and imaginary parts apart.

    Attributes:
        weights: w of the real parts, like the bands.
        misfit_weights: γ, (plane, 1, rows, columns).
        imaginary: the factor on w for the imaginary parts.
        threshold: Huber's δ > 0. huber(u) is u²/2δ up to |u| = δ, and rises with slope 1 beyond.
    """

    analysis: Analysis
    weights: Real
    misfit_weights: Real
    imaginary: float
    threshold: float

    def __post_init__(self) -> None:
        require(self.weights, "f", self.analysis.band_shape)
        require(self.misfit_weights, "f", (self.analysis.planes, 1, *self.weights.shape[3:]))

    def value(self, x: Vector) -> float:
        bands, misfit = self.analysis.parts(x)
        value = (self.misfit_weights * _lengths(misfit)).sum(dtype=float)
        for part, factor in ((bands.real, 1), (bands.imag, self.imaginary)):
            inner = np.minimum(np.abs(part), self.threshold)
            huber = np.abs(part) - inner * (1 - inner / (2 * self.threshold))
            value += factor * (self.weights * huber).sum(dtype=float)
        return float(value)

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.empty_like(z) if out is None else out
        (bands, misfit), (new_bands, new_misfit) = self.analysis.parts(z), self.analysis.parts(out)
        for part, factor in ((np.real, 1), (np.imag, self.imaginary)):
            weights = factor * self.weights
            share = np.clip(part(bands) / (weights + step * self.threshold), -1, 1)
            np.multiply(share, weights, out=part(new_bands))
        shrink = self.misfit_weights / np.maximum(_lengths(misfit), self.misfit_weights)
        np.multiply(misfit, shrink, out=new_misfit)
        return out

    def prox(self, x: Vector, step: float, out: Vector | None = None) -> Vector:
        return deliver(x - step * self.conjugate_prox(x / step, 1 / step), out)


def _lengths(images: Complex) -> Real:
    return np.asarray(np.sqrt((images.real**2 + images.imag**2).sum(axis=1, keepdims=True)))
