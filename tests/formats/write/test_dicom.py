from dataclasses import fields, replace

import nibabel
import numpy as np
import pytest

from cspf.formats.write import write_images
from cspf.mri.header import Metadata
from tests.formats.write import others
from tests.formats.write.patient import DIRECTIONS, HEADER, Plan, format_warnings, with_counters

ONE_SLICE = Plan(DIRECTIONS["axial"], offsets=(0.0,)).images()


def written(folder, images=ONE_SLICE, **changes):
    """The first file, which must be valid."""
    write_images("dicom", replace(images, metadata=replace(HEADER, **changes)), folder)
    assert others.dicom_errors(folder / "dicom" / "image_00001.dcm") == []
    return others.dicom_series(folder)[0]


def test_the_header_carries_over(tmp_path):
    dataset = written(tmp_path)
    expected = {
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.4",
        "PatientName": "Müller^Zoë",
        "PatientID": "ID-80417",
        "PatientBirthDate": "19610723",
        "PatientSex": "F",
        "StudyDate": "20210304",
        "StudyTime": "090807",
        "StudyInstanceUID": HEADER.study_uid,
        "FrameOfReferenceUID": HEADER.frame_of_reference_uid,
        "AccessionNumber": "ACC-9912",
        "SeriesNumber": 1007,
        "SeriesDescription": "cspf RESEARCH, not for diagnosis: t2star for Zoë",
        "PatientPosition": "HFS",
        "BodyPartExamined": "BRAIN",
        "ScanningSequence": "GR",
        "RepetitionTime": 500,
        "EchoTime": 4,
        "FlipAngle": 25,
        "ImagingFrequency": 123.25,
        "SliceThickness": 4,
    }
    assert {keyword: dataset[keyword].value for keyword in expected} == expected


def test_each_run_is_a_new_series(tmp_path):
    first, second = written(tmp_path), written(tmp_path)
    assert first.SeriesInstanceUID != second.SeriesInstanceUID
    assert first.SOPInstanceUID != second.SOPInstanceUID


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_one_scale_and_a_sensible_window_at_any_scale_of_data(tmp_path, scale):
    images = with_counters(scale=scale)
    written(tmp_path, images)
    series = others.dicom_series(tmp_path)

    values = np.reshape([others.dicom_values(each) for each in series], images.magnitude.shape)
    np.testing.assert_allclose(values, images.magnitude, atol=2e-5 * images.magnitude.max())
    ((centre, width),) = {(each.WindowCenter, each.WindowWidth) for each in series}
    assert centre == width / 2
    assert 0 < np.mean([each.pixel_array > width for each in series]) < 0.01
    assert len({each.SOPInstanceUID for each in series}) == len(series)
    assert len({each.SeriesInstanceUID for each in series}) == 1


def test_the_phase_is_a_series_of_its_own(tmp_path):
    images = with_counters()
    magnitude = written(tmp_path, images)
    series = others.dicom_series(tmp_path, "phase")

    values = np.reshape([others.dicom_values(each) for each in series], images.phase.shape)
    np.testing.assert_allclose(values, images.phase, atol=6e-4)
    assert series[0].SeriesInstanceUID != magnitude.SeriesInstanceUID
    assert series[0].FrameOfReferenceUID == magnitude.FrameOfReferenceUID
    assert others.dicom_errors(tmp_path / "dicom" / "phase_00001.dcm") == []
    consistency = others.run_program("dcentvfy", *(tmp_path / "dicom").iterdir())
    assert "Error" not in consistency.stdout + consistency.stderr


@pytest.mark.parametrize("vendor", ["", "SIEMENS", "GE MEDICAL SYSTEMS", "Philips"])
def test_dcm2niix_tells_echoes_and_times_apart(tmp_path, vendor):
    images = with_counters((2, 2, 1, 3))
    written(tmp_path, images, vendor=vendor)
    paths = others.converted_dicom(tmp_path)

    assert [path.stem for path in paths] == [
        *(f"1007_e{echo}" for echo in (1, 2, 3)),
        *(f"2007_e{echo}_ph" for echo in (1, 2, 3)),
    ]
    peaks = np.array([nibabel.load(path).get_fdata().max(axis=(0, 1, 2)) for path in paths[:3]])
    np.testing.assert_allclose(peaks.T.ravel() / peaks.min(), np.arange(1, 13), rtol=1e-3)
    assert [each.EchoTime for each in others.dicom_series(tmp_path)[:6:2]] == [4, 9.5, 15]


@pytest.mark.parametrize(
    ("plane", "orientation"),
    [
        ("axial-mirrored", [1, 0, 0, 0, 1, 0]),
        ("axial-swapped", [1, 0, 0, 0, 1, 0]),
        ("coronal", [1, 0, 0, 0, 0, -1]),
        ("sagittal", [0, 1, 0, 0, 0, -1]),
    ],
)
def test_pixels_are_stored_as_radiologists_read_them(tmp_path, plane, orientation):
    dataset = written(tmp_path, Plan(DIRECTIONS[plane]).images())
    assert dataset.ImageOrientationPatient == orientation
    along_row = abs(DIRECTIONS[plane][1] @ orientation[:3]) == 1
    assert dataset.InPlanePhaseEncodingDirection == ("ROW" if along_row else "COL")


@pytest.mark.parametrize(
    "name",
    [
        "Ñúñez^José",
        "Yamada^Tarou=山田^太郎=やまだ^たろう",
        "قباني^نزار",
        "Константинопольский^Александр^Владимирович",
        "Παπακωνσταντινόπουλος^Κωνσταντίνος",
    ],
)
def test_names_in_any_script_survive(tmp_path, name):
    assert written(tmp_path, patient_name=name, series_description="").PatientName == name
    assert format_warnings(replace(ONE_SLICE, metadata=Metadata(name)), ["dicom"]) == ()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text", ["x" * 5000, "語" * 300, "a\\b\n\t\x00\x1b\ud800c", "a^b^c^d^e^f^g=h=i=j"]
)
def test_odd_text_in_every_field_gives_valid_files_and_a_warning(tmp_path, text):
    odd = {field.name: text for field in fields(Metadata) if field.type is str}
    dataset = written(tmp_path, **odd)

    assert dataset.SeriesDescription.startswith("cspf RESEARCH, not for diagnosis")
    assert dataset.StudyInstanceUID == written(tmp_path, **odd).StudyInstanceUID
    (warning,) = format_warnings(replace(ONE_SLICE, metadata=Metadata(**odd)), ["dicom"])
    assert "patient's name" in warning


@pytest.mark.parametrize("number", [np.nan, np.inf, -1.0, 0.0, 1e300])
def test_impossible_numbers_are_left_out(tmp_path, number):
    dataset = written(
        tmp_path, patient_weight_kg=number, echo_times_ms=(number,), series_number=10**20
    )
    assert "PatientWeight" not in dataset
    assert dataset.EchoTime is None


@pytest.mark.parametrize(("used", "expected"), [(True, 900), (False, None)])
def test_an_inversion_time_is_written_only_if_it_was_used(tmp_path, used, expected):
    dataset = written(tmp_path, inversion_times_ms=(900.0,), inversion_recovery=used)
    assert dataset.get("InversionTime") == expected


def test_an_empty_image_is_black(tmp_path):
    empty = replace(ONE_SLICE, magnitude=np.zeros_like(ONE_SLICE.magnitude))
    assert not written(tmp_path, empty).pixel_array.any()
