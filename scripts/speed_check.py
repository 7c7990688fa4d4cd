"""Compare the working tree's speed, memory and images with a git revision's, in under a minute.

    python scripts/speed_check.py [REVISION]      HEAD by default

Both run as whole processes, in turn, on the same simulated scans. The revision is kept under
build/, with its compiled kernels, so a second check has time for more runs and is steadier.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from cspf.mri.phantom import simulate_kspace

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 50
"""No further round of timings is begun that would end later than this."""


def write_cases(folder):
    """The arguments of `cspf recon` for each case, by name."""
    slices = [simulate_kspace((1, 128, 128), 8, height=z / 10)[:, 0] for z in range(4)]
    np.save(folder / "slices.npy", slices)
    np.save(folder / "volume.npy", simulate_kspace((40, 48, 16), 8))
    return {
        "one slice": [ROOT / "data_samples/sample.h5", "--mask", "poisson", "--pf", "5/8"],
        "4 slices": [folder / "slices.npy", "--axes", "slice,coil,ky,kx", "--mask", "lines"],
        "volume": [folder / "volume.npy", "--axes", "coil,kz,ky,kx", "--mask", "poisson"],
    }


def check_out(revision):
    """The folder that holds the revision's package."""
    commit = subprocess.check_output(["git", "rev-parse", revision], cwd=ROOT, text=True).strip()
    folder = ROOT / "build" / "speed_check" / commit
    if not folder.is_dir():
        archive = subprocess.check_output(["git", "archive", commit, "cspf"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def measure(tree, arguments, output):
    """The seconds, the peak megabytes and the image of one run of the package in a tree."""
    shutil.rmtree(output, ignore_errors=True)
    command = [sys.executable, "-m", "cspf", "recon", *arguments, "-o", output]
    started = time.perf_counter()
    process = subprocess.Popen(command, cwd=tree, stderr=subprocess.PIPE, text=True)
    said = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"cspf failed in {tree}:\n{said}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, megabytes, np.load(output / "image.npy")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision", nargs="?", default="HEAD")
    revision, started = parser.parse_args().revision, time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        trees, cases = (check_out(revision), ROOT), write_cases(folder)
        with ThreadPoolExecutor() as pool:  # Each tree compiles its kernels.
            outputs = [folder / "first", folder / "second"]
            list(pool.map(measure, trees, [cases["one slice"]] * 2, outputs))
        pairs, needed = {name: [] for name in cases}, 0
        while not needed or time.perf_counter() - started + needed < SECONDS:
            begun = time.perf_counter()
            for name, arguments in cases.items():
                pairs[name].append([measure(tree, arguments, folder / "out") for tree in trees])
            needed = time.perf_counter() - begun

    print(f"{'':12}{revision[:8]:>9}{'now':>8}{'time':>7}{'memory':>8}  change of the image")
    for name, runs in pairs.items():
        before, now = (min(pair[side][0] for pair in runs) for side in range(2))
        memory = statistics.median(new[1] / old[1] for old, new in runs)
        (*_, old), (*_, new) = runs[0]
        change = np.linalg.norm(new - old) / np.linalg.norm(old)
        print(
            f"{name:12}{before:7.2f} s{now:6.2f} s{now / before:6.2f}×{memory:7.2f}×  {change:.0e}"
        )
    print(f"The times are the least of {len(runs)} runs each.")


if __name__ == "__main__":
    main()
