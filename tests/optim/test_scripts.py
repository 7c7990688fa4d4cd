"""The paper's problems, the benchmark and the manual's example."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cspf.optim
from cspf.optim import solve
from cspf.optim.operators import check_adjoint
from scripts.problems import lasso, total_variation_1d, total_variation_2d
from tests.optim.cases import normal

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "solver.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("make", [lasso, total_variation_1d, total_variation_2d])
@pytest.mark.parametrize("size", [11, 12])
def test_the_papers_problems_have_a_true_complement(make, size):
    problem = make(size).problem
    lifting = 0.9 / problem.norm**2
    operator, complement = problem.operator, problem.complement(lifting)
    z = normal(*operator.forward(problem.start).shape)
    check_adjoint(complement, z)
    total = operator.forward(operator.adjoint(z)) + complement.forward(complement.adjoint(z))
    np.testing.assert_allclose(total, z / lifting, atol=1e-10)


def test_total_variation_takes_noise_off_the_picture():
    problem, data, truth = total_variation_2d(48, weight=0.05)
    assert np.linalg.norm(solve(problem).primal - truth) < 0.7 * np.linalg.norm(data - truth)


def test_the_benchmark_prints_its_tables_and_meets_its_target():
    command = [sys.executable, ROOT / "scripts" / "solver_benchmark.py", "--only", "regression"]
    output = subprocess.check_output(command, encoding="utf-8")
    rows = {name: rest.split("|") for name, rest in re.findall(r"^\| (.*?) \|(.*)", output, re.M)}
    assert float(rows["**Geometric mean**"][3]) <= 1.3
    assert float(rows["The default"][0]) < float(rows["Neither of those two"][0])


def test_the_manuals_examples_run():
    first, second = re.findall(r"```python\n(.*?)```", MANUAL, re.S)
    assert len([line for line in first.splitlines() if line]) <= 10
    names = {}
    exec(first, names)
    assert names["solution"].stopped == "converged"
    np.testing.assert_allclose(names["solution"].primal, names["truth"], atol=0.05)
    exec(second, names)
    assert names["solution"].stopped == "converged"
    np.testing.assert_allclose(names["solution"].primal, names["picture"], atol=0.01)


def test_the_manual_lists_every_public_name():
    assert [name for name in cspf.optim.__all__ if not re.search(f"`{name}\\b", MANUAL)] == []
