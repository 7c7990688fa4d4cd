from contextlib import closing

import numpy as np
import pydicom
import pytest
from brukerapi.dataset import Dataset
from scipy.spatial.transform import Rotation

from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read import input_files, is_scan, open_scan
from tests.formats.read.bruker_writer import write_bruker, write_own_image, write_parameters
from tests.formats.read.reference import (
    coil_images,
    combined,
    cropped,
    dft,
    error,
    first_frame,
    notes,
    warnings,
    zero_filled,
)
from tests.formats.read.vendor_scans import scaled_error, series, spokes
from tests.program import invoke

SHAPE = (1, 20, 24)
VERSIONS = pytest.mark.parametrize("version", [5, 6, 360])


def one(shape=SHAPE):
    return series((1, 1, 1), shape)


def test_the_scan_is_named_by_its_folder_or_by_a_file_and_counts_once(tmp_path):
    write_bruker(tmp_path, one())
    files = [tmp_path / name for name in ("fid", "acqp", "method")]
    for name in (tmp_path, *files):
        assert scaled_error(name, combined(one())) < 1e-5
        assert input_files(name) == files
        assert is_scan(name) == (name == tmp_path)


@VERSIONS
@pytest.mark.parametrize("train", [1, 4])
def test_repetitions_slices_echoes_coils_and_echo_trains_are_sorted(tmp_path, version, train):
    kspace = series((2, 3, 2), SHAPE)
    ky = np.arange(-10, 10).reshape(train, -1).T.ravel()
    write_bruker(tmp_path, kspace, version, ky, train, {"ACQ_institution": "<Universität>"})
    assert scaled_error(tmp_path, combined(kspace).swapaxes(1, 2)) < 1e-5
    scan, _ = first_frame(tmp_path)
    assert scan.geometry.voxel_size == (0.8, 0.5, 0.5)
    assert (scan.metadata.echo_times_ms, scan.metadata.institution) == ((4, 8), "Universität")


def test_brukerapi_sorts_the_simulated_files_the_same_way(tmp_path):
    write_bruker(tmp_path, series((1, 3, 1), SHAPE), 6, np.roll(np.arange(-10, 10), 7))
    theirs = Dataset(tmp_path / "fid").data.squeeze()
    assert scaled_error(tmp_path, combined(theirs.transpose(2, 3, 1, 0)[:, :, None])) < 1e-5


@VERSIONS
def test_skipped_lines_and_a_partial_echo_lie_about_the_centre(tmp_path, version):
    kspace, ky = one(), [-4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8]
    echo = {"PVM_EchoPosition": 25}
    if version == 360:
        echo = {"PVM_EncPft": [1.5, 1.4], "PVM_EncPftOverscans": [4, 4]}
    method = {"PVM_Matrix": [24, 20], "PVM_Fov": [12, 10], **echo}
    _, frame = first_frame(write_bruker(tmp_path, kspace[..., 8:], version, ky, method=method))
    mask = np.outer(np.isin(np.arange(-10, 10), ky), np.arange(24) >= 8)[None]
    assert np.array_equal(frame.mask, mask)
    assert scaled_error(tmp_path, combined(kspace * mask)) < 1e-5


@VERSIONS
def test_a_3d_scan_loses_its_oversampling(tmp_path, version):
    kspace = dft(coil_images((7, 16, 12), 2, encoded=(9, 20, 24)))
    method = {"PVM_Matrix": [12, 16, 7], "PVM_Fov": [6, 8, 3.5], "PVM_AntiAlias": [2, 1.25, 9 / 7]}
    write_bruker(tmp_path, kspace[None, None, None], version, method=method)
    assert scaled_error(tmp_path, cropped(combined(kspace), (7, 16, 12))) < 1e-5


def test_the_even_echoes_of_a_bipolar_train_are_flipped(tmp_path):
    kspace = series((1, 1, 3), SHAPE)
    stored = kspace.copy()
    stored[:, :, 1] = kspace[:, :, 1, ..., ::-1]
    write_bruker(tmp_path, stored, method={"EchoAcqMode": "allEchoes"})
    assert scaled_error(tmp_path, combined(kspace)) < 1e-5


@pytest.mark.parametrize("slices_first", [True, False])
def test_movie_frames_are_nested_as_visu_pars_says(tmp_path, slices_first):
    kspace = series((1, 6, 1), SHAPE)
    acqp = {"NSLICES": 3, "ACQ_n_movie_frames": 2, "ACQ_grad_matrix": None}
    acqp |= {f"ACQ_{axis}_offset": [0] * 3 for axis in ("read", "phase1", "slice")}
    with pytest.raises(UnsuitableError, match="no order that visu_pars states"):
        open_scan(write_bruker(tmp_path, kspace, acqp=acqp))
    groups = [(3, "<FG_SLICE>", "<>", 0, 2), (2, "<FG_MOVIE>", "<>", 2, 0)]
    visu = {"VisuFGOrderDesc": groups if slices_first else groups[::-1]}
    write_bruker(tmp_path, kspace, acqp=acqp, visu=visu)
    wanted = combined(kspace).reshape(2, 3, 20, 24)
    if not slices_first:
        wanted = wanted.reshape(3, 2, 20, 24).swapaxes(0, 1)
    assert scaled_error(tmp_path, wanted) < 1e-5


def placed(scan, number):
    """The position of a slice's first pixel, and the steps along x, y and z, as an affine."""
    place, (dz, dy, dx) = scan.geometry.placements[number], scan.geometry.voxel_size
    steps = np.array([place.read_direction, place.phase_direction, place.slice_direction]).T
    steps *= (dx, dy, dz)
    return np.column_stack([steps, place.position - steps @ (np.array(scan.matrix[::-1]) // 2)])


@VERSIONS
@pytest.mark.parametrize("lying", ["Head_Supine", "Head_Prone", "Foot_Supine", "Foot_Prone"])
@pytest.mark.parametrize("shape", [SHAPE, (6, 8, 10)], ids=["2D", "3D"])
def test_oblique_slices_and_slabs_lie_where_brukerapi_puts_them(tmp_path, version, lying, shape):
    count = 3 if shape[0] == 1 else 1
    acqp = {
        "ACQ_patient_pos": lying,
        "ACQ_grad_matrix": Rotation.from_rotvec(np.outer([1, 2, 3], [0.3, 0.9, -0.5])).as_matrix(),
        "ACQ_read_offset": [1, -2, 0.5],
        "ACQ_phase1_offset": [-0.7, 0.2, 3],
        "ACQ_slice_offset": [2.2, -1, 4],
    }
    acqp = {name: one if name == "ACQ_patient_pos" else one[:count] for name, one in acqp.items()}
    write_bruker(tmp_path, series((1, count, 1), shape, 1), version, acqp=acqp)
    scan, _ = first_frame(tmp_path)
    affines = Dataset(input_files(tmp_path)[0]).acquisition_affines()
    assert len(affines) == count
    columns = [0, 1, 3] if count > 1 else slice(None)
    for number, affine in enumerate(affines):
        assert placed(scan, number)[:, columns] == pytest.approx(affine[:3, columns], abs=1e-4)


@VERSIONS
def test_a_point_in_an_off_centre_slab_appears_where_it_is(tmp_path, version):
    """The scanner follows an offset only along the readout. Its slab gradient is negated."""
    centre, point = np.array([1.0, -1.5, 2.0]), np.array([2.0, -0.5, 1.0 + 0.25 * (version > 5)])
    kz, ky, kx = np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(8, 0.5)),) * 3, indexing="ij")
    kspace = np.exp(2j * np.pi * (kx * (point[0] - centre[0]) + ky * point[1] - kz * point[2]))
    names = (f"ACQ_{axis}_offset" for axis in ("read", "phase1", "slice"))
    acqp = {name: [offset] for name, offset in zip(names, centre, strict=True)}
    acqp["ACQ_patient_pos"] = "Foot_Supine"
    write_bruker(tmp_path, kspace[None, None, None, None], version, acqp=acqp)
    image = zero_filled(tmp_path).squeeze()
    assert image.max() == pytest.approx(np.linalg.norm(image))
    index = np.unravel_index(image.argmax(), image.shape)
    found = placed(first_frame(tmp_path)[0], 0) @ (*index[::-1], 1)
    assert found == pytest.approx(point * (-1, -1, 1))


@pytest.mark.parametrize(
    ("acqp", "axes", "known"),
    [
        ({}, [0, -1, 0, 1, 0, 0, 0, 0, 1], True),
        ({}, [-1, 0, 0, 0, -1, 0, 0, 0, 1], False),
        ({"ACQ_patient_pos": "Head_Left"}, None, False),
        ({"ACQ_grad_matrix": None}, None, False),
    ],
)
def test_a_doubtful_orientation_is_unknown(tmp_path, acqp, axes, known):
    write_bruker(tmp_path, one(), 360, acqp=acqp, visu=axes and {"VisuCoreOrientation": [axes]})
    assert (first_frame(tmp_path)[0].geometry.placements is not None) == known


@pytest.mark.parametrize(
    ("acqp", "method", "cause"),
    [
        ({}, {"Method": "<Bruker:ZTE>"}, r"ZTE scan \(method Bruker:ZTE\)"),
        (
            {"ACQ_scan_size": "ACQ_phase_factor_scans"},
            {"PVM_Matrix": [6, 20]},
            "many lines in each readout",
        ),
        ({}, {"NPro": 402}, "radial scan without its traj file"),
        ({"PULPROG": "<SPIRAL.ppg>"}, {}, "spiral scan without its traj file"),
        ({"ACQ_dim_desc": ["Spectroscopic", "Spatial"]}, {}, "spectroscopy"),
        ({}, {"PVM_MbEncNBands": 2}, "simultaneous multi-slice"),
        ({}, {"PVM_EncSteps1": None}, "no table of phase encodings"),
        ({"ACQ_spatial_phase_1": np.roll(np.arange(20.0), 5)}, {}, "gradients don't follow"),
        ({"ACQ_sw_version": "<PV 4.0>"}, {}, "software 'PV 4.0'"),
        ({"NR": 10**9}, {}, "limit is 100,000"),
        ({"NR": 2}, {}, "cut off"),
        ({}, {"PVM_EncSteps1": ["@999999999*(0)"]}, "characters in PVM_EncSteps1"),
    ],
)
def test_what_can_not_be_read_is_refused_by_name(tmp_path, acqp, method, cause):
    with pytest.raises(CspfError, match=cause):
        open_scan(write_bruker(tmp_path, one(), acqp=acqp, method=method))


def test_spokes_under_a_cartesian_method_are_refused(tmp_path):
    with pytest.raises(UnsuitableError, match="radial or spiral"):
        open_scan(write_bruker(tmp_path, spokes()[None, None, None]))


@pytest.mark.parametrize(
    ("lost", "cause"), [("fid", "without its raw data"), ("method", "method file is missing")]
)
def test_an_incomplete_folder_is_a_scan_that_says_what_it_lacks(tmp_path, lost, cause):
    (write_bruker(tmp_path, one()) / lost).unlink()
    assert is_scan(tmp_path)
    with pytest.raises(CspfError, match=cause):
        open_scan(tmp_path)


@VERSIONS
def test_an_empty_raw_file_is_called_empty(tmp_path, version):
    input_files(write_bruker(tmp_path, one(), version))[0].write_bytes(b"")
    with pytest.raises(CspfError, match=r"raw data file \S+ is empty"):
        open_scan(tmp_path)


def test_a_field_map_is_no_epi(tmp_path):
    method = {"Method": "<Bruker:FieldMap>", "PVM_IsEpiScan": "Yes"}
    kspace = series((1, 1, 2), (8, 20, 24))
    write_bruker(tmp_path, kspace[:, :, :, :, 1:], 360, method=method)
    assert scaled_error(tmp_path, combined(kspace[:, :, :, :, 1:])) < 1e-5


@pytest.mark.parametrize("stated", ["method", "reco"])
def test_a_slab_that_was_encoded_about_its_own_centre_is_not_rolled(tmp_path, stated):
    kspace = one((7, 20, 24))
    method = {"PVM_EffPhase2Offset": [0]} if stated == "method" else {}
    write_bruker(tmp_path, kspace, acqp={"ACQ_slice_offset": [-1.5]}, method=method)
    if stated == "reco":
        write_parameters(tmp_path / "pdata/1/reco", {"RECO_rotate": np.full((3, 1), 0.5)})
    assert scaled_error(tmp_path, combined(kspace)) < 1e-5


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (lambda images: images, ""),
        (lambda images: np.roll(images, 1, 0), "other slices"),
        (lambda images: np.roll(images, 5, -2), "shifted or mirrored"),
        (lambda images: images[..., ::-1], "shifted or mirrored"),
        (lambda images: np.random.default_rng(0).random(images.shape), "disagrees"),
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_the_scanners_own_image_shows_a_wrong_layout(tmp_path, change, verdict, transposed):
    kspace = series((1, 4, 1), (1, 32, 40))
    write_bruker(tmp_path, kspace, ky=[ky for ky in range(-16, 16) if ky % 2 or abs(ky) < 11])
    scan, _ = first_frame(write_own_image(tmp_path, change(combined(kspace[0, :, 0])), transposed))
    assert verdict in warnings(scan) if verdict else "layout agrees" in notes(scan)


def test_a_rolled_slab_is_noticed_unless_the_scanners_image_is_a_map(tmp_path):
    kspace = one((11, 20, 24))
    rolled = np.roll(combined(kspace[0, 0]), 5, axis=1)
    write_own_image(write_bruker(tmp_path, kspace), rolled)
    assert "shifted or mirrored" in warnings(first_frame(tmp_path)[0])
    write_own_image(tmp_path, rolled, VisuCoreDataUnits="<Hz>")
    assert warnings(first_frame(tmp_path)[0]) == ""


@pytest.mark.parametrize(("name", "least"), [("pv360_rare", 0.999), ("pv360_epi", 0.99)])
def test_the_real_scans_of_paravision_360_equal_their_own_images(scans, name, least):
    images = zero_filled(scans / "labs" / name).squeeze()
    own = np.fromfile(scans / "labs" / name / "pdata/1/2dseq", "<i2").reshape(images.shape)
    assert np.corrcoef(images.ravel(), own.ravel())[0, 1] > least
    assert "layout agrees" in notes(first_frame(scans / "labs" / name)[0])


def test_the_real_field_map_equals_its_own(scans):
    folder = scans / "labs/pv6_field_map"
    with closing(open_scan(folder)) as scan:
        grids = [scan.frame((0, 0, 0, echo, 0)).to_grid()[0] for echo in range(2)]
    first, second = (np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(grid))) for grid in grids)
    hertz = np.fromfile(folder / "pdata/1/2dseq", "<i4").reshape(8, 64, 64) * 6.45285e-7
    turns = (second * first.conj()).swapaxes(1, 2) * np.exp(-2j * np.pi * hertz * 2.198e-3)
    assert abs(np.exp(1j * np.angle(turns))[hertz != 0].mean()) > 0.99


def test_the_scanners_own_image_is_refused_as_one(tmp_path):
    image = write_bruker(tmp_path, one(), visu={"VisuVersion": 1}) / "pdata/1/2dseq"
    image.write_bytes(bytes(960))
    assert not is_scan(image)
    with pytest.raises(CspfError, match=r"Bruker image.*Name the scan's folder"):
        open_scan(image)


def test_the_real_scan_equals_its_own_image_in_pixels_and_in_place(scans, tmp_path):
    folder = scans / "as_found/bruker_flash"
    assert invoke("recon", folder, "-o", tmp_path / "out", "--format", "dicom").exit_code == 0
    slices = [pydicom.dcmread(path) for path in sorted((tmp_path / "out").rglob("*.dcm"))]
    ours = np.array([one.pixel_array for one in slices], float)
    own = np.fromfile(folder / "pdata/1/2dseq", "<i2").reshape(3, 128, 128)
    assert error(ours / ours.max(), own / own.max()) < 1e-3
    visu = Dataset(folder / "pdata/1/2dseq")
    corners, axes = (visu[name].value for name in ("VisuCorePosition", "VisuCoreOrientation"))
    assert np.allclose([one.ImagePositionPatient for one in slices], corners)
    assert np.allclose([one.ImageOrientationPatient for one in slices], axes[:, :6])
