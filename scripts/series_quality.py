"""Measure what coupling does to the error of simulated series and volumes.

    python scripts/series_quality.py [WORD] [--seed N] [--scan SCAN]

Each row is the error with `--couple auto` as a share of that with `--couple none`: of the images,
and of the change from one image to the next. SCAN is a fully sampled 2D scan to take the anatomy
and the coils from, in place of the phantom.
"""

import argparse
from contextlib import closing

import numpy as np
from scipy import ndimage

import cspf
from cspf.formats.read import open_scan
from cspf.mri.fourier import resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.metrics import object_region, relative_error
from cspf.mri.phantom import simulate_kspace

SIZE, NOISE = 96, 0.01
MASKS = {
    "one Poisson, 5/8": {"mask": "poisson", "pf": "5/8"},
    "one set of lines, 6/8": {"mask": "lines", "burden": 0.4, "pf": "6/8"},
    "partial Fourier alone": {"pf": "6/8"},
    "lines that vary": {"mask": "lines", "burden": 0.3, "vary_mask": True},
}


def kinds(still):
    """By name: the axis, and the coil images (frame, coil, y, x)."""
    y, x = np.indices(still.shape[1:]) / SIZE - 0.5
    image = root_sum_of_squares(still)
    fluid = np.clip((image - 0.3) / 0.4, 0, 1)
    frames = np.arange(6)[:, None, None, None]

    def squeezed(beat):
        pull = 0.35 * beat * np.exp(-(y**2 + x**2) / 0.04)
        places = [(axis * (1 + pull) + 0.5) * SIZE for axis in (y, x)]
        return [ndimage.map_coordinates(coil, places, mode="nearest") for coil in still]

    times = np.reshape([100, 250, 500, 900, 1600, 3000], frames.shape)
    recovered = still * (1 - 1.9 * np.exp(-times / (500 + 1000 * fluid)))
    return {
        "static": ("phase", still + 0 * frames),
        "cine": ("phase", np.array([squeezed(np.sin(np.pi * t / 8) ** 4) for t in range(8)])),
        "echoes": ("contrast", still * np.exp(frames * (1j * (y + 2 * x * x) - 0.3 + 0.2 * fluid))),
        "three Dixon echoes": ("contrast", still * (1 - fluid + fluid * 1j ** (2 * frames[:3]))),
        "three inversion times": ("contrast", recovered[::2]),
        "six inversion times": ("contrast", recovered),
        "inflow": (
            "phase",
            still * (1 + 2 * np.exp(-(y**2 + (x - 0.1 * frames + 0.25) ** 2) / 0.004)),
        ),
    }


def errors(result):
    """Of the images, and of their change along the first axis."""
    got, wanted = result.image, result.images.for_user(result.reference)
    inside = object_region(wanted)[1:]
    return relative_error(got, wanted), np.linalg.norm(np.diff(got - wanted, axis=0)[inside])


def gain(kspace, axes, **settings):
    both = (cspf.reconstruct(kspace, axes=axes, couple=c, **settings) for c in ("auto", "none"))
    return np.divide(*map(errors, both))


def rows(still, seed=0, word=""):
    """(name, the two shares) for every case whose name holds the word."""
    for kind, (axis, images) in kinds(still).items():
        noise = np.random.default_rng(seed).normal(0, NOISE / 2**0.5, (*images.shape, 2)) @ [1, 1j]
        kspace = (to_kspace(images) + noise).astype(np.complex64)
        for mask, settings in MASKS.items():
            if word in (name := f"{kind}, {mask}"):
                yield name, gain(kspace, f"{axis},coil,ky,kx", seed=seed, **settings)
    if word in (name := "volume, one Poisson, 6/8"):
        kspace = simulate_kspace((48, 64, 48), 8, seed)
        yield name, gain(kspace, "coil,kz,ky,kx", mask="poisson", burden=0.2, pf="6/8", seed=seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("word", nargs="?", default="")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scan")
    arguments = parser.parse_args()
    kspace = simulate_kspace((1, SIZE, SIZE), 8, arguments.seed, noise=0)[:, 0]
    if arguments.scan:
        with closing(open_scan(arguments.scan)) as scan:
            kspace = resize(scan.frame((0,) * 5).to_grid()[:, 0], (SIZE, SIZE))
    still = to_image(kspace)
    still /= np.percentile(root_sum_of_squares(still), 99)
    print("| Case | Error | Error of the change |")
    for name, shares in rows(still, arguments.seed, arguments.word):
        print(f"| {name} | {shares[0]:.2f} | {shares[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
