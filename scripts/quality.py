"""Measure image quality on fully sampled 2D scans, in any format that cspf reads.

    python scripts/quality.py SCAN... [--only bart,sweep,effort] [--pictures DIR]

`bart` needs Debian's `bart`, and the extra `benchmark`. docs/quality.md explains the measures.
"""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import bart
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

import cspf
from cspf.formats.read import open_scan
from cspf.mri.fourier import root_sum_of_squares, to_image, to_kspace
from cspf.mri.joint.model import JointModel
from cspf.mri.masks import partial_fourier, simulate_mask
from cspf.mri.metrics import object_region, relative_error, structural_similarity
from cspf.mri.tuning import EFFORTS, Tuning
from cspf.optim import solve
from cspf.pipeline.settings import Settings
from cspf.recon.run import first_plane
from cspf.recon.solve import build_model, solve_model
from cspf.resources import available_cores

WEIGHTS = (0.0003, 0.001, 0.003, 0.01, 0.03)
LESIONS, LESION_RADIUS, LESION_CONTRAST = 8, 2, 0.1
SWEEP_MASKS = 12
PLAIN_ITERATIONS = 50


def regular_mask(shape, step, centre, fraction):
    offsets = np.arange(shape[0]) - shape[0] // 2
    middle = np.abs(offsets + 0.5) < centre / 2
    return (partial_fourier(shape, fraction) & (offsets % step == 0)[:, None]) | middle[:, None]


MASKS = {
    "Poisson 0.3, 5/8": lambda shape: simulate_mask("poisson", shape, 0.3, 5 / 8, 1),
    "lines 0.35, 6/8": lambda shape: simulate_mask("lines", shape, 0.35, 6 / 8, 1),
    "step 3, 7/8": lambda shape: regular_mask(shape, 3, 24, 7 / 8),
}


def read(path):
    """(coil, ky, kx) of the first image; of a 3D scan, the middle slice."""
    with closing(open_scan(path)) as scan:
        return to_image(scan.frame((0,) * 5).to_grid(), [1])[:, scan.grid[0] // 2]


def combined(kspace):
    return root_sum_of_squares(to_image(kspace))


def ours(kspace, **settings):
    return cspf.reconstruct(kspace, axes="coil,ky,kx", threads=1, **settings)


def fitted(image, reference):
    """Times the single factor that brings it nearest to the reference."""
    inside = object_region(reference)
    got = image[inside].astype(float)
    return (image * (got @ reference[inside] / (got @ got))).astype(np.float32)


def measures(image, reference):
    """The error, 1 − SSIM, and the error after a Laplacian of Gaussian of 1.5 pixels (HFEN)."""
    image, inside = fitted(image, reference), object_region(reference)
    got, wanted = (
        ndimage.gaussian_laplace(x.astype(float), 1.5)[inside] for x in (image, reference)
    )
    fine = np.linalg.norm(got - wanted) / np.linalg.norm(wanted)
    return relative_error(image, reference), 1 - structural_similarity(image, reference), fine


def bart_images(kspace, mask, sets, weights):
    """{(sets, weight, homodyne): image}, for the weights that `weights(images so far)` yields."""
    images = {}
    fraction = (np.flatnonzero(mask.any(axis=1))[-1] + 1) / len(mask)
    with tempfile.TemporaryDirectory() as folder:
        stem = f"{folder}/k"
        bart.write_cfl(stem, kspace * mask)
        if len(kspace) > 1:
            bart.calibrate(stem, sets)
        else:
            bart.write_cfl(f"{stem}_maps", np.ones_like(kspace))
        for weight in weights(images):
            bart.pics(stem, weight)
            bart.bart("homodyne", "-I", "-C", 2, fraction, f"{stem}_image", f"{stem}_homodyne")
            for homodyne, name in enumerate(("image", "homodyne")):
                image = bart.read_magnitude(f"{stem}_{name}", mask.shape)
                if np.isfinite(image).all():
                    images[sets, weight, homodyne] = image
    return images


def tuned_bart(kspace, mask, reference):
    """Every image of the search: the middle weights, and an outer one if its neighbour is best."""

    def weights(images):
        yield from WEIGHTS[1:-1]
        _, best, _ = min(images, key=lambda key: relative_error(images[key], reference))
        yield from {WEIGHTS[1]: WEIGHTS[:1], WEIGHTS[-2]: WEIGHTS[-1:]}.get(best, ())

    images = {}
    for sets in (1, 2)[: len(kspace)]:
        images |= bart_images(kspace, mask, sets, weights)
    return images


def lesion_pattern(reference):
    """±1 on small discs in bright tissue, and 0 elsewhere."""
    tissue = ndimage.binary_erosion(reference > 0.3 * np.percentile(reference, 99), iterations=4)
    centres = np.random.default_rng(0).choice(np.argwhere(tissue), LESIONS, replace=False)
    y, x = np.indices(reference.shape)
    pattern = np.zeros(reference.shape, np.float32)
    for number, (row, column) in enumerate(centres):
        pattern[np.hypot(y - row, x - column) <= LESION_RADIUS] = (-1) ** number
    return pattern


def against_bart(pictures, case):
    path, name = case
    kspace = read(path)
    reference, mask = combined(kspace), MASKS[name](kspace.shape[1:])
    image, searched = ours(kspace * mask).image, tuned_bart(kspace, mask, reference)
    scores = {key: measures(other, reference) for key, other in searched.items()}
    sets, weight, _ = best = min(scores, key=scores.get)

    pattern = lesion_pattern(reference)
    marked = to_kspace(to_image(kspace) * (1 + LESION_CONTRAST * pattern))
    truth = combined(marked)

    def contrast(after, before):
        change = fitted(after, truth) - fitted(before, reference)
        return np.vdot(change, pattern) / np.vdot(truth - reference, pattern)

    kept = (
        contrast(ours(marked * mask).image, image),
        contrast(bart_images(marked, mask, sets, lambda _: [weight])[best], searched[best]),
    )
    if pictures:
        draw(pictures / f"{path.stem}_{name.split()[0]}.png", reference, searched[best], image)
    errors = (relative_error(combined(kspace * mask), reference), scores[best][0])
    own = measures(image, reference)
    return len(kspace), *errors, own[0], *(own / np.min([*scores.values()], axis=0)), *kept


def draw(path, reference, *images):
    """The full scan, BART's image and ours, above four times their differences."""
    from matplotlib.image import imsave

    row = np.hstack([reference, *(fitted(image, reference) for image in images)])
    differences = 4 * np.abs(row - np.tile(reference, 3))
    imsave(path, np.vstack([row, differences]), cmap="gray", vmax=np.percentile(reference, 99))


def compare(pool, paths, pictures):
    cases = [(path, name) for path in paths for name in MASKS]
    rows = np.array(list(pool.map(partial(against_bart, pictures), cases)))
    print(
        "| Scan | Mask | Zero-filled | BART | cspf | Error | 1 − SSIM | HFEN | Lesions | BART's |"
    )
    for (path, name), row in zip(cases, rows, strict=True):
        cells = [*(f"{x:.3f}" for x in row[1:4]), *(f"{x:.2f}" for x in row[4:])]
        print(f"| `{path.stem}` | {name} | {' | '.join(cells)} |")
    for label, group in (("Several coils", rows[:, 0] > 1), ("One coil", rows[:, 0] == 1)):
        if group.any():
            means = np.exp(np.log(rows[group, 4:]).mean(axis=0))
            print(f"| {label} | | | | | {' | '.join(f'{x:.2f}' for x in means)} |")


def random_case(case):
    """The error as a share of zero-filling's, and the estimated and the true error."""
    path, number, noise = case
    clean = read(path)
    random = np.random.default_rng([number, *path.name.encode()])
    shape, fraction = clean.shape[1:], random.choice([9 / 16, 5 / 8, 6 / 8, 7 / 8, 1])
    kind = ("poisson", "lines", "regular")[number % 3]
    if kind == "regular":
        mask = regular_mask(shape, random.integers(2, 5), random.integers(12, 33), fraction)
    else:
        mask = simulate_mask(kind, shape, random.uniform(0.15, 0.6), fraction, number)
    reference = combined(clean)
    parts = random.normal(0, noise * np.percentile(reference, 99) / 2**0.5, (2, *clean.shape))
    kspace = ((clean + parts[0] + 1j * parts[1]) * mask).astype(np.complex64)
    result = ours(kspace)
    error = relative_error(result.image, reference)
    return error / relative_error(combined(kspace), reference), result.estimated_error, error


def sweep(pool, paths, _pictures):
    print("| Scan | Of zero-filling's error | With noise added | True error | Estimate / true |")
    every = []
    for path in paths:
        cases = [(path, number, 0) for number in range(SWEEP_MASKS)]
        cases += [
            (path, SWEEP_MASKS + n, level) for n, level in enumerate((0.15, 0.03, 0.08, 0.15))
        ]
        shares, estimates, errors = np.array(list(pool.map(random_case, cases))).T
        plain, noisy = slice(SWEEP_MASKS), slice(SWEEP_MASKS, None)
        columns = (shares[plain], shares[noisy], errors[plain], (estimates / errors)[plain])
        print(f"| `{path.stem}` |", *(f"{x.min():.2f} to {x.max():.2f} |" for x in columns))
        every += zip(estimates[plain], errors[plain], strict=True)
    estimates, errors = np.log(every).T
    near, least = np.mean(np.abs(estimates - errors) < np.log(1.4)), np.min(estimates - errors)
    print(
        f"The estimate is within a factor of 1.4 in {near:.0%} of {len(errors)} cases, and at "
        f"least {np.exp(least):.2f} of the true error. Its logarithm correlates with the true "
        f"error's at {np.corrcoef(estimates, errors)[0, 1]:.2f}."
    )


def effort_case(case):
    """Processor seconds and the error: of the model without reweighting, and at each effort."""
    path, name = case
    kspace = read(path)
    masked, reference = kspace * MASKS[name](kspace.shape[1:]), combined(kspace)
    plane = first_plane(open_scan(masked, axes="coil,ky,kx"), Settings())
    ours(masked, effort="quick")  # Load the kernels.
    started = time.process_time()
    solve(JointModel(plane, Tuning(reweightings=())).problem, iterations=PLAIN_ITERATIONS, tau=0.05)
    plain, rows = time.process_time() - started, []
    for effort in EFFORTS:
        started, model = time.process_time(), build_model(plane, Settings(effort=effort))
        model.finish(solve_model(model, Settings(effort=effort)))
        seconds = time.process_time() - started
        rows.append((seconds / plain, relative_error(ours(masked, effort=effort).image, reference)))
    return np.array(rows)


def effort(pool, paths, _pictures):
    rows = np.array(list(pool.map(effort_case, [(path, name) for path in paths for name in MASKS])))
    rows[..., 1] /= rows[:, [list(EFFORTS).index("normal")], 1]
    print("| Effort | Time, of the plain model's | Error, of the default's |")
    for name, column in zip(EFFORTS, rows.transpose(1, 2, 0), strict=True):
        print(f"| `{name}` |", *(f"{statistics.geometric_mean(x):.2f} |" for x in column))


PARTS = {"bart": compare, "sweep": sweep, "effort": effort}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN")
    parser.add_argument("--only", default=",".join(PARTS))
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if arguments.pictures:
        arguments.pictures.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(
        available_cores(), initializer=threadpool_limits, initargs=(1,)
    ) as pool:
        for name in arguments.only.split(","):
            PARTS[name](pool, arguments.scans, arguments.pictures)
            print(flush=True)


if __name__ == "__main__":
    main()
