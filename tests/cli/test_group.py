import os
import subprocess
import sys
from dataclasses import fields

import pytest

from cspf import __version__
from cspf.cli import COMMANDS
from cspf.pipeline.settings import OF_ONE_PATIENT, Settings
from tests.program import execute, invoke


def test_version():
    run = execute("--version")
    assert (run.returncode, run.stdout) == (0, f"cspf {__version__}\n")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cspf", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "h5py", "PIL", "distributed"}
    assert all(name in run.stdout for name in COMMANDS)


@pytest.mark.parametrize("command", [(), *((name,) for name in COMMANDS)])
def test_every_help_has_an_example(command):
    _, example = invoke(*command, "--help").stdout.split("Example")
    assert " ".join(("cspf", *command)) in example


@pytest.mark.parametrize("command", ["recon", "batch"])
def test_every_setting_is_an_option_and_those_for_study_are_apart(command):
    everyday, study = invoke(command, "--help").stdout.split("For study")
    for name in (field.name for field in fields(Settings)):
        for_study = name in ("model", "solver", "iterations", "tau", "epsilon", "wavelet")
        offered = f"\n  --{name.replace('_', '-')} " in (study if for_study else everyday)
        assert offered == (command == "recon" or name not in OF_ONE_PATIENT)


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("cspf re", ["plain,recon"]),
        ("cspf recon a.h5 --ef", ["plain,--effort"]),
        ("cspf recon a.h5 --format npy,d", ["plain,npy,dicom"]),
        ("cspf batch in --mask p", ["plain,poisson"]),
        ("cspf recon sc", ["file,sc"]),
    ],
)
def test_shell_completion(words, offered):
    shell = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    run = execute(env={**os.environ, **shell, "_CSPF_COMPLETE": "bash_complete"})
    assert run.stdout.split() == offered
