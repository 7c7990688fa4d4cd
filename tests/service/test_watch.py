import os
import shutil
import signal
import time

import numpy as np
import psutil
import pytest

import cspf
from cspf.formats.read import table
from cspf.service.inbox import Inbox
from tests.formats.write.others import dicom_values, run_program
from tests.program import (
    PROGRAM,
    ROOT,
    contents,
    invoke,
    kspace,
    read_summary,
    save_scan,
    wait_for,
)
from tests.service.watching import Watch

resource = pytest.importorskip("resource", reason="this system can't limit a file's size")


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


def assert_images_of(images, *seeds):
    """Each scan's image is there once."""
    assert len(images) == len({image.SOPInstanceUID for image in images}) == len(seeds)
    for seed in seeds:
        alone = cspf.reconstruct(kspace(seed), mask="lines", burden=0.6, iterations=3).image
        close = [np.abs(dicom_values(one) - alone).max() < 1e-4 * alone.max() for one in images]
        assert sum(close) == 1


def test_a_slow_copy_reaches_a_pacs_that_was_down_exactly_once(inbox, tmp_path, pacs):
    watch = Watch(inbox, "--settle", "0.2", "--send", pacs.address)
    content = save_scan(tmp_path / "whole.npy").read_bytes()
    with watch.running() as process:
        (inbox / "notes.txt").write_text("Tuesday")
        with (inbox / "a.npy").open("wb", buffering=0) as file:
            file.write(content[:9000])
            watch.row("a.npy", status="failed", message="cut off")  # The copy has stalled.
            for start in range(9000, len(content), 3000):
                file.write(content[start : start + 3000])
                time.sleep(0.05)
        watch.row("a.npy", status="done", delivery="waiting")
        assert "Not sent (1)" in (watch.out / "index.html").read_text()
        family = psutil.Process(process.pid).children()
        process.kill()
        wait_for(lambda: not any(map(is_alive, family)))

    # The scan is cleared away and another comes, while nothing watches.
    (inbox / "a.npy").unlink()
    save_scan(inbox / "day 2/b.npy", seed=1)
    with watch.running() as process:
        watch.row("day 2/b.npy", status="done", delivery="waiting")
        pacs.start()
        watch.row("a.npy", delivery="sent")
        watch.row("day 2/b.npy", delivery="sent")

        # An export is repeated under another name, and a name is used again for another scan.
        shutil.copy(inbox / "day 2/b.npy", inbox / "again.npy")
        watch.row("again.npy", delivery="duplicate")
        save_scan(inbox / "day 2/b.npy", seed=2)
        before = contents(inbox)
        wait_for(lambda: (watch.out / "day 2/b.npy_cspf_earlier1/run.json").exists())
        wait_for(lambda: (watch.out / "summary.csv").read_text().count('"sent"') == 3)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 143 and "Traceback" not in process.stderr.read()
    assert contents(inbox) == before
    assert read_summary(watch.out, inbox)["notes.txt"]["status"] == "skipped"
    assert_images_of(pacs.images(), 0, 1, 2)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_full_disk_a_lost_share_and_a_killed_worker_are_outlasted(inbox):
    watch = Watch(inbox, "--settle", "0.2")

    def limit_files(size):
        for one in (parent, *parent.children()):
            resource.prlimit(one.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def wait_for_log(text):
        assert any(text in line for line in process.stderr)

    with watch.running() as process:
        parent = psutil.Process(process.pid)
        save_scan(inbox / "a.npy")
        watch.row("a.npy", status="done")
        workers = parent.children()

        limit_files(5000)  # The summary fits, and an image doesn't.
        save_scan(inbox / "b.npy", 1)
        watch.row("b.npy", status="failed", message="will try again")
        limit_files(0)
        save_scan(inbox / "c.npy", 2)
        wait_for_log("The summary can't be written")
        limit_files(resource.RLIM_INFINITY)
        watch.row("b.npy", status="done")
        watch.row("c.npy", status="done")
        assert parent.children() == workers

        next(one for one in workers if "spawn_main" in " ".join(one.cmdline())).kill()
        away = inbox.rename(inbox.with_name("away"))
        wait_for(lambda: "No such file" in (watch.out / "index.html").read_text())
        save_scan(away / "d.npy", 3)
        shutil.rmtree(watch.out / "a.npy_cspf")
        away.rename(inbox)
        watch.row("d.npy", status="done")
        watch.row("a.npy", message="Its result was removed")
        assert "for now" not in (watch.out / "index.html").read_text()
    assert not list(watch.out.glob("*earlier*"))


def test_a_scan_of_several_files_rests_only_when_all_of_them_do(inbox, tmp_path, monkeypatch):
    folders = table.Format(
        "folder", lambda path, _: (path / "acqp").exists(), files=lambda p: sorted(p.glob("*/*"))
    )
    monkeypatch.setattr(table, "FORMATS", [folders, *table.FORMATS])
    (inbox / "7/raw").mkdir(parents=True)
    for name in ("7/acqp", "7/raw/fid", "pair.cfl", "pair.hdr"):
        (inbox / name).write_text("# Dimensions\n")
    polled = Inbox(inbox, tmp_path / "results")

    def look():
        scans = [one for one in polled.look(()).values() if one.found.verdict is None]
        return {one.found.source.name: one.since for one in scans}

    first = look()
    assert first.keys() == {"7", "pair.cfl"} and look() == first
    for name in ("7/raw/fid", "pair.hdr"):
        with (inbox / name).open("a") as file:
            file.write("more")
    assert all(since > first[name] for name, since in look().items())


def test_nothing_is_written_into_the_inbox(inbox, tmp_path):
    for words, said in (
        ((inbox, "-o", inbox / "results"), "within the inbox"),
        ((inbox, "-o", tmp_path / "out", "--anonymize", "--key", inbox / "key"), "with --key"),
        ((inbox / "absent", "-o", tmp_path / "out"), "is not a folder"),
    ):
        ran = invoke("watch", *words)
        assert ran.exit_code == 1 and said in ran.stderr
    assert contents(tmp_path) == {"inbox": None}


def test_the_systemd_unit_is_valid_and_its_command_is_accepted(inbox, tmp_path, monkeypatch):
    unit = (ROOT / "configs/cspf-watch.service").read_text().replace("\\\n", " ")
    program, *words = unit.partition("ExecStart=")[2].splitlines()[0].split()
    words[words.index("--config") + 1] = ROOT / "configs/watch.toml"
    calls = []
    monkeypatch.setattr("cspf.service.watch.watch_folder", lambda *given: calls.append(given))
    assert invoke(*words).exit_code == 0
    assert "dicom" in calls[0][2].format

    (tmp_path / "cspf-watch.service").write_text(unit.replace(program, os.fspath(PROGRAM[0])))
    checked = run_program("systemd-analyze", "verify", tmp_path / "cspf-watch.service")
    assert checked.returncode == 0 and "cspf-watch" not in checked.stderr
