"""No change alters an image, a note or a warning by accident. `cases.py` says how to renew them."""

import json
import re

import numpy as np
import pytest

from tests.formats.read.reference import error
from tests.pinned.cases import CASES, FIGURES, RESULTS, reconstruct

# Another processor rounds differently, and a solve may then stop an iteration sooner or later.
TOLERANCE = 2e-3


def without_percentages(sentences):
    """They are measured on the image, and so may round the other way."""
    return [re.sub(r"\d+%", "%", sentence) for sentence in sentences]


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_stored_one(name, tmp_path):
    image, said = reconstruct(name, tmp_path)
    wanted = json.loads((RESULTS / f"{name}.json").read_text())
    assert error(image, np.load(RESULTS / f"{name}.npy")) < TOLERANCE
    for key in ("notes", "warnings"):
        assert without_percentages(said[key]) == without_percentages(wanted[key])
    for figure in FIGURES:
        assert said[figure] == (wanted[figure] and pytest.approx(wanted[figure], rel=0.03))
