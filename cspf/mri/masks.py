"""Sampling patterns that simulate a faster scan. Rows are ky."""

import math

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.jit import kernel
from cspf.mri.arrays import Mask
from cspf.mri.fourier import centre

KINDS = ("acquired", "poisson", "lines")

_WIDEST_CENTRE = 24
_NARROWEST_CENTRE = 8
# The disc radius grows as ‖k‖ + 0.3, with k in [−1, 1] on each axis (Dwork et al. 2021).
_RADIUS_OFFSET = 0.3
_MOST_BISECTIONS = 40
# The search for the radius ends this close above the budget, and the excess is dropped.
_EXCESS = 0.01


def simulate_mask(
    kind: str, shape: tuple[int, int], burden: float, fraction: float, seed: int
) -> Mask:
    """A pattern of the given kind, cut by partial Fourier.

    Args:
        kind: "poisson", "lines", or "acquired" for partial Fourier alone.
        burden: the share of the grid that the pattern holds before the cut.
        fraction: the share of the rows that partial Fourier keeps.
    """
    if kind not in KINDS:
        raise CspfError(f"There is no mask called {kind!r}. Choose from {', '.join(KINDS)}.")
    mask = partial_fourier(shape, fraction)
    if kind == "poisson":
        mask &= poisson_disc(shape, burden, seed)
    elif kind == "lines":
        mask &= poisson_disc((shape[0], 1), burden, seed)
    return mask


def partial_fourier(shape: tuple[int, int], fraction: float) -> Mask:
    """The first `fraction` of the rows, which always include the centre."""
    if not 0.5 < fraction <= 1:
        raise CspfError(
            f"A partial Fourier fraction of {fraction:g} can't be used: it must be above 1/2, "
            "so that the centre of k-space is acquired, and at most 1. Try 5/8."
        )
    mask = np.zeros(shape, bool)
    mask[: max(round(fraction * shape[0]), shape[0] // 2 + 1)] = True
    return mask


def poisson_disc(shape: tuple[int, int], burden: float, seed: int) -> Mask:
    """A variable-density Poisson disc with a full centre, and the count nearest to the burden."""
    if not 0 < burden <= 1:
        raise CspfError(
            f"A burden of {burden:g} can't be used: it is the share of k-space to sample, "
            "above 0 and at most 1. Try 0.3."
        )
    size = shape[0] * shape[1]
    budget = max(1, round(burden * size))
    mask = np.zeros(shape, bool)
    mask[_full_centre(shape, budget)] = True
    wanted = budget - int(mask.sum())
    if wanted:
        ky, kx = ((np.arange(length) - length // 2) / (length / 2) for length in shape)
        profile = np.hypot(ky[:, None], kx) + _RADIUS_OFFSET
        mask.flat[scatter(mask, wanted, profile, np.random.default_rng(seed))] = True
    return mask


def _full_centre(shape: tuple[int, int], budget: int) -> tuple[slice, slice]:
    """The block for calibration. It leaves half of the budget, unless it would be too narrow."""
    for width in range(_WIDEST_CENTRE, 0, -1):
        rows, columns = min(width, shape[0]), min(width, shape[1])
        if rows * columns <= (budget if width <= _NARROWEST_CENTRE else budget / 2):
            break
    return centre(shape[0], rows), centre(shape[1], columns)


def scatter(
    taken: Mask, wanted: int, profile: NDArray[np.float64], random: "np.random.Generator"
) -> NDArray[np.int64]:
    """The flat indices of `wanted` cells outside `taken`, as far apart as their number allows.

    The disc that each keeps free has a radius in proportion to `profile`, which is 0.3 or more.
    """
    order = random.permutation(np.flatnonzero(~taken))
    # Each cell stands at a random point within itself. On the bare grid few distances exist, and
    # the density would fall in rings.
    jitter = random.random((2, *taken.shape)) * (np.array(taken.shape) > 1)[:, None, None]

    # At the widest scale the first disc covers the grid. Scale 0 accepts every cell.
    narrow, wide = 0.01, 2 * math.hypot(*taken.shape) / _RADIUS_OFFSET
    chosen = order
    for _ in range(_MOST_BISECTIONS):
        if len(chosen) <= wanted * (1 + _EXCESS):
            break
        scale = math.sqrt(narrow * wide)
        accepted = np.empty_like(order)
        accepted = accepted[: _throw_darts(order, jitter, profile, scale, accepted)]
        if len(accepted) >= wanted:
            narrow, chosen = scale, accepted
        else:
            wide = scale
    return chosen[:wanted]


@kernel
def _throw_darts(
    order: NDArray[np.int64],
    jitter: NDArray[np.float64],
    profile: NDArray[np.float64],
    scale: float,
    accepted: NDArray[np.int64],
) -> int:
    """Accept each cell in turn, unless it lies in the disc of an accepted one. Counts them."""
    rows, columns = profile.shape
    covered = np.zeros((rows, columns), np.bool_)
    count = 0
    for cell in order:
        row, column = cell // columns, cell % columns
        if covered[row, column]:
            continue
        accepted[count] = cell
        count += 1
        radius = scale * profile[row, column]
        y, x = row + jitter[0, row, column], column + jitter[1, row, column]
        for i in range(max(int(y - radius), 0), min(int(y + radius) + 1, rows)):
            for j in range(max(int(x - radius), 0), min(int(x + radius) + 1, columns)):
                distance = (i + jitter[0, i, j] - y) ** 2 + (j + jitter[1, i, j] - x) ** 2
                covered[i, j] |= distance < radius * radius
    return count
