import os
import signal
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from cspf.batch import job
from cspf.batch.outcome import Outcome
from cspf.batch.pool import Pool, cores_for
from cspf.pipeline.settings import Settings
from tests.program import (
    ENDLESS,
    PROGRAM,
    QUICK,
    background,
    contents,
    invoke,
    kspace,
    read_summary,
    save_scan,
    wait_for,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs forked workers and /proc")
GIB = 1 << 30


def living_members(group):
    members = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, its_group = path.read_text().rpartition(")")[2].split()[:3]
            if int(its_group) == group and state != "Z":
                members.append(int(path.parent.name))
    return members


def test_cores_follow_the_work_and_the_memory():
    assert cores_for(1000, 200_000, cores=8, free=8, memory=64 * GIB) == 1
    assert cores_for(1000, 1000, cores=8, free=8, memory=64 * GIB) == 8
    assert cores_for(1000, 1000, cores=8, free=3, memory=64 * GIB) == 3
    # A scan that may need all memory runs alone, and waits until it can.
    assert cores_for(20 * GIB, 900 * GIB, cores=8, free=8, memory=64 * GIB) == 8
    assert cores_for(20 * GIB, 900 * GIB, cores=8, free=7, memory=64 * GIB) == 0


def test_the_pool_takes_jobs_while_it_runs_and_after_it_has_run_dry(exports, out):
    settings, done = Settings(format="npy", threads=2), []

    def submit(name):
        pool.submit(job.Job(save_scan(exports / f"{name}.npy"), out / name, settings, 1, False))

    with closing(Pool(settings)) as pool:
        for first, second in ("ab", "cd"):
            submit(first)
            events = pool.poll(0)
            submit(second)
            while pool.busy:
                events += pool.poll()
            done += [
                (one.output.name, news.status) for one, news in events if isinstance(news, Outcome)
            ]
            assert pool.poll() == []
    assert sorted(done) == [(name, "done") for name in "abcd"]


def test_a_dying_or_faulty_worker_fails_one_scan_and_the_rest_share_processes(
    exports, out, monkeypatch
):
    write = job.write_run

    def write_or_die(run, folder):
        if run.record["input"]["name"] == "a.npy":
            (folder.staging / "image.npy").write_text("half")
            os.kill(os.getpid(), signal.SIGKILL)
        if run.record["input"]["name"] == "b.npy":
            raise ZeroDivisionError("a bug")
        (folder.staging / "pid").write_text(str(os.getpid()))
        return write(run, folder)

    monkeypatch.setattr(job, "write_run", write_or_die)
    for name in "abcdefgh":
        save_scan(exports / f"{name}.npy")
    assert invoke("batch", exports, "-o", out, *QUICK, "--threads", "2").exit_code == 1
    rows = read_summary(out, exports)
    assert [row["status"] for row in rows.values()] == ["failed"] * 2 + ["done"] * 6
    assert "killed" in rows["a.npy"]["message"] and "a bug" in rows["b.npy"]["message"]
    assert not list(out.glob("[ab]*"))
    assert len({path.read_text() for path in out.glob("*/pid")}) <= 2


@pytest.mark.parametrize(("writes", "status"), [(1, "done"), (2, "failed")])
def test_a_file_that_is_being_copied_gets_a_second_chance(
    exports, out, monkeypatch, tmp_path, writes, status
):
    # Made at its full size and filled bit by bit, so that each state of it is a valid scan.
    scan, whole = exports / "a.npy", kspace()
    np.save(scan, whole * (np.arange(3) < 1)[:, None, None])
    sleep, clock = time.sleep, tmp_path / "clock"
    clock.touch()

    def copy_on(_seconds):
        sleep(0.02)
        with clock.open("a") as file:
            file.write(".")
        if (turn := clock.stat().st_size) <= writes:
            np.save(scan, whole * (np.arange(3) < 3 - writes + turn)[:, None, None])

    monkeypatch.setattr(job, "SETTLE_SECONDS", 1000)
    monkeypatch.setattr(time, "sleep", copy_on)
    invoke("batch", exports, "-o", out, *QUICK)
    row = read_summary(out, exports)["a.npy"]
    assert row["status"] == status
    assert ("still being written" in row["message"]) == (status == "failed")
    assert (out / "a.npy_cspf").exists() == (status == "done")


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_stopped_batch_leaves_no_process_and_harms_nothing(exports, out, ending):
    save_scan(exports / "a.npy")
    invoke("batch", exports, "-o", out, *QUICK)
    earlier = contents(out / "a.npy_cspf")
    save_scan(exports / "b.npy")
    with background(*PROGRAM, "batch", exports, "-o", out, *ENDLESS, "--threads", "2") as process:
        wait_for(lambda: len(list(out.glob("*/.cspf-writing"))) == 2)
        assert len(living_members(process.pid)) == 3
        assert "Another cspf" in invoke("batch", exports, "-o", out, *QUICK).stderr
        if ending == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        wait_for(lambda: not living_members(process.pid), seconds=30)
        assert process.wait() == (-9 if ending == "kill" else 130)
        assert "Traceback" not in process.stderr.read()
    assert [row["status"] for row in read_summary(out, exports).values()] == ["failed"] * 2
    assert not (out / "b.npy_cspf/run.json").exists()
    page = (out / "index.html").read_text()
    assert "Not finished (2)" in page and "running" not in page

    assert "2 done (1 kept" in invoke("batch", exports, "-o", out, *QUICK).stderr
    assert contents(out / "a.npy_cspf").items() >= earlier.items()
    assert not list(out.glob("b*/.cspf-*"))
