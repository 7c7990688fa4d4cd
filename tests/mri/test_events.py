import numpy as np
import pytest

from cspf.mri.joint.patch_dct.compiled import CompiledAnalysis
from cspf.mri.joint.patch_dct.coupling import haar
from cspf.mri.joint.patch_dct.events import spare_events
from cspf.mri.tuning import SERIES_EVENT_WEIGHT, VOLUME_EVENT_WEIGHT

PLANES, SIDE, NOISE = 8, 48, 0.01


def weights_for(spots, mixing):
    """Those of each layer, for a steady ramp with noise, and a spot in some planes."""
    images = np.linspace(1, 1.1, PLANES)[:, None, None] * np.linspace(0.5, 1, SIDE)
    images = images + np.random.default_rng(0).normal(0, NOISE, (PLANES, SIDE, SIDE))
    images[spots, 19:22, 29:32] += 0.3
    maps = np.ones((1, 1, 1, SIDE, SIDE), np.complex64)
    analysis = CompiledAnalysis(PLANES, maps, 3, maps[0, 0], mixing)
    weights = np.ones(analysis.band_shape, np.float32)
    spare_events(weights, images.astype(np.float32), analysis, NOISE)
    return weights[:, 0, 0]


def test_in_a_volume_only_the_pairs_that_hold_an_event_are_spared():
    weights, holding = weights_for([3], haar(PLANES)), haar(PLANES)[:, 3] != 0
    assert weights[holding, 19, 29] == pytest.approx(VOLUME_EVENT_WEIGHT, abs=1e-6)
    assert weights[~holding, 19, 29].min() > 0.9
    assert weights[1:-3, :10].mean() > 0.98


def test_in_a_series_an_event_is_spared_in_every_frame():
    weights = weights_for([3], None)
    assert weights[:, 19, 29] == pytest.approx(SERIES_EVENT_WEIGHT, abs=1e-6)
    assert np.median(weights[:, :10]) > 0.9


def test_what_runs_through_a_volume_is_no_event():
    assert weights_for(slice(None), haar(PLANES))[:, 19, 29].min() > 0.9
