import numpy as np
import pytest

from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read import input_files, is_scan, open_scan
from tests.formats.read.philips_writer import values, vectors, write_philips
from tests.formats.read.reference import (
    coil_images,
    combined,
    cropped,
    dft,
    error,
    first_frame,
    padded,
    zero_filled,
)
from tests.formats.read.vendor_scans import scaled_error, series, spokes

SHAPE = (1, 20, 24)


@pytest.fixture
def plain(tmp_path):
    return write_philips(tmp_path, values(SHAPE), vectors(series((), SHAPE)))


def test_the_pair_is_named_by_either_file_or_by_its_stem(plain):
    listing = plain.with_suffix(".list")
    for name in (plain, listing, plain.with_suffix("")):
        assert scaled_error(name, combined(series((), SHAPE))) < 1e-5
        assert input_files(name) == [plain, listing]
    assert (is_scan(plain), is_scan(listing)) == (True, False)
    assert first_frame(plain)[0].metadata.protocol_name == "T2 axial"


def test_capitals_and_a_byte_order_mark_do_no_harm(plain):
    wanted, listing = zero_filled(plain), plain.with_suffix(".list")
    listing.write_bytes(b"\xef\xbb\xbf" + listing.read_bytes())
    listing.rename(plain.with_suffix(".LIST"))
    assert np.array_equal(zero_filled(plain.rename(plain.with_suffix(".DATA"))), wanted)


@pytest.mark.parametrize(("lost", "left"), [(".data", ".list"), (".list", ".data")])
def test_half_a_pair_is_a_scan_that_lacks_the_other(plain, lost, left):
    plain.with_suffix(lost).unlink()
    assert is_scan(plain.with_suffix(left))
    with pytest.raises(CspfError, match=rf"its \{lost} file is missing"):
        open_scan(plain.with_suffix(left))


def test_every_counter_tells_images_apart_in_any_order(tmp_path):
    kspace, named, listed = series((2,) * 5, (1, 8, 10), coils=2), {}, []
    for index in np.ndindex(kspace.shape[:5]):
        counters = dict(zip(("dyn", "extr1", "card", "echo", "loca"), index, strict=True))
        named |= values((1, 8, 10), echo=index[3], loca=index[4])
        listed += vectors(kspace[index], **counters)
    shuffled = [listed[place] for place in np.random.default_rng(0).permutation(len(listed))]
    assert error(zero_filled(write_philips(tmp_path, named, shuffled)), combined(kspace)) < 1e-5


def test_averages_are_averaged_and_other_vectors_left_out(tmp_path):
    kspace, other = series((2,), SHAPE)
    listed = vectors(kspace + other) + vectors(kspace - other, aver=1)
    listed += [(kind, *rest) for kind in ("REJ", "NAV", "FRX") for _, *rest in vectors(other)]
    assert scaled_error(write_philips(tmp_path, values(SHAPE), listed), combined(kspace)) < 1e-5


@pytest.mark.parametrize(
    ("image", "encoded"), [((1, 20, 24), (1, 25, 48)), ((6, 15, 16), (9, 15, 32))]
)
def test_oversampling_is_cut_off_in_2d_and_3d(tmp_path, image, encoded):
    kspace = dft(coil_images(image, encoded=encoded))
    path = write_philips(tmp_path, values(image, encoded), vectors(kspace))
    assert scaled_error(path, cropped(combined(kspace), image)) < 1e-5


@pytest.mark.parametrize("x_range", [(-12, 11), (12, -11), (-5, 18), (30, 7)])
@pytest.mark.parametrize("y_range", [(-20, -1), (-7, 12), (9, -10)])
def test_the_image_is_the_cyclic_cut_that_the_ranges_name(tmp_path, x_range, y_range):
    kspace = dft(coil_images(SHAPE, encoded=(1, 20, 48)))
    named = values(SHAPE, (1, 20, 48)) | {(0, 0, "X_range"): x_range, (0, 0, "Y_range"): y_range}
    y, x = np.linspace(*y_range, 20).round(), np.linspace(*x_range, 24).round()
    wanted = np.fft.ifftshift(combined(kspace)[0])[np.ix_(y.astype(int) % 20, x.astype(int) % 48)]
    assert scaled_error(write_philips(tmp_path, named, vectors(kspace)), wanted) < 1e-5


def test_half_scan_partial_echo_and_skipped_lines_lie_about_the_centre(tmp_path):
    def keep(_, ky):
        return ky >= -4 and (ky < 4 or ky % 2 == 0)

    kspace = series((), SHAPE)
    named = values(SHAPE) | {(0, 0, "kx_range"): (-5, 11)}
    _, frame = first_frame(write_philips(tmp_path, named, vectors(kspace[..., 7:], keep)))
    mask = np.outer([keep(0, ky) for ky in range(-10, 10)], np.arange(24) >= 7)[None]
    assert np.array_equal(frame.mask, mask)
    assert error(frame.to_grid(), kspace * mask) < 1e-5


def test_a_finer_resolution_is_interpolated(tmp_path):
    kspace = series((), SHAPE)
    named = values((1, 30, 32)) | {(0, 0, "kx_range"): (-12, 11)}
    path = write_philips(tmp_path, named, vectors(kspace))
    assert scaled_error(path, combined(padded(kspace, (30, 32)))) < 1e-5


def test_the_noise_vectors_give_the_covariance(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 4000, 2)) @ (1, 1j) * [[1], [2], [3]]
    # A counter that means nothing for a type of vector may have any value.
    listed = [("NOI", {"chan": 3 + 2 * at, "loca": at}, line) for at, line in enumerate(noise)]
    path = write_philips(tmp_path, values(SHAPE), listed + vectors(series((), SHAPE)))
    assert np.diag(first_frame(path)[0].noise).real == pytest.approx([2, 8, 18], rel=0.06)


@pytest.mark.parametrize(
    ("named", "extra", "cause"),
    [
        ({(0, 0, "Y-direction SENSE factor"): 2}, [], r"SENSE \(factor 2 along Y\)"),
        ({(0, 0, "t_range"): (0, 23)}, [], "spectroscopy"),
        ({(0, 0, "kx_range"): (0, 23)}, [], "spiral"),
        ({}, [("PHX", {}, np.ones(24))], "EPI"),
        ({}, vectors(np.ones((3, 1, 1, 24)), sign=-1), "both directions, such as EPI"),
    ],
)
def test_other_kinds_of_scan_are_refused_by_name(tmp_path, named, extra, cause):
    path = write_philips(tmp_path, values(SHAPE) | named, vectors(series((), SHAPE)) + extra)
    with pytest.raises(UnsuitableError, match=cause):
        open_scan(path)


def test_spokes_are_refused_though_the_list_names_no_trajectory(tmp_path):
    path = write_philips(tmp_path, values((1, 48, 32), (1, 48, 64)), vectors(spokes()))
    with pytest.raises(UnsuitableError, match="radial or spiral"):
        open_scan(path)


@pytest.mark.parametrize(
    ("named", "first", "cause"),
    [
        ({}, 1, "lack a channel"),
        ({(0, 0, "kx_range"): (-12, 12)}, 0, "length that its kx_range states"),
        ({(0, 0, "X-resolution"): 900_000}, 0, "limit is 8,192"),
    ],
)
def test_a_list_that_contradicts_itself_is_refused(tmp_path, named, first, cause):
    path = write_philips(tmp_path, values(SHAPE) | named, vectors(series((), SHAPE))[first:])
    with pytest.raises(CspfError, match=cause):
        open_scan(path)


def test_raw_lab_and_sin_are_one_scan_that_is_refused_with_the_export_to_use(tmp_path):
    raw, lab, sin = files = [tmp_path / f"scan.{suffix}" for suffix in ("raw", "lab", "sin")]
    raw.write_bytes(bytes(512) + np.arange(999, dtype="<i2").tobytes())
    lab.write_bytes(np.arange(160, dtype="<u4").tobytes())
    sin.write_text(" 01 00 00: scan_name : T2\n")
    assert [is_scan(file) for file in files] == [True, False, False]
    for file in files:
        with pytest.raises(CspfError, match=r"Philips raw data.*Export the scan as \.data and"):
            open_scan(file)


def test_the_real_echoes_face_the_same_way(scans):
    first, second = zero_filled(scans / "as_found/philips_bipolar.list").squeeze()
    assert first.shape == (232, 320)

    def likeness(other):
        return np.corrcoef(first.ravel(), other.ravel())[0, 1]

    assert likeness(second) > max(0.8, likeness(second[:, ::-1]) + 0.05)
    # The body is in the middle, with air above and below it.
    assert first[[0, -1]].mean() < 0.3 * first[116, 60:260].mean()
