import os
from pathlib import Path

import pytest

# The tests run on every core already, and threads within BLAS would spin while they wait for one.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

SCANS = Path(__file__).resolve().parents[2] / "shared" / "scans"


@pytest.fixture(scope="session")
def scans():
    """The folder of real scans, which can't be shipped with the project."""
    if not SCANS.is_dir():
        pytest.skip("the real scans are not at ../shared/scans")
    return SCANS


@pytest.fixture
def path(tmp_path):
    """Where a test may write its scan."""
    return tmp_path / "scan.h5"


@pytest.fixture(autouse=True, scope="session")
def _own_settings_folder(tmp_path_factory):
    """Anonymous DICOM files make a secret there, and tests must leave the home folder alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("settings")))
        yield
