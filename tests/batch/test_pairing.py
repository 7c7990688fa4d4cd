"""What a scan takes from the other files of its batch, and how its identifiers meet theirs."""

import shutil

import numpy as np
import pytest

import cspf
from cspf.formats.write.identifiers import Person
from cspf.pipeline.register import Register
from tests.formats.write.others import dicom_series
from tests.program import contents, invoke, read_run, read_summary
from tests.service.archives import scripted
from tests.service.exams import uid, write_dicom, write_noise, write_scan

SOLVE = {"mask": "lines", "burden": 0.8, "iterations": 2}


@pytest.fixture
def batch(exports, out):
    def run(*words, status=0):
        ran = invoke("batch", exports, "-o", out, "--format", "npy,dicom", "--threads", 1, *words)
        assert ran.exit_code == status, ran.stderr
        return read_summary(out, exports) if "--anonymize" not in words else None

    return run


def first_image(out, name):
    return dicom_series(out / f"{name}.h5_cspf")[0]


def test_a_noise_file_is_paired_with_its_scan_whichever_comes_first(exports, out, batch):
    words = [word for name, value in SOLVE.items() for word in (f"--{name}", value)]
    scans = {name: write_scan(exports / f"{name}.h5", n, noise=name) for n, name in enumerate("ab")}
    noises = {"a": write_noise(exports / "noise/a.h5", "a", 1)}
    rows = batch(*words)
    assert rows["noise/a.h5"]["status"] == "skipped"
    assert ["noise-missing" in rows[f"{name}.h5"]["findings"] for name in "ab"] == [False, True]

    noises["b"] = write_noise(exports / "noise/b.h5", "b", 2)
    rows = batch(*words)
    assert "Kept" in rows["a.h5"]["message"] and "noise-missing" not in rows["b.h5"]["findings"]
    assert "REPLACES 1000" in first_image(out, "b").SeriesDescription
    for name, scan in scans.items():
        image = np.load(out / f"{name}.h5_cspf/image.npy")
        np.testing.assert_array_equal(
            image, cspf.reconstruct(scan, noise=noises[name], **SOLVE).image
        )
        assert not np.array_equal(image, cspf.reconstruct(scan, **SOLVE).image)

    shutil.rmtree(exports / "noise")
    assert all("Kept" in batch(*words)[f"{name}.h5"]["message"] for name in "ab")


def test_a_scan_joins_a_study_only_by_an_identifier_that_both_have(exports, out, tmp_path, batch):
    def scanner(number, **more):
        own = {"PatientID": f"P{number}", "StudyInstanceUID": uid(number), "StudyDate": "20250304"}
        write_dicom(tmp_path / f"dicom/{number}.dcm", PatientName=f"Doe^N{number}", **own | more)

    for number, more in enumerate(
        [
            {},
            {"FrameOfReferenceUID": uid(10)},
            {"AccessionNumber": "A2"},
            {"AccessionNumber": "twice"},
            {"AccessionNumber": "twice", "FrameOfReferenceUID": uid(40)},
        ]
    ):
        scanner(number, **more)
    cases = {
        "by study": ({"study": uid(0)}, "P0"),
        "by frame": ({"frame": uid(10), "study": "0"}, "P1"),
        "by accession": ({"accession": "A2"}, "P2"),
        "by visit": ({"id": "P3", "date": "2025-03-04"}, "P3"),
        "by name alone": ({"name": "Doe^N0", "date": "2025-03-04"}, None),
        "another day": ({"id": "P3", "date": "2025-03-05"}, None),
        "two studies": ({"accession": "twice"}, None),
        "contradicted": ({"frame": uid(10), "study": uid(99)}, None),
        "late": ({"frame": uid(50)}, None),
    }
    for seed, (name, (header, _)) in enumerate(cases.items()):
        write_scan(exports / f"{name}.h5", seed, **header)
    write_scan(exports / "another patient.h5", 20, frame=uid(10), id="P9")
    rows = batch("--like", tmp_path / "dicom", status=1)
    assert "name another" in rows["another patient.h5"]["message"]
    for name, (_, patient) in cases.items():
        image = first_image(out, name)
        assert ("study-unmatched" in rows[f"{name}.h5"]["findings"]) == (patient is None)
        if patient:
            assert (image.PatientID, image.StudyInstanceUID) == (patient, uid(patient[1]))
        else:
            assert image.StudyInstanceUID not in map(uid, range(5))

    (exports / "another patient.h5").unlink()
    (tmp_path / "dicom/0.dcm").unlink()
    scanner(5, FrameOfReferenceUID=uid(50))
    rows = batch("--like", (tmp_path / "dicom").rename(tmp_path / "moved"))
    assert [name for name, row in rows.items() if "Kept" not in row["message"]] == ["late.h5"]
    assert first_image(out, "late").PatientID == "P5"


def test_an_identifier_that_two_patients_have_stays_with_the_first(exports, out, batch):
    write_scan(exports / "first.h5", 0, id="7", name="Doe^Jane", study=uid(1))
    batch()
    write_scan(exports / "same id.h5", 1, id="7", name="Roe^Max", study=uid(2))
    write_scan(exports / "same study.h5", 2, id="8", name="Poe^Eva", study=uid(1))
    write_scan(exports / "first again.h5", 3, id="7", name="DOE^JANE^M", study=uid(1))
    rows = batch()
    warned = {name for name, row in rows.items() if "warning:identifier-shared" in row["findings"]}
    assert warned == {"same id.h5", "same study.h5"}
    images = [first_image(out, name) for name in ("first", "first again", "same study", "same id")]
    assert [one.PatientID[:5] for one in images] == ["7", "7", "8", "CSPF-"]
    assert [one.StudyInstanceUID == uid(1) for one in images] == [True, True, False, False]
    assert b"doe" not in (out / ".cspf-register").read_bytes().lower()


def test_a_register_that_a_kill_cut_short_keeps_its_earlier_entries(tmp_path):
    register, path = Register(tmp_path / "register"), tmp_path / "register"
    assert register.claim_patient_id("7", Person(frozenset({"doe"}), ""))
    assert register.claim_patient_id("7", Person(frozenset({"doe", "jane"}), ""))
    path.write_bytes(path.read_bytes()[:-9])
    assert not register.claim_patient_id("7", Person(frozenset({"roe"}), ""))
    assert register.claim_study_uid(uid(1), "7") and not register.claim_study_uid(uid(1), "8")


def test_copies_of_one_scan_are_told_apart_in_the_pacs_under_any_name(exports, out, batch):
    with scripted() as (address, offered):
        for name, slices in (("stalled", 2), ("whole", 3), ("cut later", 1)):
            write_scan(exports / f"{name}.h5", slices=slices)
            rows = batch("--send", address)
        shutil.copy(exports / "whole.h5", exports / "whole too.h5")
        assert batch("--send", address)["whole too.h5"]["delivery"] == "duplicate"
    assert len(offered) == 6 and "warning:partial-copy" in rows["cut later.h5"]["findings"]
    images = [first_image(out, name) for name in ("stalled", "whole", "cut later")]
    assert len({one.SeriesNumber for one in images}) == 3
    assert len({one.StudyInstanceUID for one in images}) == 1
    assert ["REPLACES 1000" in one.SeriesDescription for one in images] == [False, True, False]


def test_the_same_samples_under_another_header_are_another_scan(exports, out, batch):
    headers = ({}, {"frame": uid(1)}, {"accession": "A7"}, {"born": "1961-07-23"})
    for number, header in enumerate(headers):
        write_scan(exports / f"{number}.h5", **header)
    batch()
    images = [first_image(out, number) for number in range(len(headers))]
    assert {one.SeriesNumber for one in images} == {1000}
    assert len({one.PatientID for one in images}) == len(headers)


def test_an_anonymous_batch_pairs_and_files_without_giving_anything_away(exports, out, batch):
    header = {"id": "P4471", "study": uid(4471), "noise": "45385_77_88_1"}
    write_noise(exports / "adjustment.h5", header["noise"])
    for seed in range(2):  # In runs of their own, which share only what is stored.
        write_scan(exports / f"jane {seed}.h5", seed, **header)
        batch("--anonymize")
    results = sorted(out.glob("*_cspf"))
    assert len(results) == 2 and len({dicom_series(one)[0].PatientID for one in results}) == 1
    assert all(read_run(one)["pairing"]["found"] == ["noise"] for one in results)
    (secret,) = out.parent.glob(".cspf-secret-*")
    written = b"".join(filter(None, contents(out).values()))
    for text in (*header.values(), "jane", "adjustment", secret.read_text()):
        assert text.encode() not in written


def test_a_sequence_beside_a_scan_is_its_companion(exports, out, scans):
    def run():
        assert invoke("batch", exports, "-o", out, "--format", "npy").exit_code == 0
        (row,) = (row for row in read_summary(out, exports).values() if row["status"] != "replaced")
        return "Kept" in row["message"], read_run(out / "a.dat_cspf")["pairing"]["sequence_sha256"]

    shutil.copy(scans / "labs/pulseq_gre.dat", exports / "a.dat")
    assert run() == (False, None)
    shutil.copy(scans / "labs/pulseq_gre.seq", exports / "a.seq")
    kept, digest = run()
    assert digest and not kept
    (exports / "a.seq").unlink()
    assert run() == (True, digest)
