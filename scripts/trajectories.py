"""Score and time cspf and BART on radial and spiral scans, as whole processes in one run.

    python scripts/trajectories.py brain_8ch.h5 brain_16ch.h5 spiral.mat

docs/trajectories.md describes the three cases, and docs/quality.md names the scans. It needs
Debian's `bart`, and takes about three minutes on 2 cores.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import bart
import numpy as np
from quality import read
from scipy.io import loadmat

from cspf.mri.fourier import resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.metrics import relative_error
from cspf.resources import available_cores

SPIRAL_MATRIX = 260


class Case(NamedTuple):
    """Samples (coil, shot, sample), their points in cycles a pixel, and BART's best options."""

    samples: np.ndarray
    stated: np.ndarray
    true: np.ndarray
    reference: np.ndarray
    options: str
    density: np.ndarray | None = None


def waves(points, size):
    """(point, pixel) along y and along x, for the exact sum."""
    pixels = np.arange(size) - size // 2
    return (np.exp(-2j * np.pi * np.outer(k, pixels)) for k in (points.imag, points.real))


def radial(kspace, spokes, delay, weight):
    images = to_image(kspace)
    size = max(images.shape[1:])
    inside = np.hypot(*np.indices((size, size)) - size // 2) <= size / 2
    images = to_image(to_kspace(resize(images, (size, size))) * inside)
    along = np.exp(0.5j * np.pi * (5**0.5 - 1) * np.arange(spokes))[:, None]
    stated = along * np.arange(-size, size) / (2 * size)
    true = stated + delay * (along.real + 0.6j * along.imag) / (2 * size)
    down, across = waves(true, size)
    samples = np.array([((down @ image) * across).sum(axis=1) / size for image in images])
    reference = root_sum_of_squares(images)
    return Case(samples.reshape(-1, *true.shape), stated, true, reference, f"-R W:3:0:{weight}")


def spiral(path):
    samples, points, density = (loadmat(path)[name].T for name in ("data", "k", "w"))
    down, across = (wave.conj() for wave in waves(points, SPIRAL_MATRIX))
    images = np.array([(down.T * (coil * density).ravel()) @ across for coil in samples])
    options, kept = "-p w -R W:3:0:0.01", points[::3]
    return Case(samples[:, ::3], kept, kept, root_sum_of_squares(images), options, density[::3])


def run_cspf(case):
    np.save("scan.npy", case.samples.astype(np.complex64))
    np.save("points.npy", case.stated)
    options = f"--trajectory points.npy --matrix {len(case.reference)} --overwrite -q -o out"
    subprocess.run(
        [sys.executable, "-m", "cspf", "recon", "scan.npy", *options.split()], check=True
    )
    return np.load("out/image.npy")


def run_bart(case):
    """BART gets the true trajectory, and for the spiral a wider field and maps from `nlinv`."""
    side = len(case.reference)
    size = side if case.density is None else side + side // 4 * 2
    bart.write_array("t", size * np.stack([case.true.real, case.true.imag, 0 * case.true], -1))
    bart.write_array("k", case.samples[..., None])
    steps = [f"nufft -i -t -d {size}:{size}:1 t k c", "fft -u 3 c grid", "ecalib -m 1 grid maps"]
    if case.density is not None:
        bart.write_array("w", np.sqrt(case.density / case.density.max())[..., None])
        steps = ["nlinv -i 10 -t t k x wide", f"resize -c 0 {size} 1 {size} wide c"]
        steps.append("normalize 8 c maps")
    for step in [*steps, f"pics -S -e -i 200 {case.options} -t t k maps x"]:
        bart.bart(*step.split(), threads=available_cores())
    return resize(bart.read_magnitude("x", (size, size)), (side, side))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs=3, type=lambda name: Path(name).absolute())
    eight, sixteen, real = parser.parse_args().scans
    cases = {
        "55 spokes": radial(read(eight), 55, 0, 0.0003),
        "21 spokes, delayed": radial(read(sixteen), 21, 1.3, 0.0001),
        "Spiral": spiral(real),
    }
    print("| Case | Error: BART | cspf | Ratio | Seconds: BART | cspf |")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_cspf(cases["21 spokes, delayed"])  # Compile outside the timed runs.
        for name, case in cases.items():
            errors, seconds = [], []
            for run in (run_bart, run_cspf):
                started, image = time.perf_counter(), run(case)
                seconds.append(f"{time.perf_counter() - started:.1f}")
                errors.append(relative_error(image, case.reference))
            cells = [*(f"{error:.4f}" for error in errors), f"{errors[1] / errors[0]:.2f}"]
            print(f"| {name} | {' | '.join(cells + seconds)} |", flush=True)


if __name__ == "__main__":
    main()
