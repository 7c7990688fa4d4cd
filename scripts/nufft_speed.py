"""Time cspf's NUFFT against finufft at the same accuracy, on one thread.

    python scripts/nufft_speed.py

It needs finufft, which is no dependency of cspf. finufft runs in single precision with a plan, at
whichever oversampling and tolerance is fastest among those that err no more than cspf does.
"""

import timeit
from itertools import product

import finufft
import numpy as np

from cspf.mri.fourier.nufft import Nufft

CASES = [(96, 16, 21), (256, 8, 55), (256, 8, 402), (256, 1, 402), (384, 16, 101)]


def relative_error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


def milliseconds(forward, adjoint, images):
    return 1000 * min(timeit.repeat(lambda: adjoint(forward(images)), number=1, repeat=15))


def peers(angles, size, coils):
    for oversampling, tolerance in product((1.25, 2.0), (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5)):
        options = {"dtype": "complex64", "nthreads": 1, "upsampfac": oversampling, "modeord": 1}
        plans = [finufft.Plan(kind, (size, size), coils, tolerance, **options) for kind in (2, 1)]
        for plan in plans:
            plan.setpts(*np.float32(angles))
        yield [plan.execute for plan in plans]


def main():
    print("| Matrix | Coils | Spokes | Error | cspf, ms | finufft, ms |")
    for size, coils, spokes in CASES:
        directions = np.exp(1j * np.pi * (5**0.5 - 1) / 2 * np.arange(spokes))
        points = np.outer(directions, np.arange(-size, size) / (2 * size)).ravel()
        angles = 2 * np.pi * points.imag, 2 * np.pi * points.real
        images = np.random.default_rng(0).normal(size=(coils, size, 2 * size)).view(complex)
        exact = finufft.nufft2d2(*angles, images, eps=1e-12, modeord=1)
        images, ours = images.astype(np.complex64), Nufft(points, (size, size))
        error = relative_error(ours.forward(images) * size, exact)
        theirs = min(
            milliseconds(*pair, images)
            for pair in peers(angles, size, coils)
            if relative_error(pair[0](images), exact) <= error
        )
        own = milliseconds(ours.forward, ours.adjoint, images)
        print(f"| {size} | {coils} | {spokes} | {error:.1e} | {own:.1f} | {theirs:.1f} |")


if __name__ == "__main__":
    main()
