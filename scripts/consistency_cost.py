"""What the consistency test and the mends cost, in processor time on one thread.

python scripts/consistency_cost.py
"""

import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

import cspf
from cspf.findings import Findings
from cspf.formats.read import open_scan
from cspf.mri.consistency.check import check_consistency, check_interference
from cspf.mri.fourier import offsets
from cspf.mri.phantom import simulate_kspace

CASES = ((256, 8, 1), (256, 8, 2), (320, 32, 3), (96, 32, 2))
"""The matrix, the coils, and the step between lines."""


def milliseconds(work, runs):
    times = []
    for _ in range(runs + 1):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return 1e3 * statistics.median(times[1:])


def row(size, coils, step):
    mask = (offsets(size) % step == 0) | (np.abs(offsets(size) + 0.5) < 12)
    kspace = simulate_kspace((1, size, size), coils)[:, 0] * mask[:, None]
    damaged = kspace * np.exp(1j * np.random.default_rng(0).normal(0, 0.5, (size, 1)))
    frame = open_scan(kspace).frame((0,) * 5)
    checks = check_interference, check_consistency
    test = milliseconds(lambda: [check(frame, Findings(), ()) for check in checks], 15)
    sound, mended = (
        milliseconds(lambda k=k: cspf.reconstruct(k, threads=1), 3) for k in (kspace, damaged)
    )
    name = f"{size} × {size}, {coils} coils, step {step}"
    print(f"| {name} | {test:.0f} | {sound:.0f} | {mended:.0f} |")


if __name__ == "__main__":
    print("| Slice | The test | Sound, in all | Mended, in all |")
    with threadpool_limits(1):
        for case in CASES:
            row(*case)
