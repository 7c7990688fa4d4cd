"""Readouts off the grid that a spike or a burst of noise has drowned."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Mask
from cspf.mri.scan import Shots

_COILS, _FEWEST_SHOTS, _ORDER = 4, 20, 6
_BANDS = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""The radii, over the greatest, that part k-space into bands. The innermost isn't judged."""
_ROUGHER, _LEAST_SHARE = 20, 1e-3
"""A drowned readout's roughness in a band, over that of nine in ten and over their whole energy."""


def drop_drowned(shots: Shots, findings: Findings, skipped: Collection[str]) -> Shots | None:
    """The shots, without those that are far rougher than the others.

    A stack whose partitions share their points can't lose a readout, and isn't tested.
    """
    if len(shots.samples) > 1 or len(shots.starts) < _FEWEST_SHOTS:
        return None
    lengths = np.diff(shots.starts, append=len(shots.points))
    if not (count := int(np.count_nonzero(drowned := _drowned(shots, lengths)))):
        return shots
    found = f"Noise or a spike has drowned {count} of the {len(lengths)} readouts."
    if "dropped-readouts" in skipped:
        findings.warn("interference", f"{found} Expect stripes.")
        return shots
    findings.repair("dropped-readouts", f"{found} They were left out.")
    kept, lengths = np.repeat(~drowned, lengths), lengths[~drowned]
    return replace(
        shots,
        samples=shots.samples.compress(kept, axis=2),
        points=shots.points[kept],
        starts=np.cumsum(lengths) - lengths,
        kz=None if shots.kz is None else shots.kz[kept],
        slice_factors=None if shots.slice_factors is None else shots.slice_factors[:, kept],
    )


def _drowned(shots: Shots, lengths: NDArray[np.intp]) -> Mask:
    """For each readout. Its roughness is the energy of its high differences, as of white noise."""
    owners, radii = np.repeat(np.arange(len(lengths)), lengths), shots.radii()
    bands = np.searchsorted(np.array(_BANDS) * radii.max(), radii)[_ORDER // 2 : -_ORDER // 2]
    cells = bands * len(lengths) + owners[_ORDER:]
    within, size = owners[_ORDER:] == owners[:-_ORDER], (len(_BANDS) + 1) * len(lengths)
    rough, whole = np.zeros(size), np.zeros(len(lengths))
    for coil in shots.samples[0, :: -(-shots.samples.shape[1] // _COILS)]:
        bends = np.square(np.abs(np.diff(coil, _ORDER)) * within, dtype=float)
        rough += np.bincount(cells, bends, size) / math.comb(2 * _ORDER, _ORDER)
        whole += np.bincount(owners, np.square(np.abs(coil), dtype=float))
    in_bands = rough.reshape(-1, len(lengths))
    # A flat face of the object makes one spoke strong, and rough too if it isn't oversampled.
    least = max(_LEAST_SHARE * np.quantile(whole, 0.9), 0.3 * np.quantile(in_bands.sum(0), 0.9))
    usual = np.array([np.quantile(b[b > 0], 0.9) if b.any() else 0 for b in in_bands[1:]])
    return np.asarray((in_bands[1:] > np.maximum(_ROUGHER * usual, least)[:, None]).any(axis=0))
