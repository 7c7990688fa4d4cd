"""How much a batch of small scans costs beside the same slices in one file.

    python scripts/batch_benchmark.py [--scans 200] [--repeats 2] [-- OPTIONS OF CSPF]

Each run is a whole process, from files to files. Memory is the peak, over time, of the summed
proportional set size of the run's processes, so it needs Linux.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from cspf.batch.job import SETTLE_SECONDS
from cspf.mri.masks import simulate_mask
from cspf.mri.phantom import simulate_kspace
from cspf.resources import available_cores


def write_inputs(folder: Path, scans: int, size: int, coils: int) -> None:
    """`all/` and `quarter/` with a slice to a file, and `stack.npy` with every slice."""
    mask = simulate_mask("lines", (size, size), 0.4, 6 / 8, 0)
    shape = (scans, coils, size, size)
    stack = np.lib.format.open_memmap(folder / "stack.npy", "w+", np.complex64, shape)
    for name in ("all", "quarter"):
        (folder / name).mkdir()
    for number in range(scans):
        stack[number] = simulate_kspace((1, size, size), coils, seed=number)[:, 0] * mask
        for name in ("all", "quarter") if number < scans / 4 else ("all",):
            np.save(folder / name / f"{number:04}.npy", stack[number])
    stack.flush()
    time.sleep(SETTLE_SECONDS)


def memory(process: int) -> int:
    """Kilobytes, of a process and all below it."""
    total = 0
    with suppress(OSError):
        for line in Path(f"/proc/{process}/smaps_rollup").read_text().splitlines():
            if line.startswith("Pss:"):
                total += int(line.split()[1])
        children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
        total += sum(memory(int(child)) for child in children)
    return total


def measure(words: list[str], output: Path) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    command = [sys.executable, "-m", "cspf", *words, "-o", str(output), "--quiet"]
    peak, started = 0, time.perf_counter()
    with tempfile.TemporaryFile() as messages:
        process = subprocess.Popen(command, stderr=messages)
        while process.poll() is None:
            peak = max(peak, memory(process.pid))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - started
        if process.returncode:
            messages.seek(0)
            sys.exit(messages.read().decode())
    return seconds, peak / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=200)
    parser.add_argument("--size", type=int, default=192, help="pixels on a side")
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=2, help="the quickest run counts")
    parser.add_argument("options", nargs="*", help="passed to cspf, after --")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder, given.scans, given.size, given.coils)
        cases = {
            "one file": ["recon", f"{folder}/stack.npy", "--axes", "slice,coil,ky,kx"],
            "batch": ["batch", f"{folder}/all"],
            "batch of a quarter": ["batch", f"{folder}/quarter"],
        }
        # Not timed: it fills the cache of compiled kernels.
        measure(["recon", f"{folder}/all/0000.npy", *given.options], folder / "first")
        runs: dict[str, list[tuple[float, float]]] = {case: [] for case in cases}
        for repeat in range(given.repeats):
            for case, words in cases.items():
                runs[case].append(measure(words + given.options, folder / f"{case} {repeat}"))
        runs["batch, run again"] = [measure(cases["batch"] + given.options, folder / "batch 0")]

    print(
        f"{given.scans} slices of {given.size} × {given.size}, {given.coils} coils,"
        f" on {available_cores()} cores\n\n| Run | Seconds | Peak memory, MB |\n|---|---|---|"
    )
    seconds = {case: min(results)[0] for case, results in runs.items()}
    for case, results in runs.items():
        print(f"| {case} | {seconds[case]:.1f} | {max(peak for _, peak in results):.0f} |")
    print(
        f"\nThe batch runs at {seconds['one file'] / seconds['batch']:.0%} of the speed of one"
        f" file, and takes {seconds['batch'] * available_cores() / given.scans:.2f} core-seconds"
        " a slice."
    )


if __name__ == "__main__":
    main()
