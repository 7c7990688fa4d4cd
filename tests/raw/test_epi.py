"""EPI as scanners play it: to and fro, on the ramps, with a delay between the directions."""

import numpy as np
import pytest

import cspf
from cspf.formats.read import open_scan
from cspf.recon.checks import MENDS
from tests.formats.read.mrd_writer import flag
from tests.mri.objects import KINDS, hard_mask, hard_object
from tests.mri.off_grid import exact_samples
from tests.raw.files import anatomy, found, header, images_of, readout, readouts, write, write_clean

SIZE, SAMPLES, RAMP, FLAT = 48, 128, 100, 240
IMAGES = images_of(anatomy(0, (1, SIZE, SIZE), 6))[:, 0]
WANTED = np.linalg.norm(IMAGES, axis=0)
TIMING = {"rampUpTime": RAMP, "flatTopTime": FLAT, "rampDownTime": RAMP, "acqDelayTime": 28}
TIMING |= {"numSamples": SAMPLES, "dwellTime": 3}


def ramped():
    """kx of a forward readout, by integrating the trapezoid."""
    times = np.linspace(0, 2 * RAMP + FLAT, 100_001)
    area = np.cumsum(np.interp(times, [0, RAMP, RAMP + FLAT, 2 * RAMP + FLAT], [0, 1, 1, 0]))
    edges = np.interp(28 + 1.5 * np.arange(2 * SAMPLES + 1), times, area - area[-1] / 2)
    return edges[1::2] / (2 * edges[-1])


def scan(path, lines=range(SIZE), ghost=(0.5, 4.0), navigators=True, stored=False, calibration=()):
    """`ghost` is the phase between the directions: constant, and across the field of view."""
    turn = np.exp(0.5j * (ghost[0] + ghost[1] * np.linspace(-0.5, 0.5, SIZE, endpoint=False)))

    def line(y, backward, flags=0):
        points = ramped()[:: -1 if backward else 1] + 1j * (y - SIZE // 2) / SIZE
        samples = exact_samples(IMAGES * (turn.conj() if backward else turn), points)
        if stored:
            return readout(samples, 0, traj=np.column_stack([points.real, points.imag]))
        return readout(samples, y, flags=flags | flag(22) * backward)

    def train(ys, flags=0):
        first = [line(SIZE // 2, n % 2, flag(24)) for n in range(3 * navigators)]
        return first + [line(y, n % 2, flags) for n, y in enumerate(ys)]

    xml = header((1, SIZE, SIZE))
    if not stored:
        values = "".join(
            f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
            for name, value in TIMING.items()
        )
        description = f"<identifier>ConventionalEPI</identifier>{values}"
        xml = xml.replace(
            "cartesian</trajectory>",
            f"epi</trajectory><trajectoryDescription>{description}</trajectoryDescription>",
        )
    return write(path, xml, (train(calibration, flag(20)) if calibration else []) + train(lines))


def error(result):
    image = result.image * np.sum(result.image * WANTED) / np.sum(result.image**2)
    return np.linalg.norm(image - WANTED) / np.linalg.norm(WANTED)


@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize(
    ("ways", "most"),
    [
        ({}, 0.02),
        ({"ghost": (-1.2, -9)}, 0.03),
        ({"lines": range(12, SIZE)}, 0.06),
        ({"lines": range(0, SIZE, 2), "calibration": range(12, 36)}, 0.07),
        ({"lines": range(12, SIZE, 2), "calibration": range(12, 36)}, 0.1),
    ],
)
def test_the_ramps_and_the_ghost_are_corrected(path, navigators, ways, most):
    result = cspf.reconstruct(scan(path, navigators=navigators, **ways))
    # A step together with partial Fourier is at the edge of what so small a scan allows.
    tolerated = {"warning:too-sparse"} if most >= 0.1 else set()
    assert found(result) - tolerated == {"repair:epi-readouts", "repair:epi-ghost"}
    assert error(result) < most
    assert error(cspf.reconstruct(path, skip_repair=["epi-ghost", *MENDS])) > 0.15


def test_a_zigzag_without_flags_or_coordinates_warns(path):
    rows = readouts(anatomy(0, (1, SIZE, SIZE), 6))
    for row in rows[1::2]:
        row["data"] = row["data"][:, ::-1]
    result = cspf.reconstruct(write(path, header((1, SIZE, SIZE)), rows))
    assert "warning:bipolar-echoes" in found(result)


@pytest.mark.parametrize("kind", KINDS)
def test_no_clean_object_looks_like_a_zigzag(path, kind):
    for seed in range(10):
        kspace = hard_object(kind, seed)[:, None]
        kspace *= hard_mask(kspace.shape[2:], seed)
        scan = open_scan(write_clean(path, kspace))
        assert "bipolar-echoes" not in {one.code for one in scan.findings}
        scan.close()


def test_lines_without_a_ghost_are_not_turned(path):
    result = cspf.reconstruct(scan(path, ghost=(0, 0), navigators=False))
    assert found(result) == {"repair:epi-readouts"} and error(result) < 0.02


@pytest.mark.parametrize("ghost", [(0, 0), (0.5, 4)])
def test_a_stored_zigzag_overrules_a_cartesian_header(path, ghost):
    result = cspf.reconstruct(scan(path, ghost=ghost, navigators=False, stored=True))
    assert error(result) < 0.03 and not result.warnings


def test_stored_ramps_overrule_a_cartesian_header(path):
    points = ramped() + 1j * (np.arange(SIZE)[:, None] - SIZE // 2) / SIZE
    rows = [
        readout(exact_samples(IMAGES, line), y, traj=np.column_stack([line.real, line.imag]))
        for y, line in enumerate(points)
    ]
    assert error(cspf.reconstruct(write(path, header((1, SIZE, SIZE)), rows))) < 0.02


def test_the_ghost_of_a_real_scan(scans):
    def ghost(**options):
        image = cspf.reconstruct(scans / "as_found" / "twix_epi.dat", **options).image
        outside = np.hypot(*np.indices(image.shape) - 40) > 42
        rims = outside & (np.abs(np.arange(80) - 40) < 30)
        return image[rims].mean() / np.median(image[image > 0.5 * image.max()])

    assert ghost() < 0.12 and ghost(skip_repair="epi-ghost") > 1.5 * ghost()
