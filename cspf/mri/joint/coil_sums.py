"""Sums over the coils of images (..., coil, rows, columns), in one pass each."""

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Real


def summed_power(images: Complex) -> Real:
    """Σ |image|²."""
    return summed_product(images, images)


def summed_product(images: Complex, others: Complex) -> Real:
    """Re Σ conj(image) · other."""
    *leading, coils, rows, columns = images.shape
    for array in (images, others):
        require(array, np.complex64, images.shape)
    one, other = (a.view("f").reshape(-1, coils, 2 * rows * columns) for a in (images, others))
    sums = np.zeros((len(one), rows * columns), np.float32)
    _add_products(one, other, sums)
    return sums.reshape(*leading, rows, columns)


@kernel
def _add_products(one: Real, other: Real, sums: Real) -> None:
    count, coils, length = one.shape
    for image in range(count):
        for coil in range(coils):
            a, b, total = one[image, coil], other[image, coil], sums[image]
            for j in range(length // 2):
                total[j] += a[2 * j] * b[2 * j] + a[2 * j + 1] * b[2 * j + 1]
