"""The README's commands run, and the reference leaves nothing out."""

import ast
import re
import shlex
import shutil

import pytest

from cspf.cli import COMMANDS, cli
from cspf.mri.tuning import EFFORTS, SHORT_SCHEDULES, Coupling, Tuning, tuning_for
from cspf.pipeline.settings import REPAIR_CODES
from tests.program import QUICK, ROOT, invoke, read_run, read_table, save_scan


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def commands(page):
    """Also those after `&&`, and those that name the program by its path in an environment."""
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    found = (re.match(r"\s*(?:\S*/bin/)?cspf (.*)", part) for part in re.split(r"\n|&&", text))
    return [shlex.split(match[1], comments=True) for match in found if match]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for name in ("data_samples", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_commands_of_the_readme_run(checkout):
    for words in commands("README.md"):
        expanded = [
            path
            for word in words
            for path in ("*" in word and sorted(checkout.glob(word))) or [word]
        ]
        ran = invoke(*expanded)
        assert ran.exit_code == 0, f"cspf {shlex.join(words)}\n{ran.output}"
    assert list(checkout.rglob("run.json")), "the README reconstructs nothing"


def test_the_python_examples_run(checkout):
    invoke("sample", "scan.h5")
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert names["result"].image.any()


def test_the_reference_names_every_option_key_and_column(tmp_path):
    invoke("recon", save_scan(tmp_path / "a.npy"), "-o", tmp_path / "out", *QUICK)
    record = read_run(tmp_path / "out")
    names = {*record, *record["input"], *read_table(tmp_path / "out/objective.csv")[0]}
    for name in COMMANDS:
        options = [
            flag for parameter in cli.get_command(None, name).params for flag in parameter.opts
        ]
        names |= {f"cspf {name}", *(flag for flag in options if flag.startswith("--"))}
    reference = (ROOT / "docs/commands.md").read_text()
    assert {name for name in names if not re.search(rf"[`.]{name}\b", reference)} == set()


def test_the_table_of_findings_has_every_code_with_its_kinds_and_no_other():
    kinds, raised = {"note": "note", "repair": "repair", "warn": "warning"}, set()
    for path in (ROOT / "cspf").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and (kind := kinds.get(getattr(node.func, "attr", ""))):
                assert isinstance(node.args[0], ast.Constant), f"{path}: a code must be a literal"
                raised.add((node.args[0].value, kind))
    page = (ROOT / "docs/findings.md").read_text()
    rows = re.findall(r"^\| `([\w-]+)` \| ([a-z, ]+) \| .+ \| .+ \|$", page, re.M)
    assert {(code, kind) for code, listed in rows for kind in listed.split(", ")} == raised
    assert {code for code, kind in raised if kind == "repair"} == set(REPAIR_CODES)


def test_the_methods_tables_have_the_values_of_the_tuning():
    def shown(value):
        return ", ".join(f"{one:g}" for one in (value if isinstance(value, tuple) else [value]))

    solves = [(Coupling.NONE, 1), (Coupling.VOLUME, 8), (Coupling.SERIES, 8), (Coupling.SERIES, 3)]
    solves += [(Coupling.NONE, 1, True), (Coupling.SERIES, 8, True)]
    solves += [(Coupling.VOLUME, 8, True, True), (Coupling.MULTIBAND, 3)]
    tables = (
        [tuning_for("normal", *solve) for solve in solves],
        [tuning_for(effort, off_grid=off) for off in (False, True) for effort in EFFORTS],
        [Tuning(**changes) for changes in SHORT_SCHEDULES.values()],
    )
    page = (ROOT / "docs/method.md").read_text()
    for heading, tunings in zip(
        ("### Values by kind", "### Values by effort", "### Short schedules"), tables, strict=True
    ):
        section = page.split(heading)[1].split("\n#")[0]
        rows = re.findall(r"^\| `(\w+)`[^|]* \| (.*) \|$", section, re.M)
        assert len(rows) > 4
        for name, cells in rows:
            values = [getattr(tuning, name) for tuning in tunings]
            assert cells.split(" | ") == ["none" if one is None else shown(one) for one in values]
