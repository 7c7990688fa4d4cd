"""What a batch folder keeps from run to run, and what it says of it."""

import json
import shutil

import pytest

from cspf.batch.places import portable
from cspf.formats.read import table
from cspf.version import __version__, precedes
from tests.formats.read.mrd_writer import Writer
from tests.program import (
    QUICK,
    ROOT,
    contents,
    invoke,
    read_run,
    read_summary,
    read_table,
    save_scan,
)


def batch(exports, out, *words):
    return invoke("batch", exports, "-o", out, *QUICK, *words)


def date_back(folder):
    record = read_run(folder) | {"cspf_version": "0.1.0"}
    (folder / "run.json").write_text(json.dumps(record))


def test_another_format_adds_files_and_keeps_the_dicom_series(exports, out):
    save_scan(exports / "a.npy")
    batch(exports, out, "--format", "dicom")
    dicom = contents(out / "a.npy_cspf/dicom")
    assert batch(exports, out, "--format", "npy").exit_code == 0
    assert dicom and contents(out / "a.npy_cspf/dicom") == dicom
    assert {"image.npy", "dicom/image_00001.dcm"} <= set(read_run(out / "a.npy_cspf")["files"])
    assert "1 kept" in batch(exports, out, "--format", "dicom").stderr

    batch(exports, out, "--overwrite")
    assert [path.name for path in out.glob("*/")] == ["a.npy_cspf"]
    assert not (out / "a.npy_cspf/dicom").exists()


def test_a_result_of_other_settings_or_other_data_is_set_aside(exports, out):
    results = []
    for data, seed in ((0, 0), (0, 1), (1, 1)):
        save_scan(exports / "a.npy", data)
        ran = batch(exports, out, "--seed", seed)
        results.append(contents(out / "a.npy_cspf"))
    assert "a.npy_cspf_earlier2" in ran.stderr
    assert [contents(out / f"a.npy_cspf_earlier{n}") for n in (1, 2)] == results[:2]
    batch(exports, out, "--seed", 1)
    statuses = [row["status"] for row in read_table(out / "summary.csv")]
    assert statuses == ["replaced", "replaced", "done"]


def test_the_summary_lists_the_whole_folder_and_not_the_latest_run(exports, out):
    save_scan(exports / "mon/a.npy")
    (exports / "mon/bad.h5").write_text("no HDF5")
    save_scan(exports / "tue/b.npy", 1)
    batch(exports / "mon", out)
    assert batch(exports / "tue", out).exit_code == 0
    rows = read_summary(out, exports)
    expected = {"mon/a.npy": "done", "mon/bad.h5": "failed", "tue/b.npy": "done"}
    assert {name: row["status"] for name, row in rows.items()} == expected
    assert all(name in (out / "index.html").read_text() for name in expected)

    shutil.rmtree(exports / "mon")
    assert "1 done (1 kept from an earlier run)" in batch(exports / "tue", out).stderr
    assert list(read_summary(out, exports)) == ["mon/a.npy", "tue/b.npy"]


def test_raw_data_that_cannot_be_read_fail_with_their_cause(exports, out, monkeypatch):
    """A file and a folder that the table of formats knows, and has no reader for."""
    known = [
        table.Format("file", lambda _, head: head == b"RAW", refusal="ask for another export."),
        table.Format(
            "folder",
            lambda path, _: (path / "acqp").exists(),
            files=lambda path: sorted(path.iterdir()),
            refusal="its samples are missing.",
        ),
    ]
    monkeypatch.setattr(table, "FORMATS", [*known, *table.FORMATS])
    (exports / "7").mkdir()
    for name in ("7/acqp", "7/method", "scan.raw"):
        (exports / name).write_text("RAW")
    assert batch(exports, out).exit_code == 1
    rows = read_summary(out, exports)
    assert {name: (row["status"], row["message"]) for name, row in rows.items()} == {
        "7": ("failed", "7: its samples are missing."),
        "scan.raw": ("failed", "scan.raw: ask for another export."),
    }


def test_older_results_are_counted_and_redone_only_on_request(exports, out):
    for seed, name in enumerate("abc"):
        save_scan(exports / f"{name}.npy", seed)
    batch(exports, out)
    date_back(out / "a.npy_cspf")
    date_back(out / "b.npy_cspf")
    current = contents(out / "c.npy_cspf")
    ran = batch(exports, out, "--quiet")
    for text in (ran.stderr, (out / "index.html").read_text()):
        assert "2 results are from an earlier release" in text and "--redo-older" in text

    ran = batch(exports, out, "--redo-older")
    assert "3 done (1 kept" in ran.stderr and "earlier release" not in ran.stderr
    assert {row["cspf_version"] for row in read_table(out / "summary.csv")} == {__version__}
    assert contents(out / "c.npy_cspf") == current


def test_versions_are_compared_as_numbers():
    assert precedes("0.9.0", "0.10.0") and not precedes("0.10.0", "0.9.0")


def names_in(folder, *secrets):
    everything = b"".join(name.encode() + (data or b"") for name, data in contents(folder).items())
    return [secret for secret in secrets if secret.encode() in everything]


def test_an_anonymous_folder_names_nobody_and_its_key_lies_outside(exports, out, tmp_path):
    save_scan(exports / "Okafor/Lindqvist.npy")
    Writer().save(Writer().save(exports / "Moreau.h5", "Tanaka_1"), "Tanaka_2")
    (exports / "Haddad.txt").write_text("a letter")
    secrets = ("Okafor", "Lindqvist", "Moreau", "Tanaka", "Haddad", "exports", tmp_path.name)
    key, words = tmp_path / "results_key.csv", ("--anonymize", "--format", "npy,dicom,html")
    assert str(key) in batch(exports, out, *words, "--quiet").stderr
    assert names_in(out, *secrets) == []
    rows = {row["input"].rpartition("/")[2]: row for row in read_table(key)}
    assert "Tanaka_1" in rows["Moreau.h5"]["message"]
    result = out / f"{rows['Lindqvist.npy']['name']}_cspf"
    first = contents(result)

    # A scan keeps its number if it is moved, and even if the key is lost.
    (exports / "Okafor").rename(exports / "Okafor 2")
    assert "1 kept" in batch(exports, out, *words).stderr
    key.unlink()
    assert "1 kept" in batch(exports, out, *words).stderr
    assert contents(result) == first and names_in(out, *secrets) == []

    assert "no longer be safe" in batch(exports, out).stderr
    assert "would lie within" in batch(exports, out, *words, "--key", out / "key.csv").stderr
    assert "in the way" in batch(exports, out, *words, "--key", exports / "Haddad.txt").stderr
    assert (exports / "Haddad.txt").read_text() == "a letter"


def test_a_folder_with_named_results_does_not_pass_for_anonymous(exports, out):
    save_scan(exports / "a.npy")
    batch(exports, out)
    before = contents(out)
    assert "not anonymous" in batch(exports, out, "--anonymize").stderr
    assert contents(out) == before


def test_the_anonymous_results_of_the_first_release_lose_their_names(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/format_version_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    result = tmp_path / "results/scan.npy_cspf"
    record = read_run(result)
    record["settings"]["anonymize"], record["input"]["name"] = True, "anonymous.npy"
    (result / "run.json").write_text(json.dumps(record | {"command": "cspf recon anonymous.npy"}))
    before = contents(result)
    ran = invoke("batch", "exports", "-o", "results", "--config", "config.toml", "--anonymize")
    assert "1 kept" in ran.stderr
    assert contents(tmp_path / "results/scan-0001_cspf") == before
    assert names_in(tmp_path / "results", "scan.npy", "exports") == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [("10:30 <a>?.h5", "10_30 _a__.h5"), ("aux.h5", "_aux.h5"), ("a.", "a_"), ("conté", "conté")],
)
def test_names_are_made_fit_for_windows(name, expected):
    assert portable(name) == expected
