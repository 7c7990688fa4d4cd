"""The phase between EPI's forward and reversed lines, which puts a ghost half a field of view away.

Delays and eddy currents make it a straight line across the readout's field of view. Each function
gives it as (constant, slope) over `frequencies(length) / length`, for lines (line, coil, kx).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.mri.coils import compression
from cspf.mri.fourier import frequencies, inverse_dft

Phase = tuple[float, float]

_LARGEST_DELAY = 4
"""Samples by which the two directions' echoes may lie apart."""
_TURNS = 24
_COILS, _UNKNOWNS, _POSITIONS = 6, 24, 48
_LEAST_PHASE, _LEAST_GAIN = 0.03, 0.05


def phase_from_navigators(lines: Complex, backward: NDArray[np.bool_]) -> Phase:
    """From lines of both directions without phase encoding (Bruder et al. 1992)."""
    profiles = inverse_dft(lines / max(float(np.abs(lines).max()), 1e-38), -1)
    product = (profiles[~backward].mean(axis=0) * profiles[backward].mean(axis=0).conj()).sum(0)
    x = frequencies(len(product)) / len(product)
    slopes = 2 * np.pi * np.linspace(-1, 1, 129) * _LARGEST_DELAY
    sums = np.exp(-1j * np.outer(slopes, x)) @ product
    best = int(np.abs(sums).argmax())
    line = np.array([np.angle(sums[best]), slopes[best]])
    basis, weights = np.column_stack([np.ones_like(x), x]), np.sqrt(np.abs(product))
    rest = np.angle(product * np.exp(-1j * basis @ line))
    line += np.linalg.lstsq(basis * weights[:, None], rest * weights)[0]
    return float(line[0]), float(line[1])


def phase_from_image(
    lines: Complex, backward: NDArray[np.bool_], ky: NDArray[np.intp]
) -> Phase | None:
    """From the image's own lines, in the order of `ky`. It is (0, 0) if they show no ghost.

    At each position along the readout, short runs of lines span few dimensions (Peterson et al.
    2015), and a ghost adds more. That holds with acceleration too. A phase of π only moves the
    image by half its size, so the smaller of the two is taken. None if there are too few lines.
    """
    lines = lines / max(float(np.abs(lines).max()), 1e-38)
    lines = compression(lines.swapaxes(0, 1), _COILS) @ lines
    taps = int(np.clip(_UNKNOWNS // lines.shape[1], 4, 8))
    if len(lines) < 2 * taps:
        return None
    gaps = sliding_window_view(np.diff(ky), taps - 1)
    signs = sliding_window_view(backward, taps)
    usable = (gaps == np.median(gaps)).all(axis=1) & signs.any(axis=1) & ~signs.all(axis=1)
    if np.count_nonzero(usable) < 4:
        return None

    profiles, x = inverse_dft(lines, -1), frequencies(lines.shape[2]) / lines.shape[2]
    power = (np.abs(profiles) ** 2).sum(axis=(0, 1))
    inside = np.flatnonzero(power > 0.03 * power.max())
    inside = inside[np.argsort(x[inside])][:: len(inside) // _POSITIONS + 1]
    if len(inside) < 4:
        return None
    runs = sliding_window_view(profiles[..., inside], taps, axis=0)[usable]  # run, coil, x, tap
    runs = runs / np.sqrt((np.abs(runs) ** 2).sum(axis=(1, 2, 3), keepdims=True) + 1e-20)
    forward, reverse = (
        (runs * (signs[usable] == side)[:, None, None])
        .transpose(2, 1, 3, 0)
        .reshape(len(inside), -1, len(runs))
        for side in (False, True)
    )
    same = forward @ forward.conj().mT + reverse @ reverse.conj().mT
    same += (
        1e-3 * np.eye(same.shape[1], dtype="f") * same.trace(0, 1, 2)[:, None, None] / same.shape[1]
    )
    cross = forward @ reverse.conj().mT
    turns = np.exp(-2j * np.pi * np.arange(_TURNS) / _TURNS).astype(np.complex64)
    volumes = np.array(
        [np.linalg.slogdet(same + t * cross + (t * cross).conj().mT)[1] for t in turns]
    )
    return _lowest_line(volumes - volumes.mean(axis=0), x[inside], power[inside])


def _lowest_line(
    costs: NDArray[np.floating], x: NDArray[np.floating], power: NDArray[np.floating]
) -> Phase:
    """The straight phase with the least sum of costs (turn, position)."""
    middle, fine = float(np.average(x, weights=power)), 16 * _TURNS
    costs = np.fft.irfft(np.fft.rfft(costs, axis=0), fine, axis=0) * 16

    def total(
        constants: NDArray[np.floating], slopes: NDArray[np.floating]
    ) -> NDArray[np.floating]:
        phases = constants[:, None, None] + slopes[:, None] * (x - middle)
        places = np.rint(phases * fine / (2 * np.pi)).astype(int) % fine
        return np.asarray(costs[places, np.arange(len(x))].mean(axis=2))

    best, reach = np.zeros(2), np.array([np.pi / 2, 2 * np.pi * _LARGEST_DELAY])
    for count in (65, 17, 17):
        constants, slopes = best[:, None] + np.outer(reach, np.linspace(-1, 1, count))
        totals = total(constants, slopes)
        row, column = np.unravel_index(totals.argmin(), totals.shape)
        best, reach = np.array([constants[row], slopes[column]]), reach * 4 / (count - 1)
    size = np.abs(best[0] + best[1] * (x - middle)).max()
    if size < _LEAST_PHASE or total(np.zeros(1), np.zeros(1))[0, 0] - totals.min() < _LEAST_GAIN:
        return 0.0, 0.0
    return float(best[0] - best[1] * middle), float(best[1])
