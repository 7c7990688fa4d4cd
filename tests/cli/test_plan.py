import json
from html.parser import HTMLParser

import numpy as np
import pytest

import cspf
from cspf.formats.mask import write_readouts
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.plan.density import Density
from cspf.plan.space import Space
from tests.program import contents, invoke, kspace, read_run, read_table, save_scan
from tests.test_documentation import blocks

QUICK = ["--effort", "quick"]


def read_plan(folder):
    return json.loads((folder / "plan.json").read_text())


def tags(page):
    found, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, _: found.add(tag)
    parser.feed(page)
    return found


def test_a_plan_is_made_on_one_scan_and_reported_on_another_as_recon_finds_it(tmp_path):
    first, second = save_scan(tmp_path / "a&amp;.npy"), tmp_path / "b.npy"
    np.save(second, kspace(1))
    out = tmp_path / "plan"
    ran = invoke("plan", first, second, "--acceleration", "2", "-o", out, *QUICK)
    plan, mask = read_plan(out), np.load(out / "mask.npy")
    assert (plan["format_version"], plan["pattern"], plan["optimistic"]) == (1, "lines", False)
    assert [[one["name"] for one in plan[key]] for key in ("planned_on", "held_out")] == [
        [first.name],
        [second.name],
    ]
    assert "1 held-out slice" in ran.stderr
    assert mask.shape == (40, 36)
    assert mask.mean() == 0.5
    listed = [(int(row["line"]), int(row["ky"])) for row in read_table(out / "lines.csv")]
    assert listed == [(line, line - 20) for line in np.flatnonzero(mask.all(axis=1))]

    for entry, options in (
        ("chosen", ["--mask", out / "mask.npy"]),
        ("default", plan["default"]["description"].split()),
    ):
        invoke("recon", second, "-o", tmp_path / entry, "--format", "npy", *options, *QUICK)
        assert plan[entry]["error"] == pytest.approx(read_run(tmp_path / entry)["error"], rel=0.01)
    assert plan["chosen"]["error"] < 0.95 * plan["default"]["error"]
    page = (out / "report.html").read_text()
    assert "a&amp;amp;.npy" in page
    assert "a&amp;.npy" not in page
    assert {"svg", "img", "input", "table"} <= tags(page)

    before = contents(tmp_path)
    assert "--overwrite" in invoke("plan", first, "--error", "5%", "-o", out).stderr
    assert contents(tmp_path) == before


def test_a_consoles_settings_stay_within_an_error_on_any_number_of_threads(tmp_path):
    samples = kspace().transpose(0, 2, 1)
    np.save(tmp_path / "scan.npy", samples)
    command = ["plan", tmp_path / "scan.npy", "--axes", "coil,x,y", "--pattern", "regular", *QUICK]
    for threads in (1, 2):
        out = tmp_path / str(threads)
        ran = invoke(*command, "--error", "8%", "--pf", "7/8", "--threads", threads, "-o", out)
    assert (tmp_path / "1/plan.json").read_bytes() == (out / "plan.json").read_bytes()
    assert "optimistic" in ran.stderr
    assert "Phase partial Fourier 7/8" in ran.stderr
    mask = np.load(out / "mask.npy")
    full, fast = (
        cspf.reconstruct(samples * kept, axes="coil,x,y", effort="quick").image
        for kept in (1, mask)
    )
    assert 0.05 < relative_error(fast, full) <= 0.08


def test_a_series_gets_a_pattern_for_each_frame(tmp_path):
    series = np.stack([simulate_kspace((1, 32, 16), 2)[:, 0] * level for level in (1, 0.9, 0.8)])
    np.save(tmp_path / "cine.npy", series)
    options = ["--axes", "phase,coil,y,x", *QUICK]
    invoke("plan", tmp_path / "cine.npy", "--acceleration", "2.5", "-o", tmp_path / "out", *options)
    mask, rows = np.load(tmp_path / "out/mask.npy"), read_table(tmp_path / "out/lines.csv")
    assert mask.shape == (3, 32, 16)
    assert len({frame.tobytes() for frame in mask}) == 3
    listed = [[int(row["frame"]), int(row["line"])] for row in rows]
    assert listed == np.argwhere(mask[..., 0]).tolist()
    full, fast = (
        cspf.reconstruct(series * kept, axes="phase,coil,y,x", effort="quick").image
        for kept in (1, mask[:, None])
    )
    planned = read_plan(tmp_path / "out")["chosen"]["error"]
    assert relative_error(fast, full) == pytest.approx(planned, rel=0.02)
    simulated = cspf.reconstruct(series, axes="phase,coil,y,x", mask=mask, effort="quick")
    assert simulated.error == pytest.approx(planned, rel=0.02)
    with pytest.raises(cspf.CspfError, match="each of 3 frames"):
        cspf.reconstruct(series[:2], axes="phase,coil,y,x", mask=mask)


def test_a_3d_scan_gets_points_of_ky_and_kz(tmp_path):
    volume, out = simulate_kspace((14, 32, 2), 2), tmp_path / "out"
    np.save(tmp_path / "scan.npy", volume)
    options = ["--axes", "coil,z,y,x", "--couple", "none", "--pf", "1", *QUICK]
    invoke("plan", tmp_path / "scan.npy", "--acceleration", "2", "-o", out, *options)
    used = cspf.reconstruct(volume, axes="coil,z,y,x", mask=out / "mask.npy", iterations=1).mask
    listed = {(int(row["partition"]), int(row["line"])) for row in read_table(out / "lines.csv")}
    assert listed == set(map(tuple, np.argwhere(used.all(axis=2)).tolist()))
    assert (len(listed), read_plan(out)["pattern"]) == (14 * 32 // 2, "poisson")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("full.npy", 2, "either --acceleration or --error"),
        ("full.npy --acceleration 2 --error 5%", 2, "either --acceleration or --error"),
        ("full.npy --acceleration nan", 2, "1.1 or more"),
        ("full.npy --error 5", 2, "Write 5% or 0.05"),
        ("full.npy --error 5% --pf 0.4", 2, "more than half"),
        ("full.npy --acceleration 9", 1, "Ask for 3.3 or less"),
        ("full.npy --acceleration 9 --pattern regular", 1, "no setting of the console"),
        ("full.npy --acceleration 1.2 --pf 5/8", 1, "--pf 5/8 alone gives 1.6"),
        ("full.npy --acceleration 2 --pf 0.52", 1, "phase would be unknown"),
        ("full.npy --error 0.001%", 1, "even an acceleration of 1.1 gives"),
        ("partial.npy --acceleration 2", 1, "partial.npy is not fully sampled"),
        (
            "full.npy narrow.npy --acceleration 2",
            1,
            "is 40 × 36, and that of narrow.npy is 40 × 32",
        ),
        ("full.npy full.npy --acceleration 2", 1, "the same scan"),
        ("absent.npy --acceleration 2", 1, "no such file"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(
    words, status, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    np.save("full.npy", kspace())
    np.save("narrow.npy", kspace()[..., 2:-2])
    np.save("partial.npy", kspace() * (np.arange(40) < 30)[:, None])
    ran = invoke("plan", *words.split(), "-o", "out")
    assert ran.exit_code == status
    assert message in " ".join(ran.stderr.split())
    assert not (tmp_path / "out").exists()


def test_the_guides_sequence_plays_the_listed_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = Density(40, 12, 1.0).draw(Space(np.ones((128, 1), bool)), 0)
    (tmp_path / "plan").mkdir()
    write_readouts(lines[None], tmp_path / "plan/lines.csv")
    (example,) = blocks("docs/guide.md", "python")
    exec(example, names := {})
    ky = names["seq"].calculate_kspace()[0][1, ::128] * names["fov"]
    assert ky == pytest.approx(np.flatnonzero(lines) - 64, abs=0.01)
