"""What each level of effort gives, in error and in the contrast of faint lesions."""

import numpy as np
import pytest

import cspf
from cspf.mri.fourier import root_sum_of_squares, to_image, to_kspace
from cspf.mri.masks import simulate_mask
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.mri.tuning import EFFORTS
from tests.formats.read.mrd_writer import Writer

SHAPE = (96, 80)
KSPACE = simulate_kspace((1, *SHAPE), 8)[:, 0]
FULL = root_sum_of_squares(to_image(KSPACE))
MASK = simulate_mask("poisson", SHAPE, 0.3, 6 / 8, 0)


def image(kspace, effort):
    return cspf.reconstruct(kspace * MASK, effort=effort).image


def contrast_kept(effort):
    y, x = np.indices(SHAPE)
    discs = (np.hypot(y % 16 - 8, x % 16 - 8) <= 2) & (np.hypot(y - 48, x - 40) < 24)
    marked = to_kspace(to_image(KSPACE) * (1 + 0.1 * discs))
    return (image(marked, effort) - image(KSPACE, effort))[discs].sum() / (0.1 * FULL[discs].sum())


def test_more_effort_gives_less_error():
    quick, normal, thorough = (
        relative_error(image(KSPACE, effort), FULL) for effort in ("quick", "normal", "thorough")
    )
    assert thorough < 0.99 * normal and normal < 0.96 * quick


@pytest.mark.parametrize("effort", ["normal", "thorough"])
def test_debiasing_gives_faint_lesions_their_contrast_back(effort, monkeypatch):
    kept = contrast_kept(effort)
    monkeypatch.setitem(EFFORTS[effort], "debiasing", None)
    assert max(contrast_kept(effort) + 0.02, 0.85) < kept < 1.02


def test_a_volume_without_noise_settles_at_the_models_own_step(tmp_path):
    result = cspf.reconstruct(Writer("volume", "echo late", "embedded").save(tmp_path / "scan.h5"))
    assert 40 < max(len(trace.history) for trace in result.traces) < 200
    assert all(len({round(one.tau, 6) for one in trace.history}) == 1 for trace in result.traces)
