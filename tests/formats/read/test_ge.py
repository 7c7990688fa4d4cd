import struct

import h5py
import numpy as np
import pytest

from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read import is_scan, open_scan
from tests.formats.read.ge_writer import START, write_pfile
from tests.formats.read.reference import combined, dft, first_frame, notes, warnings, zero_filled
from tests.formats.read.vendor_scans import scaled_error, series, spokes

SHAPE = (1, 24, 32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "P01024.7"


def stored(kspace):
    return kspace[..., 0, :, :]


@pytest.mark.parametrize("revision", [14.3, 16, 20.007, 24, 25.001, 26.002, 27.001, 28.003, 31])
def test_each_revision_gives_its_slices_and_echoes_in_order(path, revision):
    kspace = series((5, 2), SHAPE)
    write_pfile(path, stored(kspace), revision)
    assert scaled_error(path, combined(kspace).swapaxes(0, 1)) < 1e-3


@pytest.mark.parametrize(
    "options", [{"passes": 2}, {"passes": 3}, {"word": 4}, {"collection_bits": 9}, {"logo": b""}]
)
def test_passes_long_numbers_and_unchopped_views(path, options):
    kspace = series((7, 1), SHAPE)
    write_pfile(path, stored(kspace), **options)
    assert scaled_error(path, combined(kspace)) < 1e-3


def test_the_slices_distance_is_that_of_their_corners(path):
    kspace = series((3, 1), SHAPE)
    write_pfile(path, stored(kspace), z=[20, 13, 6])
    assert first_frame(path)[0].geometry.slice_spacing == 7
    assert scaled_error(path, combined(kspace)) < 1e-3


@pytest.mark.parametrize("layout", ["plain", "chopped", "transformed", "two slabs"])
def test_a_3d_scan_is_read_as_its_samples_show(path, layout):
    slabs = 1 + (layout == "two slabs")
    kspace = series((slabs, 2), (12, 24, 32))
    partitions = kspace * (-1) ** (np.arange(12) * (layout == "chopped"))[:, None, None]
    if layout == "transformed":
        partitions = dft(partitions.conj(), (-3,)).conj()
    partitions = np.moveaxis(partitions, 3, 0).reshape(12 * slabs, 2, 3, 24, 32)
    heights = [5 * (one // slabs) + 70 * (one % slabs) for one in range(12 * slabs)]
    options = {"passes": slabs, "z": heights, "collection_bits": 0x48, "interleaved": False}
    write_pfile(path, partitions, word=4, **options)
    assert scaled_error(path, combined(kspace).swapaxes(0, 1)) < 1e-3
    scan, _ = first_frame(path)
    assert (scan.is_volume, scan.geometry.voxel_size[0]) == (layout != "transformed", 5)
    assert warnings(scan) == ""


def test_partitions_that_may_be_thin_slices_or_k_space_get_a_warning(path):
    partitions = stored(series((1, 1), SHAPE)) * (np.arange(48) // 14 == 1).reshape(-1, 1, 1, 1, 1)
    write_pfile(path, partitions + 0.01, collection_bits=0x48, interleaved=False)
    assert "may still be k-space" in warnings(first_frame(path)[0])


def test_a_3d_scan_in_another_order_is_refused_without_naming_the_converter(path):
    partitions = np.fft.fftshift(np.moveaxis(series((1,), (12, 24, 32)), 2, 0), 0)
    write_pfile(path, partitions, collection_bits=0x48, interleaved=False)
    with pytest.raises(UnsuitableError, match="how its partitions are ordered") as refusal:
        open_scan(path)
    assert "ge_to_ismrmrd" not in str(refusal.value)


def test_slices_in_one_place_are_repetitions(path):
    kspace = series((6, 1), SHAPE)
    write_pfile(path, stored(kspace), passes=2, z=[0, 6, 12] * 2)
    assert first_frame(path)[0].counts == (2, 1, 1, 1, 3)
    assert scaled_error(path, combined(kspace).reshape(2, 3, 24, 32)) < 1e-3


def test_a_short_pass_without_gaps_between_its_coils_is_refused(path):
    content = write_pfile(path, stored(series((3, 1), SHAPE)), passes=2).read_bytes()
    slices = np.frombuffer(content, "<i2", offset=START).reshape(2, 6, -1).copy()
    slices[1] = slices[1, [0, 2, 4, 1, 3, 5]]
    path.write_bytes(content[:START] + slices.tobytes())
    with pytest.raises(UnsuitableError, match="passes differ in their number of slices"):
        open_scan(path)


@pytest.mark.parametrize("references", [0, 4])
def test_the_reference_views_of_a_fast_spin_echo_are_left_out(path, references):
    kspace = series((1, 1), SHAPE)
    views = stored(kspace)[..., [*range(24), *[12] * references], :]
    write_pfile(path, views, frames=24, echo_train=4, more_collection_bits=0x20000)
    assert scaled_error(path, combined(kspace)) < 1e-3


@pytest.mark.parametrize("revision", [20.006, 21.001, 24, 26.002])
def test_the_sizes_and_the_patient_are_carried_over(path, revision):
    scan, _ = first_frame(write_pfile(path, stored(series((1, 2), SHAPE)), revision))
    assert scan.geometry.voxel_size == (5, 7.5, 7.5)
    assert scan.geometry.placements is None
    assert scan.metadata.patient_name == "Müller^Anna"
    assert scan.metadata.echo_times_ms == (4.2, 8.4)


def test_a_file_of_any_name_is_known_by_its_content(tmp_path):
    path = write_pfile(tmp_path / "export.dat", stored(series((1, 1), SHAPE)))
    assert is_scan(path)
    assert first_frame(path)[0].format == "GE P-file"


def test_without_a_slice_table_the_order_is_that_of_acquisition(path):
    kspace = series((3, 1), SHAPE)
    write_pfile(path, stored(kspace), table=0, after_table=0)
    assert scaled_error(path, combined(kspace)[[0, 2, 1]]) < 1e-3
    assert "order of acquisition" in notes(first_frame(path)[0])
    write_pfile(path, stored(kspace), passes=2, table=0, after_table=0)
    with pytest.raises(CspfError, match="which slice is in which of its 2 passes"):
        open_scan(path)


@pytest.mark.parametrize(
    ("lines", "columns", "options"),
    [
        (slice(16), slice(32), {"frames": 12, "overscans": 4, "collection_bits": 0x18}),
        (slice(18), slice(32), {"collection_bits": 0x2008}),
        (slice(24), slice(10, 32), {"collection_bits": 0x808, "columns": 32}),
    ],
    ids=["half NEX", "three quarters", "partial echo"],
)
def test_partial_fourier_lies_on_the_full_grid(path, lines, columns, options):
    kspace = series((1, 1), SHAPE)
    write_pfile(path, stored(kspace)[..., lines, columns], **options)
    mask = np.zeros(SHAPE, bool)
    mask[:, lines, columns] = True
    assert np.array_equal(first_frame(path)[1].mask, mask)
    assert scaled_error(path, combined(kspace * mask)) < 1e-3


def test_the_views_that_arc_skips_are_not_acquired(path):
    kept = (np.arange(24) % 2 == 0) | (np.abs(np.arange(24) - 12) < 5)
    write_pfile(path, stored(series((1, 1), SHAPE)) * kept[:, None], word=4, asset=2)
    assert np.array_equal(first_frame(path)[1].mask[0, :, 0], kept)


@pytest.mark.parametrize("backwards", [True, False])
def test_bipolar_echoes_face_the_same_way_however_they_are_stored(path, backwards):
    kspace = series((1, 1), SHAPE).repeat(2, axis=1)
    lines = stored(kspace).copy()
    if backwards:
        lines[:, 1] = lines[:, 1, ..., ::-1]
    write_pfile(path, lines, acquisition_bits=0x8)
    assert scaled_error(path, combined(kspace)) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sequence": "epiRT"}, r"EPI scan \(sequence epiRT\).*from the scan's ScanArchive"),
        ({"ramp_sampling": 1}, "ramp-sampled"),
        ({"more_collection_bits": 0x400}, "spiral"),
        ({"recon_bits": 0x21}, "gridding"),
        ({"sequence": "prop"}, "PROPELLER"),
        ({"format_bits": 0x80}, "spectroscopy"),
        ({"collection_bits": 0xA}, "cine"),
        ({"asset": 2}, "ASSET"),
        ({"frames": 20}, "24 views for 20 phase encodings"),
    ],
)
def test_other_kinds_of_scan_are_refused_by_name(path, options, cause):
    write_pfile(path, stored(series((1, 1), SHAPE)), **options)
    with pytest.raises(UnsuitableError, match=cause):
        open_scan(path)


@pytest.mark.parametrize("recovery", [0, 0.95])
def test_spokes_under_a_cartesian_header_are_refused(path, recovery):
    write_pfile(path, stored(spokes(recovery=recovery))[None, None])
    with pytest.raises(UnsuitableError, match="radial or spiral"):
        open_scan(path)


@pytest.mark.parametrize("noise", [0, 0.3, 3, 5, 30])
def test_a_box_is_not_taken_for_spokes_in_any_noise(path, noise):
    """Each line of a box's k-space has the same sharp echo."""
    box = np.outer(np.sinc((np.arange(24) - 12) * 0.27), np.sinc((np.arange(64) - 32) * 0.4))
    noises = np.random.default_rng(0).normal(0, noise / 30, (24, 64, 2)) @ (1, 1j)
    write_pfile(path, (box + noises)[None, None, None])
    assert zero_filled(path).shape[-2:] == (24, 64)


def test_views_out_of_order_are_refused(path):
    write_pfile(path, np.fft.fftshift(stored(series((1, 1), SHAPE)), axes=-2))
    with pytest.raises(UnsuitableError, match="not in the order that its header states"):
        open_scan(path)


@pytest.mark.parametrize(("order", "revision"), [("<", 11), ("<", 22), ("<", 34.5), (">", 7)])
def test_an_unknown_revision_is_refused_by_name(path, order, revision):
    write_pfile(path, stored(series((1, 1), SHAPE)), revision)
    path.write_bytes(struct.pack(order + "f", revision) + path.read_bytes()[4:])
    with pytest.raises(CspfError, match=f"GE P-file of revision {revision},"):
        open_scan(path)


def test_sizes_are_checked_against_the_limits_and_the_file(path):
    for changes, cause in [
        ({"last_receiver": 60000}, "59,999 coils"),
        ({"slices": 9000}, "cut off or damaged"),
        ({"last_receiver": 2}, "more samples than its header describes"),
    ]:
        write_pfile(path, stored(series((2, 1), SHAPE)), last_receiver=4)
        content = bytearray(path.read_bytes())
        ((name, value),) = changes.items()
        struct.pack_into("<H", content, {"slices": 144, "last_receiver": 266}[name], value)
        path.write_bytes(content)
        with pytest.raises(CspfError, match=cause):
            open_scan(path)


def test_a_scan_archive_is_refused_with_the_converter(tmp_path):
    with h5py.File(tmp_path / "archive.h5", "w") as file:
        file.attrs["H5ArchiveVersion"] = 1
        file["Data/Acquisition"] = np.ones((8, 8), np.complex64)
    assert is_scan(tmp_path / "archive.h5")
    with pytest.raises(UnsuitableError, match=r"GE ScanArchive.*ge_to_ismrmrd"):
        open_scan(tmp_path / "archive.h5")


def test_the_real_file_shows_a_sphere_in_the_middle_of_seven_slices(scans):
    path = scans / "as_found/P20480.7"
    images = zero_filled(path).squeeze()
    assert images.shape == (7, 128, 128)
    inside = images > 0.25 * images[:, 64, 64, None, None]
    inside[..., 104:] = False  # A tangerine lies beside it.
    assert np.abs(np.argwhere(inside[3]).mean(axis=0) - 64).max() < 6
    # The area of a sphere's section is a parabola in its position, if the slices are in order.
    areas, places = inside.sum(axis=(1, 2)) * 2.0**2, 18 * np.arange(7)
    parabola = np.polyfit(places, areas, 2)
    assert parabola[0] == pytest.approx(-np.pi, rel=0.1)
    assert np.polyval(parabola, places) == pytest.approx(areas, rel=0.03)
    scan, _ = first_frame(path)
    assert scan.geometry.voxel_size == (3, 2, 2)
    assert scan.geometry.slice_spacing == pytest.approx(18)
    assert (scan.metadata.patient_position, scan.metadata.study_date) == ("HFS", "2018-04-11")
    assert scan.metadata.study_uid.startswith("1.2.840.113619.")
