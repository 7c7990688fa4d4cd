"""Simulated series and volumes, as fully sampled k-space (frame, coil, z, y, x)."""

import numpy as np

from cspf.mri.fourier import to_image, to_kspace
from cspf.mri.phantom import simulate_kspace
from tests.mri.off_grid import exact_samples, spokes
from tests.raw.files import header, readout, write

SIZE = 64
Y, X = np.indices((SIZE, SIZE)) - SIZE // 2
STILL = to_image(simulate_kspace((1, SIZE, SIZE), 6, noise=0))


def acquired(factors, noise=0.01):
    """The still head times each frame's factor (y, x)."""
    images = STILL * np.asarray(factors)[:, None, None]
    parts = np.random.default_rng(0).normal(0, noise / 2**0.5, (2, *images.shape))
    return (to_kspace(images) + parts[0] + 1j * parts[1]).astype(np.complex64)


def beating(frames=10):
    radii = 8 + 3 * np.cos(2 * np.pi * np.arange(frames) / frames)
    return np.array([1 + 0.6 * np.clip(radius - np.hypot(Y, X - 3), 0, 1) for radius in radii])


RATES = 0.08 + 0.15 * (np.hypot(Y + 8, X) < 9) + 0.05 * (X > 5)
FIELD = 0.01 * Y + 0.5 * np.exp(-((Y - 10) ** 2 + X**2) / 60)


def decaying(echoes=6):
    return np.exp(np.arange(echoes)[:, None, None] * (1j * FIELD - RATES))


def recovering(times):
    """After an inversion. Each tissue changes its sign at another time."""
    return 1 - 1.9 * np.exp(-np.reshape(times, (-1, 1, 1)) * RATES / 100)


def magnitude(kspace):
    return np.linalg.norm(to_image(kspace, (2, 3, 4)), axis=1).squeeze()


def within_disc(factors):
    """`acquired`, without the corners of k-space, which spokes don't reach."""
    return acquired(factors) * (np.hypot(Y, X) < SIZE / 2)


def save_radial(path, factors, axis="phase"):
    """An ISMRMRD file with 13 golden-angle spokes for each frame."""
    rows = []
    for frame, images in enumerate(to_image(within_disc(factors)[:, :, 0])):
        points = spokes(13, SIZE, first=13 * frame)
        for shot, line in enumerate(exact_samples(images, points).swapaxes(0, 1)):
            path_of = np.column_stack([points[shot].real, points[shot].imag])
            rows.append(readout(line, shot, traj=path_of, **{axis: frame}))
    xml = header((1, SIZE, SIZE), centre=(0, 0)).replace(">cartesian<", ">radial<")
    return write(path, xml, rows)
