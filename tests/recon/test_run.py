"""From k-space to images, against the fully sampled scan."""

from dataclasses import replace

import numpy as np
import pytest

import cspf
from cspf.errors import CspfError
from cspf.formats.read import open_scan
from cspf.mri.fourier import root_sum_of_squares, to_image, to_kspace
from cspf.mri.masks import simulate_mask
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.optim import SOLVERS
from cspf.pipeline.settings import Settings
from cspf.recon.run import reconstruct_scan

SHAPE = (64, 56)
VOLUME = "coil,kz,ky,kx"


def head(coils=8, shape=SHAPE, **more):
    return simulate_kspace((1, *shape), coils, **more)[:, 0]


def combined(kspace):
    return root_sum_of_squares(to_image(kspace, range(1, kspace.ndim)))


def regular(step, centre, rows=SHAPE[0]):
    offsets = np.arange(rows) - rows // 2
    return ((offsets % step == 0) | (np.abs(offsets + 0.5) < centre / 2))[:, None]


def distance(image, wanted):
    """With no scale fitted."""
    return np.linalg.norm(image - wanted) / np.linalg.norm(wanted)


def gain(kspace, mask, **settings):
    """The error as a share of the zero-filled image's."""
    image, wanted = cspf.reconstruct(kspace * mask, **settings).image, combined(kspace)
    return distance(image, wanted) / distance(combined(kspace * mask), wanted)


def test_a_full_scan_is_simply_combined():
    result = cspf.reconstruct(head())
    np.testing.assert_allclose(result.image, combined(head()), atol=1e-5)
    assert [trace.history for trace in result.traces] == [()]


@pytest.mark.parametrize("seed", range(8))
def test_any_mask_and_size_beats_zero_filling(seed):
    random = np.random.default_rng(seed)
    shape, coils = tuple(random.integers(48, 80, 2).tolist()), int(random.choice([1, 3, 8]))
    kind, fraction = random.choice(["poisson", "lines"]), random.uniform(9 / 16, 1)
    mask = simulate_mask(kind, shape, random.uniform(0.3, 0.6), fraction, seed)
    assert gain(head(coils, shape, seed=seed), mask) < (0.9 if coils == 1 else 0.65)


@pytest.mark.parametrize("cut", [np.s_[:22], np.s_[-22:], np.s_[:, :18], np.s_[:, -18:]])
def test_partial_fourier_on_any_side_is_filled_in(cut):
    mask = np.ones(SHAPE, bool)
    mask[cut] = False
    assert gain(head(), mask) < 0.5


@pytest.mark.parametrize("model", ["joint", "homodyne"])
@pytest.mark.parametrize("scale", [1e-8, 1e8, 1e-25, 1e25])
def test_the_image_scales_with_the_data(model, scale):
    settings = {"mask": "lines", "burden": 0.5, "pf": 0.75, "model": model, "iterations": 10}
    plain, scaled = (cspf.reconstruct(head(4) * np.float32(s), **settings) for s in (1, scale))
    assert distance(scaled.image.astype(float) / scale, plain.image) < 1e-3
    assert scaled.error == pytest.approx(plain.error, rel=0.01)
    assert scaled.ssim == pytest.approx(plain.ssim, rel=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", ["joint", "homodyne"])
def test_every_solver_runs_its_iterations_on_both_models(solver, model):
    settings = {"model": model, "solver": solver, "iterations": 7}
    result = cspf.reconstruct(head(4, (40, 36)), pf=0.7, **settings)
    assert len(result.traces[0].history) == 7
    wanted = combined(head(4, (40, 36)))
    assert distance(result.image, wanted) < 0.5 * distance(result.zero_filled.squeeze(), wanted)


def test_threads_and_the_other_slices_change_no_bit():
    slices = np.stack([head(4, height=height) for height in (0, 0.2, 0.4)]) * regular(2, 16)
    one, two = (cspf.reconstruct(slices, axes="slice,coil,ky,kx", threads=n) for n in (1, 2))
    np.testing.assert_array_equal(one.image, two.image)
    np.testing.assert_array_equal(cspf.reconstruct(slices[1], threads=2).image, one.image[1])


def test_the_homodyne_model_takes_another_wavelet():
    settings = {"model": "homodyne", "mask": "poisson", "burden": 0.5, "pf": 0.75}
    db2, other = (cspf.reconstruct(head(2), wavelet=name, **settings) for name in ("db2", "sym4"))
    assert distance(other.image, db2.image) > 0.01
    assert other.error == pytest.approx(db2.error, rel=0.2)
    assert "option-unused" in {
        one.code for one in cspf.reconstruct(head(2), wavelet="haar").findings
    }


def test_an_empty_slice_and_a_dead_coil_spoil_nothing():
    kspace = head()
    kspace[2] = 0
    slices = np.stack([kspace, 0 * kspace, 0.01 * kspace]) * regular(2, 16)
    result = cspf.reconstruct(slices, axes="slice,coil,ky,kx")
    assert distance(result.image[0], combined(kspace)) < 0.03
    assert not result.image[1].any()
    assert distance(result.image[2], 0.01 * result.image[0]) < 1e-3
    assert "1 of the 3 images have no signal" in result.warnings[0]


def test_reduced_resolution_gets_no_invented_samples():
    kspace = head(1) * regular(2, 16)
    kspace[:, :12] = kspace[:, -12:] = 0
    images = cspf.reconstruct(kspace, complex=True).images
    power = (np.abs(to_kspace(images.magnitude * np.exp(1j * images.phase))) ** 2).sum(-1).ravel()
    assert max(*power[:11], *power[-11:]) < 1e-5 * power[13:-13].min()


def test_eight_lines_calibrate_with_a_warning():
    result = cspf.reconstruct(head() * regular(2, 8))
    assert distance(result.image, combined(head())) < 0.04
    assert any("calibration is poor" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("coils", "mask", "words"),
    [
        (2, regular(4, 16), "too sparse for 2 coils"),
        (8, regular(8, 12), "too sparse for 8 coils"),
        (1, (np.arange(64) <= 32)[:, None], "stops almost at the centre"),
    ],
)
def test_doubtful_sampling_is_named(coils, mask, words):
    assert any(words in warning for warning in cspf.reconstruct(head(coils) * mask).warnings)


def test_maps_from_another_position_are_noticed():
    scan = open_scan(head() * regular(2, 0))
    moved = open_scan(head()[::-1] * (np.abs(np.arange(64) - 31.5) < 12)[:, None])

    def warnings(source):
        frame = replace(scan.frame((0,) * 5), calibration=source.frame((0,) * 5))
        return reconstruct_scan(replace(scan, frame=lambda _: frame), Settings()).warnings

    assert any("don't fit the coil maps" in warning for warning in warnings(moved))
    assert warnings(open_scan(head())) == ()


@pytest.mark.parametrize("coils", [1, 8])
def test_no_centre_is_refused(coils):
    with pytest.raises(CspfError, match="centre of k-space is not fully sampled"):
        cspf.reconstruct(head(coils) * ~regular(2, 0))


def test_compression_costs_under_a_hundredth_of_the_error():
    kspace = head(32, (80, 72))
    few, every = (cspf.reconstruct(kspace, mask="lines", pf=0.75, coils=n) for n in (None, 32))
    assert few.coils_used <= 16
    assert every.coils_used == 32
    assert few.error < 1.01 * every.error


@pytest.mark.parametrize("step", [1, 2])
def test_a_noise_scan_quiets_a_noisy_coil_and_keeps_the_shading(step):
    clean, levels = head(noise=0), np.float32([0.3, *[0.005] * 7])
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (8, *SHAPE, 2)).astype("f").view("F")
    scan = open_scan((clean + levels[:, None, None] * noise[..., 0]) * regular(step, 24))
    plain, whitened = (
        reconstruct_scan(replace(scan, noise=given), Settings()).image
        for given in (None, np.diag(levels**2).astype("F"))
    )
    assert distance(whitened, combined(clean)) < 0.5 * distance(plain, combined(clean))
    assert relative_error(whitened, combined(clean)) < 0.06


def test_half_of_a_noisy_scan_comes_out_cleaner_than_all_of_it_combined():
    clean, noisy = combined(head(4, (128, 112), noise=0)), head(4, (128, 112), noise=0.15)
    image = cspf.reconstruct(noisy * regular(2, 24, 128)).image
    assert relative_error(image, clean) < relative_error(combined(noisy), clean)


def test_a_volume_is_solved_in_planes():
    kspace = simulate_kspace((32, 40, 24), 6)
    result = cspf.reconstruct(kspace, axes=VOLUME, mask="poisson", burden=0.4, pf=0.75)
    wanted = combined(kspace)
    assert (result.mask == result.mask[..., :1]).all()
    assert len(result.traces) == 24
    assert distance(result.image, wanted) < 0.5 * distance(result.zero_filled.squeeze(), wanted)


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_volume_has_no_stripes_between_its_planes(noise):
    """The same head in each plane, fading smoothly into air, with noise of its own."""
    fading = np.clip(np.cos(np.linspace(-2, 2, 20)), 0, None).astype("f")
    volume = to_image(head(6, (48, 56), noise=0))[..., None] * fading
    parts = np.random.default_rng(0).normal(0, noise / 2**0.5, (*volume.shape, 2)).astype("f")
    kspace = to_kspace(volume, (1, 2, 3)) + parts.view("F")[..., 0]
    image = cspf.reconstruct(kspace, axes=VOLUME, mask="poisson", burden=0.5).image
    wanted, bright = root_sum_of_squares(volume), fading > 0.6
    brightness = (image * wanted).sum(axis=(0, 1))[bright] / (wanted**2).sum(axis=(0, 1))[bright]
    assert np.abs(np.diff(brightness)).max() < noise / 4
    air = image[wanted[..., 10] < 1e-3].mean(axis=0)
    assert np.abs(np.diff(air)).max() < 0.25 * air.mean()


def test_a_volumes_asymmetric_echo_is_filled_in():
    kspace = simulate_kspace((12, 32, 48), 4)
    mask = regular(2, 16, 32) & (np.arange(48) >= 18)
    result, wanted = cspf.reconstruct(kspace * mask, axes=VOLUME), combined(kspace)
    without_echo = combined(kspace * (np.arange(48) >= 18))
    assert distance(result.image, wanted) < 0.7 * distance(without_echo, wanted)
    np.testing.assert_allclose(result.zero_filled.squeeze(), combined(kspace * mask), atol=1e-4)


def test_a_mask_may_be_whole_or_one_value_for_each_line():
    lines = regular(2, 16)
    whole = cspf.reconstruct(head(4), mask=np.broadcast_to(lines, SHAPE), effort="quick")
    for mask in (lines, lines[:, 0].astype(int)):
        result = cspf.reconstruct(head(4), mask=mask, effort="quick")
        np.testing.assert_array_equal(result.image, whole.image)
    with pytest.raises(CspfError, match="has the shape 56 × 64"):
        cspf.reconstruct(head(4), mask=np.ones(SHAPE[::-1], bool))


def test_progress_rises_to_one_and_a_failure_stops_the_other_threads():
    scan, seen = open_scan(np.stack([head(2)] * 6) * regular(2, 16), axes="slice,coil,ky,kx"), []
    reconstruct_scan(scan, Settings(threads=2), seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)

    def frame(index):
        if index[-1] == 0:
            raise CspfError("damaged")
        return scan.frame(index)

    seen.clear()
    with pytest.raises(CspfError, match="damaged"):
        reconstruct_scan(replace(scan, frame=frame), Settings(threads=2), seen.append)
    assert max(seen, default=0) < 0.5


@pytest.mark.parametrize(
    ("name", "bound"), [("brain_8ch", 0.061), ("brain_smallfov_8ch", 0.076), ("brain_1ch", 0.11)]
)
def test_real_scans_and_their_estimated_error(scans, name, bound):
    result = cspf.reconstruct(scans / "full" / f"{name}.h5", mask="poisson", pf="5/8")
    assert result.error < bound
    assert 0.7 < result.estimated_error / result.error < 1.4
    assert result.warnings == ()
