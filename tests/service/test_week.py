"""A watch over time: its backlog, its companions, its faults, and what a monitor sees of it."""

import itertools
import json
import os
import shutil
import socket
import time

import pytest

from cspf.cli.moments import parse_moment
from cspf.errors import CspfError
from cspf.pipeline.lock import lock_folder
from cspf.service.inbox import Inbox
from tests.formats.write.others import dicom_series
from tests.program import invoke, read_summary, wait_for
from tests.service.archives import scripted
from tests.service.exams import uid, write_dicom, write_noise, write_scan
from tests.service.watching import Watch

DICOM = ("--format", "dicom", "--settle", "0.1")


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


def status(folder):
    ran = invoke("status", folder, "--json")
    facts = json.loads(ran.stdout)
    assert ran.exit_code == ["ok", "warning", "critical", "unknown"].index(facts["health"])
    return facts


def until(folder, health):
    return wait_for(lambda: (facts := status(folder))["health"] == health and facts)


def test_a_new_scan_goes_ahead_of_the_backlog_and_since_cuts_that_short(inbox):
    first = write_scan(inbox / "0.h5")
    for age in range(1, 250):
        os.utime(shutil.copy(first, inbox / f"{age}.h5"), (0, time.time() - (age + 0.5) * 3600))
    watch = Watch(inbox, "--since", "200h", settings=DICOM)
    with watch.running():
        lines = watch.logged("/2.h5 is done")
        os.utime(write_scan(inbox / "new.h5", 1), (0, 0))  # A copy may keep an old date.
        lines += watch.logged("/new.h5 is done")
        watch.row("new.h5", status="done")
    order = [line.split(" is done")[0].rpartition("/")[2] for line in lines if "is done" in line]
    assert order[:-1] == [f"{age}.h5" for age in range(len(order) - 1)] and len(order) < 150
    rows = read_summary(watch.out, inbox).items()
    skipped = {name for name, row in rows if "--since" in row["message"]}
    assert skipped == {f"{age}.h5" for age in range(200, 250)}


def test_a_scan_waits_for_its_noise_and_its_study(inbox, tmp_path):
    like = write_dicom(tmp_path / "dicom/1.dcm", PatientID="P1", StudyInstanceUID=uid(1)).parent
    watch = Watch(inbox, "--like", like, "--pair-wait", "600", settings=DICOM)
    with watch.running():
        write_noise(inbox / "noise 1.h5", "n1")
        write_scan(inbox / "a.h5", 1, noise="n1", study=uid(1))
        write_scan(inbox / "b.h5", 2, noise="n2", study=uid(2))
        assert watch.row("a.h5", status="done")["findings"] == "note:study-joined"
        watch.row("b.h5", status="waiting", message="noise measurement and the scanner's DICOM")
        write_noise(inbox / "noise 2.h5", "n2")
        write_dicom(like / "2.dcm", PatientID="P2", StudyInstanceUID=uid(2))
        assert watch.row("b.h5", status="done")["findings"] == "note:study-joined"
        assert status(watch.out)["health"] == "ok"
    assert dicom_series(watch.out / "b.h5_cspf")[0].PatientID == "P2"
    assert not list(watch.out.glob("*earlier*"))


def test_noise_that_comes_too_late_gives_a_series_that_replaces_the_first(inbox):
    with scripted() as (address, offered):
        watch = Watch(inbox, "--pair-wait", "0", "--send", address, settings=DICOM)
        with watch.running():
            write_scan(inbox / "a.h5", id="P1", noise="n1")
            watch.row("a.h5", findings="noise-missing", delivery="sent")
            watch.logged("names a separate noise measurement")
            assert "separate noise" in (watch.out / "index.html").read_text()
            write_noise(inbox / "noise.h5", "n1")
            row = watch.row("a.h5", findings="series-replaces", delivery="sent")
    assert len(offered) == 2 and "noise-missing" not in row["findings"]


def test_a_monitor_sees_each_fault_and_the_log_says_when_it_has_cleared(inbox, tmp_path, pacs):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(notices := str(tmp_path / "notify"))
        systemd.settimeout(120)
        watch = Watch(inbox, "--send", pacs.address, settings=DICOM)
        environment = {**os.environ, "NOTIFY_SOCKET": notices, "WATCHDOG_USEC": "400000"}
        with watch.running(env=environment):
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
            assert status(watch.out).items() >= {"health": "ok", "running": True}.items()
            for name in ("bad.h5", "worse.h5"):
                (inbox / name).write_text("cut off")
            write_scan(inbox / "good.h5", id="P1")
            watch.row("good.h5", delivery="waiting")
            facts = until(watch.out, "warning")
            assert facts["problems"] == ["2 scans failed.", "1 scan could not be sent."]
            assert facts["last_scan"]["input"] == str(inbox / "good.h5")
            pacs.start()
            watch.logged("The fault has cleared")

            away = inbox.rename(tmp_path / "away")
            inbox.mkdir()  # as when a share is no longer mounted
            watch.logged("mount it again")
            assert len(until(watch.out, "critical")["failed"]) == 2
            for name in ("bad.h5", "worse.h5"):
                (away / name).unlink()
            (away / "good.h5").rename(tmp_path / "good.h5")
            away.replace(inbox)  # It is back, but empty.
            watch.logged("new scans are taken on again")
            assert [one["gone"] for one in until(watch.out, "warning")["failed"]] == [False] * 2

        assert status(watch.out)["problems"][0] == "cspf watch is not running."
        with watch.running():
            assert "Failed (2)" in (watch.out / "index.html").read_text()
            write_scan(inbox / "bad.h5", 1, id="P2")
            assert "bad.h5 is done" in watch.logged("The fault has cleared")[-1]
            watch.row("worse.h5", status="failed", message="Its file is gone")
            assert [one["gone"] for one in until(watch.out, "ok")["failed"]] == [True]


def test_the_status_of_a_batch_follows_a_later_send(inbox, tmp_path, monkeypatch):
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    out = tmp_path / "out"
    assert status(inbox)["health"] == "unknown"
    assert invoke("status", inbox).stdout.startswith("UNKNOWN: ")
    write_scan(inbox / "a.h5")
    with scripted(0xA700) as (address, _):
        invoke("batch", inbox, "-o", out, "--format", "dicom", "--send", address, "--send-wait", 0)
        assert status(out)["problems"] == ["1 scan could not be sent."]
        assert "Out of Resources" in invoke("status", out).stdout
        invoke("send", out, address)
    assert status(out).items() >= {"health": "ok", "running": False, "done": 1}.items()

    stored = json.loads((out / ".cspf-status.json").read_text())
    stored |= {"watched": True, "written": stored["written"] - 600}
    (out / ".cspf-status.json").write_text(json.dumps(stored))
    with lock_folder(out, ".cspf-batch-lock"):
        assert "may hang" in status(out)["problems"][0]


def test_since_takes_a_date_or_an_age_and_nothing_else(inbox):
    assert parse_moment("2026-03-01T08:00+01:00") == 1772348400
    assert parse_moment("now") - parse_moment("1.5d") == pytest.approx(129_600, abs=600)
    for text in ("01/02/2026", "7", "yesterday"):
        ran = invoke("watch", inbox, "-o", inbox.with_name("out"), "--since", text)
        assert ran.exit_code == 2 and "is no time" in ran.stderr


def test_a_share_that_goes_in_the_middle_of_a_look_fails_no_scan(inbox, tmp_path):
    def lose_the_share():
        if next(steps) == 2:
            inbox.rename(tmp_path / "away")
            inbox.mkdir()

    for name in "abc":
        write_scan(inbox / f"{name}.h5")
    steps = itertools.repeat(0)
    polled = Inbox(inbox, tmp_path / "results", lose_the_share)
    assert len(polled.look(())) == 3
    steps = itertools.count()
    for _ in range(2):
        with pytest.raises(CspfError, match="mount it again"):
            polled.look(())


def test_a_scan_rests_only_when_its_sequence_does(inbox, tmp_path):
    scan, polled = write_scan(inbox / "a.h5"), Inbox(inbox, tmp_path / "results")
    (inbox / "another.seq").write_text("[VERSION]")
    stamps = {polled.look({scan})[scan].stamp}
    for text in ("[VERSION]", "[VERSION]\nmajor 1"):
        (inbox / "a.seq").write_text(text)
        (arrival,) = polled.look({scan}).values()
        stamps.add(arrival.stamp)
    assert len(stamps) == 3
