"""Radial and spiral scans, sampled by the exact sum, from the file to the image."""

import json

import numpy as np
import pytest
import scipy.io

import cspf
from cspf import CspfError
from cspf.formats.read import open_scan
from tests.formats.read.array_writers import bart_pair
from tests.formats.read.reference import cropped, dft, padded
from tests.mri.off_grid import GOLDEN, exact_samples, spirals, spokes
from tests.program import invoke, read_run, read_table
from tests.raw.files import anatomy, found, header, images_of, readout, write

SIZE = 48
DISC = np.hypot(*(np.indices((SIZE, SIZE)) - SIZE // 2)) < SIZE / 2


def coil_images(seed=0, coils=4, depth=1):
    """(coil, z, y, x), with nothing in the corners of k-space."""
    return images_of(anatomy(seed, (depth, SIZE, SIZE), coils) * DISC)


IMAGES = coil_images()[:, 0]


def error(image, images=IMAGES):
    wanted = np.linalg.norm(images, axis=0)
    return np.linalg.norm(image - wanted) / np.linalg.norm(wanted)


def shots(samples, points, **fields):
    """Readouts of samples (coil, shot, sample), with their points if there are any."""
    rows = [readout(samples[:, shot], shot, **fields) for shot in range(samples.shape[1])]
    for row, path in zip(rows, () if points is None else points, strict=False):
        row["traj"] = np.column_stack([path.real, path.imag])
    return rows


def save(path, rows, kind="radial", depth=1):
    xml = header((depth, SIZE, SIZE), centre=(depth // 2, 0))
    return write(path, xml.replace(">cartesian<", f">{kind}<"), rows)


def simple(path, points, kind="radial", unit=1):
    return save(path, shots(exact_samples(IMAGES, points), points * unit), kind)


def rosette():
    times = np.linspace(0, 1, 400)
    return (
        np.sin(3 * np.pi * times) / 2 * np.exp(2j * np.pi * (times + np.arange(14)[:, None] / 14))
    )


@pytest.mark.parametrize(
    ("kind", "points", "most"),
    [
        ("radial", spokes(90, SIZE), 0.02),
        ("radial", spokes(27, SIZE), 0.06),
        ("radial", spokes(90, SIZE, 2 * np.pi / 90)[:, SIZE:], 0.05),
        ("radial", spokes(61, SIZE, 2 * np.pi / 61)[:, 30:], 0.05),
        ("spiral", spirals(6, SIZE, 0.8), 0.02),
        ("spiral", spirals(6, SIZE, 1.7), 0.08),
        ("cartesian", spirals(6, SIZE, 0.8), 0.02),
        ("other", rosette(), 0.07),
    ],
)
def test_a_stored_trajectory_gives_the_image_on_its_own_scale(path, kind, points, most):
    result = cspf.reconstruct(simple(path, points, kind))
    assert error(result.image) < most
    assert not found(result)


@pytest.mark.parametrize("unit", [2, 2 * np.pi, SIZE, 500, 1000 * np.pi, 0.5, 5])
def test_the_unit_is_found(path, unit):
    """±1, radians, cycles a field of view, 1/m, rad/m, 1/mm and 1/cm."""
    points = spokes(20, SIZE)
    scan = open_scan(simple(path, points, unit=unit))
    np.testing.assert_allclose(scan.shots((0,) * 5).points, points.ravel(), atol=1e-6)
    assert not list(scan.findings)


def test_an_unknown_unit_is_a_note_and_leaves_no_pixel_size(path):
    scan = open_scan(simple(path, spokes(20, SIZE), unit=12345))
    assert "trajectory-unit" in {one.code for one in scan.findings}
    assert np.abs(scan.shots((0,) * 5).points).max() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_gradient_delays_and_their_phase_are_measured(path, seed):
    random = np.random.default_rng(seed)
    (x, y), both, turn = random.uniform(-2, 2, 2), random.uniform(-0.2, 0.2), 0.4 * (seed % 2)
    stated = spokes(45, SIZE, (GOLDEN, 2 * np.pi / 45, np.pi / 45)[seed % 3])
    along = stated[:, -1:] / np.abs(stated[:, -1:])
    moves = x * along.real + both * along.imag + 1j * (both * along.real + y * along.imag)
    samples = exact_samples(IMAGES, stated + moves / (2 * SIZE)) * np.exp(1j * turn * along.real)
    result = cspf.reconstruct(save(path, shots(samples, stated)))
    (values,) = (one.values for one in result.findings if one.code == "gradient-delay")
    assert [values[name] for name in ("x", "y", "xy")] == pytest.approx([x, y, both], abs=0.03)
    assert values["degrees"] == pytest.approx(np.degrees(turn), abs=1)
    assert error(result.image) < 0.05
    assert error(cspf.reconstruct(path, skip_repair="gradient-delay").image) > 0.08


@pytest.mark.parametrize("seed", range(8))
def test_true_spokes_are_left_alone_however_noisy(path, seed):
    images = np.roll(coil_images(seed, (1, 2, 8)[seed % 3])[:, 0], seed - 4, axis=1)
    samples = exact_samples(images, points := spokes(15 + 9 * seed, SIZE))
    samples += 0.03 * seed * np.random.default_rng(seed).normal(size=(*samples.shape, 2)) @ (1, 1j)
    assert not list(open_scan(save(path, shots(samples, points))).findings)


def test_an_object_past_the_field_of_view_does_not_spoil_it(path):
    wide = images_of(anatomy(0, (1, 72, 72)) * (np.hypot(*np.indices((72, 72)) - 36) < 36))[:, 0]
    samples = exact_samples(wide, points := spokes(70, SIZE)) * 72 / SIZE
    image = cspf.reconstruct(save(path, shots(samples, points))).image
    assert error(image, cropped(wide, (SIZE, SIZE))) < 0.06


@pytest.mark.parametrize("by", ["counter", "coordinate"])
def test_a_stack_of_stars(path, by):
    volume, points = coil_images(depth=6), spokes(40, SIZE)
    samples, rows = exact_samples(dft(volume, (1,)), points), []
    for z in range(6):
        rows += shots(samples[:, z], points, z=z * (by == "counter"))
        for row in rows[-40:] if by == "coordinate" else ():
            row["traj"] = np.pad(row["traj"], ((0, 0), (0, 1)), constant_values=(z - 3) / 6)
    assert error(cspf.reconstruct(save(path, rows, depth=6)).image, volume) < 0.05


STEPS = {"golden": GOLDEN, "radial-180": np.pi / 51, "radial-360": 2 * np.pi / 51}


@pytest.mark.parametrize("played", STEPS)
def test_spokes_without_coordinates_need_a_scheme_and_a_wrong_one_warns(path, played):
    samples = exact_samples(IMAGES, spokes(51, SIZE, STEPS[played]))
    for source in (samples, save(path, shots(samples, None))):
        with pytest.raises(CspfError, match="--trajectory"):
            cspf.reconstruct(source)
        result = cspf.reconstruct(source, trajectory=played)
        assert error(result.image) < 0.04 and not found(result)
    for other in STEPS.keys() - {played}:
        scan = open_scan(samples, trajectory=other)
        assert any(f"--trajectory {played}" in one.message for one in scan.findings)


def test_golden_spokes_may_go_on_from_frame_to_frame(path):
    for first in (0, 34):
        frames = [exact_samples(IMAGES, spokes(34, SIZE, first=at)) for at in (0, first)]
        rows = [row for n, one in enumerate(frames) for row in shots(one, None, repetition=n)]
        images = cspf.reconstruct(save(path, rows), trajectory="golden").image
        assert max(map(error, images)) < 0.05


@pytest.mark.parametrize("way", ["bart", "complex", "pairs", "matlab", "beside", "array"])
def test_a_trajectory_is_taken_as_users_save_it(tmp_path, way):
    points = spirals(6, SIZE, 0.8)
    source, given = exact_samples(IMAGES, points), tmp_path / "k.npy"
    np.save(given, points if way == "complex" else np.stack([points.real, points.imag], -1))
    if way == "bart":
        (tmp_path / "t").mkdir()
        given = bart_pair(
            tmp_path / "t",
            SIZE * np.stack([points.real, points.imag, 0 * points]).transpose(0, 2, 1),
        )
        source = bart_pair(tmp_path, source.T[None])
    elif way == "matlab":
        scipy.io.savemat(given := tmp_path / "k.mat", {"traj": points.T})
    elif way == "beside":
        arrays = {"data": source.T, "k": points.T, "w": np.abs(points.T)}
        scipy.io.savemat(source := tmp_path / "scan.mat", arrays)
    given = {"beside": None, "array": points}.get(way, given)
    image = cspf.reconstruct(source, trajectory=given, matrix=SIZE).image
    assert error(image.T if way == "bart" else image) < 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": "poisson"}, "--mask"),
        ({"pf": "5/8"}, "--pf"),
        ({"model": "homodyne"}, "--model"),
        ({"epsilon": 0.1}, "--epsilon"),
        ({"solver": "aoi"}, "--solver"),
        ({"trajectory": "golden"}, "--trajectory can't apply"),
        ({"matrix": 64}, "--matrix can't apply"),
    ],
)
def test_an_option_that_cannot_apply_is_refused_by_name(path, options, words):
    with pytest.raises(CspfError, match=words):
        cspf.reconstruct(simple(path, spokes(20, SIZE)), **options)


@pytest.mark.parametrize("solver", ["rpdhg", "rpdhg-paper", "pdhg", "malitsky"])
def test_other_solvers_and_any_threads_give_the_image(path, solver):
    simple(path, spokes(40, SIZE))
    one, three = (cspf.reconstruct(path, solver=solver, threads=n).image for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert error(one) < 0.05


def test_the_phase_is_kept(path):
    points, turn = spokes(60, SIZE), np.exp(1j * np.linspace(-1, 1, SIZE))
    echoes = [exact_samples(IMAGES * turn**echo, points) for echo in range(2)]
    rows = [row for n, one in enumerate(echoes) for row in shots(one, points, contrast=n)]
    images = cspf.reconstruct(save(path, rows), complex=True).images
    first, second = (images.magnitude * np.exp(1j * images.phase)).squeeze()
    inside = np.abs(first) > 0.3 * np.abs(first).max()
    assert np.abs(np.angle(second / first / turn))[inside].mean() < 0.03


def test_every_command_and_format(tmp_path):
    path, out = simple(tmp_path / "scan.h5", spokes(30, SIZE)), tmp_path / "out"
    assert json.loads(invoke("info", path, "--json").stdout)["trajectory"] == "radial"
    formats = "npy,png,nifti,html,dicom,cfl,ismrmrd"
    assert invoke("recon", path, "-o", out, "--format", formats).exit_code == 0
    assert error(np.load(out / "image.npy")) < 0.06
    assert "rajectory" in (out / "report.html").read_text()
    refused = invoke("compare", path, "-o", tmp_path / "compared")
    assert refused.exit_code == 1 and "radial" in refused.stderr


def test_a_batch_skips_the_trajectory_and_notices_a_new_one(tmp_path, monkeypatch):
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    inbox, out, points = tmp_path / "in", tmp_path / "out", spokes(30, SIZE)
    inbox.mkdir()
    np.save(inbox / "scan.npy", exact_samples(IMAGES, points))
    hashes = set()
    for turn in (1j, 1):
        np.save(inbox / "Miller.npy", points * turn)
        assert (
            invoke("batch", inbox, "-o", out, "--trajectory", inbox / "Miller.npy").exit_code == 0
        )
        hashes.add(read_run(out / "scan.npy_cspf")["trajectory_sha256"])
    assert len(hashes) == 2 and error(np.load(out / "scan.npy_cspf" / "image.npy")) < 0.06
    statuses = sorted(row["status"] for row in read_table(out / "summary.csv"))
    assert statuses == ["done", "replaced", "skipped"]
    words = ("-o", tmp_path / "hidden", "--trajectory", inbox / "Miller.npy", "--anonymize")
    assert invoke("recon", inbox / "scan.npy", *words).exit_code == 0
    assert "Miller" not in (tmp_path / "hidden" / "run.json").read_text()


def test_a_finer_recon_matrix_is_reached_by_interpolation(path):
    points = spokes(80, SIZE)
    xml = header((1, SIZE, SIZE), (1, 2 * SIZE, 2 * SIZE), (0, 0)).replace(
        ">cartesian<", ">radial<"
    )
    xml = xml.replace(f">{4 * SIZE}<", f">{2 * SIZE}<")
    image = cspf.reconstruct(write(path, xml, shots(exact_samples(IMAGES, points), points))).image
    fine = images_of(padded(dft(IMAGES[:, None]), (2 * SIZE, 2 * SIZE)))[:, 0]
    assert error(image, fine) < 0.02


@pytest.mark.parametrize("seed", range(25))
def test_damaged_coordinates_give_an_image_or_a_message(path, seed):
    random, points = np.random.default_rng(seed), spokes(12, SIZE)
    rows = shots(exact_samples(IMAGES[:2], points), points)
    for place in random.choice(12, random.choice([1, 3, 12]), replace=False):
        coordinates = rows[place]["traj"]
        rows[place]["traj"] = (
            coordinates * random.choice([0, 1e-30, 1e9, 1e38, np.nan]),
            coordinates[:, :1],
            np.zeros((0, 0)),
            random.normal(size=coordinates.shape),
            coordinates + 7,
        )[seed % 5]
    try:
        assert np.isfinite(cspf.reconstruct(save(path, rows), effort="quick").image).all()
    except CspfError as refusal:
        assert "scan.h5" in str(refusal)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("spiral.mat", {"matrix": 260}, (260, 260)),
        ("radial_69.cfl", {"trajectory": "radial-360"}, (192, 192)),
    ],
)
def test_real_scans_are_trusted(scans, name, options, shape):
    result = cspf.reconstruct(scans / "as_found" / name, **options)
    assert result.image.shape == shape and not result.warnings
