"""Coil images from the centre of k-space, where that is off the grid and may be undersampled.

The image ρ and the smooth coil maps c are estimated together, by regularised nonlinear inversion
(NLINV; Uecker et al. 2008): Gauss–Newton steps on ‖F(ρ c) − y‖², each by conjugate gradients.
"""

from collections.abc import Callable

import numpy as np

from cspf.mri.arrays import Complex, Points
from cspf.mri.fourier import frequencies
from cspf.mri.fourier.nufft import Nufft, density_weights
from cspf.optim.vectors import inner, length, squared_length

_HARMONICS = 8
"""A map has up to this many cycles across the field, with weights that fall off well before."""
_ROUGHNESS, _ORDER = 0.02, 8
_NEWTON_STEPS, _SHRINK, _CG_STEPS = 9, 0.4, 12
_DATA_NORM = 100


def central_images(
    samples: Complex, points: Points, size: int, noise: float
) -> tuple[Complex, float]:
    """Coil images (coil, size, size) with their centre at index 0, and the share that they miss.

    Args:
        samples: (coil, point).
        points: in cycles a field of view. Those that the images can't resolve are left out.
        noise: that of a sample, which doesn't count as missed.
    """
    near = np.abs(points) < size / 2
    nufft = Nufft(points[near] / size, (size, size))
    weights = density_weights(points[near] / size, (size, size))
    scale = _DATA_NORM / max(length(samples[:, near] * np.sqrt(weights)), 1e-30)
    data = samples[:, near] * np.float32(scale)

    def normal(images: Complex) -> Complex:
        return nufft.adjoint(weights * nufft.forward(images))

    gridded = nufft.adjoint(weights * data)
    images = _invert(normal, gridded) if len(samples) > 1 else np.zeros_like(gridded)
    # What smooth maps can't explain is still in the samples.
    images += conjugate_gradients(lambda x: normal(x) + 0.01 * x, gridded - normal(images), 8)
    # Unweighted, since it is where samples crowd that they can contradict each other.
    missed = squared_length(nufft.forward(images) - data) - data.size * (noise * scale) ** 2
    return images / np.float32(scale), (max(missed, 0) / max(squared_length(data), 1e-30)) ** 0.5


def _invert(normal: Callable[[Complex], Complex], gridded: Complex) -> Complex:
    """ρ c, given F*WF and F*Wy."""
    coils, size, _ = gridded.shape
    cycles = np.arange(-_HARMONICS, _HARMONICS + 1)
    waves = np.exp(2j * np.pi * np.outer(frequencies(size), cycles) / size) / size**0.5
    waves = waves.astype(np.complex64)
    smooth = np.float32(1 + _ROUGHNESS * np.add.outer(cycles**2, cycles**2)) ** -_ORDER

    def parts(unknown: Complex) -> tuple[Complex, Complex]:
        harmonics = unknown[size**2 :].reshape(coils, *smooth.shape)
        return unknown[: size**2].reshape(size, size), waves @ (smooth * harmonics) @ waves.T

    def newton_step(unknown: Complex, alpha: float) -> Complex:
        image, maps = parts(unknown)

        def adjoint(images: Complex) -> Complex:
            harmonics = smooth * (waves.conj().T @ (image.conj() * images) @ waves.conj())
            return np.append((maps.conj() * images).sum(axis=0), harmonics)

        def curvature(change: Complex) -> Complex:
            of_image, of_maps = parts(change)
            return adjoint(normal(of_image * maps + image * of_maps)) + alpha * change

        slope = adjoint(gridded - normal(image * maps)) + alpha * (start - unknown)
        return unknown + conjugate_gradients(curvature, slope, _CG_STEPS)

    unknown = start = np.zeros(size**2 + coils * smooth.size, np.complex64)
    start[: size**2] = 1
    for step in range(_NEWTON_STEPS):
        unknown = newton_step(unknown, _SHRINK**step)
    image, maps = parts(unknown)
    return image * maps


def conjugate_gradients(
    apply: Callable[[Complex], Complex], wanted: Complex, steps: int, tolerance: float = 1e-2
) -> Complex:
    """An x with apply(x) ≈ wanted, for a positive definite map."""
    x, residual, direction = np.zeros_like(wanted), wanted.copy(), wanted.copy()
    power = first = squared_length(residual)
    for _ in range(steps):
        if not power > tolerance**2 * first:
            break
        image = apply(direction)
        step = power / inner(direction, image)
        x += step * direction
        residual -= step * image
        before, power = power, squared_length(residual)
        direction = residual + power / before * direction
    return x
