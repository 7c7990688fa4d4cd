import ast
import re
import sys
import zipfile
from importlib.metadata import packages_distributions

import pytest

from tests.program import ROOT


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """The content of each file."""
    backend = pytest.importorskip("hatchling.build", reason="hatchling builds the wheel")
    folder = tmp_path_factory.mktemp("wheel")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        name = backend.build_wheel(str(folder))
    with zipfile.ZipFile(folder / name) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def about(wheel, name):
    return next(text for path, text in wheel.items() if path.endswith(f".dist-info/{name}"))


def test_the_wheel_holds_the_package_its_types_and_its_command(wheel):
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "cspf").rglob("*.py")}
    assert {name for name in wheel if ".dist-info/" not in name} >= {*sources, "cspf/py.typed"}
    assert all(name.startswith(("cspf/", "cspf-")) and "__pycache__" not in name for name in wheel)
    assert "cspf = cspf.cli:main" in about(wheel, "entry_points.txt")
    assert "MIT" in about(wheel, "licenses/LICENSE")


def test_the_wheel_requires_whatever_it_imports(wheel):
    lines = re.findall(r"Requires-Dist: ([\w-]+)(.*)", about(wheel, "METADATA"))
    required = {name.lower() for name, rest in lines if "extra" not in rest}
    # distributed comes with the extra `cluster`.
    allowed = {*sys.stdlib_module_names, "cspf", "distributed"}
    for module, owners in packages_distributions().items():
        if required & {owner.lower() for owner in owners}:
            allowed.add(module)
    for name, source in wheel.items():
        for node in ast.walk(ast.parse(source if name.endswith(".py") else "")):
            if isinstance(node, ast.Import):
                assert {alias.name.split(".")[0] for alias in node.names} <= allowed, name
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert node.module.split(".")[0] in allowed, name
