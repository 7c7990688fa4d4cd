"""Time cspf, BART and SigPy on simulated scans, as whole processes from file to file.

    python scripts/benchmark.py [PART ...]

The parts are the cases 1 to 4, and iteration, cores, slices, start and memory; by default all,
which takes about 25 minutes on 2 cores. It needs Linux with `bart`, GNU `time` and `taskset`, and
the extra `benchmark`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import bart
import numpy as np

from cspf.formats.read import open_scan
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.masks import simulate_mask
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import Phantom, simulate_kspace
from cspf.optim import solve
from cspf.pipeline.settings import Settings
from cspf.recon.run import first_plane
from cspf.recon.solve import build_model
from cspf.resources import available_cores

HERE = Path(__file__).resolve().parent
CORES = available_cores()
BART_WEIGHT = 0.003
SIGPY_PLANES = 2
"""SigPy is timed on so many planes, and its time is scaled to the scan as if on every core."""


class Case(NamedTuple):
    title: str
    slices: int
    shape: tuple[int, int, int]
    coils: int
    mask: str
    fraction: float = 1
    repeats: int = 1


CASES = {
    "1": Case("1 slice, 180 × 230, 8 coils, Poisson disc", 1, (1, 180, 230), 8, "poisson", 1, 5),
    "2": Case("24 slices, 256 × 256, 8 coils, lines, 6/8", 24, (1, 256, 256), 8, "lines", 0.75),
    "3": Case("16 slices, 320 × 320, 32 coils, every third line", 16, (1, 320, 320), 32, "third"),
    "4": Case("3D, 192 × 192 × 96, 16 coils, Poisson disc", 1, (96, 192, 192), 16, "poisson"),
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def timed(*command, **environment):
    """Memory is the peak resident size of the largest single process."""
    with tempfile.NamedTemporaryFile("r") as log:
        words = ["/usr/bin/time", "-o", log.name, "-f", "%e %M", *map(str, command)]
        ran = subprocess.run(words, capture_output=True, env={**os.environ, **environment})
        if ran.returncode:
            sys.exit(ran.stderr.decode())
        seconds, kilobytes = map(float, log.read().split())
    return Cost(seconds, kilobytes * 1024 / 1e6)


def median(costs):
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def recon(path, *prefix, axes="slice,coil,kz,ky,kx", **environment):
    """Default settings and outputs."""
    options = ("-o", path.with_suffix(".out"), "--axes", axes, "--overwrite", "--quiet")
    return timed(*prefix, sys.executable, "-m", "cspf", "recon", path, *options, **environment)


def image_of(path):
    return np.load(path.with_suffix(".out") / "image.npy")


def mask_of(case):
    nz, ny, nx = case.shape
    if case.mask == "third":
        offsets = np.arange(ny) - ny // 2
        return ((offsets % 3 == 0) | (np.abs(offsets + 0.5) < 12))[None, :, None]
    mask = simulate_mask(case.mask, (ny, nz if nz > 1 else nx), 0.3, case.fraction, 0)
    return mask.T[:, :, None] if nz > 1 else mask[None]


def simulate(case):
    """Masked k-space (slice, coil, z, y, x), and the fully sampled image (slice, z, y, x)."""
    heights = np.linspace(-0.4, 0.4, case.slices) * (case.slices > 1)
    full = np.stack([simulate_kspace(case.shape, case.coils, height=h) for h in heights])
    reference = np.stack([root_sum_of_squares(to_image(one, (1, 2, 3))) for one in full])
    full *= mask_of(case)
    return full, reference


def run_bart(planes, folder, repeats):
    """By threads or by a process for each core, whichever is faster on the first planes."""
    stems = [folder / f"plane{index}" for index in range(len(planes))]
    for stem, plane in zip(stems, planes, strict=True):
        bart.write_cfl(stem, plane)

    def run(way, some):
        cost = timed(sys.executable, HERE / "bart.py", BART_WEIGHT, *way, *some)
        return cost._replace(seconds=cost.seconds - idle.seconds)

    # Python's start is no fault of BART's.
    idle = median(timed(sys.executable, HERE / "bart.py", 0, 1, 1) for _ in range(3))
    trial = stems[len(stems) // 2 :][:CORES]
    way = min([(CORES, 1), (1, CORES)], key=lambda way: run(way, trial).seconds)
    cost = median(run(way, stems) for _ in range(repeats))
    images = [bart.read_magnitude(f"{stem}_image", planes.shape[2:]) for stem in stems]
    return cost, np.stack(images), "processes" if way[0] > 1 else "threads"


def run_sigpy(planes, reference, folder):
    some = slice(len(planes) // 2, len(planes) // 2 + SIGPY_PLANES)
    np.save(folder / "few.npy", planes[some])
    cost = timed(sys.executable, HERE / "sigpy_peer.py", folder / "few.npy", folder / "sigpy.npy")
    scale = max(len(planes) / len(planes[some]) / CORES, 1)
    error = relative_error(np.load(folder / "sigpy.npy"), reference[some])
    return cost._replace(seconds=cost.seconds * scale), error


def compare(case, folder):
    kspace, reference = simulate(case)
    np.save(path := folder / "scan.npy", kspace)
    ours = median(recon(path) for _ in range(case.repeats))
    error = relative_error(image_of(path).reshape(reference.shape), reference)
    if case.shape[0] > 1:  # The peers get the transform along the readout for nothing.
        planes = np.moveaxis(to_image(kspace[0], [-1]), -1, 0)
        reference = np.moveaxis(reference[0], -1, 0)
    else:
        planes, reference = kspace[:, :, 0], reference[:, 0]
    theirs, images, way = run_bart(planes, folder, case.repeats)
    rows = [
        ("cspf", ours, error),
        (f"BART, {way}", theirs, relative_error(images, reference)),
        ("SigPy", *run_sigpy(planes, reference, folder)),
    ]
    print(case.title)
    for name, cost, error in rows:
        ratio = cost.seconds / ours.seconds
        print(
            f"  {name:16}{cost.seconds:8.1f} s{ratio:6.1f} ×{cost.megabytes:7.0f} MB"
            f"   error {error:.4f}"
        )


def iteration(_folder):
    """One iteration of the solver beside the DFTs that it needs, on one thread."""
    for name in "12":
        kspace, _ = simulate(CASES[name]._replace(slices=1))
        problem = build_model(
            first_plane(open_scan(kspace[0, :, 0]), Settings()), Settings()
        ).problem
        grid, images, seconds = problem.operator.grid, problem.start.copy(), []

        def transform(_record, grid=grid, images=images, seconds=seconds):
            started = time.perf_counter()
            grid.from_images(grid.to_images(images, images), images)
            seconds.append((started, time.perf_counter()))

        solve(problem, iterations=35, tau=0.05, callback=transform)
        starts, ends = np.array(seconds).T
        whole, bare = np.median(starts[1:] - ends[:-1]), np.median(ends - starts)
        print(
            f"An iteration of case {name}: {1e3 * whole:.1f} ms, {whole / bare:.2f} times its "
            f"{'1D' if grid.lines else '2D'} DFTs ({1e3 * bare:.1f} ms)"
        )


def cores(folder):
    np.save(path := folder / "scan.npy", simulate(CASES["2"])[0])
    first, second = sorted(os.sched_getaffinity(0))[:2]
    one, alone = recon(path, "taskset", "-c", first), image_of(path)
    two = recon(path, "taskset", "-c", f"{first},{second}")
    print(
        f"Case 2 on 1 and 2 cores: {one.seconds:.1f} and {two.seconds:.1f} s, "
        f"{one.seconds / two.seconds:.2f} ×; same image: {np.array_equal(alone, image_of(path))}"
    )


def slices(folder):
    few = simulate(CASES["2"]._replace(slices=12))[0]
    costs = []
    for copies in (1, 10):
        np.save(path := folder / "scan.npy", np.concatenate([few] * copies))
        costs.append(recon(path))
    print(
        f"12 and 120 slices: {costs[0].seconds:.1f} and {costs[1].seconds:.1f} s, "
        f"{costs[1].seconds / costs[0].seconds:.1f} ×; {costs[1].megabytes:.0f} MB"
    )


def start(folder):
    np.save(path := folder / "scan.npy", simulate(CASES["1"])[0])
    cold, warm = (recon(path, NUMBA_CACHE_DIR=str(folder / "cache")) for _ in range(2))
    helped = median(timed(sys.executable, "-m", "cspf", "--help") for _ in range(3))
    print(f"Compiling: {cold.seconds - warm.seconds:.1f} s more; --help: {helped.seconds:.2f} s")


def memory(folder):
    case = Case("3D, 256 × 256 × 128, 32 coils", 1, (128, 256, 256), 32, "poisson", 5 / 8)
    phantom, mask = Phantom(case.shape, case.coils), mask_of(case)
    path = folder / "large.npy"
    kspace = np.lib.format.open_memmap(path, "w+", np.complex64, (case.coils, *case.shape))
    for coil in range(case.coils):
        kspace[coil] = phantom.kspace(coil) * mask
    kspace.flush()
    acquired, cost = kspace.nbytes * mask.mean() / 1e6, recon(path, axes="coil,kz,ky,kx")
    print(
        f"{case.title}: {acquired:.0f} MB acquired, peak {cost.megabytes:.0f} MB "
        f"(bound {1.5 * acquired + 1000:.0f}), {cost.seconds:.0f} s"
    )


PARTS = {part.__name__: part for part in (iteration, cores, slices, start, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=[*CASES, *PARTS])
    parts = parser.parse_args().parts
    if unknown := set(parts) - {*CASES, *PARTS}:
        parser.error(f"there is no part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as name:  # Compile outside the timed runs.
        np.save(path := Path(name) / "scan.npy", simulate(CASES["1"])[0])
        recon(path)
    for part in parts:
        with tempfile.TemporaryDirectory() as name:
            if part in CASES:
                compare(CASES[part], Path(name))
            else:
                PARTS[part](Path(name))


if __name__ == "__main__":
    main()
