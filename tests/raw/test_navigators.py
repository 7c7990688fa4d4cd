"""Phases that the scanner measured with readouts of their own are removed, and only then."""

import numpy as np
import pytest

import cspf
from cspf.mri.fourier import to_image, to_kspace
from tests.formats.read.mrd_writer import flag
from tests.formats.read.reference import error
from tests.raw.files import anatomy, found, header, readout, right_image, write

SIZE = 48
KSPACE = anatomy(0, (1, SIZE, SIZE), 1)
LINES, X = KSPACE[:, 0].swapaxes(0, 1), np.linspace(-0.5, 0.5, SIZE, endpoint=False)
NAVIGATOR, REVERSE = flag(24), flag(22)


def turned(y, constant, slope=0):
    return to_kspace(to_image(LINES[y], [-1]) * np.exp(1j * (constant + slope * X)), [-1])


def epi_shot(lines, phase=0, per_echo=0, **fields):
    rows = []
    for echo, y in enumerate([SIZE // 2] * 3 + list(lines)):
        samples, flags = turned(y, phase + per_echo * echo), NAVIGATOR * (echo < 3)
        samples, flags = (samples[:, ::-1], flags | REVERSE) if echo % 2 else (samples, flags)
        rows.append(readout(samples, y, flags=flags, **fields))
    return rows


def echo_train(size):
    phases = size * np.random.default_rng(0).normal(0, (0.5, 2), (6, 2))
    rows = [
        readout(turned(SIZE // 2, *one), SIZE // 2, flags=NAVIGATOR, segment=echo)
        for echo, one in enumerate(phases)
    ]
    return rows + [readout(turned(y, *phases[y // 8]), y, segment=y // 8) for y in range(SIZE)]


def segments(size):
    return [row for n in range(3) for row in epi_shot(range(n, SIZE, 3), size * n)]


def drifting(size):
    return [row for n in range(3) for row in epi_shot(range(SIZE), 0, 0.1 * size * n, repetition=n)]


@pytest.mark.parametrize(
    ("rows", "code"),
    [(echo_train, "echo-train"), (segments, "shot-navigators"), (drifting, "frequency-drift")],
)
def test_a_measured_phase_is_removed(path, rows, code):
    clean = cspf.reconstruct(write(path, header((1, SIZE, SIZE)), rows(0)))
    assert f"repair:{code}" not in found(clean)
    result = cspf.reconstruct(write(path, header((1, SIZE, SIZE)), rows(1)))
    assert found(result) == found(clean) | {f"repair:{code}"}
    wanted = np.broadcast_to(right_image(KSPACE), result.image.shape)
    assert error(result.image, wanted) < 0.01
    assert error(cspf.reconstruct(path, skip_repair=code).image, wanted) > 0.1
