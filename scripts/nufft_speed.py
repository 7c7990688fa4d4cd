"""Time cspf's NUFFTs against finufft at the same accuracy, on one thread.

    python scripts/nufft_speed.py

It needs finufft, which is no dependency of cspf. finufft runs in single precision with a plan, at
whichever oversampling and tolerance is fastest among those that err no more than cspf does.
"""

import argparse
import time
import timeit

import finufft
import numpy as np
from volume_scans import GOLDEN, whole_spokes

from cspf.mri.fourier.nufft import Nufft
from cspf.mri.fourier.volume_nufft import VolumeNufft
from cspf.optim.vectors import random_like

CASES = [(2, 96, 16, 21), (2, 256, 8, 55), (2, 256, 8, 402), (2, 256, 1, 402), (2, 384, 16, 101)]
CASES += [(3, 64, 8, 800), (3, 64, 1, 800), (3, 96, 8, 4000)]
"""The number of axes, the matrix, the coils and the spokes."""


def relative_error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


def milliseconds(forward, adjoint, images):
    def both():
        return adjoint(forward(images))

    repeats = 15 if images.ndim == 3 else 3
    return 1000 * min(timeit.repeat(both, timer=time.process_time, number=1, repeat=repeats))


def peers(angles, images, exact, error):
    """For each oversampling, finufft's plans at the loosest tolerance that errs no more."""
    for oversampling in (1.25, 2.0):
        options = {"dtype": "complex64", "nthreads": 1, "upsampfac": oversampling, "modeord": 1}
        for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5):
            sizes = images.shape[1:], len(images), tolerance
            plans = [finufft.Plan(kind, *sizes, **options) for kind in (2, 1)]
            for plan in plans:
                plan.setpts(*np.float32(angles))
            if relative_error(plans[0].execute(images), exact) <= error:
                yield [plan.execute for plan in plans]
                break


def transform(axes, size, spokes, images):
    """Golden-angle spokes (axis, point), cspf's NUFFT, and the images as that takes them."""
    if axes == 3:
        points = whole_spokes(spokes, size).reshape(3, -1)
        images = np.ascontiguousarray(np.fft.fftshift(images, 1).swapaxes(0, 1))
        return points, VolumeNufft(points.astype("f"), (size,) * 3), images
    directions = np.exp(1j * GOLDEN * np.arange(spokes))
    points = np.outer(directions, np.arange(-size, size) / (2 * size)).ravel()
    return np.stack([points.imag, points.real]), Nufft(points, (size, size)), images


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--axes", type=int, nargs="+", default=[2, 3])
    wanted = parser.parse_args().axes
    print("| Matrix | Coils | Spokes | Error | cspf, ms | finufft, ms |")
    for axes, size, coils, spokes in (case for case in CASES if case[0] in wanted):
        images = random_like(np.empty((coils, *[size] * axes), np.complex64), 0)
        points, ours, laid_out = transform(axes, size, spokes, images)
        angles, precise = 2 * np.pi * points, (finufft.nufft2d2, finufft.nufft3d2)[axes - 2]
        exact = precise(*angles, images.astype(complex), eps=1e-6, modeord=1, nthreads=1)
        error = relative_error(ours.forward(laid_out) * size ** (axes / 2), exact)
        theirs = min(milliseconds(*pair, images) for pair in peers(angles, images, exact, error))
        own, matrix = milliseconds(ours.forward, ours.adjoint, laid_out), f"{size}{'²³'[axes - 2]}"
        print(f"| {matrix} | {coils} | {spokes} | {error:.1e} | {own:.1f} | {theirs:.1f} |")


if __name__ == "__main__":
    main()
