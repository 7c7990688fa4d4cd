import numpy as np
import pytest

import cspf
from cspf import CspfError
from cspf.mri.fourier import to_image, to_kspace
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.recon.coupling import Grouping
from tests.program import invoke, read_run
from tests.recon.series import (
    FIELD,
    RATES,
    SIZE,
    X,
    Y,
    acquired,
    beating,
    decaying,
    magnitude,
    recovering,
    save_radial,
    within_disc,
)

SPARSE = {"mask": "lines", "burden": 0.3, "vary_mask": True}


def run(kspace, axis, **options):
    return cspf.reconstruct(kspace, axes=f"{axis},coil,kz,ky,kx", **SPARSE | options)


def coupled(result):
    return "coupled" in {one.code for one in result.findings}


@pytest.mark.parametrize(
    ("axis", "factors", "most"), [("phase", beating(), 0.45), ("contrast", decaying(), 0.7)]
)
def test_a_series_gains_from_its_other_frames(axis, factors, most):
    together, alone = (run(acquired(factors), axis, couple=how) for how in ("auto", "none"))
    assert together.error < most * alone.error
    assert coupled(together) and not coupled(alone)
    assert "too-sparse" not in {one.code for one in together.findings}
    assert len(together.traces) == len(factors)


SERIES = {
    "static": ("phase", np.ones((6, SIZE, SIZE))),
    "cine": ("phase", beating(6)),
    "echoes": ("contrast", decaying()),
    "inversion times": ("contrast", recovering([100, 250, 500, 900, 1600, 3000])),
    "three inversion times": ("contrast", recovering([150, 600, 2000])),
    "two inversion times": ("contrast", recovering([300, 1500])),
}


@pytest.mark.parametrize("kind", SERIES)
@pytest.mark.parametrize(
    "mask", [{"mask": "poisson", "pf": "5/8"}, {"burden": 0.5, "pf": "6/8"}], ids=str
)
def test_coupling_is_no_worse_than_none_even_if_all_frames_have_one_mask(kind, mask):
    axis, factors = SERIES[kind]
    together, alone = (
        run(acquired(factors), axis, vary_mask=False, couple=how, **mask)
        for how in ("auto", "none")
    )
    assert together.error <= alone.error
    assert coupled(together) == (len(factors) > 2)


@pytest.mark.parametrize("axis", ["repetition", "set", "slice"])
def test_other_frames_are_independent_unless_asked(axis):
    kspace = acquired(beating(4))
    other = kspace.copy()
    other[1] *= np.exp(1j * X)
    first, second = (run(one, axis) for one in (kspace, other))
    np.testing.assert_array_equal(first.image[0], second.image[0])
    asked = run(kspace, axis, couple=axis)
    assert coupled(asked) and not coupled(first) and asked.error < first.error


def contrast(marked, plain, truth, place):
    return (marked - plain)[place].sum() / truth[place].sum()


@pytest.mark.parametrize(("axis", "factors"), [("phase", beating()), ("contrast", decaying())])
@pytest.mark.parametrize(("size", "radius"), [(0.1, 2), (-0.3, 3), (0.5, 1)])
def test_an_event_in_one_frame_keeps_its_contrast(axis, factors, size, radius):
    event = np.zeros(factors.shape, bool)
    event[3] = np.hypot(Y - 12, X + 9) <= radius
    pair = acquired(factors * (1 + size * event)), acquired(factors)
    truth = magnitude(pair[0]) - magnitude(pair[1])
    together, alone = (
        contrast(*(run(one, axis, couple=how).image for one in pair), truth, event)
        for how in ("auto", "none")
    )
    assert alone - 0.005 < together < 1.1


def test_echoes_keep_their_decay_and_their_phase():
    kspace = acquired(decaying())
    inside, times = magnitude(kspace)[0] > 0.3, np.arange(6)

    def errors(how):
        images = run(kspace, "contrast", couple=how, complex=True).images
        rates = -np.polyfit(times, np.log(images.magnitude.squeeze()[:, inside]), 1)[0]
        turns = np.angle(np.exp(1j * (np.diff(images.phase.squeeze(), axis=0) - FIELD)))
        biases = [
            (rates - RATES[inside])[RATES[inside] == rate].mean()
            for rate in np.unique(RATES[inside])
        ]
        return np.abs(biases).mean(), np.abs(turns[:, inside]).mean()

    (bias, turn), (alone, alone_turn) = errors("auto"), errors("none")
    assert bias <= alone and turn <= alone_turn and turn < 0.03


@pytest.fixture(scope="module")
def volume():
    return simulate_kspace((32, 40, 56), 6)


def of_volume(kspace, **options):
    return cspf.reconstruct(kspace, axes="coil,kz,ky,kx", mask="poisson", burden=0.25, **options)


def test_a_volume_gains_from_its_third_axis_and_has_no_seams(volume, monkeypatch):
    together, alone = (of_volume(volume, couple=how) for how in ("auto", "none"))
    assert together.error < 0.97 * alone.error and coupled(together)
    monkeypatch.setattr("cspf.recon.coupling.MOST_PLANES", 56)
    whole, truth = of_volume(volume).image, together.reference.squeeze()
    steps = [np.linalg.norm(np.diff(one - truth), axis=(0, 1)) for one in (together.image, whole)]
    assert (steps[0] < 1.12 * steps[1] + 0.02 * steps[1].max()).all()


@pytest.mark.parametrize(("size", "radius"), [(0.1, 2), (-0.4, 1), (0.3, 1)])
def test_lesions_in_one_plane_each_keep_their_contrast(volume, size, radius):
    z, y, x = np.indices(volume.shape[1:])
    places = [(zz, at, at + 9 + (zz - 16) // 2) for zz in (12, 16, 20) for at in (14, 20, 26)]
    lesion = np.any([(np.hypot(z - a, y - b) <= radius) & (x == c) for a, b, c in places], 0)
    pair = to_kspace(to_image(volume, (1, 2, 3)) * (1 + size * lesion), (1, 2, 3)), volume
    truth = magnitude(pair[0][None]) - magnitude(volume[None])
    together, alone = (
        contrast(*(of_volume(one, couple=how).image for one in pair), truth, lesion)
        for how in ("auto", "none")
    )
    assert alone - 0.005 < together < 1.1


@pytest.mark.parametrize("echo", [1, 0.7])
def test_a_series_of_volumes(echo):
    first = simulate_kspace((16, 32, 24), 4)
    kspace = np.stack([first, 0.7j * first, -0.4 * first])
    truth = magnitude(kspace)
    kspace[..., round(24 * echo) :] = 0
    together, alone = (
        run(kspace, "contrast", mask="poisson", burden=0.35, couple=how) for how in ("auto", "none")
    )
    assert relative_error(together.image, truth) < relative_error(alone.image, truth)
    np.testing.assert_array_equal(together.zero_filled, alone.zero_filled)
    with pytest.raises(CspfError, match="not both"):
        run(kspace, "contrast", couple="volume,contrast")


def radial(path, axis, factors):
    """The truth, and the images with and without coupling."""
    save_radial(path, factors, axis)
    images = (cspf.reconstruct(path, couple=how).image for how in ("auto", "none"))
    return magnitude(within_disc(factors)), *images


@pytest.mark.parametrize(
    ("axis", "factors", "most"), [("phase", beating(6), 0.7), ("contrast", decaying(4), 0.9)]
)
def test_a_radial_series(path, axis, factors, most):
    truth, together, alone = radial(path, axis, factors)
    assert relative_error(together, truth) < most * relative_error(alone, truth)


def test_a_faint_event_in_a_radial_cine_keeps_its_contrast(tmp_path):
    event = np.zeros((8, SIZE, SIZE), bool)
    event[3] = np.hypot(Y - 12, X + 9) <= 2
    marked, plain = (
        radial(tmp_path / f"{size}.h5", "phase", beating(8) * (1 + size * event))
        for size in (0.1, 0)
    )
    truth = marked[0] - plain[0]
    together, alone = (contrast(marked[way], plain[way], truth, event) for way in (1, 2))
    assert alone < together < 1.1


def test_threads_an_empty_frame_and_a_full_one():
    kspace = acquired(beating(5))
    kspace[[0, 2, 4], ..., 1:20:2, :] = kspace[1] = 0
    one, three = (
        cspf.reconstruct(kspace, axes="phase,coil,kz,ky,kx", threads=count) for count in (1, 3)
    )
    np.testing.assert_array_equal(one.image, three.image)
    np.testing.assert_allclose(one.image[3], magnitude(kspace)[3], atol=1e-4)
    assert not one.image[1].any()


@pytest.mark.parametrize("count", [1, 2, 7, 24, 25, 100])
def test_every_plane_and_frame_is_kept_once(count):
    slabs = Grouping(("volume",), 1, 8).slabs(count, "volume")
    assert [slab[at] for slab, kept in slabs for at in kept] == list(range(count))
    assert max(len(slab) for slab, _ in slabs) <= 8
    groups = Grouping(("phase",), 1, 8).series((2, 1, count, 1, 3))
    assert sorted(index for one in groups for index in one) == list(np.ndindex(2, 1, count, 1, 3))
    assert all(len(one) <= 8 and len({(i[0], i[4]) for i in one}) == 1 for one in groups)


def test_the_flags(tmp_path):
    np.save(source := tmp_path / "scan.npy", acquired(beating(3)))
    words = (
        "recon",
        source,
        "--axes",
        "repetition,coil,kz,ky,kx",
        "--mask",
        "lines",
        "--overwrite",
    )
    assert (
        invoke(*words, "-o", tmp_path, "--couple", "repetition,echo", "--vary-mask").exit_code == 0
    )
    record = read_run(tmp_path)
    assert "--couple contrast,repetition --vary-mask" in record["command"]
    assert {"coupled", "not-coupled"} <= {one["code"] for one in record["findings"]}
    assert invoke(*words, "--couple", "none,phase").exit_code == 2
    refused = invoke(*words, "-o", tmp_path, "--couple", "repetition", "--model", "homodyne")
    assert refused.exit_code == 1 and "--couple" in refused.stderr
