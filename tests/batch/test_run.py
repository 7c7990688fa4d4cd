import os
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np
import pytest

import cspf
from cspf.batch.outcome import Outcome
from cspf.batch.summary import Row, write_summary
from cspf.findings import Finding
from tests.program import (
    QUICK,
    contents,
    invoke,
    kspace,
    read_summary,
    read_table,
    save_scan,
)


def statuses(out, exports):
    return {name: row["status"] for name, row in read_summary(out, exports).items()}


def redone(exports, out, *words):
    """Run a batch, and name the scans whose result was written anew."""

    def marks():
        return {path: path.stat().st_ctime_ns for path in out.rglob("run.json")}

    before = marks()
    assert invoke("batch", exports, "-o", out, *QUICK, *words).exit_code == 0
    return {path.parent.name[0] for path, mark in marks().items() if mark != before.get(path)}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_every_file_is_done_or_listed_with_its_reason(exports, out):
    good = ["mon/scan.npy", "tue/scan.npy", "tue/scan.raw", "été 1/scan.npy"]
    for seed, name in enumerate(good):
        save_scan(exports / name, seed)
    os.truncate(save_scan(exports / "bad/cut.npy"), 5000)
    (exports / "notes.txt").write_text("Tuesday's list")
    (exports / "gone.h5").symlink_to("nowhere")
    (exports / "mon/loop").symlink_to(exports)
    os.mkfifo(exports / "pipe.h5")
    for name in (".scan.npy.Xa81", "scan.npy.part"):
        save_scan(exports / name)

    ran = invoke("batch", exports, exports / "mon/scan.npy", "-o", out, *QUICK)
    assert ran.exit_code == 1
    assert "4 done" in ran.stderr and "2 failed, 4 skipped" in ran.stderr
    assert statuses(out, exports) == {
        **dict.fromkeys(good, "done"),
        **dict.fromkeys(["bad/cut.npy", "gone.h5"], "failed"),
        **dict.fromkeys(["notes.txt", "pipe.h5", ".scan.npy.Xa81", "scan.npy.part"], "skipped"),
    }
    rows = read_summary(out, exports)
    assert list(rows["notes.txt"])[:5] == ["input", "status", "output", "seconds", "message"]
    assert all(row["message"] for row in rows.values() if row["status"] != "done")
    assert not (out / "bad").exists()
    for seed, name in enumerate(good):
        folder = out / f"{name}_cspf"
        alone = cspf.reconstruct(kspace(seed), mask="lines", burden=0.6, iterations=3)
        np.testing.assert_array_equal(np.load(folder / "image.npy"), alone.image)
        assert Path(rows[name]["output"]) == folder
        assert float(rows[name]["error"]) == pytest.approx(alone.error, abs=1e-6)


def test_a_second_run_does_only_what_is_new_changed_or_missing(exports, out):
    for name in "abc":
        save_scan(exports / f"{name}.npy")
    assert redone(exports, out) == set("abc")
    (exports / "a.npy").touch()
    assert redone(exports, out, "--threads", "1") == set()
    assert set(statuses(out, exports).values()) == {"done"}

    # Other samples, under the same size and date.
    old = (exports / "b.npy").stat()
    os.utime(save_scan(exports / "b.npy", seed=1), ns=(old.st_atime_ns, old.st_mtime_ns))
    (out / "c.npy_cspf/image.npy").unlink()
    save_scan(exports / "d.npy")
    assert redone(exports, out) == set("bcd")
    assert redone(exports, out, "--seed", "1") == set("abcd")
    assert redone(exports, out, "--seed", "1", "--overwrite") == set("abcd")


def test_a_mask_counts_by_its_content_and_is_no_scan(exports, out):
    save_scan(exports / "a.npy")
    mask = np.ones((40, 36), bool)
    for row, expected in ((0, {"a"}), (0, set()), (2, {"a"})):
        mask[row] = False
        np.save(exports / "mask.npy", mask)
        assert redone(exports, out, "--mask", exports / "mask.npy") == expected


def test_a_scan_keeps_its_folder_and_never_takes_anothers(tmp_path, out):
    monday, tuesday = tmp_path / "mon", tmp_path / "tue"
    save_scan(monday / "a.npy", 0)
    save_scan(tuesday / "a.npy", 1)
    redone(monday, out)
    first = contents(out / "a.npy_cspf")
    archive = monday.rename(tmp_path / "archive")
    assert redone(tuesday, out) == {"a"}
    assert redone(archive, out) == set()
    assert redone(archive, out, tuesday) == set()
    assert contents(out / "a.npy_cspf") == first


def test_an_earlier_result_outlives_a_scan_that_has_gone_bad(exports, out):
    scan = save_scan(exports / "a.npy")
    redone(exports, out)
    before = contents(out / "a.npy_cspf")
    os.truncate(scan, 5000)
    assert invoke("batch", exports, "-o", out, *QUICK).exit_code == 1
    assert "earlier result" in read_summary(out, exports)["a.npy"]["message"]
    assert contents(out / "a.npy_cspf") == before


@pytest.mark.parametrize("inside", [".", "results"])
@pytest.mark.parametrize("pattern", ["", "**/*"])
def test_results_among_the_inputs_are_not_taken_for_scans(exports, inside, pattern):
    save_scan(exports / "sub/a.npy")
    for _ in range(2):
        invoke("batch", exports / pattern, "-o", exports / inside, *QUICK, "--format", "npy,cfl")
        assert statuses(exports / inside, exports) == {"sub/a.npy": "done"}


def test_an_argument_that_matches_nothing_fails_alone(exports, out):
    save_scan(exports / "[1].npy")
    ran = invoke("batch", exports / "*.h5", "-o", out)
    assert (ran.exit_code, out.exists()) == (1, False)
    assert invoke("batch", exports / "*.h5", exports / "[1].npy", "-o", out, *QUICK).exit_code == 1
    assert statuses(out, exports) == {"*.h5": "failed", "[1].npy": "done"}


def test_a_users_own_index_is_not_replaced(exports, out):
    save_scan(exports / "a.npy")
    out.mkdir()
    (out / "index.html").write_text("mine")
    assert "in the way" in invoke("batch", exports, "-o", out, "--overwrite").stderr
    assert contents(out) == {"index.html": b"mine"}


def test_the_index_links_to_every_report_whatever_the_name(exports, out):
    names = ["<b>#1 50%?.npy", 'say "é".npy', "mailto:x.npy", os.fsdecode(b"caf\xe9.npy")]
    for name in [*names, "n" * 250 + ".npy"]:
        save_scan(exports / name)
    assert invoke("batch", exports, "-o", out, *QUICK, "--format", "html").exit_code == 0
    page = Page(out / "index.html")
    assert "b" not in page.tags
    assert all(name in page.text for name in names[:3])
    targets = {out / os.fsdecode(unquote_to_bytes(link)) for link in page.links}
    assert targets == {out / "summary.csv", *out.glob("*/report.html"), *out.glob("*/thumb*")}
    assert len(targets) == 11


def test_trouble_comes_first_and_text_stays_text(tmp_path):
    outcomes = {
        Path("/in/a-fine"): Outcome("done", output=tmp_path / "a"),
        Path("/in/b-skipped"): Outcome("skipped", "@SUM(1)"),
        Path("/in/c-warned"): Outcome(
            "done", output=tmp_path / "c", findings=(Finding("a", "warning", "-1<i>"),)
        ),
        Path("/in/d-failed"): Outcome("failed", '=1+1,"\n<i>'),
    }
    write_summary([Row(*item) for item in outcomes.items()], tmp_path)
    page = Page(tmp_path / "index.html")
    order = sorted((source.name for source in outcomes), key=page.text.index)
    assert order == ["d-failed", "c-warned", "a-fine", "b-skipped"]
    assert "i" not in page.tags
    cells = [row["message"] + row["warnings"] for row in read_table(tmp_path / "summary.csv")]
    assert cells == ["", "'@SUM(1)", "'-1<i>", "'=1+1,\"\n<i>"]
