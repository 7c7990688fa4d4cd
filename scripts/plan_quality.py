"""Measure how well a plan carries over: make it on one scan, and try it on each of the others.

    python scripts/plan_quality.py SCAN SCAN... [--matrix 168x192] [--with-pf] [--seed N]

The scans are fully sampled and 2D. Their k-space is cut to one matrix. A plan gets as many samples
as the default that it is compared with. docs/quality.md explains the measures.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from quality import LESION_CONTRAST, combined, fitted, lesion_pattern, ours, read

from cspf.mri.fourier import resize, to_image, to_kspace
from cspf.mri.masks import simulate_mask
from cspf.mri.metrics import relative_error

# The burden and the partial Fourier of each kind's default.
DEFAULTS = {"lines": (0.35, "6/8", 6 / 8), "poisson": (0.3, "5/8", 5 / 8)}


def planned(kspaces, kind, samples, *options):
    """The mask that `cspf plan` writes for these scans, with at most so many samples."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}.npy" for number in range(len(kspaces))]
        for path, kspace in zip(paths, kspaces, strict=True):
            np.save(path, kspace)
        command = [sys.executable, "-m", "cspf", "plan", *paths, "--axes", "coil,ky,kx", "-q"]
        command += ["--pattern", kind, "--acceleration", repr(kspaces[0][0].size / samples)]
        subprocess.run([*command, *options, "-o", f"{folder}/plan"], check=True)
        mask = np.load(f"{folder}/plan/mask.npy")
    assert mask.sum() <= samples
    return mask


def score(kspace, mask):
    """The error and the lesions' contrast, of a scan that holds only the mask's samples.

    The lesions are those of scripts/quality.py, and not the ones that the plan has seen.
    """
    reference = combined(kspace)
    pattern = lesion_pattern(reference)
    marked = to_kspace(to_image(kspace) * (1 + LESION_CONTRAST * pattern))
    truth, before, after = combined(marked), ours(kspace * mask).image, ours(marked * mask).image
    change = fitted(after, truth) - fitted(before, reference)
    contrast = np.vdot(change, pattern) / np.vdot(truth - reference, pattern)
    return relative_error(before, reference), float(contrast)


def row(*cells):
    texts = (cell if isinstance(cell, str) else f"{cell:.3f}" for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="+", type=Path)
    parser.add_argument("--matrix", default="168x192", help="lines by readout samples")
    parser.add_argument("--with-pf", action="store_true", help="fix the default's partial Fourier")
    parser.add_argument("--only", choices=DEFAULTS)
    parser.add_argument("--seed", type=int, default=0, help="of the plans and the defaults")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    shape = tuple(map(int, arguments.matrix.split("x")))
    scans = {path.stem: read(path) for path in arguments.scans}
    if len(scans) < 2 or any(np.less(k.shape[1:], shape).any() for k in scans.values()):
        parser.error(f"give two scans or more, each of at least {arguments.matrix}")
    scans = {name: resize(kspace, shape) for name, kspace in scans.items()}
    options = ["--seed", str(arguments.seed)]
    options += ["--threads", str(arguments.threads)] * bool(arguments.threads)

    row("Pattern", "Planned on", "Tried on", "Default", "Plan", "Ratio", "Lesions", "Default's")
    row(*["---"] * 8)
    for kind in [arguments.only] if arguments.only else DEFAULTS:
        burden, text, fraction = DEFAULTS[kind]
        default = simulate_mask(kind, shape, burden, fraction, arguments.seed)
        usual = {name: score(kspace, default) for name, kspace in scans.items()}
        fixed, rows = ["--pf", text] * arguments.with_pf, []
        for name, kspace in scans.items():
            mask = planned([kspace], kind, int(default.sum()), *options, *fixed)
            for other in (other for other in scans if other != name):
                (error, kept), (to_beat, to_keep) = score(scans[other], mask), usual[other]
                rows.append((to_beat, error, error / to_beat, kept, to_keep))
                row(kind, f"`{name}`", f"`{other}`", *rows[-1])
        means = map(statistics.geometric_mean, zip(*rows, strict=True))
        row(f"**{kind}**", "all", "the others", *means)


if __name__ == "__main__":
    main()
