from contextlib import closing

import pytest

from tests.service.archives import Storescp, find_storescp


@pytest.fixture
def pacs(tmp_path):
    """dcmtk's storescp, which is down until the test starts it."""
    if find_storescp() is None:
        pytest.skip("dcmtk's storescp is not installed")
    with closing(Storescp(tmp_path / "pacs")) as archive:
        yield archive
