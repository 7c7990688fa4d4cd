"""Time cspf, BART and SigPy on simulated scans, as whole processes from file to file.

    python scripts/benchmark.py [PART ...]

The parts are the cases 1 to 4, and series, volume, cine, radial, iteration, cores, slices,
repetitions, start and memory; by default all, which takes about 45 minutes on 2 cores. It needs
Linux with `bart`, GNU `time` and `taskset`, and the extra `benchmark`.
`--no-sigpy` leaves that peer out. `--against REVISION` also times a git revision of cspf.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import chdir
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import bart
import exams
import numpy as np
import speed_check
import trajectories

from cspf.formats.read import open_scan
from cspf.mri.fourier import root_sum_of_squares, to_image, to_kspace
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
RUNS = 3
"""Of cspf. BART runs as often as its case says."""
RIVALS = {}
"""The folder of each other revision of cspf, by its name."""
SIGPY_PLANES = 2
"""SigPy is timed on so many planes, and its time is scaled to the scan as if on every core."""


class Case(NamedTuple):
    title: str
    slices: int
    shape: tuple[int, int, int]
    coils: int
    mask: str
    fraction: float = 1
    repeats: int = 3


CASES = {
    "1": Case("1 slice, 180 × 230, 8 coils, Poisson disc", 1, (1, 180, 230), 8, "poisson", 1, 5),
    "2": Case("24 slices, 256 × 256, 8 coils, lines, 6/8", 24, (1, 256, 256), 8, "lines", 0.75),
    "3": Case("16 slices, 320 × 320, 32 coils, every third line", 16, (1, 320, 320), 32, "third"),
    "4": Case("3D, 192 × 192 × 96, 16 coils, Poisson disc", 1, (96, 192, 192), 16, "poisson", 1, 1),
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def timed(*command, tree=None, **environment):
    """Memory is the peak resident size of the largest single process."""
    with tempfile.NamedTemporaryFile("r") as log:
        words = ["/usr/bin/time", "-o", log.name, "-f", "%e %M", *map(str, command)]
        ran = subprocess.run(
            words, capture_output=True, cwd=tree, env={**os.environ, **environment}
        )
        if ran.returncode:
            sys.exit(ran.stderr.decode())
        seconds, kilobytes = map(float, log.read().split())
    return Cost(seconds, kilobytes * 1024 / 1e6)


def median(costs):
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def recon(path, *prefix, axes="slice,coil,kz,ky,kx", more=(), **environment):
    """Default settings and outputs."""
    more = more if path.suffix == ".h5" else ("--axes", axes, *more)
    options = ("-o", path.with_suffix(".out"), "--overwrite", "--quiet", *more)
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


def run_bart(planes, folder, repeats, coils=0):
    """By threads or by a process for each core, whichever is faster on the first planes."""
    stems = [folder / f"plane{index}" for index in range(len(planes))]

    def run(way, some):
        for stem in some:  # Anew each time, since compression replaces them.
            bart.write_cfl(stem, planes[stems.index(stem)])
        cost = timed(sys.executable, HERE / "bart.py", BART_WEIGHT, coils, *way, *some)
        return cost._replace(seconds=cost.seconds - idle.seconds)

    # Python's start is no fault of BART's.
    idle = median(timed(sys.executable, HERE / "bart.py", 0, 0, 1, 1) for _ in range(3))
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


def run_cspf(path, reference, runs=RUNS, **options):
    cost = median(recon(path, **options) for _ in range(runs))
    return cost, relative_error(image_of(path).reshape(reference.shape), reference)


def run_revisions(path, reference, runs=RUNS):
    """Rows for cspf and its `RIVALS`, which take turns."""
    trees, costs, errors = {"cspf": None, **RIVALS}, {}, {}
    for _, (name, tree) in product(range(runs), trees.items()):
        shutil.rmtree(path.with_suffix(".out"), ignore_errors=True)
        costs.setdefault(name, []).append(recon(path, tree=tree))
        errors[name] = relative_error(image_of(path).reshape(reference.shape), reference)
    return [(name, median(costs[name]), errors[name]) for name in trees]


def against_grappa(title, path, reference):
    rows, image = run_revisions(path, reference), path.with_suffix(".npy")
    floor = partial(timed, sys.executable, HERE / "exams.py", OPENBLAS_NUM_THREADS="1")
    cost = median(floor(path, image, CORES) for _ in range(RUNS))
    error = relative_error(np.load(image).reshape(reference.shape), reference)
    show(title, [*rows, ("GRAPPA", cost, error)])


def series(folder):
    reference = exams.write_series(path := folder / "scan.h5", 40, 10, 96, 32)
    against_grappa("40 slices × 10 repetitions, 96 × 96, 32 coils, step 2", path, reference)


def volume(folder):
    reference = exams.write_volume(path := folder / "scan.h5", (176, 256, 256), 32)
    against_grappa("3D, 176 × 256 × 256, 32 coils, step 2", path, reference)


def repetitions(folder):
    for count in (10, 100):
        exams.write_series(path := folder / "scan.h5", 12, count, 96, 32)
        cost = recon(path)
        print(f"12 slices × {count} repetitions: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")


def compare(case, folder, sigpy):
    kspace, reference = simulate(case)
    np.save(path := folder / "scan.npy", kspace)
    rows = run_revisions(path, reference, max(RUNS, case.repeats))
    if case.shape[0] > 1:  # The peers get the transform along the readout for nothing.
        rows.append(("--couple none", *run_cspf(path, reference, more=("--couple", "none"))))
        planes = np.moveaxis(to_image(kspace[0], [-1]), -1, 0)
        reference = np.moveaxis(reference[0], -1, 0)
    else:
        planes, reference = kspace[:, :, 0], reference[:, 0]
    coils = 12 if case.coils > 16 else 0
    cost, images, way = run_bart(planes, folder, case.repeats, coils)
    name = f"BART, cc -p {coils}" if coils else f"BART, {way}"
    rows.append((name, cost, relative_error(images, reference)))
    if sigpy:
        rows.append(("SigPy", *run_sigpy(planes, reference, folder)))
    show(case.title, rows)


def show(title, rows):
    print(title)
    for name, cost, error in rows:
        ratio = cost.seconds / rows[0][1].seconds
        print(
            f"  {name:16}{cost.seconds:8.1f} s{ratio:6.1f} ×{cost.megabytes:7.0f} MB"
            f"   error {error:.4f}"
        )


def cine(folder):
    """BART has maps from the mean of the frames, and its locally low-rank penalty."""
    images = to_image(simulate_kspace((1, 192, 256), 8, noise=0))[None, :, 0]
    y, x = np.mgrid[-96:96, -128:128]
    radii = 20 + 6 * np.cos(2 * np.pi * np.arange(16) / 16)[:, None, None, None]
    full = to_kspace(images * (1 + 0.6 * np.clip(radii - np.hypot(y, x), 0, 1)))
    full += np.random.default_rng(0).normal(0, 0.004, (*full.shape, 2)) @ (1, 1j)
    masks = np.array([simulate_mask("lines", (192, 256), 0.2, 1, seed) for seed in range(16)])
    kspace, reference = full * masks[:, None], np.linalg.norm(to_image(full), axis=1)
    np.save(path := folder / "scan.npy", kspace)
    rows = [
        (name, *run_cspf(path, reference, axes="phase,coil,ky,kx", more=("--couple", how)))
        for name, how in (("cspf", "auto"), ("--couple none", "none"))
    ]
    bart.write_array(folder / "k", kspace.reshape(16, *[1] * 6, 8, 1, 192, 256))
    bart.write_array(folder / "c", (kspace.sum(axis=0) / masks.sum(axis=0).clip(1))[:, None])
    steps = f"cd {folder}; bart ecalib -m 1 c maps; bart pics -S -i 100 -R L:3:3:0.003 k maps x"
    cost = timed("sh", "-ec", steps, OMP_NUM_THREADS=str(CORES))
    error = relative_error(bart.read_magnitude(folder / "x", reference.shape), reference)
    show("Cine, 16 phases, 192 × 256, 8 coils, lines", [*rows, ("BART", cost, error)])


def radial(folder):
    case, rows = trajectories.radial(simulate_kspace((1, 256, 256), 8)[:, 0], 55, 0, 0.0003), []
    with chdir(folder):
        for name, run, runs in (
            ("cspf", trajectories.run_cspf, RUNS),
            ("BART", trajectories.run_bart, 1),
        ):
            seconds = []
            for _ in range(runs):
                started, image = time.perf_counter(), run(case)
                seconds.append(time.perf_counter() - started)
            cost = Cost(statistics.median(seconds), np.nan)
            rows.append((name, cost, relative_error(image, case.reference)))
    show("Radial, 55 spokes, 256 × 256, 8 coils", rows)


def iteration(_folder):
    """An iteration beside the DFTs that it needs, ours and numpy's, on one thread."""
    for name, axes in (("1", (-2, -1)), ("2", (-1,))):
        kspace, _ = simulate(CASES[name]._replace(slices=1))
        plane = first_plane(open_scan(kspace[0, :, 0]), Settings())
        problem = build_model(plane, Settings()).problem
        history = solve(problem, iterations=25, tau=0.05).history
        whole, images = np.median(np.diff([row.seconds for row in history])), problem.start.copy()

        def by_numpy(images=images, axes=axes):
            np.fft.ifftn(np.fft.fftn(images, axes=axes, norm="ortho"), axes=axes, norm="ortho")

        own, numpys = (
            np.median(timeit.repeat(dfts, number=1, repeat=25))
            for dfts in (partial(problem.f.project, images), by_numpy)
        )
        print(
            f"An iteration of case {name}: {1e3 * whole:.1f} ms, {whole / own:.2f} times its "
            f"{len(axes)}D DFTs ({1e3 * own:.1f} ms), and {whole / numpys:.2f} times numpy's"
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
    """The README's first run, with an empty cache of kernels and then with a full one."""
    path = Path(shutil.copy(HERE.parent / "data_samples/sample.h5", folder))
    for name, tree in {"cspf": None, **RIVALS}.items():
        costs = []
        for cache in sorted([str(folder / f"{name}{run}") for run in range(RUNS)] * 2):
            caches = {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
            costs.append(
                recon(path, more=("--mask", "poisson", "--pf", "5/8"), tree=tree, **caches)
            )
        cold, warm = median(costs[::2]), median(costs[1::2])
        print(
            f"{name}: the first run takes {cold.seconds:.1f} s, and the next {warm.seconds:.2f} s"
        )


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


_PARTS = series, volume, cine, radial, iteration, cores, slices, repetitions, start, memory
PARTS = {part.__name__: part for part in _PARTS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=[*CASES, *PARTS])
    parser.add_argument("--no-sigpy", action="store_true")
    parser.add_argument("--against", metavar="REVISION")
    parts = (arguments := parser.parse_args()).parts
    if unknown := set(parts) - {*CASES, *PARTS}:
        parser.error(f"there is no part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    if arguments.against:
        RIVALS[arguments.against] = speed_check.check_out(arguments.against)
    with tempfile.TemporaryDirectory() as name:  # Compile outside the timed runs.
        np.save(path := Path(name) / "scan.npy", simulate(CASES["1"])[0])
        for tree in None, *RIVALS.values():
            shutil.rmtree(path.with_suffix(".out"), ignore_errors=True)
            recon(path, tree=tree)
    for part in parts:
        with tempfile.TemporaryDirectory() as name:
            if part in CASES:
                compare(CASES[part], Path(name), not arguments.no_sigpy)
            else:
                PARTS[part](Path(name))


if __name__ == "__main__":
    main()
