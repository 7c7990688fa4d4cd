"""Small, faint lesions, to put into fully sampled data."""

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import to_image, to_kspace

MOST_LESIONS, RADIUS, CONTRAST = 24, 2, 0.1
"""A lesion is 5 pixels across, and 10% brighter or darker than the tissue that it replaces."""
_APART = 4 * RADIUS + 2


def place_lesions(image: Real, heights: list[int], seed: int) -> Real:
    """The factors (plane, rows, columns) that put balls into the bright tissue of an image.

    Args:
        image: (rows, columns), the magnitude of the plane that holds the balls' centres.
        heights: each plane's distance from that one, in pixels.
    """
    tissue = image > 0.3 * np.percentile(image, 99)
    for _ in range(2 * RADIUS):
        neighbours = [np.roll(tissue, step, axis) for step in (-1, 1) for axis in (0, 1)]
        inner = tissue & np.all(neighbours, axis=0)
        tissue = inner if inner.any() else tissue
    free = np.random.default_rng(seed).permutation(np.argwhere(tissue))
    z, y, x = np.ix_(heights, *map(range, image.shape))
    factors = np.ones((len(heights), *image.shape), np.float32)
    for number in range(MOST_LESIONS):
        if not len(free):
            break
        row, column = free[0]
        inside = z**2 + (y - row) ** 2 + (x - column) ** 2 <= RADIUS**2
        factors[inside] += CONTRAST * (-1) ** number
        free = free[np.linalg.norm(free - free[0], axis=1) >= _APART]
    return factors


def with_lesions(kspace: Complex, factors: Real) -> Complex:
    """Full k-space (coil, rows, columns), with each coil's image multiplied by the factors."""
    return to_kspace(to_image(kspace) * factors)
