"""Measure the error, the leakage and the consistency test on simulated multiband scans.

python scripts/multiband.py [--seed N]
"""

import argparse

import numpy as np

from cspf.mri.fourier import offsets, to_image, to_kspace
from cspf.mri.metrics import object_region, relative_error
from cspf.mri.phantom import Phantom
from cspf.mri.scan import Frame, Multiband, Scan
from cspf.recon.options import Options
from cspf.recon.run import reconstruct_scan

PROTOCOLS = (2, 1, 2), (3, 1, 3), (3, 2, 2), (4, 1, 3)
"""The factor, the step between lines, and the denominator of the shift."""
RIGHT = 1.5
"""A damaged scan counts as right within so many times the sound scan's error, and 0.02."""


def helmet(bands, size, coils=16, seed=0):
    """Coil images (slice, coil, y, x) of a head, in loops that lie all over a sphere."""
    heights, random = np.linspace(-0.4, 0.4, bands), np.random.default_rng(seed)
    z = 1 - (2 * np.arange(coils) + 1) / coils
    around = np.sqrt(1 - z**2) * np.exp(1j * (2.4 * np.arange(coils) + random.uniform(0, 6)))
    plane = (offsets(size) + 1j * offsets(size)[:, None]) / (size / 2)
    images = []
    for height in heights:
        across, along = plane - 1.3 * around[:, None, None], height - 1.1 * z[:, None, None]
        distance = np.hypot(np.abs(across), along)
        head = Phantom((1, size, size), 1, seed, height=height).image
        images.append(head * np.exp(2j * distance) / (0.2 + distance**2) ** 1.5)
    images = np.array(images, np.complex64)
    return images / np.percentile(np.linalg.norm(images, axis=1), 99)


def frame_of(kspace, mask, **more):
    """From (coil, encoding, ky, kx), and a mask that broadcasts to one coil's."""
    mask = np.broadcast_to(mask, kspace.shape[1:])
    lines = np.moveaxis(kspace * mask, 0, 2)[mask.any(axis=2)]
    return Frame(np.ascontiguousarray(lines, np.complex64), mask, **more)


def scan_of(series, step, shift, mask=True, damage=None, noise=0.005, seed=0):
    """One group of slices, from coil images (repetition, slice, coil, y, x).

    The reference is the first repetition's. Every repetition has the same noise. `damage` takes and
    gives the acquired lines (coil, line, kx).
    """
    count, bands, coils, rows, columns = np.shape(series)
    ky, kspace, random = offsets(rows), to_kspace(np.array(series)), np.random.default_rng(seed)
    added = random.normal(0, noise / 2**0.5, (bands + 1, coils, rows, columns, 2)) @ [1, 1j]
    factors = np.exp(2j * np.pi * np.outer(range(bands), ky // step) / shift).astype("F")
    centre = (np.abs(ky + 0.5) < 12)[:, None]
    references = tuple(frame_of(one[:, None], centre) for one in kspace[0] + added[1:])

    def frame(index):
        summed = (kspace[index[0]] * factors[:, None, :, None]).sum(axis=0) + added[0]
        if damage:
            summed[:, ky % step == 0] = damage(summed[:, ky % step == 0])
        multiband = Multiband(factors[None], references)
        return frame_of(summed[:, None], (ky % step == 0)[:, None] & mask, multiband=multiband)

    shapes, group = [(1, rows, columns)] * 3, tuple(range(bands))
    return Scan("", "", (count, 1, 1, 1, bands), coils, *shapes, frame, slice_groups=(group,))


def solved(scan, **options):
    """The images (repetition, slice, y, x), and the whole result."""
    result = reconstruct_scan(scan, Options(**options))
    return result.images.magnitude[:, 0, 0, 0, :, 0], result


def leakage(images, step, shift, spot):
    """What a change of 2% in a spot of each slice in turn does to the others, over its own size.

    Gives the largest mean change in any spot of that shape, and the largest 2-norm of a slice's.
    """
    series = np.array([images] * (len(images) + 1))
    for number in range(len(images)):
        series[number + 1, number] *= 1 + 0.02 * spot
    found, truth = solved(scan_of(series, step, shift))[0], np.linalg.norm(series, axis=2)
    others = object_region(truth[0]) * (1 - np.eye(len(images)))[..., None, None]
    leaked, made = (found[1:] - found[0]) * others, (truth[1:] - truth[0]).sum(axis=1)[:, None]
    sums = np.abs(np.fft.ifft2(np.fft.fft2(leaked) * np.fft.fft2(spot).conj())).max(axis=(2, 3))
    norms = np.linalg.norm(leaked, axis=(2, 3)) / np.linalg.norm(made, axis=(2, 3))
    return (sums / made.sum(axis=(2, 3))).max(), norms.max()


def damages(random):
    """By name, functions of the acquired lines (coil, line, kx)."""

    def time(lines):
        return np.linspace(-1, 1, lines.shape[1])[:, None]

    def ramp(lines):
        return offsets(lines.shape[2]) / lines.shape[2]

    def ghost(lines):
        odd = np.arange(lines.shape[1])[:, None] % 2
        phase = odd * (random.uniform(0.2, 0.8) + random.uniform(-3, 3) * ramp(lines))
        return to_kspace(to_image(lines, [-1]) * np.exp(1j * phase), [-1])

    def shots(lines):
        phases = random.uniform(-2, 2, 3)[np.arange(lines.shape[1]) % 3]
        return lines * np.exp(1j * phases)[:, None]

    def jerk(lines):
        after, (down, across) = time(lines) > random.uniform(0, 0.15), random.uniform(1, 4, 2)
        return lines * np.exp(1j * np.pi * after * (down * time(lines) + 2 * across * ramp(lines)))

    def burst(lines):
        hit = random.choice(lines.shape[1], 3, replace=False)
        lines[:, hit] += random.normal(0, 3 * lines.std(), (*lines[:, hit].shape, 2)) @ [1, 1j]
        return lines

    return {
        "EPI ghost": ghost,
        "three shots": shots,
        "a jerk": jerk,
        "bursts of noise": burst,
        "unsteady phase": lambda k: k * np.exp(0.4j * random.normal(size=time(k).shape)),
        "unsteady gain": lambda k: k * (1 + 0.3 * random.normal(size=time(k).shape)),
        "moved since the reference": lambda k: k * np.exp(2j * np.pi * 4 * ramp(k)),
        "a loose plug": lambda k: k * (1 - (time(k) > 0) * (np.arange(len(k)) < 4)[:, None, None]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    seed, size = parser.parse_args().seed, 96
    y, x = np.indices((size, size)) / size
    spot, verdicts = np.hypot(y - 0.4, x - 0.55) < 0.06, {}
    print("| Factor | Step | Shift | Error | Leakage of a spot | As a norm | Of a whole slice |")
    for bands, step, shift in PROTOCOLS:
        images = helmet(bands, size, seed=seed)
        truth = np.linalg.norm(images, axis=1)
        found, result = solved(scan_of([images], step, shift))
        sound = relative_error(found[0], truth)
        leaks = *leakage(images, step, shift, spot), leakage(images, step, shift, spot | True)[1]
        cells = (f"{one:.3f}" for one in (sound, *leaks))
        print(f"| {bands} | {step} | 1/{shift}", *cells, " ".join(result.warnings), sep=" | ")
        for name, damage in damages(np.random.default_rng([seed, bands, step])).items():
            found, result = solved(scan_of([images], step, shift, damage=damage))
            right = relative_error(found[0], truth) < RIGHT * sound + 0.02
            verdicts.setdefault(name, []).append(0 if right else 1 if result.warnings else 2)
    print("\n| Damage | Right | Wrong, with a warning | Wrong, without |")
    for name, some in verdicts.items():
        print(f"| {name}", *map(some.count, range(3)), "", sep=" | ")


if __name__ == "__main__":
    main()
