"""Damaged scans are mended or named, against the image of the same scan without the damage."""

import numpy as np
import pydicom
import pytest

import cspf
from cspf.formats.read import open_scan
from cspf.mri.consistency.excerpt import Excerpt
from cspf.mri.consistency.prediction import Prediction, fitted_samples
from cspf.mri.consistency.readouts import fit_motion
from cspf.mri.fourier import to_image
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.optim.vectors import random_like
from cspf.recon.checks import MENDS
from scripts import damage
from scripts.damage_rates import error_after_best_shift
from tests.mri.off_grid import exact_samples, spirals, spokes
from tests.program import invoke, read_run
from tests.raw import test_off_grid
from tests.raw.files import found, header, readouts, write

SIZE = 72
HEAD = simulate_kspace((1, SIZE, SIZE), 8, 3)[:, 0]
KY = np.arange(SIZE) - SIZE // 2
SECOND = ((KY % 2 == 0) | (np.abs(KY + 0.5) < 12))[:, None]


def damaged(kind, kspace=HEAD, seed=1):
    return kind(kspace.astype(complex), np.random.default_rng(seed))


def run(kspace, **settings):
    return cspf.reconstruct(kspace, axes="coil,ky,kx", effort="quick", **settings)


def loose_plug(kspace, random):
    kspace[:4, np.arange(SIZE) % 7 % 4 == 1] *= 0.2
    return kspace


def error(image, wanted):
    return error_after_best_shift(image.squeeze(), wanted.squeeze())


@pytest.mark.parametrize(
    ("kind", "code", "mask"),
    [
        (damage.unstable_phase, "readout-errors", True),
        (damage.jerk, "readout-errors", True),
        (damage.unstable_gain, "readout-errors", True),
        (damage.gain_switch, "readout-errors", SECOND),
        (loose_plug, "readout-errors", True),
        (damage.odd_lines_delayed, "shot-phases", SECOND),
        (damage.three_shots, "shot-phases", True),
        (damage.two_transmitters, "interference", SECOND),
        (damage.bursts, "dropped-readouts", True),
    ],
)
def test_a_mend_removes_most_of_the_error_and_can_be_turned_off(kind, code, mask):
    wanted, kspace = run(HEAD * mask).image, damaged(kind) * mask
    mended, plain = run(kspace), run(kspace, skip_repair=MENDS)
    assert f"repair:{code}" in found(mended)
    assert error(mended.image, wanted) < 0.6 * error(plain.image, wanted)
    np.testing.assert_array_equal(mended.unmended.squeeze(), plain.image)
    assert plain.warnings and plain.unmended is None


def scrambled(kspace, random):
    return kspace[:, np.argsort(np.arange(SIZE) % (SIZE // 3), kind="stable")]


def superimposed(kspace, random):
    return kspace + np.roll(kspace, 3, 0) * (-1.0) ** KY[:, None]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (scrambled, "wrong order"),
        (superimposed, "second slice"),
        (damage.swapped_plugs, "one object"),
    ],
)
def test_what_has_no_mend_is_named_and_counts_in_the_estimated_error(kind, words):
    result = run(damaged(kind), skip_repair=["half-fov-shift"])
    (warning,) = (one for one in result.findings if one.code == "inconsistent")
    assert words in warning.message
    assert 0.4 < result.estimated_error / error(result.image, run(HEAD).image) < 2.5


def test_a_head_that_moved_to_and_fro_stays_in_its_place_and_not_in_a_ghosts():
    result = run(damage.shifted(HEAD, 3 * np.sin(2 * np.pi * KY[:, None] / 9)))
    match = np.fft.ifft2(np.fft.fft2(result.image) * np.fft.fft2(run(HEAD).image).conj()).real
    row = np.unravel_index(match.argmax(), match.shape)[0]
    assert result.unmended is not None and min(row, SIZE - row) <= 3


def test_the_decay_along_an_echo_train_is_no_damage():
    decayed = HEAD * np.exp(-(np.arange(SIZE) // 6) / 3)[:, None]
    assert found(run(decayed)) - {"warning:energy-off-centre"} == set()


@pytest.mark.parametrize("seed", range(12))
def test_sound_heads_pass_untouched(seed):
    random = np.random.default_rng(seed)
    shape, coils = random.integers(48, 110, 2).tolist(), int(random.choice([2, 3, 4, 8, 16]))
    result = run(simulate_kspace((1, *shape), coils, seed, noise=0.1 * random.random() ** 2)[:, 0])
    assert found(result) == set() and "consistency" in result.checked
    assert result.estimated_error is None


def excerpt_of(kspace):
    return Excerpt.of(open_scan(kspace, axes="coil,ky,kx").frame((0,) * 5), 48, 4)


def test_the_residuals_pass_the_dot_test():
    prediction = Prediction(excerpt_of(HEAD * SECOND))
    lines, residuals = random_like(prediction.excerpt.virtual, 0), prediction.residuals()
    assert np.vdot(prediction.residuals(lines), residuals) == pytest.approx(
        np.vdot(lines, prediction.back(residuals)), rel=1e-3
    )


def test_a_fit_finds_the_shifts_without_the_held_out_samples():
    shifts = np.random.default_rng(0).normal(0, 1, (SIZE, 1))
    excerpt = excerpt_of(damage.shifted(HEAD, 0, shifts))
    excerpt.lines[..., ~fitted_samples(excerpt)] = 0
    assert np.std((fit_motion(excerpt).values[:, 1] - shifts[:, 0])[12:-12]) < 0.25


def test_the_report_is_amber_after_a_mend_and_with_one_coil(tmp_path):
    for name, kspace, mood in (
        ("sound", HEAD, "good"),
        ("mended", damaged(damage.odd_lines_delayed), "caution"),
        ("one", HEAD[:1], "caution"),
    ):
        source = write(tmp_path / f"{name}.h5", header((1, SIZE, SIZE)), readouts(kspace[:, None]))
        invoke("recon", source, "-o", tmp_path / name, "--format", "dicom,html")
        series = pydicom.dcmread(next((tmp_path / name).rglob("*.dcm"))).SeriesDescription
        assert ("MENDED" in series) == (name == "mended")
        page = (tmp_path / name / "report.html").read_text()
        assert f'class="{mood}"' in page and ('"Unmended"' in page) == (name == "mended")
        assert ("consistency" in read_run(tmp_path / name)["checked"]) == (name != "one")


@pytest.mark.parametrize("mask", [True, SECOND])
@pytest.mark.parametrize("size", [0, 1])
def test_averages_lose_their_phases_only_if_they_differ(path, mask, size):
    (y, x), random, rows = damage.grid(HEAD), np.random.default_rng(0), []
    for average, (a, b, c) in enumerate(size * random.normal(0, 1, (3, 3))):
        kspace = damage.weighted(HEAD, np.exp(1j * (2 * a + b * y + c * x * y)))
        kspace += 0.02 * damage.noise(HEAD.shape, random)
        lines = readouts(kspace[:, None], average=average)
        rows += [
            row
            for row, kept in zip(lines, np.broadcast_to(mask, SECOND.shape), strict=True)
            if kept
        ]
    result = cspf.reconstruct(write(path, header((1, SIZE, SIZE)), rows))
    plain = cspf.reconstruct(path, skip_repair=MENDS)
    assert found(result) == ({"repair:averages"} if size else set())
    assert error(result.image, run(HEAD).image) < 0.04
    assert ("warning:averages" in found(plain)) == bool(size)
    assert np.array_equal(result.image, plain.image) == (not size)


@pytest.mark.parametrize("depth", [1, 12])
def test_the_averages_of_an_array_are_aligned_too(depth):
    kspace = simulate_kspace((depth, 40, 48), 2)
    stack = kspace * np.exp(1j * np.array([0, 1.5, -2]))[:, None, None, None, None]
    result = cspf.reconstruct(stack, axes="average,coil,kz,ky,kx")
    assert found(result) == {"repair:averages"}
    wanted = np.linalg.norm(to_image(kspace, (1, 2, 3)), axis=0).squeeze()
    np.testing.assert_allclose(result.image, wanted, atol=1e-3)


def test_a_volume_whose_phase_wanders_from_line_to_line():
    kspace = simulate_kspace((32, 40, 48), 8)
    turns = np.exp(1j * np.random.default_rng(0).normal(0, 0.5, (40, 1)))
    clean, result = (cspf.reconstruct(k, axes="coil,kz,ky,kx") for k in (kspace, kspace * turns))
    assert found(clean) == set() and "repair:readout-errors" in found(result)
    assert relative_error(result.image, clean.image) < 0.5 * relative_error(
        result.unmended.squeeze(), clean.image
    )


def off_grid(path, kind, points, moved=0):
    random = np.random.default_rng(0)
    shifts = moved * random.normal(size=(len(points), 1, 2)) @ [1, 1j]
    turns = random.normal(0, 0.8, (len(points), 1)) + 2 * np.pi * (points * shifts.conj()).real
    samples = exact_samples(test_off_grid.IMAGES, points) * np.exp(1j * turns)
    return test_off_grid.save(path, test_off_grid.shots(samples, points), kind)


@pytest.mark.parametrize("moved", [0, 2])
def test_spokes_that_differ_in_phase_and_place(path, moved):
    off_grid(path, "radial", spokes(50, 48), moved)
    result, plain = (cspf.reconstruct(path, effort="quick", skip_repair=s) for s in ((), MENDS))
    assert "repair:readout-errors" in found(result) and "warning:inconsistent" in found(plain)
    wanted = np.linalg.norm(test_off_grid.IMAGES, axis=0)
    assert error(result.image, wanted) < 0.4 * error(plain.image, wanted)


def test_spirals_that_differ_in_phase_warn(path):
    assert cspf.reconstruct(off_grid(path, "spiral", spirals(12, 48)), effort="quick").warnings
