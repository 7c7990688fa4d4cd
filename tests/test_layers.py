"""Imports point down the layers, those inside functions too."""

import ast
from importlib.util import resolve_name

from tests.program import ROOT

LAYERS = [
    {"__main__"},
    {"cli"},
    {"service"},
    {"batch", "__init__"},
    {"pipeline"},
    {"report"},
    {"plan"},
    {"formats"},
    {"raw", "recon"},
    {"mri"},
    {"optim"},
    {"jit", "parallel", "resources", "signals"},
    {"errors", "findings", "version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_parts(source, package):
    """The top-level parts of cspf that some source code imports."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for name in names:
            top, part, *_ = [*name.split("."), "__init__"]
            if top == "cspf":
                yield part if part in DEPTH else "__init__"


def test_every_kind_of_import_is_seen():
    source = "import cspf.cli.info, os\ndef f():\n from ..batch import run\nfrom cspf import mri, x"
    assert set(imported_parts(source, "cspf.optim")) == {"cli", "batch", "mri", "__init__"}


def test_imports_point_down():
    upward = []
    for path in (ROOT / "cspf").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        assert parts[1] in DEPTH, f"{path} belongs to no layer"
        for part in imported_parts(path.read_text(), ".".join(parts[:-1])):
            if part != parts[1] and DEPTH[part] <= DEPTH[parts[1]]:
                upward.append(f"{'.'.join(parts)} imports {part}")
    assert upward == []
