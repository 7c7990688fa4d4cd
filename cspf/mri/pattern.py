"""What a sampling mask shows: its centre, extent and kind. Masks have any number of axes."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Mask
from cspf.mri.remember import remembered
from cspf.mri.tuning import CALIBRATION_WIDTH

SMALLEST_CALIBRATION = 6
"""Samples a side that a calibration block needs to give coil maps."""

# Corners count as left out on purpose if about this many samples were due there, and none came.
_DUE_IN_CORNERS = 10


@dataclass(frozen=True)
class Pattern:
    """A mask in figures. Each tuple has an entry for each axis.

    Attributes:
        kind: "empty"; "full" or "regular", partial Fourier apart; "lines" where one axis is
            sampled irregularly; "scattered" where several are.
        sampled: the fraction of `support` that was acquired.
        acceleration: the samples in the acquired extent for each one acquired, so with the
            calibration block and without partial Fourier.
        steps: the spacing of a regular pattern outside its centre; 1 in other patterns.
        partial_fourier: the acquired extent as a fraction of the support's.
        missing_side: "low" or "high" where partial Fourier leaves those indices out, else "".
        resolution: the extent of the support as a fraction of the axis.
        elliptical: whether the corners are outside the support.
        calibration: the shape of the fully sampled block about the centre.
        factor: a regular pattern's acceleration outside its centre. For a shifted lattice, as in
            CAIPIRINHA, it is less than the product of `steps`, which are then its periods.
    """

    kind: str
    sampled: float
    acceleration: float
    steps: tuple[int, ...]
    partial_fourier: tuple[float, ...]
    missing_side: tuple[str, ...]
    resolution: tuple[float, ...]
    elliptical: bool
    calibration: tuple[int, ...]
    factor: float = 1


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where on a grid k-space was acquired (`mask`), and where it is wanted (`support`).

    All planes of a volume share one, so what follows from it is worked out once.
    """

    mask: Mask
    support: Mask

    @cached_property
    def complete(self) -> bool:
        """Whether nothing is left to estimate."""
        return not (self.support & ~self.mask).any()

    @cached_property
    def extent(self) -> tuple[int, ...]:
        """The smallest shape about the centre that holds the support."""
        shape = []
        for axis, length in enumerate(self.support.shape):
            offsets = np.flatnonzero(profile(self.support, axis)) - length // 2
            shape.append(int(max(-2 * offsets[0], 2 * offsets[-1] + 1)))
        return tuple(shape)

    def across(self, axis: int) -> "Sampling":
        """That of the planes across an axis, along which every line is whole."""
        return Sampling(np.asarray(self.mask.any(axis)), np.asarray(self.support.any(axis)))


@remembered(8)
def calibration_block(mask: Mask, most: int = CALIBRATION_WIDTH) -> tuple[slice, ...]:
    """A fully sampled block that holds the centre, at most `most` a side, and empty if none does.

    It grows evenly on all sides, and goes on where it can once a side has met a missing sample.
    """
    middle = [length // 2 for length in mask.shape]
    if mask.size == 0 or not mask[tuple(middle)]:
        return tuple(slice(place, place) for place in middle)
    block = [slice(place, place + 1) for place in middle]
    faces = [(axis, side) for side in (-1, 1) for axis in range(mask.ndim)]
    while faces:
        for axis, side in tuple(faces):
            start, stop = block[axis].start, block[axis].stop
            place = start - 1 if side < 0 else stop
            face = (*block[:axis], place, *block[axis + 1 :])
            if stop - start < most and 0 <= place < mask.shape[axis] and mask[face].all():
                block[axis] = slice(min(start, place), max(stop, place + 1))
            else:
                faces.remove((axis, side))
    return tuple(block)


@remembered(8)
def support(mask: Mask) -> Mask:
    """Where k-space should be estimated: all but reduced-resolution margins and elliptical corners.

    It holds the mask and the mirror side of partial Fourier. An edge that is empty by the chance
    of sparse sampling is no margin.
    """
    if mask.all() or not mask.any():
        return np.ones(mask.shape, bool)
    extents = _extents(mask)
    inside = np.zeros(mask.shape, bool)
    inside[tuple(extent.wanted for extent in extents)] = True
    inside &= _without_corners(mask, extents)
    return inside


@remembered(8)
def describe(mask: Mask) -> Pattern:
    """The kind of a mask, its acceleration, partial Fourier and calibration."""
    ones = (1,) * mask.ndim
    if not mask.any():
        return Pattern("empty", 0, 1, ones, ones, ("",) * mask.ndim, ones, False, (0,) * mask.ndim)
    extents = _extents(mask)
    inside = support(mask)
    acquired = tuple(extent.acquired for extent in extents)
    count = np.count_nonzero(mask)
    block = calibration_block(mask, max(mask.shape))
    kind, steps = _kind(mask, inside, extents, block)
    return Pattern(
        kind=kind,
        sampled=float(count / np.count_nonzero(inside)),
        acceleration=float(np.count_nonzero(inside[acquired]) / count),
        steps=steps,
        partial_fourier=tuple(_length(one.acquired) / _length(one.wanted) for one in extents),
        missing_side=tuple(extent.missing_side for extent in extents),
        resolution=tuple(_length(extent.wanted) / extent.length for extent in extents),
        elliptical=not inside[tuple(extent.wanted for extent in extents)].all(),
        calibration=tuple(map(_length, block)),
        factor=_factor(mask, steps),
    )


def profile(mask: Mask, *axes: int) -> Mask:
    """Which positions along the axes hold any sample. The other axes are kept, with length 1."""
    others = tuple(other for other in range(mask.ndim) if other not in axes)
    return np.asarray(mask.any(axis=others, keepdims=True))


@dataclass(frozen=True)
class _Extent:
    """One axis. `wanted` is the support, and `acquired` the part that partial Fourier keeps."""

    length: int
    places: NDArray[np.intp]
    separable: bool
    wanted: slice
    acquired: slice
    missing_side: str


def _length(span: slice) -> int:
    return int(span.stop - span.start)


def _extents(mask: Mask) -> list[_Extent]:
    return [_extent(mask, axis) for axis in range(mask.ndim)]


def _extent(mask: Mask, axis: int) -> _Extent:
    length, middle = mask.shape[axis], mask.shape[axis] // 2
    counts = np.count_nonzero(
        mask, axis=tuple(other for other in range(mask.ndim) if other != axis)
    )
    places = np.flatnonzero(counts)
    separable = counts.sum() == len(places) * np.count_nonzero(mask.any(axis=axis))
    first, last = int(places[0]), int(places[-1])
    below, above = middle - first, last - middle
    widest = int(np.diff(places).max(initial=1))

    def chance(end: int) -> int:
        """The longest run of empty positions that the pattern itself would leave at an end."""
        if separable:
            return 2 * widest if _step(places) is None else widest - 1
        return 0 if widest == 1 and counts[end] > counts.max() / 2 else 2 * widest + 1

    near, far = (chance(first), chance(last))[:: 1 if below < above else -1]
    # An even count has one more position below the centre than above it.
    margin = min(first, length - 1 - last)
    exact = separable and near == margin == 0 and len(places) < length
    lopsided = abs(below - above) > near + (not exact)
    if margin <= far and (lopsided or far):
        wanted = slice(0, length)
    elif lopsided:
        reach = max(below, above)
        wanted = slice(max(middle - reach, 0), min(middle + reach + 1, length))
    else:
        wanted = slice(first, last + 1)

    if not lopsided:
        return _Extent(length, places, separable, wanted, wanted, "")
    if below < above:
        return _Extent(length, places, separable, wanted, slice(first, wanted.stop), "low")
    return _Extent(length, places, separable, wanted, slice(wanted.start, last + 1), "high")


def _step(places: NDArray[np.intp]) -> int | None:
    """The spacing of positions that are evenly spaced but for one run of neighbours."""
    gaps = np.diff(places)
    step = int(gaps.max(initial=1))
    on_lattice = [places % step == places[end] % step for end in (0, -1)]
    for lattice in on_lattice:
        extra = places[~lattice]
        if step > 1 and np.count_nonzero(gaps == step) < 2:
            return None
        if len(extra) == 0 or np.all(
            gaps[(places[:-1] >= extra[0]) & (places[1:] <= extra[-1])] == 1
        ):
            return step
    return None


def _without_corners(mask: Mask, extents: list[_Extent]) -> Mask:
    """False in the corners that elliptical scanning leaves out. It broadcasts to the mask."""
    kept = np.ones((1,) * mask.ndim, bool)
    coupled = [axis for axis, extent in enumerate(extents) if not extent.separable]
    for axes in combinations(coupled, 2):
        plane = profile(mask, *axes)
        ellipse = _ellipse(plane.squeeze(), [extents[axis] for axis in axes])
        kept = kept & ellipse.reshape(plane.shape)
    return kept


def _ellipse(plane: Mask, extents: list[_Extent]) -> Mask:
    if all(_unbroken(plane, axis) for axis in range(2)):
        return _mirrored(plane, extents)

    def radius(slack: int) -> NDArray[np.float64]:
        rows, columns = (
            np.maximum(np.abs(np.arange(one.length) - one.length // 2) - slack, 0)
            / (_length(one.wanted) / 2)
            for one in extents
        )
        return np.asarray(np.hypot(rows[:, None], columns))

    # Scanners differ in where they put the ellipse's centre and rim, by about a sample.
    nominal, outside = radius(0), radius(1) > 1
    rim = (nominal > 0.8) & (nominal <= 1)
    due = plane[rim].mean() * np.count_nonzero(outside & (nominal < 1.3)) if rim.any() else 0
    if plane[outside].any() or due < _DUE_IN_CORNERS:
        return np.ones(plane.shape, bool)
    return (nominal <= 1) | plane


def _unbroken(plane: Mask, axis: int) -> bool:
    """Whether each line along the axis is one run of samples, or none."""
    edges = np.diff(plane, axis=axis, prepend=False, append=False)
    return bool(np.count_nonzero(edges, axis=axis).max() <= 2)


def _mirrored(plane: Mask, extents: list[_Extent]) -> Mask:
    """A densely sampled shape with its mirror images, unless those add no more than a rim."""
    whole = plane
    for axis, extent in enumerate(extents):
        opposite = np.minimum(
            2 * (extent.length // 2) - np.arange(extent.length), extent.length - 1
        )
        whole = whole | whole.take(opposite, axis)
    partial = any(extent.missing_side for extent in extents)
    rim = 2 * sum(len(extent.places) for extent in extents)
    return whole if partial or np.count_nonzero(whole & ~plane) > rim else plane


def _factor(mask: Mask, steps: tuple[int, ...]) -> float:
    """The samples in a typical cell of these steps, for each one acquired."""
    if math.prod(steps) == max(steps):
        return max(steps)
    whole = mask[tuple(slice(n // step * step) for n, step in zip(mask.shape, steps, strict=True))]
    sides = [side for n, step in zip(whole.shape, steps, strict=True) for side in (n // step, step)]
    counts = whole.reshape(sides).sum(axis=tuple(range(1, len(sides), 2)))
    return math.prod(steps) / float(np.median(counts[counts > 0])) if counts.any() else 1


def _kind(
    mask: Mask, inside: Mask, extents: list[_Extent], block: tuple[slice, ...]
) -> tuple[str, tuple[int, ...]]:
    ones = (1,) * mask.ndim
    acquired = tuple(extent.acquired for extent in extents)
    if np.count_nonzero(mask) >= 0.97 * np.count_nonzero(inside[acquired]) and all(
        len(extent.places) == extent.places[-1] - extent.places[0] + 1 for extent in extents
    ):
        return "full", ones
    if all(extent.separable for extent in extents):
        steps = [_step(extent.places) for extent in extents]
        if None not in steps:
            return "regular", tuple(step or 1 for step in steps)
        return "lines" if sum(step != 1 for step in steps) == 1 else "scattered", ones
    periods = _periods(mask, inside, acquired, block)
    return ("regular", periods) if periods else ("scattered", ones)


def _periods(
    mask: Mask, inside: Mask, acquired: tuple[slice, ...], block: tuple[slice, ...]
) -> tuple[int, ...]:
    """The shortest shift along each axis that maps a lattice onto itself; empty for no lattice."""
    known = inside.copy()
    known[block] = False
    mask, known = mask[acquired], known[acquired]
    periods = []
    for axis in range(mask.ndim):
        taken, counted = np.moveaxis(mask, axis, 0), np.moveaxis(known, axis, 0)
        for shift in range(1, 9):
            pairs = counted[shift:] & counted[:-shift]
            differing = np.count_nonzero(pairs & (taken[shift:] != taken[:-shift]))
            if differing <= 0.05 * np.count_nonzero(pairs & taken[shift:]):
                periods.append(shift)
                break
        else:
            return ()
    return tuple(periods)
