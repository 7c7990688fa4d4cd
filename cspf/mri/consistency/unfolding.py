"""Shots or averages with phases of their own, unfolded by the coils (MUSE; Chen et al. 2013).

Each is k-space (coil, ky, kx) of which only the lines in its mask (ky) count.
"""

from collections.abc import Sequence

import numpy as np

from cspf.mri.arrays import Complex, Mask
from cspf.mri.fourier import centred, hann_window, offsets, resize, to_image, to_kspace
from cspf.mri.maps import espirit
from cspf.mri.nlinv import conjugate_gradients
from cspf.mri.tuning import BORROWED_FLOOR

PHASE_WINDOW = 20
"""The samples a side from which a phase is taken."""


def relative_phases(
    shots: Sequence[Complex], masks: Sequence[Mask], calibration: Complex | None
) -> Complex:
    """(shot, ky, kx): the DFT of each one's coarse image times the first one's conjugate.

    Without a calibration they stay folded, so each is compared with the first that has its lines.
    """
    shape = shots[0].shape[1:]
    window = resize(np.outer(*[hann_window(PHASE_WINDOW)] * 2), shape)
    if calibration is not None:
        maps, even = _coil_maps(calibration, shape), np.ones((1, *shape), np.complex64)
        shots = [
            to_kspace(_unfold([k], [m], even, maps)) for k, m in zip(shots, masks, strict=True)
        ]
    images, products = [to_image(shot * window) for shot in shots], []
    for own, mask in zip(images, masks, strict=True):
        shares = [calibration is not None or one is mask or (one & mask).any() for one in masks]
        products.append((own * images[shares.index(True)].conj()).sum(axis=0))
    return to_kspace(np.array(products))


def phase_factors(low: Complex, shape: Sequence[int]) -> Complex:
    """exp(iφ) (shot, y, x) on a grid of this shape, from `relative_phases`."""
    return np.asarray(np.exp(1j * np.angle(to_image(resize(low, shape)))), np.complex64)


def without_phases(
    shots: Sequence[Complex], masks: Sequence[Mask], factors: Complex, calibration: Complex | None
) -> list[Complex]:
    """Each shot's lines without its phase. That is exact for a full shot, and else needs coil maps.

    What the maps don't explain is turned as if it weren't folded, and so is kept.
    """
    images, results = np.zeros(factors.shape[1:], np.complex64), []
    if calibration is not None:
        images = _unfold(shots, masks, factors, _coil_maps(calibration, factors.shape[1:]))
    for kspace, mask, factor in zip(shots, masks, factors, strict=True):
        left = (kspace - to_kspace(images * factor)) * mask[:, None]
        results.append(to_kspace(images + to_image(left) * factor.conj()) * mask[:, None])
    return results


def _coil_maps(calibration: Complex, shape: Sequence[int]) -> Complex:
    """Centred ESPIRiT maps (set, coil, y, x) of a full centre (coil, few rows, few columns)."""
    return centred(espirit(calibration[None], (shape[0], shape[1]), 0, BORROWED_FLOOR))


def _unfold(
    kspace: Sequence[Complex], masks: Sequence[Mask], factors: Complex, maps: Complex
) -> Complex:
    """The coil images that all shots agree on, by SENSE with each shot's phase in its maps.

    Args:
        kspace: each shot's (coil, ky, kx), with zeros for the lines that aren't in its mask (ky).
        factors: each shot's exp(iφ) (y, x).
    """
    count = len(masks[0])
    dft = np.exp(-2j * np.pi * np.outer(offsets(count), offsets(count)) / count) / count**0.5
    waves = [dft[mask].astype(np.complex64) for mask in masks]

    def spread(sets: Complex) -> Complex:
        return np.asarray((maps * sets[:, None]).sum(axis=0))

    def gather(shots: Sequence[Complex]) -> Complex:
        parts = zip(waves, shots, factors.conj(), strict=True)
        return np.asarray(
            (maps.conj() * sum(f * (w.conj().T @ s) for w, s, f in parts)).sum(axis=1)
        )

    def normal(sets: Complex) -> Complex:
        images = spread(sets)
        return (
            gather([w @ (f * images) for w, f in zip(waves, factors, strict=True)]) + 0.003 * sets
        )

    wanted = gather([to_image(k[:, mask], [-1]) for k, mask in zip(kspace, masks, strict=True)])
    scale = np.float32(np.abs(wanted).max() or 1)
    return spread(conjugate_gradients(normal, wanted / scale, 25, 1e-3)) * scale
