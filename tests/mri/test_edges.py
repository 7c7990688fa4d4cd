import numpy as np
import pytest
from scipy.ndimage import correlate1d

from cspf.mri.joint.patch_dct.coupling import blur_through_planes, haar
from cspf.mri.joint.patch_dct.edges import edge_direction, volume_directions
from cspf.mri.joint.patch_dct.terms import Analysis
from cspf.mri.tuning import NEXT_PAIRS
from cspf.parallel import ONE_THREAD, ThreadPool

Z, Y, X = np.indices((6, 32, 32))


def wave(through, down, across):
    return np.cos(2 * np.pi * (down * Y + across * X) / 32 + through * Z).astype(np.complex64)


@pytest.mark.parametrize(("down", "across"), [(0, 1), (1, 0), (1, 1), (-1, 2)])
def test_the_direction_of_a_plane_wave(down, across):
    turn = edge_direction(wave(0, down, across)[:1], ONE_THREAD)
    np.testing.assert_allclose(turn**2, np.exp(2j * np.arctan2(down, across)), atol=0.03)


@pytest.mark.parametrize("through", [-0.4, 0.25])
def test_the_tilt_gathers_an_oblique_wave_into_fewer_bands(through):
    planes, mixing = wave(through, 1, 2), haar(6)
    layers = np.tensordot(mixing, planes, 1).astype(np.complex64)
    orientation, tilt = volume_directions(layers, ONE_THREAD)
    maps, sizes = np.ones((6, 1, 1, 32, 32), np.complex64), []
    for lean in (None, tilt):
        analysis = Analysis(6, maps, 3, orientation, mixing, tilt=lean)
        bands = analysis.parts(analysis.forward(planes[:, None]))[0][1:-1]
        bands[::2, :, 0] = 0
        sizes.append((np.linalg.norm(bands), np.abs(bands).sum()))
    assert sizes[1][0] == pytest.approx(sizes[0][0], rel=1e-3)
    assert sizes[1][1] < 0.85 * sizes[0][1]


def test_the_blur_through_planes_is_scipys():
    power = np.random.default_rng(0).random((10, 2, 9, 4, 8), np.float32)
    wanted, taps = power.copy(), [NEXT_PAIRS, 1 - 2 * NEXT_PAIRS, NEXT_PAIRS]
    for pairs in (wanted[1:-1:2], wanted[2:-1:2]):
        pairs[:] = correlate1d(pairs, taps, axis=0, mode="nearest")
    with ThreadPool(2) as threads:
        blur_through_planes(power, threads)
    np.testing.assert_allclose(power, wanted, atol=1e-6)
