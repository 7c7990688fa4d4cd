"""Mixing, compressing and combining coils."""

import math

import numpy as np

from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import hann_window, resize, to_image, to_kspace
from cspf.mri.fourier.kernels import fast_root_sum_of_squares, fast_to_image
from cspf.mri.noise import Whitening
from cspf.mri.tuning import DISCARDED_POWER


def mix(matrix: Complex, coils: Complex) -> Complex:
    """Apply a matrix along the first axis."""
    return np.reshape(matrix @ coils.reshape(len(coils), -1), (len(matrix), *coils.shape[1:]))


def compression(calibration: Complex, count: int | None, fewest: int = 8) -> Complex:
    """(virtual coil, coil) with orthonormal rows: the strongest mixtures of whitened coils.

    By default as many as hold all but `DISCARDED_POWER` of the signal above the noise, and at
    least `fewest`.
    """
    coils = len(calibration)
    if coils <= (count or fewest):
        return np.eye(coils, dtype=np.complex64)
    samples = calibration.reshape(coils, -1).astype(complex)
    powers, basis = np.linalg.eigh(samples @ samples.conj().T)
    if count is None:
        # The weakest mixture bounds the noise in all of them.
        signal = np.cumsum(powers - powers[0])
        count = max(int(np.count_nonzero(signal > DISCARDED_POWER * signal[-1])), fewest)
    return np.asarray(basis[:, : -count - 1 : -1].conj().T, np.complex64)


def shading(kspace: Complex, whitening: Whitening, shape: list[int]) -> Real:
    """The smooth factor that gives a combination of whitened coils the shading of the plain one.

    So a noise scan makes the image less noisy, and changes nothing else. `kspace` isn't whitened.
    """
    small = [min(length, max(length // 4, 24)) for length in kspace.shape[1:]]
    window = np.outer(*map(hann_window, small))
    # The power of a low-resolution image has twice its bandwidth.
    low, twice = resize(kspace, small) * window, [2 * length for length in small]
    if not (peak := float(np.abs(low).max()) / math.prod(small) ** 0.5):
        return np.ones(shape, np.float32)
    low *= np.float32(1 / peak)
    low = fast_to_image(low, twice)
    powers = np.stack([fast_root_sum_of_squares(x) ** 2 for x in (low, mix(whitening.matrix, low))])
    # Where there is little but noise, the factor leans towards that of the whole image.
    noise = (whitening.level / peak * np.linalg.norm(whitening.inverse)) ** 2 * np.mean(window**2)
    powers += powers.mean(axis=(1, 2), keepdims=True) * min(2 * noise / powers[0].mean() + 1e-4, 1)
    plain, whitened = np.abs(fast_to_image(to_kspace(powers.astype(np.complex64)), shape))
    return np.asarray(np.sqrt(plain / whitened), np.float32)


def principal_coil(calibration: Complex) -> Complex:
    """The strongest mixture (1, coil), turned so that one coil alone keeps its phase."""
    mixture = compression(calibration, 1)
    return np.asarray(mixture * np.exp(-1j * np.angle(mixture[0, np.abs(mixture).argmax()])))


def combined_phase(images: Complex, reference: Complex, principal: Complex) -> Real:
    """The phase as the principal coil sees it, with the noise of all coils together.

    Args:
        reference: the centre of k-space (coil, few rows, few columns). Images that share it, such
            as the echoes of a slice, keep their differences in phase.
    """
    window = np.outer(*map(hann_window, reference.shape[1:]))
    low = to_image(resize(reference / (np.abs(reference).max() or 1) * window, images.shape[1:]))
    combined = (low.conj() * images).sum(axis=0) * np.exp(1j * np.angle(mix(principal, low)[0]))
    return np.asarray(np.angle(combined), np.float32)
