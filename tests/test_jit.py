import importlib.util
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from cspf.jit import compiler, kernel, simd
from cspf.jit.simd import load, load_twice, root, splat, store, total

PROGRAM = """
import sys
import numpy as np
from cspf.jit import kernel, on_compile

@kernel
def total(count):
    return np.arange(count).sum()

on_compile(lambda: print("compiling"))
print(total(5), "numba" in sys.modules)
"""


def outputs(folder, program, runs=2):
    (folder / "program.py").write_text(program)
    environment = {**os.environ, "HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, folder / "program.py"]
    return [subprocess.check_output(command, env=environment, text=True) for _ in range(runs)]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems always import numba.")
def test_a_kernel_in_a_folder_that_cant_be_written_is_compiled_once(tmp_path):
    (tmp_path / "__pycache__").write_text("A file in the folder's place stops root too.")
    assert outputs(tmp_path, PROGRAM) == ["compiling\n10 True\n", "10 False\n"]


def test_a_kernel_that_needs_numbas_helpers_gets_them(tmp_path):
    program = PROGRAM.replace("np.arange(count)", "np.arange(4 * count).reshape(count, -1)[2]")
    assert outputs(tmp_path, program) == ["compiling\n38 True\n", "38 True\n"]


def test_numba_works_as_usual_after_a_kernel_was_loaded_without_it(tmp_path):
    more = "import numba\nprint(numba.njit(lambda: np.ones(3))().sum(), total(4))"
    assert outputs(tmp_path, PROGRAM + more)[1].endswith("\n3.0 6\n")


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems always import numba.")
def test_a_second_reconstruction_doesnt_import_numba(tmp_path):
    program = (
        "import sys, cspf\n"
        "from cspf.mri.phantom import simulate_kspace\n"
        "cspf.reconstruct(simulate_kspace((1, 48, 48), 4)[:, 0], mask='poisson')\n"
        "print('numba' in sys.modules)"
    )
    assert outputs(tmp_path, program)[1] == "False\n"


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros within": lambda content: content[:200] + bytes(200) + content[400:],
}


@pytest.fixture
def scaling(tmp_path, monkeypatch):
    """Imports a kernel that multiplies by a factor, and gives its result and if it was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    source, compiled, real = tmp_path / "scaling.py", [], compiler.compile_kernel
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiler, "compile_kernel", lambda *a: compiled.append(a) or real(*a))

    def run(factor):
        source.write_text(f"from cspf.jit import kernel\n@kernel\ndef f(x): return {factor} * x\n")
        spec = importlib.util.spec_from_file_location("scaling", source)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        compiled.clear()
        return module.f(21), bool(compiled)

    return run


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_rebuilt(tmp_path, scaling, capfd, damage):
    assert [scaling(2), scaling(2)] == [(42, True), (42, False)]
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [scaling(2), scaling(2)] == [(42, True), (42, False)]
    assert capfd.readouterr() == ("", "")


def test_a_changed_kernel_replaces_the_cached_one(tmp_path, scaling):
    assert [scaling(2), scaling(3), scaling(3)] == [(42, True), (63, True), (63, False)]
    assert len(list((tmp_path / "cache").rglob("*.*"))) == 1


class Parts(NamedTuple):
    array: np.ndarray
    gains: tuple


@kernel
def weigh(parts, negate, offset):
    value = 0.0
    for i in range(parts.array.shape[0]):
        for j in range(parts.array.shape[1]):
            value += parts.array[i, j] * (parts.gains[0] * i + parts.gains[1] * j)
    return -value if negate else value, offset + parts.array.size


@pytest.mark.parametrize(
    "view", [lambda a: a, lambda a: a.T, lambda a: a[::-2, 1:], lambda a: a[:0], lambda a: a[2:3]]
)
def test_arguments_arrive_as_they_are(view):
    array = view(np.random.default_rng(0).random((5, 7)))
    i, j = np.indices(array.shape)
    for negate in (False, True):
        value, count = weigh(Parts(array, (np.float32(0.5), -3)), negate, -(2**40))
        assert value == pytest.approx((-1) ** negate * (array * (0.5 * i - 3 * j)).sum())
        assert count == array.size - 2**40


@kernel
def allocate(count):
    return np.ones(count).sum()


def test_a_work_array_that_doesnt_fit_is_a_memory_error():
    with pytest.raises(MemoryError, match="allocate"):
        allocate(2**55)
    assert allocate(3) == 3


@kernel
def arithmetic(given, out):
    a, b = load(given, 1), load_twice(given, 9)
    store(out, 3, root(abs(a - b)) * -a / (b + splat(np.float32(2))))
    return total(a * b)


def test_lanes_compute_what_their_numpy_twins_do():
    given = np.random.default_rng(0).random(16, np.float32)
    got, wanted = np.zeros((2, 12), np.float32)
    assert arithmetic(given, got) == pytest.approx(arithmetic.function(given, wanted))
    np.testing.assert_allclose(got, wanted, rtol=1e-6)


def test_shuffles_take_complex_numbers_apart():
    values = np.arange(16, dtype=np.float32).view(np.complex64)
    lanes = values.view(np.float32).reshape(2, 8)
    np.testing.assert_array_equal(simd.real_parts(*lanes), values.real)
    np.testing.assert_array_equal(simd.swapped(lanes[0]).view("F"), 1j * values[:4].conj())
