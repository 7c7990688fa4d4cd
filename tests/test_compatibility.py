"""What earlier releases wrote and read must go on working. Never regenerate their folders."""

import shutil
from contextlib import closing

import pydicom
import pytest

from cspf.service.courier import Courier
from cspf.service.destination import parse_destination
from tests.program import ROOT, contents, invoke, read_run, read_summary, read_table
from tests.service.archives import Storescp, find_storescp, scripted
from tests.service.watching import Watch
from tests.stored import ARRIVED, STORED, restore

RESULT = "results/scan.npy_cspf"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/format_version_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_stored_batch_is_resumed_with_its_stored_config(stored, monkeypatch):
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    before, (old_row,) = contents(stored / RESULT), read_table(stored / "results/summary.csv")
    assert invoke("batch", "exports", "-o", "results", "--config", "config.toml").exit_code == 0
    assert contents(stored / RESULT) == before
    row = read_summary(stored / "results", stored / "exports")["scan.npy"]
    assert row["output"] == str(stored / RESULT)
    assert all(row[key] == old_row[key] for key in old_row.keys() - {"input", "output", "message"})


def test_a_stored_result_is_recognised_and_a_new_one_has_all_its_keys(stored):
    old, old_log = read_run(stored / RESULT), read_table(stored / RESULT / "objective.csv")
    words = ["recon", "exports/scan.npy", "-o", RESULT, "--config", "config.toml"]
    assert "already holds a result" in invoke(*words).stderr
    assert invoke(*words, "--overwrite").exit_code == 0
    new = read_run(stored / RESULT)
    assert set(contents(stored / RESULT)) == set(new["files"])
    assert new.keys() >= old.keys() and new["input"].keys() >= old["input"].keys()
    assert new["settings"].items() >= old["settings"].items()
    assert read_table(stored / RESULT / "objective.csv")[0].keys() >= old_log[0].keys()


def results_in(folder):
    """The files of each result, but for the receipts, which grow."""
    files = contents(folder).items()
    return {name: one for name, one in files if "_cspf" in name and "receipts" not in name}


def unsent_uids():
    paths = set(STORED.glob("watched/*/dicom/*.dcm")) - {STORED / name for name in ARRIVED}
    return sorted(pydicom.dcmread(path).SOPInstanceUID for path in paths)


def test_a_watched_folder_of_0_2_0_is_kept_and_only_its_unsent_images_are_sent(tmp_path):
    with scripted() as (address, offered):
        site = restore(tmp_path, address)
        before = results_in(site / "watched")
        config = ("--config", site / "config.toml", "--settle", "0.1", "--send", address)
        watch = Watch(site / "exports", settings=config, out="watched")
        (site / "watched/summary.csv").write_text("input\n")  # so that no row is the old one
        with watch.running():
            for name in ("sent", "half", "no_id_1", "no_id_2", "uid_0_1", "uid_0_2"):
                watch.row(f"{name}.h5", status="done", message="Kept", delivery="sent")
            watch.row("cut.h5", status="failed")
        assert results_in(site / "watched") == before
        assert invoke("send", site / "watched", address).exit_code == 0
    assert sorted(offered) == unsent_uids()


@pytest.mark.parametrize(
    ("folder", "words"),
    [("watched", ["exports"]), ("anonymous", ["exports/sent.h5", "exports/cut.h5", "--anonymize"])],
)
def test_a_batch_keeps_the_results_of_0_2_0(tmp_path, monkeypatch, folder, words):
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    monkeypatch.chdir(restore(tmp_path))
    before, old_rows = results_in(tmp_path / folder), read_table(tmp_path / folder / "summary.csv")
    invoke("batch", *words, "-o", folder, "--config", "config.toml")
    assert results_in(tmp_path / folder) == before
    rows = read_table(tmp_path / folder / "summary.csv")
    for old, new in zip(old_rows, rows, strict=True):
        if old["output"]:
            assert all(new[key] == old[key] for key in old.keys() - {"message", "delivery"})


def test_a_new_result_has_every_key_and_setting_of_0_2_0(tmp_path, monkeypatch):
    monkeypatch.chdir(restore(tmp_path) / "exports")
    old = read_run(tmp_path / "single")
    _, *words = old["command"].split()
    assert invoke(*words, "--threads", "1", "-o", tmp_path / "single", "--overwrite").exit_code == 0
    new = read_run(tmp_path / "single")
    assert new.keys() >= old.keys() and new["settings"].items() >= old["settings"].items()
    assert (new["series"]["edition"], new["series"]["replaces"]) == (2, 1)
    assert (new["command"], new["files"]) == (old["command"], old["files"])


def test_unsent_results_of_0_2_0_reach_the_pacs_under_a_patient_and_a_study_of_their_own(tmp_path):
    if find_storescp() is None:
        pytest.skip("dcmtk's storescp is not installed")
    with closing(Storescp(tmp_path / "pacs").start()) as pacs:
        site = restore(tmp_path / "site", pacs.address)
        assert invoke("status", site / "watched").stdout.startswith("CRITICAL")
        for words in ((), ("--again",)):
            assert invoke("send", site / "watched", pacs.address, *words).exit_code == 0
        images = pacs.images()
    filed = {(str(one.PatientName), one.PatientID, one.StudyInstanceUID) for one in images}
    assert [len(set(column)) for column in zip(*filed, strict=True)] == [6, 6, 6]
    assert len(filed) == 6 and all(patient_id for _, patient_id, _ in filed)
    for name in ARRIVED[1:]:
        stored = pydicom.dcmread(STORED / name)
        assert stored in images


def test_a_result_of_0_2_0_is_not_sent_again_when_a_later_one_remakes_it(tmp_path, monkeypatch):
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    monkeypatch.setattr("cspf.pipeline.folder.__version__", "9.0.0")
    with scripted() as (address, offered):
        monkeypatch.chdir(restore(tmp_path, address))
        shutil.rmtree("watched/sent.h5_cspf")
        invoke("batch", "exports", "-o", "watched", "--config", "config.toml")
        courier = Courier(parse_destination(address), tmp_path / "watched/.cspf-sent")
        courier.add([tmp_path / "watched/sent.h5_cspf"])
        assert [delivery.state for _, delivery in courier.attempt()] == ["duplicate"]
    assert offered == []
