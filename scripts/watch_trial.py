"""Send many small scans through `cspf watch` to dcmtk's storescp, killing cspf on the way.

    python -m scripts.watch_trial [--scans 200] [--kills 5] [--seed 0]

It fails unless every scan's image arrives under one UID. A kill starts the memory afresh, so a
second pass has none, and fails if the memory grows by more than a twentieth after the first
quarter of the scans.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pydicom

from cspf.mri.phantom import simulate_kspace
from tests.program import PROGRAM, background, contents, read_table, wait_for
from tests.service.archives import Storescp, find_storescp

SETTINGS = ("--mask", "lines", "--burden", "0.5", "--format", "dicom,html", "--settle", "1")
# So many scans lie in the inbox ahead of the last one that has arrived.
BACKLOG = 20
MOST_GROWTH = 1.05


def megabytes(pid: int) -> float:
    """The resident memory of a process and its workers, added up."""
    parent, total = psutil.Process(pid), 0
    for process in (parent, *parent.children()):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def trial(folder: Path, scans: int, kills: int, rng: np.random.Generator) -> list[str]:
    """Run one pass, print its figures, and give what went wrong."""
    inbox, results = folder / "inbox", folder / "results"
    inbox.mkdir()
    exported: dict[str, bytes] = {}
    memory: dict[int, float] = {}

    def sent() -> int:
        """Keeps the exports coming, too."""
        ledger = results / ".cspf-sent"
        count = len(ledger.read_text().splitlines()) if ledger.exists() else 0
        while len(exported) < min(count + BACKLOG, scans):
            path = inbox / f"{len(exported):04d}.npy"
            np.save(path, simulate_kspace((1, 96, 96), 4, seed=len(exported))[:, 0])
            exported[path.name] = path.read_bytes()
        return count

    def run_until(goal: int, pid: int) -> None:
        while (count := sent()) < goal:
            memory[count] = megabytes(pid)
            wait_for(lambda: sent() > count)

    started = time.monotonic()
    with closing(Storescp(folder / "pacs").start()) as pacs:
        command = (*PROGRAM, "watch", inbox, "-o", results, *SETTINGS, "--send", pacs.address)
        for number, goal in enumerate(sorted(rng.integers(1, scans - 5, kills))):
            with background(*command, stderr=subprocess.DEVNULL) as process:
                run_until(goal, process.pid)
                time.sleep(rng.uniform(0, 0.5))
                # By turns with its workers, as in a power cut, and alone.
                (os.kill if number % 2 else os.killpg)(process.pid, signal.SIGKILL)
                print(f"  killed after {sent()} scans", flush=True)
                time.sleep(0.5)
        with background(*command, stderr=subprocess.DEVNULL) as process:
            run_until(scans, process.pid)
            seconds, memory[scans] = time.monotonic() - started, megabytes(process.pid)
            time.sleep(5)  # Anything that would be sent twice has time to come.
            process.terminate()
            process.wait()
        received = pacs.images()

    arrived = {image.SOPInstanceUID: image.PixelData for image in received}
    stored = [pydicom.dcmread(path) for path in results.glob("*/dicom/*.dcm")]
    rows = Counter((row["status"], row["delivery"]) for row in read_table(results / "summary.csv"))
    print(
        f"  {len(set(arrived.values()))} different images arrived under {len(arrived)} UIDs in"
        f" {seconds:.0f} s, and {len(received) - len(arrived)} came again under the same UID"
    )
    checks = {
        "an image is missing or doubled": len(arrived) == len(set(arrived.values())) == scans,
        "the PACS and the results differ": arrived
        == {image.SOPInstanceUID: image.PixelData for image in stored},
        "more came again than kills explain": len(received) - len(arrived) <= kills,
        "the summary is wrong": rows == {("done", "sent"): scans},
        "the inbox was changed": contents(inbox) == exported,
    }
    if not kills:
        quarters = [memory[min(n for n in memory if n >= scans * q / 4)] for q in (1, 2, 3, 4)]
        print("  MB after each quarter:", ", ".join(f"{value:.0f}" for value in quarters))
        checks["the memory grew"] = max(quarters) <= MOST_GROWTH * quarters[0]
    return [fault for fault, passed in checks.items() if not passed]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name, default in (("scans", 200), ("kills", 5), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    if find_storescp() is None:
        sys.exit("This needs dcmtk's storescp.")
    faults = []
    for kills in dict.fromkeys((given.kills, 0)):
        print(f"{given.scans} scans, {kills} kills", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            faults += trial(Path(folder), given.scans, kills, np.random.default_rng(given.seed))
    print(f"Failed: {'; '.join(faults)}." if faults else "Passed.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
