"""Plain statements of the DFT and of a simulated scan, which share no code with the readers."""

from contextlib import closing

import numpy as np

from cspf.findings import notes_of, warnings_of
from cspf.formats.read import open_scan

SPACE = (-3, -2, -1)


def dft(image, axes=SPACE):
    return np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes
    )


def combined(kspace):
    """The root sum of squares of the images of (..., coil, z, y, x)."""
    shifted = np.fft.ifftshift(kspace.astype(complex), SPACE)
    images = np.fft.fftshift(np.fft.ifftn(shifted, axes=SPACE, norm="ortho"), SPACE)
    return np.linalg.norm(images, axis=-4)


def middle(length, width):
    return slice(length // 2 - width // 2, length // 2 - width // 2 + width)


def cropped(array, shape):
    return array[(..., *map(middle, array.shape[-len(shape) :], shape))]


def padded(array, shape):
    wide = np.zeros(array.shape[: -len(shape)] + tuple(shape), array.dtype)
    cropped(wide, array.shape[-len(shape) :])[...] = array
    return wide


def coil_images(shape, coils=4, seed=0, encoded=None):
    """(coil, z, y, x) of an object with no symmetry, whose spots differ with the seed.

    An `encoded` shape adds oversampling, with something in it that folds in if that is mishandled.
    """
    rng = np.random.default_rng(seed)
    lengths = zip(shape, shape if encoded is None else encoded, strict=True)
    z, y, x = np.meshgrid(*((np.arange(m) - m // 2) / n * 2 for n, m in lengths), indexing="ij")
    body = 1 / (1 + np.exp(20 * (np.sqrt((x / 0.8) ** 2 + (y / 0.75) ** 2 + z**2 / 0.8) - 0.9)))
    for sign in (1, -0.6, 0.8):
        down, right = rng.uniform(-0.45, 0.45, 2)
        body *= 1 + sign * np.exp(-((y - down) ** 2 + (x - right) ** 2 + (z - 0.2) ** 2) / 0.03)
    body += 0.5 * (np.maximum.reduce([abs(z), abs(y), abs(x)]) > 1.1) * (abs(x * y) < 0.3)
    angles = 2 * np.pi * np.arange(coils)[:, None, None, None] / coils
    along = x * np.cos(angles) + y * np.sin(angles) + 0.3 * z * np.cos(2 * angles)
    return body * np.exp(0.9 * along.clip(-1.3, 1.3) + 1j * (angles + 0.5 * along + 0.3 * x))


def simulated_kspace(shape, coils=4, seed=0):
    """(coil, z, y, x), with a little noise."""
    kspace = dft(coil_images(shape, coils, seed))
    noise = np.random.default_rng(seed).normal(0, 1e-3, (*kspace.shape, 2)) @ (1, 1j)
    return (kspace + noise).astype(np.complex64)


def zero_filled(source, **options):
    """The images of a file, (repetition, set, phase, contrast, slice, z, y, x), as `Scan` says."""
    with closing(open_scan(source, **options)) as scan:
        images = np.zeros(scan.counts + scan.matrix)
        for index in np.ndindex(scan.counts):
            frame = scan.frame(index)
            assert frame.mask.shape == scan.grid
            assert frame.lines.dtype == np.complex64
            assert not (frame.lines * ~frame.mask[frame.mask.any(axis=2)][:, None]).any()
            images[index] = cropped(combined(padded(frame.to_grid(), scan.padded)), scan.matrix)
    return images


def first_frame(source, **options):
    with closing(open_scan(source, **options)) as scan:
        return scan, scan.frame((0,) * 5)


def notes(scan):
    """Its notes and repairs, as one text."""
    return " ".join(notes_of(scan.findings))


def warnings(scan):
    return " ".join(warnings_of(scan.findings))


def error(image, wanted):
    assert image.shape == wanted.shape
    return np.linalg.norm(image - wanted) / np.linalg.norm(wanted)
