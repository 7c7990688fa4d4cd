"""A finding from any stage reaches every output."""

import random
from dataclasses import replace

import numpy as np
import pytest

import cspf
from cspf.errors import CspfError, InternalError
from cspf.findings import Finding, Findings, findings_record, recorded_findings
from cspf.formats.read import table
from cspf.formats.read.arrays.numpy_files import read_npy
from cspf.pipeline import settings
from cspf.raw import assemble
from cspf.raw.repairs import REPAIRS
from tests.formats.read.mrd_writer import Writer
from tests.formats.read.reference import error
from tests.program import invoke, read_run, read_summary, save_scan


def test_the_order_of_adding_makes_no_difference():
    added = [
        Finding("b", "note", "one"),
        Finding("b", "note", "one"),
        Finding("b", "note", "two"),
        Finding("a", "repair", "late", ({"slice": 10},), {"size": 2}),
        Finding("a", "repair", "early", ({"slice": 2}, {"slice": 3}), {"size": 1}),
        Finding("c", "warning", "doubt"),
    ]
    places = ({"slice": 2}, {"slice": 3}, {"slice": 10})
    wanted = [added[5], replace(added[4], where=places), added[0], added[2]]
    for seed in range(10):
        assert list(Findings(random.Random(seed).sample(added, len(added)))) == wanted
    assert recorded_findings(findings_record(wanted)) == wanted
    assert str(wanted[1]) == "early (In slice 2; slice 3; slice 10.)"


def test_what_holds_for_every_image_names_no_place():
    common, rare = Finding("a", "warning", "all"), Finding("b", "warning", "one")
    findings = Findings()
    findings.gather([({"slice": 0}, [common]), ({"slice": 1}, [common, rare])])
    assert list(map(str, findings)) == ["all", "one (In slice 1.)"]


def test_a_record_from_before_findings_gives_its_sentences():
    found = recorded_findings({"notes": ["n"], "warnings": ["w"]})
    assert [(one.kind, str(one)) for one in found] == [("warning", "w"), ("note", "n")]


def double(measurement, findings):
    """A whole repair. It sees the raw readouts, and speaks only once they are read."""

    def read(rows):
        samples = measurement.read(rows)
        findings.repair("doubled", "The <samples> were doubled.", length=samples.shape[2])
        return 2 * samples

    return replace(measurement, read=read)


@pytest.fixture
def doubling(monkeypatch, tmp_path):
    monkeypatch.setitem(REPAIRS, "doubled", f"{__name__}:double")
    monkeypatch.setattr(settings, "REPAIR_CODES", (*settings.REPAIR_CODES, "doubled"))
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    (tmp_path / "in").mkdir()
    writer = Writer("oversampled x", "averages")
    return writer.save(tmp_path / "in" / "scan.h5"), writer.written.clean.squeeze()


def test_a_new_repair_reaches_every_output(doubling, tmp_path):
    path, clean = doubling
    sentence = "The <samples> were doubled. --skip-repair doubled turns this off."
    result = cspf.reconstruct(path)
    assert error(result.image, 2 * clean) < 1e-5
    assert result.findings == (Finding("doubled", "repair", sentence, (), {"length": 72}),)
    assert (result.notes, result.warnings) == ((sentence,), ())

    assert f"Repaired: {sentence}" in invoke("recon", path, "-o", tmp_path / "out").stderr
    assert sentence in invoke("info", path).stdout
    assert read_run(tmp_path / "out")["findings"] == [
        {
            "code": "doubled",
            "kind": "repair",
            "message": sentence,
            "where": [],
            "values": {"length": 72},
        }
    ]
    invoke("batch", path.parent, "-o", tmp_path / "all", "--format", "npy")
    assert read_summary(tmp_path / "all", path.parent)["scan.h5"]["findings"] == "repair:doubled"
    for page in ("out/report.html", "all/index.html"):
        assert "Repaired: The &lt;samples&gt; were doubled." in (tmp_path / page).read_text()


@pytest.mark.parametrize(
    "words", [["doubled"], ["all"], ["placeholder-matrix", "--skip-repair", "doubled"]]
)
def test_a_repair_can_be_skipped(doubling, tmp_path, words):
    path, clean = doubling
    invoke("recon", path, "-o", tmp_path / "out", "--format", "npy", "--skip-repair", *words)
    assert error(np.load(tmp_path / "out/image.npy"), clean) < 1e-5
    record = read_run(tmp_path / "out")
    assert record["findings"] == [] and "doubled" in record["settings"]["skip_repair"]
    assert " --skip-repair " in record["command"]


def read_folder(path, request):
    return read_npy(path / "samples", request)


def test_a_new_format_may_be_a_folder(tmp_path, monkeypatch):
    def files(path):
        return sorted(path.iterdir())

    def matches(path, _):
        return (path / "parameters").is_file()

    entry = table.Format("toy", matches, f"{__name__}:read_folder", files=files)
    monkeypatch.setattr(table, "FORMATS", [*table.FORMATS, entry])
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)
    scan = save_scan(tmp_path / "in" / "7" / "samples").parent
    (scan / "parameters").write_text("a")
    np.testing.assert_array_equal(
        cspf.reconstruct(scan).image, cspf.reconstruct(scan / "samples").image
    )
    hashes = []
    for text in "ab":
        (scan / "parameters").write_text(text)
        invoke("batch", scan.parent, "-o", tmp_path / "out", "--format", "npy")
        rows = read_summary(tmp_path / "out", scan.parent)
        assert {name: row["status"] for name, row in rows.items()} == {"7": "done"}
        hashes.append(read_run(tmp_path / "out" / "7_cspf")["input"]["sha256"])
    assert hashes[0] != hashes[1]


@pytest.mark.parametrize("bug", [TypeError, IndexError, ValueError, ZeroDivisionError, KeyError])
def test_a_bug_is_not_called_a_damaged_file(tmp_path, monkeypatch, bug):
    def fail(*_):
        raise bug("a slip")

    monkeypatch.setattr(assemble, "order_slices", fail)
    path = Writer().save(tmp_path / "scan.h5")
    with pytest.raises(InternalError, match=f"fault in cspf itself .{bug.__name__}") as caught:
        cspf.reconstruct(path)
    assert "damaged" not in str(caught.value)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(CspfError, match="cut off or damaged"):
        cspf.reconstruct(path)
