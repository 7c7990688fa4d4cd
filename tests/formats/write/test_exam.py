"""What a PACS files a series by, and what it says of its sequence."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cspf
from cspf.formats.write import anonymize, write_images
from cspf.formats.write.dicom_header import shared_attributes
from cspf.formats.write.fields import timings
from cspf.formats.write.sequence import scanning_sequence
from cspf.mri.header import Metadata
from tests.formats.read import twix_writer
from tests.formats.read.mrd_writer import Writer
from tests.formats.write import others
from tests.formats.write.patient import HEADER, with_counters
from tests.program import kspace


def study(metadata):
    return shared_attributes(metadata)["StudyInstanceUID"]


def test_real_siemens_scans_of_one_exam_are_one_study_with_distinct_series(scans, tmp_path):
    first = scans / "as_found/twix_gre.dat"
    # The same exam's next measurement. Only the number is changed.
    content = first.read_bytes()
    (tmp_path / "next.dat").write_bytes(content.replace(b" 358 ", b" 359 "))
    images = []
    for path in (first, tmp_path / "next.dat", scans / "as_found/twix_2rep.dat"):
        cspf.reconstruct(path, output=tmp_path / path.stem, format="dicom")
        assert others.dicom_errors(tmp_path / path.stem / "dicom/image_00001.dcm") == []
        images.append(others.dicom_series(tmp_path / path.stem)[0])
    one, following, other_day = images
    assert one.StudyInstanceUID == following.StudyInstanceUID != other_day.StudyInstanceUID
    assert [image.SeriesNumber for image in images] == [1358, 1359, 1273]
    assert [image.StudyDate for image in images] == ["20210622", "20210622", "20210611"]
    assert one.FrameOfReferenceUID.encode() in content
    assert one.ScanningSequence == "GR" and "InversionTime" not in one


@pytest.mark.parametrize(("switch", "inversion"), [("0x4", None), ("0x2", 900)])
def test_a_dat_gives_its_study_uid_and_its_inversion_switch(tmp_path, switch, inversion):
    values = {"sPrepPulses.ucInversion": switch, "alTI[0]": 900_000, "alTR[0]": 7000}
    stated = '<ParamString."StudyInstanceUID"> { "1.3.12.2.1107.5.2.7" }\n'
    protocol = twix_writer.protocol((1, 40, 36), config=stated, **values)
    readouts = twix_writer.readouts(kspace()[:, None])
    path = twix_writer.write_twix(tmp_path / "a.dat", (protocol, readouts))
    cspf.reconstruct(path, output=tmp_path / "out", format="dicom")
    (image,) = others.dicom_series(tmp_path / "out")
    assert image.StudyInstanceUID == "1.3.12.2.1107.5.2.7"
    assert image.get("InversionTime") == inversion


@pytest.mark.parametrize(
    "exam",
    [
        {"exam_id": "45385 6.0.1"},
        {"accession_number": "A7"},
        {"frame_of_reference_uid": "1.2.3"},
        {"study_date": "2021-03-04", "study_time": "09:08:07"},
    ],
)
def test_a_derived_study_holds_one_exam_of_one_patient(exam):
    metadata = Metadata(patient_id="1", **exam)
    later = replace(metadata, **{name: value[:-1] + "9" for name, value in exam.items()})
    assert study(metadata) == study(replace(metadata, series_number=5, protocol_name="next"))
    assert len({study(metadata), study(replace(metadata, patient_id="2")), study(later)}) == 3


def test_scans_that_say_nothing_of_their_exam_share_no_study():
    assert study(Metadata(patient_id="1")) != study(Metadata(patient_id="1"))


@pytest.mark.parametrize(
    ("vendor", "sequence", "protocol", "times", "expected"),
    [
        ("SIEMENS", "TurboSpinEcho", "t2_tse_tra", (4000, 2500), ["SE"]),
        ("SIEMENS", "TurboSpinEcho", "t2_tirm_dark-fluid", (9000, 2500), ["SE", "IR"]),
        ("SIEMENS", "Flash", "t1_mprage_sag", (7, 900), ["GR", "IR"]),
        ("SIEMENS", "Flash", "brain", (7, 900), ["GR", "IR"]),
        ("SIEMENS", "Flash", "t1_fl2d", (500, 300), ["GR"]),
        ("GE", "SPGR", "", (7, 450), ["GR", "IR"]),
        ("GE", "EPI", "", (2000, 0), ["EP"]),
        ("", "", "", (10, 0), ["RM"]),
    ],
)
def test_the_kind_of_sequence(vendor, sequence, protocol, times, expected):
    metadata = Metadata(vendor=vendor, sequence_type=sequence, protocol_name=protocol)
    metadata = replace(metadata, repetition_times_ms=times[:1], inversion_times_ms=times[1:])
    for one in (metadata, anonymize(metadata)):
        assert scanning_sequence(one) == expected
        (timing,) = timings(replace(with_counters((1, 1, 1, 1)), metadata=one))
        assert timing.inversion_time == (times[1] if "IR" in expected else None)


def test_times_and_angles_go_by_the_files_own_counters(tmp_path):
    """An MP2RAGE's two sets, of which only the first and the third echo were exported."""
    metadata = replace(
        HEADER,
        inversion_times_ms=(700.0, 2500.0),
        flip_angles_deg=(4.0, 5.0),
        counter_values=((0,), (0, 1), (0,), (0, 2), (0, 1)),
    )
    images = replace(with_counters((1, 2, 1, 2)), metadata=metadata)
    for name in ("dicom", "nifti"):
        write_images(name, images, tmp_path)
    expected = np.array([(4, 700, 4), (15, 700, 4), (4, 2500, 5), (15, 2500, 5)])
    names = ("EchoTime", "InversionTime", "FlipAngle")
    firsts = others.dicom_series(tmp_path)[::2]
    np.testing.assert_allclose([[one[name].value for name in names] for one in firsts], expected)
    sidecar = json.loads((tmp_path / "image.json").read_text())
    np.testing.assert_allclose([sidecar[name] for name in names], (expected / (1e3, 1e3, 1)).T)


def test_a_list_that_fits_no_counter_gives_no_time():
    images = with_counters((1, 1, 1, 4))
    assert [timing.echo_time for timing in timings(images)] == [None] * 4


def test_a_series_with_a_warning_says_so(tmp_path):
    writer = Writer()
    subject = f"<subjectInformation><patientID>{'7' * 70}</patientID></subjectInformation>"
    writer.header = writer.header.replace("<encoding>", subject + "<encoding>")
    cspf.reconstruct(writer.save(tmp_path / "a.h5"), output=tmp_path, format="dicom,ismrmrd")
    (image,) = others.dicom_series(tmp_path)
    assert image.SeriesDescription == "cspf RESEARCH, not for diagnosis, WARNING"
    assert "WARNING identifier-altered" in image.ImageComments
    assert "WARNING" in others.ismrmrd_content(tmp_path)[1][0].meta["SeriesDescription"]
