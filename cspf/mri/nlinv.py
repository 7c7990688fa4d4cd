"""Coil images from the centre of k-space, where that is off the grid and may be undersampled.

The image ρ and the smooth coil maps c are estimated together, by regularised nonlinear inversion
(NLINV; Uecker et al. 2008): Gauss–Newton steps on ‖F(ρ c) − y‖², each by conjugate gradients.
Slices that share their samples each have their own ρ and c (Rosenzweig et al. 2018).
"""

import math
from collections.abc import Callable

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import frequencies, offsets
from cspf.mri.stack import OffGrid, Transform
from cspf.optim.vectors import inner, length, squared_length

_HARMONICS = 8
"""A map has up to this many cycles across the field, with weights that fall off well before."""
_ROUGHNESS, _ORDER = 0.02, 8
_NEWTON_STEPS, _SHRINK, _CG_STEPS = 9, 0.4, 12
_DATA_NORM = 100
_VOXEL_LEVEL = 1.4
"""A volume's data are scaled to this root mean square, about what `_DATA_NORM` gives a plane."""


def central_images(central: OffGrid, period: float | None = None) -> Complex:
    """Small coil images that give some samples.

    Args:
        period: that of the maps along z, in planes, if the planes are those of a volume.
    """
    samples, nufft, weights = central
    norm = _VOXEL_LEVEL * math.prod(nufft.shape) ** 0.5 if period else _DATA_NORM
    scale = norm / max(length(samples * np.sqrt(weights)), 1e-30)
    data = samples * np.float32(scale)

    def normal(images: Complex) -> Complex:
        return nufft.adjoint(weights * nufft.forward(images))

    gridded = nufft.adjoint(weights * data)
    # A lone coil's map only confines its image to the object, which a sparse volume needs.
    mapped = len(samples) > 1 or period
    images = _invert(normal, gridded, period) if mapped else np.zeros_like(gridded)
    # What smooth maps can't explain is still in the samples.
    images += conjugate_gradients(lambda x: normal(x) + 0.01 * x, gridded - normal(images), 8)
    return images / np.float32(scale)


def missed_share(nufft: Transform, images: Complex, samples: Complex, noise: float) -> float:
    """The share of the samples that some images don't give, beyond each sample's noise.

    It is unweighted, since it is where samples crowd that they can contradict each other.
    """
    missed = squared_length(nufft.forward(images) - samples) - samples.size * noise**2
    return math.sqrt(max(missed, 0) / max(squared_length(samples), 1e-30))


def _invert(
    normal: Callable[[Complex], Complex], gridded: Complex, period: float | None
) -> Complex:
    """ρ c, given F*WF and F*Wy."""
    shape = gridded.shape
    coils, rows, columns = shape[-3:]
    planes, cycles = math.prod(shape[:-3]), np.arange(-_HARMONICS, _HARMONICS + 1)

    def waves(pixels: Real, period: float) -> Complex:
        return np.asarray(np.exp(2j * np.pi * np.outer(pixels, cycles) / period) / period**0.5, "F")

    down, across = (waves(frequencies(n).astype("f"), n) for n in (rows, columns))
    through = waves(offsets(planes).astype("f"), period) if period else np.eye(planes, dtype="F")
    along = cycles if period else np.zeros(planes)
    squares = np.add.outer(along**2, np.add.outer(cycles**2, cycles**2))[:, None]
    smooth, pixels = (1 + _ROUGHNESS * squares).astype("f") ** -_ORDER, planes * rows * columns
    if period:  # The faintest of so many would be denormal numbers, which are slow.
        smooth *= smooth > 1e-4

    def parts(unknown: Complex) -> tuple[Complex, Complex]:
        harmonics = smooth * unknown[pixels:].reshape(len(smooth), coils, len(cycles), -1)
        maps = down @ np.tensordot(through, harmonics, 1)
        maps = (maps.reshape(-1, len(cycles)) @ across.T).reshape(planes, coils, rows, columns)
        return unknown[:pixels].reshape(planes, 1, rows, columns), maps

    def newton_step(unknown: Complex, alpha: float) -> Complex:
        image, maps = parts(unknown)
        conjugates = image.conj(), maps.conj()

        def adjoint(images: Complex) -> Complex:
            images = images.reshape(maps.shape)
            sums = (conjugates[0] * images).reshape(-1, columns) @ across.conj()
            sums = down.conj().T @ sums.reshape(planes, coils, rows, -1)
            harmonics = smooth * np.tensordot(through.conj().T, sums, 1)
            return np.append((conjugates[1] * images).sum(axis=1), harmonics)

        def curvature(change: Complex) -> Complex:
            of_image, of_maps = parts(change)
            images = (of_image * maps + image * of_maps).reshape(shape)
            return adjoint(normal(images)) + alpha * change

        slope = adjoint(gridded - normal((image * maps).reshape(shape))) + alpha * (start - unknown)
        return unknown + conjugate_gradients(curvature, slope, _CG_STEPS)

    unknown = start = np.zeros(pixels + coils * smooth.size, np.complex64)
    start[:pixels] = 1
    for step in range(_NEWTON_STEPS):
        unknown = newton_step(unknown, _SHRINK**step)
    image, maps = parts(unknown)
    return (image * maps).reshape(shape)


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
