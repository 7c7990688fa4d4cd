"""ISMRMRD headers and counters that need a decision, and the files that are refused."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import h5py
import ismrmrd
import numpy as np
import pytest

from cspf.errors import CspfError
from cspf.formats.read import open_scan
from cspf.mri import pattern
from tests.formats.read.mrd_writer import Writer, encoding_xml, flag
from tests.formats.read.reference import (
    combined,
    cropped,
    error,
    first_frame,
    notes,
    warnings,
    zero_filled,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def edited(path, old, new, *ways):
    writer = Writer(*ways)
    assert old in writer.header
    writer.header = writer.header.replace(old, new)
    return writer.save(path)


def with_encoding(path, *arguments, ways=()):
    writer = Writer(*ways)
    writer.header = f"<ismrmrdHeader>{encoding_xml(*arguments)}</ismrmrdHeader>"
    return writer.save(path), writer.written


def refusal(source, **options):
    with pytest.raises(CspfError) as caught:
        zero_filled(source, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (">cartesian<", ">radial<", "trajectory is radial"),
        (">cartesian<", ">other<", "other, and the file has no coordinates"),
        (
            "</encoding>",
            "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
            "</parallelImaging></encoding>",
            "simultaneous multi-slice",
        ),
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "entities"),
        ("<y>32</y>", "<y>60000</y>", "limit is 8,192"),
        ("<x>36</x><y>32</y>", "<x>4000</x><y>4000</y>", "holds only 1,152 samples"),
        ("</encoding>", "", "XML header can't be parsed"),
        ("encoding>", "nothing>", "no encoding"),
        ("</encoding>", "</encoding>" + " " * 2**24, "bytes of header"),
    ],
    ids=lambda value: value[:20],
)
def test_headers_are_refused_by_name(path, old, new, words):
    assert words in refusal(edited(path, old, new))


def spiral(line, times):
    return times * np.exp(1j * (20 * times + line))


@pytest.mark.parametrize(
    ("stated", "curve", "words"),
    [
        ("other", spiral, "spiral"),
        ("cartesian", spiral, "spiral"),
        ("cartesian", lambda line, times: (times - 0.5) * np.exp(0.1j * line), "radial"),
        ("other", lambda line, times: (times - 0.5) * (-1) ** line + 1j * line, "other"),
        ("other", lambda line, times: times + 1j * (line * 7 % 32), "other"),
        ("other", lambda line, times: times + 0.03j * line, None),
    ],
)
def test_stored_coordinates_name_the_trajectory(path, stated, curve, words):
    writer = Writer()
    writer.header = writer.header.replace("cartesian", stated)
    writer.records["head"]["trajectory_dimensions"] = 2
    for line in range(32):
        points = curve(line, np.linspace(0, 1, 36))
        writer.records["traj"][line] = points.astype(np.complex64).view(np.float32)
    writer.save(path)
    if words:
        assert open_scan(path).trajectory == words
    else:
        assert error(zero_filled(path), writer.written.clean) < 1e-6


@pytest.mark.parametrize(
    ("field", "place", "value", "words"),
    [
        ("flags", slice(None), flag(19), "only noise"),
        ("flags", slice(None), flag(20), "only calibration"),
        ("active_channels", 3, 60000, "cut off or damaged"),
        ("number_of_samples", 3, 35, "differ in length"),
        ("encoding_space_ref", 3, 4, "encoding 4"),
        ("kspace_encode_step_1", slice(None), 0, "same phase-encoding counter"),
    ],
)
def test_records_are_refused_by_name(path, field, place, value, words):
    writer = Writer()
    head = writer.records["head"]
    (head if field in head.dtype.names else head["idx"])[field][place] = value
    assert words in refusal(writer.save(path))


def test_counters_that_claim_too_many_images_are_refused(path):
    writer = Writer()
    for name in ("slice", "contrast", "set", "phase"):
        writer.records["head"]["idx"][name] = np.arange(32)
    assert "1,048,576 images" in refusal(writer.save(path))


@pytest.mark.parametrize(("factor", "words"), [(np.nan, "NaN"), (np.inf, "NaN"), (0, "is zero")])
def test_unusable_samples_are_refused(path, factor, words):
    writer = Writer("oversampled x")
    for line in range(32) if factor == 0 else [20]:
        writer.records["data"][line][slice(None) if factor == 0 else 5] = factor
    assert words in refusal(writer.save(path))


def test_a_list_that_was_never_written_is_refused(path):
    with h5py.File(Writer().save(path), "a") as file:
        file["dataset/data"].resize((10**7,))
    assert "stores only" in refusal(path)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_a_file_that_draws_on_another_is_refused(path, tmp_path, kind):
    other = str(Writer().save(tmp_path / "other.h5"))
    with h5py.File(Writer().save(path), "a") as file:
        if kind == "link":
            file["deep/er"] = h5py.ExternalLink(other, "/dataset")
        elif kind == "storage":
            file.create_dataset("more", (4, 4), "c8", external=[(other, 0, 128)])
        else:
            layout = h5py.VirtualLayout((4,), "f4")
            layout[:] = h5py.VirtualSource(other, "x", (4,))
            file.create_virtual_dataset("more", layout)
    assert "another file" in refusal(path)


def test_a_file_of_images_is_refused(path):
    with closing(ismrmrd.Dataset(str(path))) as dataset:
        dataset.append_image("image_0", ismrmrd.Image.from_array(np.ones((8, 8), np.complex64)))
    assert "only images" in refusal(path)


def test_waveforms_and_images_beside_the_readouts_are_left_alone(path):
    writer = Writer()
    with closing(ismrmrd.Dataset(str(writer.save(path)))) as dataset:
        dataset.append_waveform(ismrmrd.Waveform.from_array(np.ones((2, 9), np.uint32)))
        dataset.append_image("image_0", ismrmrd.Image.from_array(np.ones((8, 8), np.complex64)))
    assert error(zero_filled(path), writer.written.clean) < 1e-6


def test_samples_in_double_precision_are_read(path):
    writer = Writer()
    lists = [(name, h5py.vlen_dtype(np.float64)) for name in ("traj", "data")]
    records = np.zeros(32, [("head", writer.records.dtype["head"]), *lists])
    for place, (head, trajectory, samples) in enumerate(writer.records):
        records[place] = head, trajectory.astype(float), samples.astype(float)
    writer.records = records
    assert error(zero_filled(writer.save(path)), writer.written.clean) < 1e-6


def test_an_empty_list_is_refused(path):
    writer = Writer()
    writer.records = writer.records[:0]
    assert "no readouts" in refusal(writer.save(path))


def test_several_scans_need_a_choice(path):
    first, second = Writer(), Writer("odd")
    first.save(path, "dataset_1")
    second.save(path, "dataset_2")
    assert "(dataset_1, dataset_2). Choose one with --dataset" in refusal(path)
    assert "one of: dataset_1, dataset_2" in refusal(path, dataset="dataset")
    assert error(zero_filled(path, dataset="/dataset_1"), first.written.clean) < 1e-6


def test_an_adjustment_is_not_the_scan(path):
    adjustment, scan = Writer(), Writer("odd")
    name = (
        "<measurementInformation><protocolName>AdjCoilSens</protocolName></measurementInformation>"
    )
    adjustment.header = adjustment.header.replace("<encoding>", name + "<encoding>")
    adjustment.save(path, "dataset_1")
    assert error(zero_filled(scan.save(path, "dataset_2")), scan.written.clean) < 1e-6


def test_another_encoding_can_be_chosen(path):
    Writer("second encoding").save(path)
    assert "--dataset dataset:NUMBER" in notes(first_frame(path)[0])
    assert first_frame(path, dataset="dataset:0")[0].matrix == (1, 4, 16)


def test_calibration_may_be_a_measurement_of_its_own(path):
    scan, reference = Writer("separate"), Writer("separate")
    flagged = scan.records["head"]["flags"] == flag(20)
    scan.records, reference.records = scan.records[~flagged], reference.records[flagged]
    reference.save(path, "dataset_1")
    _, frame = first_frame(scan.save(path, "dataset_2"))
    wanted = 3j * cropped(scan.written.kspace[0, 0, 0, 0, 0], (12, 24))
    assert error(cropped(frame.calibration.to_grid(), (12, 24)), wanted) < 1e-6


def test_a_centre_in_the_first_echo_serves_the_others(path):
    writer = Writer("embedded", "contrasts")
    head = writer.records["head"]
    writer.records = writer.records[(head["flags"] != flag(20)) | (head["idx"]["contrast"] == 0)]
    with closing(open_scan(writer.save(path))) as scan:
        first, second = (scan.frame((0, 0, 0, contrast, 0)) for contrast in range(2))
    assert first.calibration is None
    assert np.array_equal(second.calibration.to_grid(), first.to_grid())


def test_the_grid_grows_to_hold_the_mirror_side(path):
    """The header's encoded matrix counts only the 24 lines that were acquired."""
    view, ways = (3, 48, 45), ("partial y high",)
    path, written = with_encoding(path, (1, 24, 36), view, (1, 32, 36), view, (0, 16), ways=ways)
    scan, frame = first_frame(path)
    assert scan.grid == (1, 32, 36)
    assert pattern.describe(frame.mask).missing_side == ("", "high", "")
    assert error(zero_filled(path), written.zero_filled) < 1e-6


def test_a_full_scan_whose_centre_is_off_keeps_every_line(path):
    writer = Writer()
    writer.header = writer.header.replace("<center>16<", "<center>13<")
    writer.records["head"]["center_sample"] = 20
    assert error(zero_filled(writer.save(path)), writer.written.clean) < 1e-6


def test_a_coarser_matrix_at_the_same_field_of_view_is_no_oversampling(path):
    path, written = with_encoding(path, (1, 32, 36), (3, 48, 45), (1, 32, 18), (3, 48, 45), (0, 16))
    assert error(zero_filled(path), combined(cropped(written.kspace, (32, 18)))) < 1e-6
    assert "left out" in notes(first_frame(path)[0])


def test_without_a_field_of_view_a_smaller_matrix_is_a_crop(path):
    none, ways = (0, 0, 0), ("oversampled x",)
    path, written = with_encoding(path, (1, 32, 72), none, (1, 32, 36), none, (0, 0), ways=ways)
    assert error(zero_filled(path), written.clean) < 1e-6
    assert first_frame(path)[0].geometry.voxel_size is None


def test_an_assumed_thickness_is_stated(path):
    scan, _ = first_frame(edited(path, "<z>3.0</z>", "<z>0</z>"))
    assert scan.geometry.voxel_size == (1, 1.5, 1.25)
    assert "1 mm was assumed" in notes(scan)


def test_an_empty_slice_and_a_dead_coil_spoil_nothing(path):
    writer = Writer("slices")
    for record in writer.records:
        record["data"][: None if record["head"]["idx"]["slice"] == 2 else 72] = 0
    wanted = combined(writer.written.kspace[..., 1:, :, :, :])
    wanted[..., 1, :, :, :] = 0
    assert error(zero_filled(writer.save(path)), wanted) < 1e-6


def test_repeated_lines_are_averaged_with_a_warning_or_refused(path, tmp_path):
    writer = Writer("slices")
    writer.records["head"]["idx"]["slice"] = 0
    assert "can't be told apart" in refusal(writer.save(path))
    writer.records["head"]["position"] = 0
    assert "were averaged" in warnings(first_frame(writer.save(tmp_path / "same.h5"))[0])


def test_slices_without_directions_are_still_ordered(path):
    writer = Writer("slices")
    head = writer.records["head"]
    head["read_dir"] = head["phase_dir"] = head["slice_dir"] = 0
    head["position"] = head["position"][:, [2, 2, 1]]
    scan, _ = first_frame(writer.save(path))
    assert scan.geometry.placements is None
    assert "orientation unknown" in notes(scan)
    assert error(zero_filled(path), writer.written.clean) < 1e-6


def test_metadata_is_kept_and_nonsense_is_not(path):
    writer = Writer()
    fields = (
        "<subjectInformation><patientName>Müller^Test</patientName><patientBirthdate>1980-02-30"
        "</patientBirthdate><patientWeight_kg>heavy</patientWeight_kg></subjectInformation>"
        "<studyInformation><studyDate>20240102</studyDate><studyTime>08:09:10.5</studyTime>"
        "</studyInformation><sequenceParameters><TE>2</TE><TE>4.5</TE></sequenceParameters>"
    )
    writer.header = writer.header.replace("<encoding>", fields + "<encoding>").encode("latin-1")
    found = first_frame(writer.save(path))[0].metadata
    assert (found.patient_name, found.patient_birth_date) == ("Müller^Test", "")
    assert (found.study_date, found.study_time) == ("2024-01-02", "08:09:10")
    assert (found.echo_times_ms, found.patient_weight_kg) == ((2, 4.5), None)


def test_threads_read_the_same_frames_and_leave_the_file_alone(path):
    before = Writer("slices", "interleaved", "oversampled x").save(path).read_bytes()
    with closing(open_scan(path)) as scan, ThreadPoolExecutor(4) as pool:
        indices = list(np.ndindex(scan.counts)) * 3
        for index, frame in zip(indices, pool.map(scan.frame, indices), strict=True):
            again = scan.frame(index)
            assert np.array_equal(frame.lines, again.lines)
            assert np.array_equal(frame.calibration.lines, again.calibration.lines)
            frame.calibration.lines[:] = 0
    assert path.read_bytes() == before


def test_reading_imports_only_what_the_format_needs(path, tmp_path):
    np.save(tmp_path / "scan.npy", np.ones((2, 8, 8), complex))
    script = (
        "import sys, pathlib; from cspf.formats.read import open_scan\n"
        "for name in sys.argv[1:]:\n"
        "    open_scan(pathlib.Path(name))\n"
        "    print(*sorted({'h5py', 'scipy', 'ismrmrd', 'twixtools'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, tmp_path / "scan.npy", Writer().save(path)]
    assert subprocess.check_output(command, text=True) == "\nh5py\n"


def generate(path, options):
    program = "ismrmrd_generate_cartesian_shepp_logan"
    if not shutil.which(program):
        pytest.skip("Debian's ismrmrd-tools is not installed")
    subprocess.run([program, "-o", path, *options.split()], check=True, capture_output=True)
    return path


def reconstructed_by_ismrmrd(path):
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        return file["dataset/cpp/data"][0, 0, 0]


@pytest.mark.parametrize("options", ["-m 64 -c 4", "-m 48 -c 1 -k", "-m 64 -c 8 -C"])
def test_agrees_with_the_reconstruction_of_ismrmrd_tools(path, options):
    theirs = reconstructed_by_ismrmrd(generate(path, options))
    ours = zero_filled(path).squeeze()
    assert error(ours / ours.max(), theirs / theirs.max()) < 1e-5
