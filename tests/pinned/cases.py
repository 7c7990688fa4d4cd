"""Simulated scans whose images, notes and warnings are stored in `results/`.

After a change that is meant to alter them, store them anew with

    python -m tests.pinned.cases
"""

import json
import tempfile
from pathlib import Path

import numpy as np

import cspf
from cspf.mri.phantom import simulate_kspace
from tests.formats.read.mrd_writer import Writer
from tests.mri.off_grid import spokes
from tests.raw import test_epi, test_off_grid
from tests.recon import series

RESULTS = Path(__file__).with_name("results")
SAMPLE = Path(__file__).parents[2] / "data_samples" / "sample.h5"
FIGURES = ("sampled", "estimated_error", "error", "coils_used")


def head(coils, shape=(1, 56, 48), **more):
    return simulate_kspace(shape, coils, **more).squeeze()


def stored(*ways):
    return lambda folder: Writer(*ways).save(folder / "scan.h5")


# name: (makes the input in a folder, settings)
CASES = {
    "sample": (lambda _: SAMPLE, {"mask": "poisson", "pf": "5/8"}),
    "lines": (lambda _: head(12), {"mask": "lines", "burden": 0.45, "pf": "6/8"}),
    "too_sparse": (lambda _: head(2), {"mask": "lines", "burden": 0.2}),
    "noisy": (lambda _: head(4, noise=0.15), {"mask": "poisson", "burden": 0.5}),
    "one_coil": (lambda _: head(1), {"mask": "poisson", "burden": 0.5, "pf": "7/8"}),
    "homodyne": (lambda _: head(3), {"model": "homodyne", "mask": "poisson", "pf": "5/8"}),
    "volume": (lambda _: head(4, (20, 28, 12)), {"mask": "poisson", "burden": 0.5}),
    "asymmetric_echo": (stored("echo early", "oversampled x", "embedded", "noise"), {}),
    "volume_asymmetric_echo": (stored("volume", "echo late", "embedded"), {}),
    "cine": (stored("phases", "separate", "oversampled y"), {"complex": True, "couple": "phase"}),
    "radial": (lambda folder: test_off_grid.simple(folder / "scan.h5", spokes(30, 48)), {}),
    "radial_cine": (lambda folder: series.save_radial(folder / "scan.h5", series.beating(3)), {}),
    "epi": (lambda folder: test_epi.scan(folder / "scan.h5", range(12, 48)), {}),
    "epsilon": (lambda _: head(4), {"mask": "poisson", "burden": 0.5, "epsilon": 0.2}),
    "homodyne_volume": (
        lambda _: head(2, (20, 28, 6)),
        {"axes": "coil,kz,ky,kx", "model": "homodyne", "mask": "poisson", "burden": 0.6},
    ),
}


def reconstruct(name, folder):
    """The image, complex if the case asks for the phase, and what is said of it."""
    make, settings = CASES[name]
    result = cspf.reconstruct(make(folder), threads=1, **settings)
    image, phase = result.image, result.images.phase
    if phase is not None:
        image = image * np.exp(1j * result.images.for_user(phase))
    said = {"notes": sorted(result.notes), "warnings": sorted(result.warnings)}
    return image, said | {figure: getattr(result, figure) for figure in FIGURES}


def renew():
    RESULTS.mkdir(exist_ok=True)
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            image, said = reconstruct(name, Path(folder))
        np.save(RESULTS / f"{name}.npy", image)
        (RESULTS / f"{name}.json").write_text(json.dumps(said, indent=2) + "\n")


if __name__ == "__main__":
    renew()
