"""Writes sequences with pypulseq, and simulates their scans along pypulseq's own trajectory."""

import numpy as np
import pypulseq as pp

from tests.formats.read.reference import coil_images
from tests.formats.read.twix_writer import protocol, readout, write_twix

N, FOV, THICKNESS, COILS = 32, 0.256, 0.005, 4
SYSTEM = pp.Opts(max_grad=300, grad_unit="mT/m", max_slew=3000, slew_unit="T/m/s")


class Scanner:
    """Plays a sequence step by step. Positions in k-space are in cells, along (read, phase, slice).

    `shown` has, for each readout, the seed of the object that it sees and a factor on its signal.
    """

    def __init__(self, depth=THICKNESS, channels="xyz", **definitions):
        self.sequence, self.channels, self.shown = pp.Sequence(SYSTEM), channels, []
        self.view, self.k, self.seed = np.array([FOV, FOV, depth]), np.zeros(3), 0
        stated = self.view[[channels.index(axis) for axis in "xyz"]].tolist()
        for name, value in {"FOV": stated, **definitions}.items():
            if value is not None:
                self.sequence.set_definition(name, value)

    def _pulse(self, degrees, use, offset=0.0):
        options = {"duration": 4e-4, "system": SYSTEM, "return_gz": True, "use": use}
        rf, select, rewind = pp.make_sinc_pulse(
            np.radians(degrees), slice_thickness=self.view[2], apodization=0.5, **options
        )
        rf.freq_offset = select.amplitude * offset
        select.channel = rewind.channel = self.channels[2]
        return rf, select, rewind

    def excite(self, offset=0.0, degrees=30, seed=0):
        rf, select, rewind = self._pulse(degrees, "excitation", offset)
        self.sequence.add_block(rf, select)
        self.sequence.add_block(rewind)
        self.k, self.seed = np.zeros(3), seed

    def refocus(self):
        self.sequence.add_block(*self._pulse(160, "refocusing")[:2])
        self.k = -self.k

    def label(self, kind="SET", **values):
        self.sequence.add_block(*(pp.make_label(name, kind, n) for name, n in values.items()))

    def _gradients(self, step, **timing):
        areas = zip(self.channels, step / self.view, strict=True)
        return [pp.make_trapezoid(c, area=a, system=SYSTEM, **timing) for c, a in areas if a]

    def move(self, *k):
        k = np.array([*k, 0, 0][:3], float)
        self.sequence.add_block(pp.make_delay(3e-4), *self._gradients(k - self.k, duration=3e-4))
        self.k = k

    def read(self, start, end, samples=N, ramps=False, factor=1):
        """Sample from one position to another, on the flat top or also on the ramps."""
        start, end = (np.array([*one, 0][:3], float) for one in (start, end))
        rise, flat = (16e-5, 32e-5) if ramps else (4e-5, samples * 1e-5)
        extra = 0 if ramps else (end - start) * rise / flat / 2
        self.move(*(start - extra))
        gradients = self._gradients(end - start + 2 * extra, rise_time=rise, flat_time=flat)
        timing = {"duration": 64e-5} if ramps else {"duration": flat, "delay": rise}
        self.sequence.add_block(pp.make_adc(samples, system=SYSTEM, **timing), *gradients)
        self.k = end + extra
        self.shown.append((self.seed, factor))

    def line(self, ky, kz=0, backward=False, **options):
        ends = [(-N / 2, ky, kz), (N / 2, ky, kz)]
        self.read(*ends[:: -1 if backward else 1], **options)

    def arm(self, angle, turns, samples):
        """A spiral from the centre to the edge of k-space."""
        t = np.linspace(0, 1, samples + 1)
        k = N / 2 / FOV * t**2 / (t + 0.05) * 1.05
        g = np.diff(k * np.exp(1j * (2 * np.pi * turns * k / k[-1] + angle))) / 1e-5
        g = np.concatenate([g, g[-1] * np.linspace(1, 0, 20)])
        parts = zip(self.channels, (g.real.copy(), g.imag.copy()), strict=False)
        waves = [pp.make_arbitrary_grad(c, w, first=0, last=0, system=SYSTEM) for c, w in parts]
        self.sequence.add_block(pp.make_adc(samples, dwell=1e-5, system=SYSTEM), *waves)
        self.shown.append((self.seed, 1))

    def noise(self, samples=64):
        self.sequence.add_block(pp.make_adc(samples, dwell=1e-5, system=SYSTEM))
        self.shown.append((0, 0))

    def acquire(self, path, shape=(1, N, N), delay=0.0, **options):
        """Write the .seq file, and give each readout's samples (coil, sample) by the exact sum.

        `delay` is that of the read gradient, in seconds.
        """
        self.sequence.write(str(path), check_timing=False, **options)
        delays = [delay * (axis == self.channels[0]) for axis in "xyz"]
        k = self.sequence.calculate_kspace(trajectory_delay=delays)[0]
        k = k[["xyz".index(axis) for axis in self.channels]] * self.view[:, None]
        blocks = map(self.sequence.get_block, self.sequence.block_events)
        ends = np.cumsum([block.adc.num_samples for block in blocks if block.adc])
        objects = {seed: coil_images(shape, COILS, seed) for seed, _ in set(self.shown)}
        rng, lines = np.random.default_rng(0), []
        for own, (seed, factor) in zip(np.split(k, ends[:-1], 1), self.shown, strict=True):
            x, y, z = (
                np.exp(-2j * np.pi * np.outer(at, np.arange(n) - n // 2) / n)
                for at, n in zip(own, shape[::-1], strict=True)
            )
            signal = np.einsum("czys,sy,sz->cs", objects[seed] @ x.T, y, z)
            lines.append(factor * signal + rng.normal(0, 1e-3, (*signal.shape, 2)) @ (1, 1j))
        return lines

    def scan(self, folder, **options):
        """scan.dat and scan.seq, as Siemens' interpreter leaves them without labels."""
        return write_dat(folder / "scan.dat", self.acquire(folder / "scan.seq", **options))


def write_dat(path, lines, counters=None, signature=""):
    """Under the interpreter's default protocol, whose matrix and field of view mean nothing."""
    more = {"tSequenceFileName": '"%CustomerSeq%\\pulseq"'}
    if signature:
        more["tComment"] = f'<ParamString."tSequenceVariant"> {{ "{signature}" }}'
    counters = counters or [{"Lin": number} for number in range(len(lines))]
    stored = [readout(line, **own) for line, own in zip(lines, counters, strict=True)]
    return write_twix(path, (protocol((1, 16, 16), **more), stored))


def gradient_echo(lines=range(-N // 2, N // 2), **options):
    scanner = Scanner(**options)
    for ky in lines:
        scanner.excite()
        scanner.line(ky)
    return scanner


def true_image(*seeds, shape=(1, N, N)):
    return np.squeeze([np.linalg.norm(coil_images(shape, COILS, s), axis=0) for s in seeds or [0]])
