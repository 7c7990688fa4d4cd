"""The passes of a PDHG step over the coils. `terms.py` states the same in plain numpy.

Complex arrays come as float32 with real and imaginary parts in turn, so that loops vectorise. A
kernel that takes `start` and `stop` works on those rows, and leaves its sums by row, so that no
result depends on the number of threads.
"""

import numpy as np

from cspf.jit import kernel
from cspf.mri.arrays import Mask, Real
from cspf.mri.priors.patch_dct.transform import Filters

ZERO, ONE = np.float32(0), np.float32(1)


@kernel
def combine_rows(
    start: int, stop: int, maps: Real, used: Mask, images: Real, combined: Real
) -> None:
    """c = S*x, in the rows where a set is `used`."""
    for i in range(start, stop):
        for s in range(len(maps)):
            if not used[s, i]:
                continue
            total = combined[s, i]
            for j in range(len(total)):
                total[j] = ZERO
            for coil in range(len(images)):
                m, x = maps[s, coil, i], images[coil, i]
                for j in range(len(total) // 2):
                    re, im = 2 * j, 2 * j + 1
                    a, b, c, d = m[re], m[im], x[re], x[im]
                    total[re] += a * c + b * d
                    total[im] += a * d - b * c


@kernel
def move_misfit(
    start: int,
    stop: int,
    maps: Real,
    used: Mask,
    combined: Real,
    halves: Real,
    filters: Filters,
    weight: np.float32,
    sigma: np.float32,
    relaxation: np.float32,
    dual: Real,
    images: Real,
    sums: Real,
) -> None:
    """ẑ = prox(z + σ(x − Sc)) and z += ρ(ẑ − z). Then images = ẑ + SΨ*(the bands' ẑ).

    A*ẑ has a further term −SS*ẑ, which is zero: z starts orthogonal to the maps, and stays so.
    """
    sets, coils, rows, width = maps.shape
    plain, pushed = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(start, stop):
        for j in range(width):
            plain[j] = pushed[j] = ZERO
        for coil in range(coils):
            x, z = images[coil, i], dual[coil, i]
            for s in range(sets):
                if used[s, i]:
                    _add_product(x, maps[s, coil, i], combined[s, i], -ONE)
            for j in range(width):
                target = z[j] + sigma * x[j]
                plain[j] += x[j] * x[j]
                pushed[j] += target * target
                x[j] = target
        moved = value = ZERO
        for j in range(width // 2):
            value += np.sqrt(plain[2 * j] + plain[2 * j + 1])
            shrink = weight / max(np.sqrt(pushed[2 * j] + pushed[2 * j + 1]), weight)
            pushed[2 * j] = pushed[2 * j + 1] = shrink
        for coil in range(coils):
            x, z = images[coil, i], dual[coil, i]
            for j in range(width):
                x[j] *= pushed[j]
                change = x[j] - z[j]
                moved += change * change
                z[j] += relaxation * change
        sums[0, i] += moved
        sums[1, i] += weight * value

        for s in range(sets):
            if not used[s, i]:
                continue
            for j in range(width):
                plain[j] = ZERO
            for a in range(len(filters)):
                for tap in range(len(filters)):
                    gain, half = filters[a][tap], halves[s, a, (i - tap) % rows]
                    for j in range(width):
                        plain[j] += gain * half[j]
            for coil in range(coils):
                _add_product(images[coil, i], maps[s, coil, i], plain, ONE)


@kernel
def _add_product(total: Real, left: Real, right: Real, sign: np.float32) -> None:
    for j in range(len(total) // 2):
        re, im = 2 * j, 2 * j + 1
        a, b, c, d = left[re], left[im], sign * right[re], sign * right[im]
        total[re] += a * c - b * d
        total[im] += a * d + b * c
