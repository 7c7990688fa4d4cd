"""Ways in which a scan goes wrong. Each takes and gives k-space (coil, ky, kx), and a generator.

The lines are acquired in rising order. No constant of cspf was chosen on the `HELD_OUT` kinds.
"""

import numpy as np
from scipy import ndimage

from cspf.mri.fourier import to_image, to_kspace


def grid(kspace):
    """(y, x), from −1 to 1."""
    return np.meshgrid(
        *((np.arange(n) - n // 2) / (n / 2) for n in kspace.shape[1:]), indexing="ij"
    )


def clock(kspace):
    """(ky, 1): when each line is acquired, from 0 to 1."""
    return np.linspace(0, 1, kspace.shape[1])[:, None]


def shifted(kspace, down=0, across=0):
    """With the object of each line moved by so many pixels."""
    ky, kx = grid(kspace)
    return kspace * np.exp(-1j * np.pi * (ky * down + kx * across))


def weighted(kspace, weight):
    return to_kspace(to_image(kspace) * weight)


def blob(kspace, y0, x0, radius):
    y, x = grid(kspace)
    return np.exp(-((np.hypot(y - y0, x - x0) / radius) ** 4))


def noise(shape, random):
    return random.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def level(kspace):
    return np.sqrt(np.mean(np.abs(kspace) ** 2))


def rotated(kspace, degrees):
    return to_kspace(ndimage.rotate(to_image(kspace), degrees, (1, 2), reshape=False))


def jerk(kspace, random):
    """The head moves once, near the middle of the scan, and stays."""
    after = clock(kspace) > random.uniform(0.42, 0.58)
    return shifted(kspace, 4 * after, 5 * after)


def tremor(kspace, random):
    """Each line sees the head a pixel or two elsewhere."""
    return shifted(kspace, *random.normal(0, 1.5, (2, kspace.shape[1], 1)))


def rocking(kspace, random):
    """The head sways along the readout."""
    return shifted(kspace, 0, 3 * np.sin(clock(kspace) * random.uniform(40, 90)))


def unstable_phase(kspace, random):
    """The receiver's reference jitters."""
    return kspace * np.exp(1j * random.normal(0, 0.5, (kspace.shape[1], 1)))


def unstable_gain(kspace, random):
    """An irregular heartbeat leaves each line with another recovery."""
    return kspace * random.uniform(0.5, 1.3, (kspace.shape[1], 1))


def odd_lines_delayed(kspace, random):
    """Every second line has another phase and delay, as eddy currents give it."""
    _, x = grid(kspace)
    kspace[:, 1::2] = weighted(kspace, np.exp(1j * (0.4 + random.uniform(1, 2) * x)))[:, 1::2]
    return kspace


def three_shots(kspace, random):
    """Three interleaved shots, each with a curved phase of its own."""
    y, x = grid(kspace)
    result = kspace.copy()
    for shot, (a, b, c, d) in enumerate(random.normal(0, 0.8, (3, 4))):
        phase = 2 * a + b * y + c * x + d * blob(kspace, 0, 0, 0.5)
        result[:, shot::3] = weighted(kspace, np.exp(1j * phase))[:, shot::3]
    return result


def bursts(kspace, random):
    """Loud interference drowns a few lines."""
    lines = random.random(kspace.shape[1]) < 0.06
    kspace[:, lines] += 2 * level(kspace) * noise(kspace[:, lines].shape, random)
    return kspace


def nod(kspace, random):
    """The head turns by eight degrees near the middle of the scan."""
    return np.where(clock(kspace) > random.uniform(0.42, 0.58), rotated(kspace, 8), kspace)


def swapped_plugs(kspace, random):
    """The channels change places near the middle of the scan."""
    return np.where(clock(kspace) > random.uniform(0.42, 0.58), np.roll(kspace, 1, 0), kspace)


def pulsing_vessel(kspace, random):
    """A bright region comes and goes with the heartbeat."""
    pulse = np.sin(clock(kspace) * random.uniform(120, 220))
    return kspace + 2 * pulse * weighted(kspace, blob(kspace, 0.1, -0.2, 0.25))


def stale_lines(kspace, random):
    """Now and then a line is stored again in the place of the next."""
    for line in np.flatnonzero(random.random(kspace.shape[1]) < 0.12):
        kspace[:, line] = kspace[:, line - 1]
    return kspace


def outer_lines_moved(kspace, random):
    """The head lies elsewhere for all but the central lines."""
    away = np.abs(clock(kspace) - 0.5) > 0.1
    return shifted(kspace, random.uniform(3, 5) * away, 4 * away)


def phase_step(kspace, random):
    """The phase jumps once, near the middle of the scan."""
    return kspace * np.exp(1.5j * (clock(kspace) > random.uniform(0.45, 0.55)))


def cough(kspace, random):
    """The head jumps about for a dozen lines beside the centre."""
    during = np.abs(clock(kspace) - random.uniform(0.54, 0.6)) < 0.05
    return shifted(kspace, *random.normal(0, 4, (2, kspace.shape[1], 1)) * during)


def breathing_field(kspace, random):
    """The field swings with the breath, more so at one side."""
    _, x = grid(kspace)
    swing = np.sin(clock(kspace) * random.uniform(60, 120))
    return to_kspace(to_image(kspace, [-1]) * np.exp(0.7j * swing * (1 + x)), [-1])


def gain_switch(kspace, random):
    """The central lines were recorded at half the gain."""
    return kspace * np.where(np.abs(clock(kspace) - 0.5) < random.uniform(0.03, 0.07), 0.5, 1)


def mirrored_lines(kspace, random):
    """A tenth of the lines are stored backwards."""
    lines = random.random(kspace.shape[1]) < 0.1
    kspace[:, lines] = np.roll(kspace[:, lines, ::-1], 1, 2)
    return kspace


def lost_line(kspace, random):
    """Two lines beside the centre are lost, and the counter doesn't notice."""
    first = kspace.shape[1] // 2 + random.integers(1, 4)
    kspace[:, first:-2] = kspace[:, first + 2 :].copy()
    return kspace


def two_transmitters(kspace, random):
    """Two tones leak into the room, and one of them fades in and out."""
    coils, rows, columns = kspace.shape
    for fading in (1, np.abs(np.sin(20 * clock(kspace)))):
        cycles = random.uniform(-0.3, 0.3) * np.arange(columns) + random.random((rows, 1))
        kspace += (
            0.3
            * level(kspace)
            * noise((coils, 1, 1), random)
            * fading
            * np.exp(2j * np.pi * cycles)
        )
    return kspace


def unbalanced_receiver(kspace, random):
    """The two channels of each quadrature receiver differ in gain, which mirrors the image."""
    return kspace + random.uniform(0.3, 0.4) * kspace.conj()


def other_slice(kspace, random):
    """A fifth of the lines come from another slice."""
    other = weighted(rotated(kspace, 15), blob(kspace, 0, 0, 0.7))
    return np.where(random.random((kspace.shape[1], 1)) < 0.2, other, kspace)


def flickering_coils(kspace, random):
    """Two coils' phases flicker."""
    chosen = random.choice(len(kspace), 2, replace=False)
    kspace[chosen] *= np.exp(2j * np.pi * random.random((2, kspace.shape[1], 1)))
    return kspace


def echo_jitter(kspace, random):
    """Each readout starts up to a sample or two early or late."""
    _, x = grid(kspace)
    delays = random.normal(0, 0.7, (kspace.shape[1], 1))
    return to_kspace(to_image(kspace, [-1]) * np.exp(1j * np.pi * delays * x), [-1])


def slow_slide(kspace, random):
    """The head slides by twenty pixels during the scan."""
    way = random.uniform(15, 25) * (clock(kspace) - 0.5)
    return shifted(kspace, way, way / 2)


def two_places(kspace, random):
    """Five interleaved shots, of which two see the head three pixels elsewhere."""
    moved = np.isin(np.arange(kspace.shape[1]) % 5, random.choice(5, 2, replace=False))[:, None]
    return shifted(kspace, 3 * moved, 2 * moved)


def shivering(kspace, random):
    """The head shakes by two pixels, diagonally, every three or four lines."""
    way = 2 * np.sin(2 * np.pi * np.arange(kspace.shape[1])[:, None] / random.uniform(3, 4))
    return shifted(kspace, way, way)


def sinking(kspace, random):
    """The head sinks into its cushion, fast at first."""
    return shifted(kspace, random.uniform(25, 35) * np.exp(-3 * clock(kspace)), 0)


def swelling(kspace, random):
    """The object swells and shrinks by a few percent, as a chest does."""
    places = np.indices(kspace.shape[1:]) - np.array(kspace.shape[1:])[:, None, None] // 2
    middle = np.array(kspace.shape[1:])[:, None, None] // 2
    larger = [ndimage.map_coordinates(coil, places * 0.94 + middle) for coil in to_image(kspace)]
    inhaled = np.sin(clock(kspace) * random.uniform(50, 90)) > 0
    return np.where(inhaled, to_kspace(np.array(larger)), kspace)


TUNED = (jerk, tremor, rocking, unstable_phase, unstable_gain, odd_lines_delayed, three_shots)
TUNED += (bursts, nod, swapped_plugs, pulsing_vessel, stale_lines, outer_lines_moved)
TUNED += (gain_switch, breathing_field, slow_slide)
HELD_OUT = (phase_step, cough, two_places, mirrored_lines, lost_line, two_transmitters)
HELD_OUT += (unbalanced_receiver, other_slice, flickering_coils, echo_jitter)
HELD_OUT += (shivering, sinking, swelling)
