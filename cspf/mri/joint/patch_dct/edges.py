"""The directions of an image's edges, along which the patch transform is steered."""

import numpy as np

from cspf.jit import kernel
from cspf.mri.arrays import Complex, Real
from cspf.mri.joint.patch_dct.power import blur, squared
from cspf.mri.tuning import STEEPER
from cspf.parallel import ONE_THREAD, ThreadPool


def edge_direction(images: Complex, threads: ThreadPool) -> Complex:
    """exp(iθ), (1, rows, columns), for the direction in which all images together change most."""
    tensor = np.zeros((2, *images.shape[1:]), np.float32)
    for part in threads.map(lambda image: _doubled(*_slopes(image)), [*images]):
        tensor += part
    return _halved(*blur(tensor, threads))[None]


def volume_directions(layers: Complex, threads: ThreadPool) -> tuple[Complex, Complex]:
    """The `orientation` and the `tilt` of an `Analysis` whose layers are mixed by `haar`."""
    orientation, tilt = np.empty_like(layers), np.empty_like(layers[2:])

    def find(pair: int) -> None:
        across, down = _slopes(layers[2 * pair + 1])
        through = _box(_box(layers[2 * pair + 2], 0), 1) * np.float32(1.5**-0.5)
        parts = [*_doubled(across, down), squared(across) + squared(down), squared(through)]
        parts += [(slope * through.conj()).real for slope in (across, down)]
        cosine, sine, within, beyond, with_across, with_down = blur(np.stack(parts), ONE_THREAD)
        orientation[2 * pair + 1 : 2 * pair + 3] = turn = _halved(cosine, sine)
        normal = (within + np.sqrt(cosine * cosine + sine * sine)) / 2
        first = _halved(normal - beyond, 2 * (turn.real * with_across + turn.imag * with_down))
        tilt[2 * pair : 2 * pair + 2] = first, _unit(first.real, STEEPER * first.imag)

    threads.map(find, range(len(tilt) // 2))
    orientation[0], orientation[-1] = orientation[1], orientation[-2]
    return orientation, tilt


def _slopes(image: Complex) -> tuple[Complex, Complex]:
    """Across and down each patch of 3 × 3 pixels, which starts at its pixel."""
    across, down = np.empty((2, *image.shape), np.complex64)
    _find_slopes(np.ascontiguousarray(image, np.complex64), across, down)
    return across, down


@kernel
def _find_slopes(image: Complex, across: Complex, down: Complex) -> None:
    rows, columns = image.shape
    sums, steps = np.empty(columns + 2, np.complex64), np.empty(columns + 2, np.complex64)
    for i in range(rows):
        top, middle, bottom = image[i], image[(i + 1) % rows], image[(i + 2) % rows]
        for j in range(columns):
            sums[j], steps[j] = top[j] + middle[j] + bottom[j], top[j] - bottom[j]
        for j in range(2):
            sums[columns + j], steps[columns + j] = sums[j], steps[j]
        for j in range(columns):
            across[i, j], down[i, j] = sums[j] - sums[j + 2], steps[j] + steps[j + 1] + steps[j + 2]


def _box(image: Complex, axis: int) -> Complex:
    return np.asarray(image + np.roll(image, -1, axis) + np.roll(image, -2, axis))


def _doubled(across: Complex, down: Complex) -> Real:
    """The power times the cosine and the sine of twice the angle, where opposite slopes agree."""
    return np.stack([squared(across) - squared(down), 2 * (across * down.conj()).real])


def _halved(cosine: Real, sine: Real) -> Complex:
    """exp(iθ), for a vector of any length at the angle 2θ."""
    reach = np.sqrt(cosine * cosine + sine * sine) + np.abs(cosine) + np.float32(1e-18)
    ahead = cosine >= 0
    real = np.where(ahead, reach, np.abs(sine))
    return _unit(real, np.where(ahead, sine, np.copysign(reach, sine)))


def _unit(cosine: Real, sine: Real) -> Complex:
    turn, length = np.empty(cosine.shape, np.complex64), np.sqrt(cosine * cosine + sine * sine)
    turn.real, turn.imag = cosine / length, sine / length
    return turn
