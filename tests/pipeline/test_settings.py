import pickle
from pathlib import Path

import numpy as np
import pytest

from cspf import optim
from cspf.pipeline.settings import SOLVERS, SettingError, Settings


@pytest.mark.parametrize("typed", [0.625, "0.625", "5/8", " 5 / 8 ", "62.5%", np.float32(0.625)])
def test_a_fraction_may_be_typed_in_many_ways(typed):
    assert Settings(pf=typed).pf == 0.625


def test_values_are_normalised():
    settings = Settings(
        format="HTML, npy,npy,",
        model="Joint",
        seed=np.int64(3),
        mask=Path("m.npy"),
        axes=["y", "x"],
    )
    assert settings == Settings(format=("npy", "html"), seed=3, mask="m.npy", axes="y,x")
    assert settings.mask_file == "m.npy"
    assert Settings(mask="Poisson").mask_file is None


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("pf", 0.5, "more than half"),
        ("pf", "9/8", "at most all"),
        ("pf", "5/0", "not a number"),
        ("pf", "0,625", "not a number"),
        ("pf", True, "not a number"),
        ("burden", 30, "fraction"),
        ("burden", None, "not a number"),
        ("tau", float("nan"), "not a number"),
        ("tau", 0, "greater than 0"),
        ("epsilon", -1, "0 or more"),
        ("iterations", 2.5, "whole"),
        ("seed", -1, "whole"),
        ("threads", 0, "whole"),
        ("format", "", "at least one"),
        ("format", "npy,nifty", "Did you mean nifti"),
        ("mask", "poison", "Did you mean poisson"),
        ("solver", "newton", "Choose from rpdhg"),
        ("wavelet", "bior2.2", "no orthogonal wavelet"),
        ("skip_repair", "placeholder", "Did you mean placeholder-matrix"),
        ("anonymize", "maybe", "true, false"),
    ],
)
def test_a_bad_value_is_refused_with_its_reason(name, value, reason):
    with pytest.raises(SettingError, match=f"^{name}: .*{reason}") as caught:
        Settings(**{name: value})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_the_choices_are_those_of_the_layers_below():
    assert set(SOLVERS) == set(optim.SOLVERS)
