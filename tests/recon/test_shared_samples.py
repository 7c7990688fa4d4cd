"""Scans off the grid whose samples hold many planes: 3D trajectories, and multiband slices."""

from dataclasses import replace

import numpy as np
import pytest

import cspf
from cspf import CspfError
from cspf.mri.fourier import offsets, resize, to_image
from cspf.mri.metrics import relative_error
from cspf.mri.noise import readout_noise
from cspf.mri.phantom import simulate_kspace
from cspf.mri.scan import Scan, Shots
from cspf.recon import shot_volume, volume_memory
from cspf.recon.frames import FrameReader
from cspf.recon.options import Options
from cspf.recon.run import reconstruct_scan
from cspf.report.pictures import trajectory_picture
from tests.mri.off_grid import ball_spokes, exact_samples, exact_volume_samples, spokes

SIZE = 16
CUBE = (SIZE,) * 3
BALL = ball_spokes(130, SIZE)
FIRST = (0,) * 5


def head(shape, coils=4, height=0):
    """Coil images (coil, z, y, x), with nothing in the corners of k-space."""
    kspace = resize(simulate_kspace(tuple(2 * n - 1 for n in shape), coils, 0, 0, height), shape)
    z, y, x = np.ix_(*(offsets(n) / n for n in shape))
    return to_image(kspace * (z * z + y * y + x * x < 0.24), (1, 2, 3))


def noisy(samples):
    noise = np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ (1, 1j)
    return (samples + 2e-4 * np.abs(samples).max() * noise).astype(np.complex64)


def shots_of(samples, points, **more):
    starts = np.arange(len(points)) * points.shape[1]
    return Shots(noisy(samples).reshape(1, len(samples), -1), points.ravel(), starts, **more)


def volume_scan(samples, paths, shape=CUBE):
    shots = shots_of(samples, paths[2] + 1j * paths[1], kz=paths[0].ravel().astype("f"))
    return Scan("scan", "", (1,) * 5, len(samples), *[shape] * 3, None, "radial", lambda _: shots)


def stack(partitions, count=20, depth=SIZE):
    points = np.tile(spokes(count, SIZE), (len(partitions), 1))
    kz = np.repeat(np.array(partitions) / depth, count)[:, None] + 0 * points.real
    return np.stack([kz, points.imag, points.real])


def error(image, images):
    wanted = np.linalg.norm(images, axis=0)
    return np.linalg.norm(image.squeeze() - wanted) / np.linalg.norm(wanted)


def found(findings):
    return {one.code for one in findings if one.kind != "note"}


def checked(scan):
    """What reading a scan finds."""
    frames = FrameReader(scan)
    frames.read_shots(FIRST)
    assert "consistency" in frames.statistics[FIRST].checked
    return found(frames.statistics[FIRST].findings)


IMAGES = head(CUBE)
SAMPLES = exact_volume_samples(IMAGES, BALL)


def test_a_ball_gives_each_echo_with_its_phase_on_an_odd_matrix():
    images = head((11, 13, 15), coils=6)
    scan = volume_scan(exact_volume_samples(images, BALL), BALL, images.shape[1:])
    shots = scan.shots(FIRST)
    scan = replace(
        scan,
        counts=(1, 1, 1, 2, 1),
        shots=lambda index: replace(shots, samples=shots.samples * np.complex64(1j ** index[3])),
    )
    result = reconstruct_scan(scan, Options(complex=True, coils=4, effort="quick"))
    assert error(result.image[1], images) < min(0.06, error(result.zero_filled[0, 0, 0, 1], images))
    inside = result.image[0] > result.image.max() / 3
    turns = np.diff(result.images.phase.squeeze(), axis=0)[0][inside] % (2 * np.pi)
    np.testing.assert_allclose(turns, np.pi / 2, atol=0.02)
    assert result.mask.shape == (11, 13, 15) and not found(result.findings)
    assert "kz down" in trajectory_picture(result.shots, result.kz)[1]


def test_an_object_past_the_field_of_view_is_cropped_alike_on_any_machine(monkeypatch):
    images = head((22, SIZE, SIZE), coils=2)
    scan = volume_scan(exact_volume_samples(images, BALL) * (22 / SIZE) ** 0.5, BALL)
    result = reconstruct_scan(scan, Options(threads=1, effort="quick"))
    actual = error(result.image, resize(images, CUBE))
    assert actual < 0.07 and 0.3 < result.estimated_error / actual < 3
    monkeypatch.setattr(shot_volume, "_IN_MEMORY", 0)
    again = reconstruct_scan(scan, Options(threads=3, effort="quick"))
    np.testing.assert_array_equal(again.image, result.image)
    np.testing.assert_array_equal(again.zero_filled, result.zero_filled)


def test_partial_fourier_along_kz_is_filled():
    images, paths = head((32, SIZE, SIZE)), stack(range(-16, 5), depth=32)
    scan = volume_scan(exact_volume_samples(images, paths), paths, images.shape[1:])
    kspace = np.fft.fft(images, axis=1)
    kspace[:, 5:16] = 0
    zero_filled = np.linalg.norm(np.fft.ifft(kspace, axis=1), axis=0)
    assert error(reconstruct_scan(scan, Options()).image, images) < 0.7 * error(zero_filled, images)


@pytest.mark.parametrize(
    ("partitions", "codes"),
    [
        ([-8, -6, *range(-4, 5), 6], set()),
        ([-7, -5, -3, -1, 0, 1, 3, 5, 7], {"poor-calibration"}),
        (range(-8, 2), {"no-phase"}),
    ],
)
def test_a_stacks_missing_partitions_are_judged(partitions, codes):
    paths = stack(partitions, 10)
    assert checked(volume_scan(exact_volume_samples(IMAGES, paths), paths)) == codes


def test_far_too_few_spokes_warn():
    result = reconstruct_scan(volume_scan(SAMPLES[:1, :8], BALL[:, :8]), Options(effort="quick"))
    assert "too-sparse" in found(result.findings)


def test_a_stack_with_no_full_centre_is_refused():
    paths = stack(range(-8, 8, 2), 10)
    with pytest.raises(CspfError, match="too few to calibrate on"):
        checked(volume_scan(exact_volume_samples(IMAGES, paths), paths))


def test_a_scan_that_does_not_fit_is_refused_with_the_coils_that_would(monkeypatch):
    scan = volume_scan(SAMPLES, BALL)
    room = volume_memory.MemoryNeed(scan, BALL[0].size, SIZE**3, "rpdhg").bytes(2)
    monkeypatch.setattr(volume_memory, "available_memory", lambda: room - SAMPLES.size * 8)
    with pytest.raises(CspfError, match=r"for 4 coils needs about .* Lower --coils to 2"):
        reconstruct_scan(scan, Options())


def test_fewer_coils_are_solved_for_where_more_would_pass_the_bound():
    scan = replace(volume_scan(SAMPLES, BALL), coils=16, padded=(192,) * 3)
    needs = [volume_memory.MemoryNeed(scan, n * 384, 192**3, "rpdhg") for n in (20_000, 40_000)]
    assert [need.most_coils() for need in needs] == [8, 5]


def test_the_noise_is_told_from_the_signal_though_the_receiver_filters_it():
    points = spokes(200, 48)
    white = np.random.default_rng(0).normal(0, 0.025, (2, *points.shape, 2)) @ (1, 1j)
    noise = np.fft.ifft(np.fft.fft(white) * (np.abs(np.fft.fftfreq(96)) < 0.4))
    signal = exact_samples(head((1, 48, 48), 2)[:, 0], points)
    shots = Shots((signal + noise).reshape(1, 2, -1), points.ravel(), np.arange(200) * 96)
    assert np.std(readout_noise(shots)) == pytest.approx(np.std(white), rel=0.15)


LATER = np.arange(BALL.shape[1])[:, None] > 70
DAMAGE = {
    "a move": (np.exp(2j * np.pi * LATER * (BALL[0] + BALL[2])), "readout-errors"),
    "a jump in gain": (1 - 0.5 * LATER, "readout-errors"),
    "a spike": (1 + 300 * (BALL[1] == BALL[1, 40, 3]), "dropped-readouts"),
    "a steady state": (1 + np.exp(-np.arange(len(LATER)) / 12)[:, None], None),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damaged_spokes_are_mended(name):
    factors, code = DAMAGE[name]
    frames = FrameReader(volume_scan(SAMPLES * factors, BALL))
    mended = frames.read_shots(FIRST)
    assert found(frames.statistics[FIRST].findings) == {code} - {None}
    if name == "a jump in gain":
        sound = FrameReader(volume_scan(SAMPLES, BALL)).read_shots(FIRST)
        assert relative_error(np.abs(mended.samples), np.abs(sound.samples)) < 0.02


def test_sound_spokes_pass_and_those_out_of_order_warn():
    assert not checked(volume_scan(SAMPLES, BALL))
    assert checked(volume_scan(SAMPLES[:, ::-1], BALL)) == {"inconsistent"}


SLICES = np.stack([head((1, 32, 32), 6, height)[:, 0] for height in (-0.5, 0.4)])
POINTS = spokes(45, 32)
FACTORS = np.array([[1, 1], [1, -1]])[:, np.arange(45) % 2, None] + 0 * POINTS
SUMS = (exact_samples(SLICES, POINTS) * FACTORS[:, None]).sum(axis=0)


def multiband_scan(samples):
    shots = shots_of(samples, POINTS, slice_factors=FACTORS.reshape(2, -1).astype("F"))
    sizes = (1, 1, 1, 1, 2), len(samples), *[(1, 32, 32)] * 3
    return Scan("scan", "", *sizes, None, "radial", lambda _: shots, slice_groups=((0, 1),))


def test_slices_that_share_their_spokes_are_told_apart():
    result = reconstruct_scan(multiband_scan(SUMS), Options(complex=True))
    assert max(map(error, result.image, SLICES)) < 0.05 and not found(result.findings)


def test_slices_with_a_wrong_encoding_or_a_jump_warn():
    turned = SUMS * np.where(np.arange(45) % 2, 1j, 1)[:, None]
    result = reconstruct_scan(multiband_scan(turned), Options(effort="quick"))
    assert "poor-calibration" in found(result.findings)
    assert checked(multiband_scan(SUMS * np.exp(1j * (np.arange(45) > 20))[:, None])) == {
        "inconsistent"
    }


def test_a_real_pair_of_slices_holds_the_one_that_was_scanned_alone(scans):
    options = {"trajectory": "radial-360", "effort": "quick", "coils": 4}
    pair = cspf.reconstruct(scans / "labs/radial_sms.cfl", slice_encoding="fourier", **options)
    alone = cspf.reconstruct(scans / "as_found/radial_69.cfl", **options).image
    assert relative_error(pair.image[0], alone) < 0.2 < relative_error(pair.image[1], alone)
    assert not pair.warnings
