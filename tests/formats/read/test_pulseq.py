"""Simulated Pulseq scans of each kind give their image."""

import itertools
from contextlib import closing

import numpy as np
import pypulseq as pp
import pytest
import scipy.io
from scipy import ndimage

import cspf
from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read import open_scan
from tests.formats.read.pulseq_writer import (
    FOV,
    SYSTEM,
    THICKNESS,
    N,
    Scanner,
    gradient_echo,
    true_image,
    write_dat,
)
from tests.formats.read.reference import error, first_frame, notes, warnings, zero_filled
from tests.formats.read.vendor_scans import scaled_error
from tests.program import invoke
from tests.raw import files

LINES = np.arange(N) - N // 2
SHUFFLED = np.random.default_rng(0).permutation(LINES)


def solved_error(source, wanted, **options):
    result = cspf.reconstruct(source, **options)
    assert not [one for one in result.findings if one.code == "sequence-mismatch"]
    return error(result.image / np.linalg.norm(result.image), wanted / np.linalg.norm(wanted))


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    """A sequence with its lines in random order, and its readouts (readout, coil, sample)."""
    path = tmp_path_factory.mktemp("pulseq") / "shuffled.seq"
    return path, np.array(gradient_echo(SHUFFLED).acquire(path))


def test_lines_in_any_order_have_the_sequences_sizes_and_times(tmp_path, shuffled):
    path = write_dat(tmp_path / "a.dat", shuffled[1])
    scan, _ = first_frame(path, sequence=shuffled[0])
    assert scan.geometry.voxel_size == pytest.approx((5, 8, 8), rel=1e-4)
    assert (scan.trajectory, scan.geometry.placements, warnings(scan)) == ("cartesian", None, "")
    times, _ = (sequence := gradient_echo([0]).sequence).adc_times()
    assert scan.metadata.echo_times_ms == pytest.approx(
        [1000 * (times.mean() - sequence.rf_times()[0][0])], abs=1e-3
    )
    assert scan.metadata.flip_angles_deg == (30,)
    assert error(zero_filled(path, sequence=shuffled[0]).squeeze() / N, true_image()) < 1e-3


def test_the_pattern_of_cspf_mask_is_reconstructed(tmp_path):
    pattern = ["--mask", "lines", "--burden", "0.6", "-o", tmp_path / "lines.csv"]
    assert invoke("mask", "--shape", f"{N}x{N}", *pattern).exit_code == 0
    ky = np.genfromtxt(tmp_path / "lines.csv", delimiter=",", names=True)["ky"]
    path = gradient_echo(ky[::-1]).scan(tmp_path)
    assert np.array_equal(LINES[first_frame(path)[1].mask[0, :, 0]], ky)
    assert solved_error(path, true_image()) < 0.5 * scaled_error(path, true_image())


def test_a_pattern_without_its_outermost_lines_keeps_square_pixels(tmp_path):
    scan, _ = first_frame(gradient_echo([-13, -9, *range(-5, 6), 8, 12]).scan(tmp_path))
    assert scan.matrix == (1, N, N)


def test_a_3d_scan_read_along_another_gradient(tmp_path):
    scanner = Scanner(depth=0.024, channels="zxy")
    for ky, kz in np.random.default_rng(0).permutation(list(np.ndindex(N, 4))) - (N // 2, 2):
        scanner.excite()
        scanner.line(ky, kz)
    path = scanner.scan(tmp_path, shape=(4, N, N))
    assert scaled_error(path, true_image(shape=(4, N, N))) < 1e-3
    assert first_frame(path)[0].geometry.voxel_size == pytest.approx((6, 8, 8), rel=1e-4)


def test_interleaved_slices_and_bipolar_oversampled_echoes_are_sorted(tmp_path):
    scanner = Scanner(FOV=[FOV, FOV, 0.019])
    for ky in LINES:
        for number in (0, 2, 1):
            scanner.excite(offset=0.007 * (number - 1), seed=number)
            scanner.line(ky, samples=2 * N)
            scanner.line(ky, samples=2 * N, backward=True, factor=0.5)
    path = scanner.scan(tmp_path)
    assert scaled_error(path, np.multiply.outer([1, 0.5], true_image(0, 1, 2))) < 0.01
    scan, _ = first_frame(path)
    assert scan.geometry.voxel_size == pytest.approx((5, 8, 8), rel=0.03)
    assert scan.geometry.slice_spacing == pytest.approx(7, rel=1e-3)


@pytest.mark.parametrize("old", [False, True], ids=["1.5", "1.4"])
def test_a_turbo_spin_echo_with_a_reference_train(tmp_path, old):
    scanner = Scanner()
    for train in [[0] * 4, *LINES.reshape(4, -1).T]:
        scanner.excite(degrees=90)
        scanner.move(N / 2)
        for ky in train:
            scanner.refocus()
            scanner.line(ky)
            scanner.move(N / 2)
    assert scaled_error(scanner.scan(tmp_path, v141_compat=old), true_image()) < 1e-3


@pytest.mark.parametrize(("shots", "navigators"), [(1, 0), (1, 3), (2, 3)])
def test_epi_is_regridded_and_loses_its_ghost(tmp_path, shots, navigators):
    scanner = Scanner()
    for train in LINES[::-1].reshape(-1, shots).T:
        scanner.excite()
        for echo, ky in enumerate([*[0] * navigators, *train]):
            factor = 1.5 if echo < navigators else 1
            scanner.line(ky, backward=echo % 2, samples=2 * N, ramps=True, factor=factor)
    path = scanner.scan(tmp_path, delay=2e-6)
    assert scaled_error(path, true_image()) < 0.03
    scan, _ = first_frame(path)
    assert (scan.trajectory, scan.counts, warnings(scan)) == ("epi", (1,) * 5, "")
    assert ("phase-correction lines" in notes(scan)) == bool(navigators)
    for repair in ("epi-ghost", "epi-readouts"):
        image = zero_filled(path, skip_repair=[repair]).squeeze()
        assert error(image / image.mean(), true_image() / true_image().mean()) > 0.06


def test_epi_whose_directions_lie_a_sample_apart(tmp_path):
    scanner = Scanner(FOV=None)
    scanner.excite()
    for ky in LINES:
        sign = (-1.0) ** ky
        scanner.read((0.5 * sign - sign * N / 2, ky), (0.5 * sign + sign * N / 2, ky))
    path = scanner.scan(tmp_path)
    assert scaled_error(path, true_image()) < 0.01
    assert "ghost" not in notes(first_frame(path)[0])


def test_the_halves_of_a_ute_pulse_are_added_and_a_multiband_pulse_is_refused(tmp_path):
    def selected(rf, select, signs):
        scanner = Scanner()
        for ky, sign in itertools.product(LINES, signs):
            scanner.sequence.add_block(rf, pp.scale_grad(select, sign))
            scanner.k = np.zeros(3)
            scanner.move(0, 0, -sign * select.amplitude * (select.fall_time / 2) * THICKNESS)
            scanner.k = np.zeros(3)
            scanner.line(ky)
        return scanner.scan(tmp_path)

    options = {"slice_thickness": THICKNESS, "return_gz": True, "system": SYSTEM, "duration": 1e-3}
    rf, select, _ = pp.make_sinc_pulse(0.3, center_pos=1, use="excitation", **options)
    assert first_frame(selected(rf, select, (1, -1)))[0].counts == (1,) * 5
    rf, select, _ = pp.make_sinc_pulse(0.3, use="excitation", **options)
    rf.signal = rf.signal * np.cos(2 * np.pi * 1e4 * rf.t)
    with pytest.raises(UnsuitableError, match="multiband factor 2"):
        open_scan(selected(rf, select, (1,)))


def test_a_navigator_echo_after_every_line_is_left_out(tmp_path):
    scanner = Scanner()
    for ky in LINES:
        scanner.excite()
        scanner.line(ky)
        scanner.line(0, factor=-3)
    assert scaled_error(scanner.scan(tmp_path), true_image()) < 1e-3


def spokes(scanner, count, kz=0, echoes=1):
    for angle in 2 * np.pi * np.arange(count) / count + 0.1:
        edge = N / 2 * np.array([np.cos(angle), np.sin(angle)])
        scanner.excite()
        for sign in (-1) ** np.arange(echoes):
            scanner.read((*-sign * edge, kz), (*sign * edge, kz), samples=2 * N)
    return scanner


def test_a_radial_scan(tmp_path):
    path = spokes(Scanner(), 51).scan(tmp_path)
    assert solved_error(path, true_image()) < 0.03


def test_spokes_that_are_read_to_and_fro_are_echoes(tmp_path):
    with closing(open_scan(spokes(Scanner(), 10, echoes=3).scan(tmp_path))) as scan:
        assert [len(scan.shots((0, 0, 0, echo, 0)).starts) for echo in range(3)] == [10] * 3


def test_a_stack_of_stars_has_its_partitions_and_opposite_spokes_are_no_repeats(tmp_path):
    scanner = Scanner(depth=0.02)
    for kz in (0, -1, 1, -2):
        spokes(scanner, 8, kz)
    with closing(open_scan(scanner.scan(tmp_path, shape=(4, N, N)))) as scan:
        assert (scan.trajectory, scan.counts, scan.matrix) == ("radial", (1,) * 5, (4, N, N))
        assert scan.geometry.voxel_size == pytest.approx((5, 8, 8), rel=1e-4)


def test_a_spiral_whose_readouts_the_scanner_stored_in_pieces(tmp_path):
    scanner = Scanner(MaxAdcSegmentLength=200)
    for angle in np.pi * np.arange(6) / 3:
        scanner.excite()
        scanner.arm(angle, turns=4, samples=400)
    lines = scanner.acquire(tmp_path / "scan.seq")
    path = write_dat(tmp_path / "scan.dat", [half for one in lines for half in np.split(one, 2, 1)])
    assert solved_error(path, true_image()) < 0.03


def test_labels_go_before_what_the_readouts_repeat(tmp_path):
    scanner = Scanner()
    scanner.noise()
    for seed, average in np.ndindex(2, 2):
        scanner.label(AVG=average, NAV=1)
        scanner.excite(seed=seed)
        scanner.line(5, factor=9)
        scanner.label(NAV=0)
        for ky in LINES:
            scanner.excite(seed=seed)
            scanner.line(ky, factor=1 + average)
        scanner.label("INC", PHS=average)
    path = scanner.scan(tmp_path)
    scan, _ = first_frame(path)
    assert (scan.counts, scan.noise is None) == ((1, 1, 2, 1, 1), False)
    assert error(zero_filled(path).squeeze() / N, 1.5 * true_image(0, 1)) < 1e-3


def test_unlabelled_repeats_of_the_whole_pattern_are_separate_images(tmp_path):
    scanner = Scanner()
    for ky, seed in np.ndindex(N, 2):
        scanner.excite(seed=seed)
        scanner.line(ky - N // 2)
    path = scanner.scan(tmp_path)
    assert scaled_error(path, true_image(0, 1)) < 1e-3
    assert "label AVG" in notes(first_frame(path)[0])


def test_the_scanners_own_repetitions_and_noise_scan(tmp_path, shuffled):
    counters = [{"Rep": run, "Lin": line} for run, line in np.ndindex(2, N)]
    lines = [1e-3 * shuffled[1][0], *shuffled[1], *2 * shuffled[1]]
    path = write_dat(tmp_path / "a.dat", lines, [{"flags": ["NOISEADJSCAN"]}, *counters])
    images = zero_filled(path, sequence=shuffled[0]).squeeze() / N
    assert error(images, np.multiply.outer([1, 2], true_image())) < 1e-3


@pytest.mark.filterwarnings("ignore:Definition FOV")
@pytest.mark.parametrize("stated", [None, [256, 256, 5]], ids=["none", "in mm"])
def test_the_field_of_view_without_a_usual_definition(tmp_path, stated):
    scan, _ = first_frame(gradient_echo(LINES + 0.5, FOV=stated).scan(tmp_path))
    assert scan.matrix == (1, N, N)
    assert scan.geometry.voxel_size == pytest.approx((5, 8, 8), rel=0.03)


def test_phase_oversampling_is_cropped(tmp_path):
    path = gradient_echo(np.arange(-20, 20) * 0.8).scan(tmp_path)
    assert scaled_error(path, true_image()) < 0.01


def test_an_ismrmrd_file_keeps_its_directions(tmp_path, shuffled):
    rows = [files.readout(line) for line in shuffled[1]]
    path = files.write(tmp_path / "a.h5", "<ismrmrdHeader/>", rows)
    assert error(zero_filled(path, sequence=shuffled[0]).squeeze() / N, true_image()) < 1e-3
    (place,) = first_frame(path, sequence=shuffled[0])[0].geometry.placements
    assert (place.read_direction, place.phase_direction) == ((1, 0, 0), (0, 1, 0))


@pytest.mark.parametrize(
    ("arrange", "axes"),
    [
        (lambda a: a, None),
        (lambda a: a.swapaxes(0, 1), None),
        (lambda a: a.swapaxes(1, 2), None),
        (lambda a: a.swapaxes(1, 2).reshape(-1, 4), None),
        (lambda a: a.swapaxes(0, 1).reshape(4, 2, 16, N), None),
        (lambda a: np.stack([a.real, a.imag], -1), None),
        (lambda a: a.T, "kx,coil,ky"),
    ],
)
def test_an_array_of_readouts_in_any_layout(shuffled, arrange, axes):
    image = zero_filled(arrange(shuffled[1]), sequence=shuffled[0], axes=axes)
    assert error(image.squeeze() / N, true_image()) < 1e-3


def test_a_matlab_array_finds_the_sequence_beside_it(tmp_path, shuffled):
    scipy.io.savemat(tmp_path / "a.mat", {"raw": shuffled[1].T})
    (tmp_path / "a.seq").write_bytes(shuffled[0].read_bytes())
    assert scaled_error(tmp_path / "a.mat", true_image()) < 1e-3


@pytest.mark.parametrize(
    ("part", "difference"),
    [
        (np.s_[:30], "scan has 30 readouts of 32 samples, and the sequence 32 readouts of 32"),
        (np.s_[..., :30], "readout 1 has 30 samples in the scan, and 32 in the sequence"),
    ],
)
def test_a_sequence_with_other_readouts_is_refused(tmp_path, shuffled, part, difference):
    with pytest.raises(CspfError, match=f"match the sequence shuffled.seq: .*{difference}"):
        open_scan(write_dat(tmp_path / "a.dat", shuffled[1][part]), sequence=shuffled[0])
    with pytest.raises(CspfError, match=r"array's shape is .* 32 readouts of 32 samples"):
        open_scan(shuffled[1][part], sequence=shuffled[0])


def test_another_sequence_of_the_same_size_is_noticed(tmp_path, shuffled):
    path = write_dat(tmp_path / "a.dat", shuffled[1], signature="0123456789" * 3 + "e1")
    assert "signatures differ" in warnings(first_frame(path, sequence=shuffled[0])[0])
    in_order = shuffled[1][np.argsort(SHUFFLED)]
    assert "strongest samples" in warnings(first_frame(in_order, sequence=shuffled[0])[0])

    scanner = Scanner()
    for ky in LINES:
        scanner.label(LIN=int(ky) + N // 2)
        scanner.excite()
        scanner.line(ky)
    scanner.acquire(tmp_path / "a.seq")
    write_dat(path, shuffled[1], [{"Lin": ky + N // 2} for ky in SHUFFLED])
    with pytest.raises(CspfError, match="readout 1 has the label LIN"):
        open_scan(path)


def test_a_scan_without_its_sequence_asks_for_it_unless_it_has_labels(tmp_path, shuffled):
    path = write_dat(tmp_path / "a.dat", shuffled[1])
    assert "--sequence" in warnings(first_frame(path)[0])
    write_dat(path, shuffled[1], [{"Lin": ky + N // 2} for ky in SHUFFLED])
    assert warnings(first_frame(path)[0]) == ""
    write_dat(path, spokes(Scanner(), 24).acquire(tmp_path / "other.seq"))
    with pytest.raises(UnsuitableError, match=r"only its sequence can place.*--sequence"):
        open_scan(path)


def test_spokes_in_3d_get_their_points_from_the_sequence(tmp_path):
    scanner, ends = Scanner(depth=0.128), np.random.default_rng(0).normal(size=(20, 3))
    ends *= (12, 12, 6) / np.linalg.norm(ends, axis=1, keepdims=True)
    for end in ends:
        scanner.excite()
        scanner.read(-end, end)
    with closing(open_scan(scanner.scan(tmp_path))) as scan:
        shots = scan.shots((0,) * 5)
    assert scan.matrix == (12, 24, 24) and scan.trajectory == "radial"
    cells = np.array([shots.points.real, shots.points.imag, shots.kz]).T * scan.grid[::-1]
    wanted = ends[:, None] * ((np.arange(N) + 0.5) / N * 2 - 1)[:, None]
    np.testing.assert_allclose(cells, wanted.reshape(-1, 3), atol=0.02)


def test_what_cspf_can_not_reconstruct_is_refused_by_name(tmp_path):
    unencoded, localizer = gradient_echo([0, 0]), gradient_echo([0, 1])
    localizer.channels = "xzy"
    localizer.excite()
    localizer.line(0)
    causes = {"no phase encoding": unencoded, "parallel": localizer}
    for cause, scanner in causes.items():
        with pytest.raises(UnsuitableError, match=cause):
            open_scan(scanner.scan(tmp_path))


@pytest.mark.parametrize("name", ["gre", "bipolar", "segmented", "epi"])
def test_the_real_scans_equal_their_plain_reconstructions(scans, name):
    wanted = np.load(scans / "labs/pulseq_images.npz")[name].astype(float)
    images = zero_filled(scans / f"labs/pulseq_{name}.dat").squeeze()
    wanted = ndimage.zoom(wanted, np.divide(images.shape, wanted.shape))
    images, wanted = (ndimage.gaussian_filter(one, 1, axes=(-2, -1)) for one in (images, wanted))
    assert np.corrcoef(images.ravel(), wanted.ravel())[0, 1] > 0.98
