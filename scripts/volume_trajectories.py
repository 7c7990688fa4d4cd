"""Measure cspf on simulated 3D trajectories, and on simulated multiband scans off the grid.

    python -m scripts.volume_trajectories quality     the error of each kind of scan
    python -m scripts.volume_trajectories damage      how often damage is mended, or warned of
    python -m scripts.volume_trajectories memory      the peak for 192³ with 16 coils

The first two need finufft. Each takes a few minutes, and the last 8 GB of memory.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import chdir

import numpy as np

from cspf.mri.fourier import uncentred
from cspf.mri.fourier.volume_nufft import VolumeNufft
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import Phantom
from cspf.recon.options import Options
from cspf.recon.run import reconstruct_scan
from scripts.volume_scans import cones, half_spokes, multiband, stack, volume, whole_spokes

WRONG = 0.1
"""A damaged scan's image is wrong if it is this far from the sound scan's, after the best shift."""


def cases(size, seed):
    """Each kind of scan with its name, undersampled, with 8 coils."""
    cube, depth = (size,) * 3, size * 3 // 4
    slab, every = (depth, size, size), range(-depth // 2, depth // 2)
    skipping = [kz for kz in every if kz % 2 == 0 or abs(kz) < 4]
    balls = {"Whole spokes": whole_spokes(size**2 // 5, size)}
    balls["Centre-out spokes"] = half_spokes(size**2 // 2, size)
    balls["Cones"] = cones(size**2 // 8, size)
    stacks = {"Stack that turns": stack(size // 3, size, every, depth, turning=True)}
    stacks["Stack with every second partition"] = stack(size * 2 // 3, size, skipping, depth)
    stacks["Stack with partial Fourier, 6/8"] = stack(
        size * 2 // 3, size, every[depth // 4 :], depth
    )
    for name, paths in (balls | stacks).items():
        yield name, volume(paths, cube if name in balls else slab, 8, seed)
    yield "Two slices, each spoke twice", multiband(2, 2 * size, 2 * size, 8, seed, aligned=True)
    yield "Three slices, spokes in turn", multiband(3, 3 * size, 2 * size, 8, seed)


def reconstructed(case, **options):
    result = reconstruct_scan(case.scan(), Options(**options))
    return result, {one.code for one in result.findings if one.kind == "warning"}


def quality(seed):
    print("| Scan | Zero-filled | cspf | Estimated | Warnings |")
    for name, case in cases(48, seed):
        result, warnings = reconstructed(case)
        images = result.zero_filled.squeeze(), result.image
        errors = [*(relative_error(one, case.reference) for one in images), result.estimated_error]
        print(f"| {name} | {' | '.join(f'{one:.3f}' for one in errors)} | {len(warnings)} |")


def damaged(case, random):
    """The case with each kind of damage, by name."""
    samples, count = case.samples, case.samples.shape[1]
    times = np.arange(count) / count
    later, kz = times > random.uniform(0.3, 0.7), case.paths[0, :, 0]

    def moved(shifts):
        return samples * np.exp(-2j * np.pi * np.einsum("asp,as->sp", case.paths, shifts))

    way = random.normal(size=3) * [case.factors is None, 1, 1]
    way *= random.uniform(1.5, 3) / np.linalg.norm(way)
    burst = random.normal(size=(*samples.shape, 2)) @ (1, 1j) * np.abs(samples).max() / 20
    kinds = {
        "A sudden move": moved(np.outer(way, later)),
        "Breathing": moved(np.outer(way, np.sin(3 * np.pi * times) ** 4)),
        "A jump in phase": samples * np.exp(1j * random.uniform(1, 2) * later)[:, None],
        "A jump in gain": samples * np.where(later, random.uniform(0.3, 0.6), 1)[:, None],
        "Bursts of noise": samples + burst * (np.arange(count) % 29 == 5)[:, None],
        "Shots out of order": samples[:, np.arange(count).reshape(-1, 2).T.ravel()],
    }
    if case.factors is not None:
        kinds["Another encoding"] = samples * case.factors[1, :, None] ** 0.5
    elif not np.ptp(case.paths[0], axis=1).any():
        kinds["A move between partitions"] = moved(np.outer(way, kz > 0))
    return {name: case._replace(samples=one) for name, one in kinds.items()}


def distance(image, sound, axes):
    """The relative error after the best shift along some axes."""
    spectra = np.fft.fftn(image, axes=axes), np.fft.fftn(sound, axes=axes)
    grids = np.ix_(*map(np.fft.fftfreq, image.shape))
    product, shift = spectra[0].conj() * spectra[1], np.zeros(3)
    for step in (1, 1, 0.25, 0.25):
        for axis in axes:
            trials = shift + np.outer(np.arange(-3, 4) * step, np.eye(3)[axis])
            waves = [np.exp(2j * np.pi * sum(map(np.multiply, one, grids))) for one in trials]
            best = np.argmax([np.vdot(wave, product).real for wave in waves])
            shift, wave = trials[best], waves[best]
    return relative_error(np.fft.ifftn(spectra[0] * wave, axes=axes).real, sound)


def damage(seed):
    random, counts = np.random.default_rng(seed), {}
    for name, case in cases(32, seed):
        sound, _ = reconstructed(case, effort="quick")
        alarms = [one.code for one in sound.findings if one.kind != "note"]
        counts.setdefault("None", Counter())["warned" if alarms else "right"] += 1
        for kind, one in damaged(case, random).items():
            result, warnings = reconstructed(one, effort="quick")
            error = distance(result.image, sound.image, (0, 1, 2)[case.factors is not None :])
            outcome = "right" if error < WRONG else "warned" if warnings else "silent"
            counts.setdefault(kind, Counter())[outcome] += 1
            print(f"{name}, {kind}: {error:.3f} {sorted(warnings)}", file=sys.stderr)
    print("| Damage | Scans | Right | Wrong, with a warning | Wrong, with none |")
    for kind, count in counts.items():
        row = count.total(), count["right"], count["warned"], count["silent"]
        print(f"| {kind} | {' | '.join(map(str, row))} |")


def memory(seed, size=192, coils=16, spokes=20_000):
    paths, phantom = whole_spokes(spokes, size).astype("f"), Phantom((size,) * 3, coils, seed)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        images = np.stack([phantom.image * phantom.sensitivity(c) for c in range(coils)], axis=1)
        samples = VolumeNufft(paths.reshape(3, -1), (size,) * 3).forward(uncentred(images))
        for coil in samples.view("f"):
            coil += 0.005 * np.random.default_rng(seed := seed + 1).standard_normal(len(coil), "f")
        np.save("scan.npy", samples.reshape(coils, spokes, -1))
        np.save("points.npy", np.moveaxis(paths[::-1], 0, -1))
        del images, samples
        options = f"--trajectory points.npy --matrix {size} --format npy -o out"
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "cspf", "recon", "scan.npy", *options.split()])
    used, seconds = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - started
    print(f"{used.ru_maxrss * 1024 / 1e9:.2f} GB, {seconds:.0f} s, {sum(used[:2]):.0f} s of CPU")


def main():
    tables = {one.__name__: one for one in (quality, damage, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    tables[arguments.table](arguments.seed)


if __name__ == "__main__":
    main()
