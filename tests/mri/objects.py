"""Clean objects that are hard on checks and repairs: each looks like one fault or another."""

import numpy as np

from cspf.mri.fourier import to_image, to_kspace
from cspf.mri.phantom import simulate_kspace

KINDS = (
    "head",
    "off-centre",
    "folded",
    "noisy",
    "grid",
    "tagged",
    "box",
    "discs",
    "point",
    "limbs",
)


def hard_object(kind, seed):
    """Fully sampled k-space (coil, ky, kx), with a size and coils that the seed chooses."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    ny, nx = random.integers(48, 130, 2).tolist()
    coils = int(random.choice([1, 1, 2, 4, 8, 12]))
    y, x = np.meshgrid(
        np.linspace(-1, 1, ny, endpoint=False),
        np.linspace(-1, 1, nx, endpoint=False),
        indexing="ij",
    )
    if kind == "folded":
        return simulate_kspace((1, 3 * ny // 2 * 2, nx), coils, seed)[:, 0, ::2]
    image = np.abs(to_image(simulate_kspace((1, ny, nx), 1, seed, noise=0)[0, 0]))
    a, b = random.uniform(0.3, 0.9, 2)
    if kind == "off-centre":
        image = np.roll(image, [int(random.uniform(-0.2, 0.2) * n) for n in (ny, nx)], (0, 1))
    elif kind == "grid":
        period = random.integers(4, 12)
        bars = (np.arange(ny)[:, None] % period > 0) & (np.arange(nx) % period > 0)
        image = bars * (np.hypot(y, x) < random.choice([0.8, 2]))
    elif kind == "tagged":
        image = image * (1 + np.cos(random.uniform(20, 60) * (a * x + (b - 0.6) * y)))
    elif kind == "box":
        image = (np.abs(y) < a) & (np.abs(x) < b)
    elif kind == "discs":
        places = random.uniform(-0.6, 0.6, (random.integers(1, 5), 2))
        image = sum(np.hypot(y - v, x - u) < random.uniform(0.1, 0.5) for v, u in places)
    elif kind == "point":
        image = 0.02 * image
        image[ny // 3, nx // 4] = 5
    elif kind == "limbs":
        image = (np.hypot(np.abs(y) - 0.6, x) < 0.38) * (1 + 0.3 * image)
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    along = (x * np.cos(angles) + y * np.sin(angles)) * (coils > 1)
    phase = random.choice([0, 1]) * (random.uniform(-4, 4) * x + random.uniform(-4, 4) * y * y)
    kspace = to_kspace(image * np.exp(along + 1j * (angles + 0.7 * along + phase)))
    noise = 0.5 if kind == "noisy" else random.choice([0, 0.002, 0.03])
    parts = random.normal(0, noise / 2**0.5, (2, *kspace.shape))
    return (kspace + parts[0] + 1j * parts[1]).astype(np.complex64)


def hard_mask(shape, seed):
    """Everything, every second line, random lines, scattered samples or partial Fourier."""
    random = np.random.default_rng(seed)
    ky, kx = (np.abs(np.arange(n) - n // 2) for n in shape)
    centre = (ky <= 12)[:, None]
    masks = (
        True,
        centre | (ky % 2 == 0)[:, None],
        centre | (random.random((shape[0], 1)) < 0.4),
        (centre & (kx <= 12)) | (random.random(shape) < 0.4),
        (np.arange(shape[0]) < 0.7 * shape[0])[:, None],
    )
    return np.broadcast_to(masks[seed % len(masks)], shape)
