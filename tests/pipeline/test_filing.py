"""Under which patient, study and series one scan is filed, and where its noise comes from."""

import json

import numpy as np
import pytest

import cspf
from tests.formats.read.mrd_writer import Writer
from tests.formats.write.others import dicom_errors, dicom_series
from tests.program import contents, invoke, read_run, save_scan
from tests.service.exams import uid, write_dicom, write_noise, write_scan

SCANNERS = {
    "PatientName": "Müller^Zoë",
    "PatientID": "P7",
    "IssuerOfPatientID": "HOSPITAL",
    "PatientBirthDate": "19610723",
    "PatientSex": "F",
    "StudyInstanceUID": uid(7),
    "StudyDate": "20250304",
    "StudyTime": "090807.250000",
    "StudyID": "55",
    "AccessionNumber": "A7",
}


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))


def recon(path, *words):
    """The first DICOM image, and the codes of the findings."""
    out = path.with_suffix("")
    ran = invoke("recon", path, "-o", out, "--format", "dicom", "--overwrite", *words)
    assert ran.exit_code == 0, ran.stderr
    return dicom_series(out)[0], {one["code"] for one in read_run(out)["findings"]}


def refusal(path, *words):
    ran = invoke("recon", path, "-o", path.with_suffix(""), *words)
    assert ran.exit_code and not path.with_suffix("").exists()
    return ran.stderr


def test_a_scan_without_a_patient_id_gets_one_for_its_exam_and_says_so(tmp_path):
    measurements = ("1_20_30_5", "1_20_30_6", "1_21_31_5")
    (first, codes), (second, _), (other, _) = (
        recon(write_scan(tmp_path / f"{n}.h5", n, measurement=one))
        for n, one in enumerate(measurements)
    )
    assert first.PatientID == second.PatientID != other.PatientID
    assert first.StudyInstanceUID == second.StudyInstanceUID != other.StudyInstanceUID
    assert "patient-id-made" in codes and first.IssuerOfPatientID == "CSPF"
    assert dicom_errors(tmp_path / "0/dicom/image_00001.dcm") == []
    arrays = [recon(save_scan(tmp_path / f"array{n}.npy", n))[0] for n in range(2)]
    assert arrays[0].PatientID != arrays[1].PatientID


def test_anonymous_scans_of_one_exam_file_together_by_a_secret(tmp_path):
    header = {"name": "Doe^Jane", "id": "P4471", "study": uid(4471), "frame": uid(4472)}
    paths = [write_scan(tmp_path / f"{n}.h5", n, **header) for n in range(2)]
    first, second = (recon(path, "--anonymize")[0] for path in paths)
    for keyword in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert first[keyword].value == second[keyword].value
    written = b"".join(filter(None, contents(tmp_path / "0").values()))
    assert not any(text.encode() in written for text in header.values())
    secret = tmp_path / "settings/cspf/secret"
    assert secret.stat().st_mode & 0o077 == 0 and secret.read_bytes() not in written
    secret.unlink()
    assert recon(paths[0], "--anonymize")[0].PatientID != first.PatientID
    assert recon(paths[0], "--anonymize", "--patient-id", "sub-01")[0].PatientID == "sub-01"


def test_like_takes_the_patient_and_the_study_from_the_scanners_image(tmp_path):
    like = write_dicom(tmp_path / "dicom/a/1.dcm", **SCANNERS, FrameOfReferenceUID=uid(70))
    (tmp_path / "dicom/notes.txt").write_text("no image")
    bare = write_scan(tmp_path / "bare.h5")
    for given in (like, tmp_path / "dicom"):
        image, codes = recon(bare, "--like", given)
        assert {keyword: str(image[keyword].value) for keyword in SCANNERS} == SCANNERS
        assert "study-joined" in codes and "patient-id-made" not in codes
        assert image.FrameOfReferenceUID != uid(70)
    assert dicom_errors(tmp_path / "bare/dicom/image_00001.dcm") == []

    assert "study-differs" not in codes
    assert "study-differs" in recon(write_scan(tmp_path / "y.h5", frame=uid(71)), "--like", like)[1]

    write_dicom(tmp_path / "dicom/b/1.dcm", PatientID="P8", StudyInstanceUID=uid(8))
    framed = write_scan(tmp_path / "framed.h5", frame=uid(70))
    assert recon(framed, "--like", tmp_path / "dicom")[0].PatientID == "P7"
    assert "holds 2 studies" in refusal(write_scan(tmp_path / "x.h5"), "--like", tmp_path / "dicom")


@pytest.mark.parametrize(
    "header", [{"id": "P8"}, {"name": "Müller^Lea"}, {"id": "P7", "born": "1991-07-23"}]
)
def test_like_is_refused_for_a_scan_of_another_patient(tmp_path, header):
    like = write_dicom(tmp_path / "1.dcm", **SCANNERS)
    assert "name another" in refusal(write_scan(tmp_path / "a.h5", **header), "--like", like)


def test_like_is_refused_unless_it_is_a_whole_header(tmp_path):
    scan, like = write_scan(tmp_path / "a.h5"), write_dicom(tmp_path / "1.dcm", **SCANNERS)
    assert "Leave one out" in refusal(scan, "--like", like, "--anonymize")
    assert "no such file" in refusal(scan, "--like", tmp_path / "absent")
    content = like.read_bytes()
    like.write_bytes(content[: content.index(uid(7).encode()) + 17])
    for path in (like, scan):
        assert "holds no DICOM image" in refusal(scan, "--like", path)


def test_the_patient_can_be_stated_unless_the_scan_names_another(tmp_path):
    words = ("--patient-id", "P7", "--patient-name", "Müller^Zoë", "--accession", "A7")
    image, codes = recon(write_scan(tmp_path / "a.h5", id="xxxx", name="MULLER"), *words)
    assert (image.PatientID, image.PatientName, image.AccessionNumber) == words[1::2]
    assert "patient-id-made" not in codes
    scan = write_scan(tmp_path / "b.h5", id="P8", name="Other^One")
    for given, said in (
        (words[:2], "name another"),
        (words[2:4], "name another"),
        (("--patient-id", "unknown"), "placeholder"),
        (("--accession", "1" * 17), "1 to 16"),
    ):
        assert said in refusal(scan, *given)
    (tmp_path / "c.toml").write_text('patient_id = "P8"')
    ran = invoke("batch", scan, "-o", tmp_path / "out", "--config", tmp_path / "c.toml")
    assert ran.exit_code == 1 and "only cspf recon" in ran.stderr


def test_a_series_that_is_made_again_says_which_it_replaces(tmp_path):
    path = write_scan(tmp_path / "a.h5", slices=1, protocol="t2_tse")
    first, codes = recon(path)
    assert "series-replaces" not in codes
    second, codes = recon(write_scan(path, slices=2, protocol="t2_tse"), "--complex")
    phase = dicom_series(tmp_path / "a", "phase")[0]
    third, _ = recon(path)
    assert "series-replaces" in codes
    assert [one.SeriesNumber for one in (first, second, third)] == [1000, 101000, 201000]
    assert second.SeriesDescription.endswith("REPLACES 1000: t2_tse")
    assert "REPLACES 2000" in phase.SeriesDescription
    assert "REPLACES 101000" in third.SeriesDescription
    assert first.StudyInstanceUID == second.StudyInstanceUID == third.StudyInstanceUID
    another, codes = recon(write_scan(path, seed=1, protocol="t2_tse"))
    assert another.SeriesNumber == 1000 and another.PatientID != first.PatientID


def test_noise_from_another_file_gives_the_image_of_a_file_that_holds_both(tmp_path):
    def solved(path, **settings):
        return cspf.reconstruct(path, iterations=3, **settings).image

    both = Writer("embedded", "noise").save(tmp_path / "both.h5")
    alone = Writer("embedded").save(tmp_path / "alone.h5")
    np.testing.assert_array_equal(solved(alone, noise=both), solved(both))
    assert not np.array_equal(solved(alone), solved(both))
    assert "has 4 coils" in refusal(alone, "--noise", write_noise(tmp_path / "two.h5", "7"))
    assert "holds no noise" in refusal(both, "--noise", alone)
    assert "can't apply" in refusal(save_scan(tmp_path / "a.npy"), "--noise", both)


def test_a_noise_measurement_that_is_named_and_missing_is_reported(tmp_path):
    scan = write_scan(tmp_path / "a.h5", measurement="1_2_3_9", noise="8")
    facts = json.loads(invoke("info", scan, "--json").stdout)
    assert [one["code"] for one in facts["findings"]] == ["noise-missing"]
    for name, expected in (("1_2_3_8", set()), ("1_2_3_4", {"noise-differs"})):
        codes = recon(scan, "--noise", write_noise(tmp_path / "noise.h5", name))[1]
        assert codes - {"patient-id-made", "series-replaces"} == expected
