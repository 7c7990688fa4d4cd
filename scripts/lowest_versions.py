"""Run the tests with the lowest version of each dependency that pyproject.toml allows.

    python scripts/lowest_versions.py [pytest's arguments]

It makes an environment of its own, and removes it afterwards. Use the oldest Python that cspf
supports, since old releases have no wheels for a new one.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest_pins(requirements: list[str]) -> list[str]:
    """Each `name>=version` as `name==version`."""
    if unbounded := [one for one in requirements if not re.match(r"[\w\[\]-]+>=\d", one)]:
        raise SystemExit(f"These have no lower bound: {', '.join(unbounded)}")
    return [one.replace(">=", "==", 1) for one in requirements]


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = lowest_pins([*project["dependencies"], *project["optional-dependencies"]["cluster"]])
    print("Testing with", *pins, sep="\n  ", flush=True)
    with tempfile.TemporaryDirectory(prefix="cspf-lowest-") as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        install = [python, "-m", "pip", "install", "--quiet", "-e", ".[test]", *pins]
        # Another numba would replace the kernels that are cached beside the source.
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        return subprocess.call(install, cwd=ROOT) or subprocess.call(
            [python, "-m", "pytest", *sys.argv[1:]], cwd=ROOT, env=environment
        )


if __name__ == "__main__":
    sys.exit(main())
