import importlib.util
import os
import subprocess
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from cspf.jit import Kernel, cache, compiler, kernel, simd
from cspf.jit.simd import (
    blend,
    evens,
    high_halves,
    imaginary_twice,
    least,
    load,
    load_twice,
    low_halves,
    most,
    odds,
    real_parts,
    real_twice,
    root,
    splat,
    store,
    swapped,
    total,
    zip_high,
    zip_low,
)
from tests.program import ROOT

PROGRAM = """
import sys
import numpy as np
from cspf.jit import kernel, on_compile

@kernel
def total(count):
    return np.zeros(count)[0] + 2 * count

on_compile(lambda: print("compiling"))
print(total(5), "numba" in sys.modules)
"""


def outputs(folder, program, runs=2, **settings):
    (folder / "program.py").write_text(program)
    environment = {**os.environ, "HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    environment |= settings
    command = [sys.executable, folder / "program.py"]
    return [subprocess.check_output(command, env=environment, text=True) for _ in range(runs)]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems always import numba.")
def test_a_kernel_in_a_folder_that_cant_be_written_is_compiled_once(tmp_path):
    (tmp_path / "__pycache__").write_text("A file in the folder's place stops root too.")
    assert outputs(tmp_path, PROGRAM) == ["compiling\n10.0 False\n", "10.0 False\n"]


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems always import numba.")
def test_a_reconstruction_doesnt_import_numba(tmp_path):
    program = (
        "import sys, cspf\n"
        "from cspf.mri.phantom import simulate_kspace\n"
        "cspf.reconstruct(simulate_kspace((1, 48, 48), 4)[:, 0], mask='poisson')\n"
        "print('numba' in sys.modules)"
    )
    assert outputs(tmp_path, program, 1) == ["False\n"]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros within": lambda content: content[:200] + bytes(200) + content[400:],
}


SCALING = "from cspf.jit import kernel\n@kernel\ndef f(x): return @@ * x\n"


@pytest.fixture
def scaling(tmp_path, monkeypatch):
    """Imports a kernel that multiplies by a factor, and gives its result and if it was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    source, compiled, real = tmp_path / "scaling.py", [], compiler.compile_kernel
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert compiler.loader_works()
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiler, "compile_kernel", lambda *a: compiled.append(a) or real(*a))

    def run(factor, text=SCALING, after_import=lambda source: None):
        source.write_text(text.replace("@@", str(factor)))
        spec = importlib.util.spec_from_file_location("scaling", source)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        after_import(source)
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


@pytest.mark.parametrize(
    "text",
    [
        "@kernel\ndef f(x): return FACTOR * x",
        "TABLE = np.array([FACTOR])\n@kernel\ndef f(x): return TABLE[0] * x",
        "@kernel\ndef g(x): return FACTOR * x\n@kernel\ndef f(x): return g(x)",
    ],
)
def test_a_constant_from_elsewhere_is_part_of_the_key(scaling, monkeypatch, text):
    text = f"import numpy as np\nfrom cspf.jit import kernel\nfrom sys import FACTOR\n{text}"
    results = []
    for factor in (2, 3, 3):
        monkeypatch.setattr(sys, "FACTOR", factor, raising=False)
        results.append(scaling(0, text))
    assert results == [(42, True), (63, True), (63, False)]


def test_a_source_upgraded_under_a_running_process_leaves_no_old_code(scaling):
    def upgrade(source):
        source.write_text(SCALING.replace("@@", "3"))

    assert [scaling(2, after_import=upgrade), scaling(3)] == [(42, True), (63, True)]


@pytest.mark.parametrize("release", ["cspf.jit.cache.__version__", "numpy.__version__"])
def test_another_release_compiles_anew(scaling, monkeypatch, release):
    scaling(2)
    monkeypatch.setattr(release, "99")
    assert [scaling(3), scaling(3)] == [(63, True)] * 2, "stored under the old release's key"
    monkeypatch.setattr(cache, "_TOOLS", cache._tools())
    assert [scaling(2), scaling(2)] == [(42, True), (42, False)]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions.")
@pytest.mark.parametrize("shared", ["file", "folder", "owner"])
def test_code_that_another_user_could_have_written_is_not_loaded(tmp_path, scaling, shared):
    scaling(2)
    (file,) = tmp_path.rglob("*.kernel")
    if shared == "owner" and os.geteuid():
        pytest.skip("Only root can give a file away.")
    if shared == "owner":
        os.chown(file, 12345, -1)
    else:
        (file if shared == "file" else file.parent).chmod(0o777)
    assert [scaling(2), scaling(2)] == [(42, True), (42, False)]


def test_numba_takes_over_if_the_loader_fails_its_test(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "load", lambda *_: lambda *_: (0.0, 0))
    monkeypatch.setattr(compiler, "loader_works", compiler.loader_works.__wrapped__)
    given, (got, wanted) = np.arange(16, dtype="f"), np.zeros((2, 12), np.float32)
    assert Kernel(arithmetic.function)(given, got) == arithmetic.function(given, wanted)
    assert not list(tmp_path.rglob("*.kernel"))


def test_a_kernel_without_its_source_runs_by_numba(scaling):
    assert scaling(2, after_import=lambda source: source.unlink())[0] == 42


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return cache.Place.of(outputs, "variant", "content")


def test_whoever_waits_for_a_turn_finds_the_holders_code(place):
    found = []

    def follow():
        with place.turn():
            found.append(place.read())

    with place.turn():
        (follower := threading.Thread(target=follow)).start()
        follower.join(0.2)
        place.write(("code",))
    follower.join()
    assert found == [("code",)]
    assert list(place.paths[0].parent.iterdir()) == [place.paths[0]]


def test_a_holder_that_hangs_stops_nobody(place, monkeypatch):
    monkeypatch.setattr(cache, "_PATIENCE", 0.05)
    with place.turn(), place.turn():
        place.write(("code",))
    assert place.read() == ("code",)


def test_a_killed_compiler_leaves_no_lock(tmp_path):
    dying = "import os, sys\nfrom cspf.jit import cache, compiler\ncache._PATIENCE = 1e9\n"
    dying += "if os.getenv('DIE'): compiler.compile_kernel = lambda *_: os._exit(0)\n"
    assert "10" not in outputs(tmp_path, dying + PROGRAM, 1, DIE="1")[0]
    assert list(tmp_path.rglob("*.lock"))
    assert "10.0" in outputs(tmp_path, dying + PROGRAM, 1)[0]
    assert not list(tmp_path.rglob("*.lock"))


def test_a_file_system_without_locks_stops_nobody(scaling, monkeypatch):
    def refuse(*_, **__):
        raise OSError("No locks available")

    monkeypatch.setattr("filelock.lock_descriptor", refuse)
    assert [scaling(2), scaling(2)] == [(42, True), (42, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="It limits the address space as Linux does.")
def test_work_arrays_are_freed_by_loops_and_by_calls(tmp_path):
    program = """
import resource, numpy as np, psutil
from cspf.jit import kernel

@kernel
def made(n, count):
    work = np.empty(count)
    work[n] = n
    return work

@kernel
def total(rounds, count):
    kept, value = made(1, count), 0.0
    for n in range(rounds):
        value += made(n, count)[n] * kept[1]
    return value

total(1, 2)
resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 2**28] * 2)
print({total(50, 2**23) for _ in range(50)})
"""
    assert outputs(tmp_path, program, 1) == ["{1225.0}\n"]


def test_the_processor_can_be_named(tmp_path):
    program = PROGRAM + "from cspf.jit.loader import processor\nprint(*processor())"
    outputs(tmp_path, program, 1)
    (named,) = outputs(tmp_path, program, 1, NUMBA_CPU_NAME="generic")
    assert named.startswith("compiling\n10.0 ") and named.endswith("\ngeneric \n")


def test_the_small_contracts_hold_in_plain_python_with_every_index_checked():
    chosen = ["tests/mri/test_plain_kernels.py", "-q", "-p", "no:cacheprovider"]
    ran = subprocess.run(
        [sys.executable, "-m", "pytest", *chosen],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0 and "skipped" not in ran.stdout, ran.stdout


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
def square(count):
    return np.zeros((count, count))


@kernel
def allocate(count):
    return square(count)[count - 1, 0] + count


def test_a_work_array_that_doesnt_fit_is_a_memory_error():
    for count in (2**28, 2**32, -1):
        with pytest.raises(MemoryError, match="allocate"):
            allocate(count)
    assert allocate(3) == 3


@kernel
def arithmetic(given, out):
    a, b = load(given, 1), load_twice(given, 9)
    store(out, 3, root(abs(a - b)) * -a / (b + splat(np.float32(2))))
    return total(least(a, b) * most(b, np.float32(0.5)))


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


@kernel
def every_shuffle(given, out):
    a, b = load(given, 0), load(given, 8)
    store(out, 0, swapped(a))
    store(out, 8, real_twice(a))
    store(out, 16, imaginary_twice(a))
    store(out, 24, blend(a, b))
    store(out, 32, real_parts(a, b))
    store(out, 40, evens(a, b))
    store(out, 48, odds(a, b))
    store(out, 56, zip_low(a, b))
    store(out, 64, zip_high(a, b))
    store(out, 72, low_halves(a, b))
    store(out, 80, high_halves(a, b))


def test_the_compiled_shuffles_pick_their_lanes():
    picked = np.empty((len(simd.SHUFFLES), 8), np.float32)
    every_shuffle(np.arange(16, dtype=np.float32), picked)
    np.testing.assert_array_equal(picked, list(simd.SHUFFLES.values()))
