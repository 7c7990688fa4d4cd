import importlib.util
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

KERNEL = """
import numpy as np
from cspf.jit import kernel, on_compile

@kernel
def total(count):
    return np.arange(count).sum()

on_compile(lambda: print("compiling"))
print(total(5))
"""


def test_a_kernel_in_a_folder_that_cant_be_written_is_compiled_once(tmp_path):
    (tmp_path / "program.py").write_text(KERNEL)
    (tmp_path / "__pycache__").write_text("A file in the folder's place stops root too.")
    environment = {**os.environ, "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, tmp_path / "program.py"]
    outputs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert outputs == ["compiling\n10\n", "10\n"]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros within": lambda content: content[:200] + bytes(200) + content[400:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, capfd, suffix, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "doubling.py"
    source.write_text("from cspf.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", source)

    def is_compiled():
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        return not module.double.stats.cache_hits

    assert [is_compiled(), is_compiled()] == [True, False]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [is_compiled(), is_compiled()] == [True, False]
    assert capfd.readouterr() == ("", "")
