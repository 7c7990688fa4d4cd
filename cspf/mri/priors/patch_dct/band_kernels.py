"""The pass of a PDHG step over the bands: Ψ, the prox and Ψ*, one row at a time in the cache.

`transform.py` and `terms.py` state the same in plain numpy.
Arrays are laid out as in `coil_kernels.py`.
"""

import numpy as np

from cspf.jit import kernel
from cspf.mri.arrays import Mask, Real
from cspf.mri.priors.patch_dct.transform import Filters

ZERO, HALF, ONE, ROOT = np.float32(0), np.float32(0.5), np.float32(1), np.float32(0.5**0.5)


@kernel
def move_bands(
    start: int,
    stop: int,
    combined: Real,
    reached: Mask,
    filters: Filters,
    orientation: Real,
    weights: Real,
    threshold: np.float32,
    sigma: np.float32,
    relaxation: np.float32,
    dual: Real,
    halves: Real,
    sums: Real,
) -> None:
    """ẑ = prox(z + σΨc) and z += ρ(ẑ − z), where a set's patches `reached` a row that it uses.

    orientation (2, rows, columns) has the steering's cosine and sine. halves (set, filter, rows,
    columns) gets Ψ*ẑ but for its filters down the rows. sums (2, rows) gets ‖Δz‖² and the penalty.
    """
    size = len(filters)
    sets, _, width = combined.shape
    bands = np.empty((size * size, width), np.float32)
    wrapped = np.empty(width + 2 * (size - 1), np.float32)
    soft, curvature = sigma * threshold, HALF / threshold
    for i in range(start, stop):
        moved = value = ZERO
        for s in range(sets):
            if not reached[s, i]:
                continue
            _analyse_row(combined[s], i, filters, wrapped, bands)
            _steer_row(bands, size, orientation[0, i], orientation[1, i], ONE)
            for band in range(1, size * size):
                u, z, w = bands[band], dual[s, band, i], weights[s, band, i]
                for j in range(width):
                    inner = min(abs(u[j]), threshold)
                    value += w[j] * (abs(u[j]) - inner + curvature * inner * inner)
                    target = w[j] * min(max((z[j] + sigma * u[j]) / (w[j] + soft), -ONE), ONE)
                    change = target - z[j]
                    moved += change * change
                    z[j] += relaxation * change
                    u[j] = target
            _steer_row(bands, size, orientation[0, i], orientation[1, i], -ONE)
            _synthesise_row(bands, filters, wrapped, halves[s], i)
        sums[0, i], sums[1, i] = moved, value


@kernel
def _analyse_row(image: Real, i: int, filters: Filters, wrapped: Real, bands: Real) -> None:
    size = len(filters)
    rows, width = image.shape
    for a in range(size):
        for j in range(width):
            wrapped[j] = ZERO
        for tap in range(size):
            gain, row = filters[a][tap], image[(i + tap) % rows]
            for j in range(width):
                wrapped[j] += gain * row[j]
        for j in range(2 * (size - 1)):
            wrapped[width + j] = wrapped[j]
        for b in range(0 if a else 1, size):
            taps, band = filters[b], bands[a * size + b]
            for j in range(width):
                total = ZERO
                for tap in range(size):
                    total += taps[tap] * wrapped[np.uintp(j + 2 * tap)]
                band[j] = total


@kernel
def _synthesise_row(bands: Real, filters: Filters, wrapped: Real, halves: Real, i: int) -> None:
    size, width = len(filters), bands.shape[1]
    apron = 2 * (size - 1)
    for a in range(size):
        half = halves[a, i]
        for j in range(width):
            half[j] = ZERO
        for b in range(0 if a else 1, size):
            taps, band = filters[b], bands[a * size + b]
            for j in range(width):
                wrapped[np.uintp(j + apron)] = band[j]
            for j in range(apron - 1, -1, -1):
                wrapped[j] = wrapped[width + j]
            for j in range(width):
                total = half[j]
                for tap in range(size):
                    total += taps[tap] * wrapped[np.uintp(j + apron - 2 * tap)]
                half[j] = total


@kernel
def _steer_row(bands: Real, size: int, cosine: Real, sine: Real, sign: np.float32) -> None:
    for one, other in ((1, size), (size + 2, 2 * size + 1)):
        first, second = bands[one], bands[other]
        for j in range(len(first)):
            c, s, p, q = cosine[j], sign * sine[j], first[j], second[j]
            first[j], second[j] = c * p + s * q, c * q - s * p
    across, down, diagonal = bands[2], bands[2 * size], bands[size + 1]
    for j in range(len(across)):
        c, s = cosine[j], sign * sine[j]
        c, s = c * c - s * s, (c + c) * s
        laplacian, p, q = HALF * (across[j] + down[j]), ROOT * (across[j] - down[j]), diagonal[j]
        saddle = ROOT * (c * p + s * q)
        across[j], down[j], diagonal[j] = laplacian + saddle, laplacian - saddle, c * q - s * p
