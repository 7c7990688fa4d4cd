"""Calls to BART (Debian's `bart`), the baseline for speed and for image quality."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

ITERATIONS = 100


def bart(*words, threads=1):
    environment = {**os.environ, "OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(["bart", *map(str, words)], check=True, capture_output=True, env=environment)


def write_array(stem, array):
    """BART's first dimension is the array's last axis."""
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))} 1\n")
    np.ascontiguousarray(array, np.complex64).tofile(f"{stem}.cfl")


def write_cfl(stem, kspace):
    """(coil, rows, columns), with both axes as BART's phase dimensions."""
    write_array(stem, kspace[..., None])


def read_magnitude(stem, shape):
    """The root sum of squares over the sets of maps."""
    return np.linalg.norm(np.fromfile(f"{stem}.cfl", np.complex64).reshape(-1, *shape), axis=0)


def calibrate(stem, sets=1, threads=1):
    bart("ecalib", "-m", sets, stem, f"{stem}_maps", threads=threads)


def pics(stem, weight, threads=1):
    """ℓ₁-wavelet reconstruction from `stem` and `stem_maps` into `stem_image`."""
    options = ("-S", "-l1", "-r", weight, "-i", ITERATIONS)
    bart("pics", *options, stem, f"{stem}_maps", f"{stem}_image", threads=threads)


def main(weight, coils, processes, threads, *stems):
    """Reconstruct each stem, with so many processes at a time, of so many threads each.

    Unless `coils` is 0, each is first compressed to so many.
    """

    def one(stem):
        if int(coils):
            bart("cc", "-S", "-p", coils, stem, f"{stem}_few", threads=threads)
            for suffix in (".cfl", ".hdr"):
                Path(f"{stem}_few{suffix}").replace(f"{stem}{suffix}")
        calibrate(stem, threads=threads)
        pics(stem, weight, threads)

    with ThreadPoolExecutor(int(processes)) as pool:
        list(pool.map(one, stems))


if __name__ == "__main__":
    main(*sys.argv[1:])
