"""How often a damaged scan comes out right, wrong with a warning, or wrong in silence.

    python -m scripts.damage_rates SCAN... [--held-out] [--only WORD] [--seed N] [--pictures DIR]

Each SCAN is a fully sampled 2D scan with several coils, and is cut to 128 × 128. It gets each kind
of damage in `damage.py`, fully sampled, with every second line, and with random lines and partial
Fourier. A cell is the error against the undamaged image in percent, with `m` if cspf mended the
scan, `w` if it warned, and `!` if the error is over 10% and it didn't.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize
from threadpoolctl import threadpool_limits

import cspf
from cspf.formats.read import open_scan
from cspf.mri.fourier import offsets, resize
from cspf.mri.metrics import relative_error
from cspf.raw.repairs import ARRAY_REPAIRS
from cspf.resources import available_cores
from scripts import damage

SIZE, WRONG = 128, 0.1


def masks(count, random):
    ky = offsets(count)
    centre, drawn = np.abs(ky + 0.5) < 12, random.random(count) < 0.6 * (1 - abs(ky) / count) ** 3
    return ky < count, centre | (ky % 2 == 0), (centre | drawn) & (ky < count // 4)


def error_after_best_shift(image, wanted):
    """An object that has moved has no one right place."""
    spectrum = np.fft.fft2(image)

    def error(shift):
        return relative_error(np.abs(np.fft.ifft2(ndimage.fourier_shift(spectrum, shift))), wanted)

    match = np.abs(np.fft.ifft2(np.fft.fft2(wanted) * spectrum.conj()))
    start = np.array(np.unravel_index(match.argmax(), match.shape))
    options = {"initial_simplex": start + np.array([(0, 0), (0.5, 0), (0, 0.5)]), "xatol": 0.02}
    return optimize.minimize(error, start, method="Nelder-Mead", options=options).fun


def outcomes(arguments, kind):
    """(error, mended, warned) for each scan and mask. `kind` None does no damage."""
    found = []
    for path in arguments.scans:
        with closing(open_scan(path)) as scan:
            kspace = scan.frame((0,) * 5).to_grid()[:, 0]
        kspace = resize(kspace, [min(length, SIZE) for length in kspace.shape[1:]])
        random = np.random.default_rng(arguments.seed)
        damaged = kind(kspace.astype(complex), random) if kind else kspace
        for number, mask in enumerate(masks(kspace.shape[1], random)):
            settings = {"axes": "coil,ky,kx", "threads": 1, "skip_repair": [*ARRAY_REPAIRS]}
            clean, result = (
                cspf.reconstruct(k * mask[:, None], **settings) for k in (kspace, damaged)
            )
            mended = result.unmended is not None
            found.append(
                (error_after_best_shift(result.image, clean.image), mended, bool(result.warnings))
            )
            if arguments.pictures and mended:
                from matplotlib.image import imsave

                row = np.hstack([clean.image, result.unmended.squeeze(), result.image])
                name = f"{kind.__name__ if kind else 'undamaged'}_{path.stem}_{number}.png"
                imsave(arguments.pictures / name, row, cmap="gray", vmax=clean.image.max())
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN")
    parser.add_argument("--held-out", action="store_true", help="the kinds that chose no constant")
    parser.add_argument("--only", default="", metavar="WORD")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if arguments.pictures:
        arguments.pictures.mkdir(parents=True, exist_ok=True)
    kinds = damage.HELD_OUT if arguments.held_out else damage.TUNED
    kinds, counts = [None, *(one for one in kinds if arguments.only in one.__name__)], Counter()
    with ProcessPoolExecutor(available_cores(), None, threadpool_limits, (1,)) as pool:
        for kind, found in zip(kinds, pool.map(partial(outcomes, arguments), kinds), strict=True):
            cells = []
            for error, mended, warned in found:
                outcome = "right" if error <= WRONG else "warned" if warned else "silent"
                counts[outcome if kind else "idle" if mended or warned else "quiet"] += 1
                marks = "m" * mended + "w" * warned + "!" * (outcome == "silent")
                cells.append(f"{100 * error:3.0f}{marks:3}")
            print(f"{kind.__name__ if kind else 'undamaged':20}", *cells, flush=True)
    print(", ".join(f"{counts[name]} {name}" for name in ("right", "warned", "silent", "idle")))


if __name__ == "__main__":
    main()
