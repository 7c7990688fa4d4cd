"""Where an array's energy lies, which tells its k-space axes, and its shots, from the others."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.raw.array import Index, Stored, as_complex, pieces
from cspf.raw.samples import energy_along, magnitudes, peak_of, sharpness

# How far the energy along an axis must peak, for the axis to count as k-space. That of real coils
# peaks by chance, but seldom by more than the first of these.
POSSIBLE, LIKELY, CERTAIN = 5, 10, 30
_PROBED_SAMPLES = 2**20
_FEWEST_SHOTS = 3


@dataclass(frozen=True)
class Shots:
    """Readouts that all pass through the centre of k-space. The axes are in the order of storage.

    Attributes:
        kind: "radial" if they cross it, and else "spiral or centre-out radial".
    """

    kind: str
    readout_axis: int
    shot_axis: int


@dataclass(frozen=True)
class Survey:
    """Attributes:
    peaks: for each stored axis, how sharply the energy peaks along it; 0 if it doesn't fall off.
    shots: set if the array is not Cartesian.
    """

    peaks: list[float]
    shots: Shots | None

    def reversed(self) -> "Survey":
        """With the axes numbered from the other end."""
        last, shots = len(self.peaks) - 1, self.shots
        shots = shots and Shots(shots.kind, last - shots.readout_axis, last - shots.shot_axis)
        return Survey(self.peaks[::-1], shots)


def survey(stored: Stored) -> Survey:
    """Look at a block about the middle and, unless two axes peak there, at the whole array."""
    places = [length // 2 for length in stored.shape]
    block = _block(stored, places)
    level = magnitudes(block[None], 0)
    energies = (energy_along(level, axis) for axis in range(level.ndim))
    peaks = [sharpness(one) if _falls_off(one, len(one) // 2) else 0 for one in energies]
    if sum(peak > POSSIBLE for peak in peaks) < 2:
        for axis, energy in enumerate(_marginals(stored)):
            place, height = peak_of(energy)
            if (
                len(energy) >= 12
                and height > max(peaks[axis], LIKELY)
                and _falls_off(energy, place)
            ):
                peaks[axis], places[axis] = height, place
        block = _block(stored, places)
    return Survey(peaks, _shots(block, stored.shape, peaks, places))


def _finite(stored: Stored, piece: Index) -> Complex:
    """With zeros for NaN and infinity, which are refused when their frame is read."""
    values = as_complex(stored.read(piece))
    return np.where(np.isfinite(values), values, np.complex64(0))


def _block(stored: Stored, places: list[int]) -> Complex:
    """Up to 64 positions along each axis, about these."""
    widths = [min(length, 64) for length in stored.shape]
    while np.prod(widths) > _PROBED_SAMPLES:
        widths[int(np.argmax(widths))] //= 2
    starts = np.clip(
        np.subtract(places, np.array(widths) // 2), 0, np.subtract(stored.shape, widths)
    )
    index = tuple(
        slice(int(start), int(start) + width) for start, width in zip(starts, widths, strict=True)
    )
    parts = [_finite(stored, piece).ravel() for piece in pieces(index, stored.shape)]
    return np.concatenate(parts).reshape(widths)


def _marginals(stored: Stored) -> list[NDArray[np.float64]]:
    """The total energy at each position of each axis."""
    totals = [np.zeros(length) for length in stored.shape]
    whole: Index = tuple(slice(0, length) for length in stored.shape)
    for piece in pieces(whole, stored.shape):
        power = np.square(magnitudes(_finite(stored, piece)[None], 0), dtype=float)
        for axis, total in enumerate(totals):
            total[piece[axis]] += power.sum(tuple(set(range(power.ndim)) - {axis}))
    return totals


def _falls_off(energy: NDArray[np.float64], peak: int) -> bool:
    """Whether it declines away from a place, which one strong coil doesn't cause."""
    places = np.flatnonzero(energy)
    if len(places) < 4:
        return False
    ranks, distance = energy[places].argsort().argsort(), np.abs(places - peak)
    around = np.minimum(distance, len(energy) - distance)
    return any(np.corrcoef(one, ranks)[0, 1] < -0.7 for one in (distance, around))


def _shots(
    block: Complex, shape: tuple[int, ...], peaks: list[float], places: list[int]
) -> Shots | None:
    """Find an axis along which the sample at k = 0 stays the same, while those beyond it change.

    Slices and frames change at k = 0 too, or else nowhere near it. And if two axes peak, as in a
    stack of stars, the shots agree all along the second.
    """
    block = block / max(float(np.abs(block).max()), 1e-38)
    level = np.abs(block)
    energies = [energy_along(level, axis) for axis in range(block.ndim)]
    peaked = [
        axis
        for axis, energy in enumerate(energies)
        if len(energy) >= 6
        and (peaks[axis] > 2 or peak_of(energy)[1] > (2 if len(energy) >= 48 else CERTAIN))
    ]
    for readout, shot in permutations(range(block.ndim), 2):
        if readout not in peaked or shot in peaked or block.shape[readout] < 16:
            continue
        others = [axis for axis in peaked if axis != readout]
        if len(others) > 1 or shape[shot] < (16 if others else _FEWEST_SHOTS):
            continue
        power = (np.abs(block) ** 2).mean(axis=shot, keepdims=True)
        change = block.var(axis=shot, keepdims=True)
        total, changing = (
            np.moveaxis(one, readout, 0).reshape(block.shape[readout], -1)
            for one in (power, change)
        )
        centre = int(total.sum(axis=1).argmax())
        acquired = total[centre] > 0
        far = np.abs(np.arange(len(total)) - centre) >= min(len(total) // 3, 20)
        outer = changing[far].sum() / max(total[far].sum(), 1e-30)
        # The median gives the weak partitions of a stack as much say as the strong one.
        shares = changing[centre, acquired] / total[centre, acquired]
        inner = np.median(shares) if others else np.average(shares, 0, total[centre, acquired])
        if inner < (0.05 if others else 0.3) and outer > 0.3 and outer > 3 * inner:
            at_an_end = min(places[readout], shape[readout] - places[readout]) < shape[readout] / 8
            return Shots("spiral or centre-out radial" if at_an_end else "radial", readout, shot)
    return None
