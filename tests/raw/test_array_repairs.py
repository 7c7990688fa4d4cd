"""Arrays as users and public data sets save them need no option."""

import h5py
import numpy as np
import pytest
import scipy.io

import cspf
from tests.formats.read.reference import error
from tests.raw.files import anatomy, found, images_of, right_image

KSPACE = anatomy()
IMAGES, RIGHT = images_of(KSPACE)[:, 0], right_image(KSPACE)


@pytest.mark.parametrize(
    ("array", "codes"),
    [
        (np.fft.fft2(IMAGES, norm="ortho"), ["unshifted-kspace", "half-fov-shift"]),
        (np.fft.fftshift(np.fft.fft2(IMAGES, norm="ortho"), (1, 2)), ["half-fov-shift"]),
        (np.fft.ifftshift(KSPACE[:, 0], (1, 2)), ["unshifted-kspace"]),
        (IMAGES, ["coil-images"]),
    ],
)
@pytest.mark.parametrize("coils_last", [False, True])
def test_other_conventions_give_the_same_image(array, codes, coils_last):
    array = np.moveaxis(array, 0, -1) if coils_last else array
    result = cspf.reconstruct(array)
    assert found(result) == {f"repair:{code}" for code in codes}
    assert error(result.image, RIGHT) < 1e-5


def test_half_an_echo_without_its_zeros():
    filled = KSPACE[:, 0] * (np.arange(72) >= 28)
    result = cspf.reconstruct(filled[..., 28:])
    assert "repair:partial-array" in found(result)
    np.testing.assert_allclose(result.image, cspf.reconstruct(filled).image, atol=1e-4)


def series(*counts):
    """(*counts, coil, y, x), with another head in each frame."""
    frames = [anatomy(seed, (1, 40, 48))[:, 0] for seed in range(np.prod(counts))]
    return np.reshape(frames, (*counts, 4, 40, 48))


@pytest.mark.parametrize("name", ["kspace_full", "kspace_single_full", "kData"])
def test_cardiac_data_sets(tmp_path, name):
    cine = series(3, 2)[:, :, : 1 if "single" in name else 4]
    stored = cine.T[:, :, 0] if "single" in name else cine.T
    if name == "kData":
        stored = cine.transpose(4, 3, 2, 0, 1)[:, :, None, :, :, None]
    scipy.io.savemat(tmp_path / "cine.mat", {name: stored})
    result = cspf.reconstruct(tmp_path / "cine.mat")
    assert result.axes == ("phase", "slice", "x", "y") and not found(result)
    assert error(result.image.mT, right_image(cine[..., None, :, :])) < 1e-5


def test_skm_tea(path):
    echoes = series(2, 5)
    with h5py.File(path, "w") as file:
        file["kspace"] = echoes.transpose(1, 3, 4, 0, 2)
        file["maps"] = file["target"] = np.ones((5, 40, 48, 4, 1), complex)
    assert error(cspf.reconstruct(path).image, right_image(echoes[..., None, :, :])) < 1e-5


def test_calgary_campinas(path):
    images = images_of(series(5)[..., None, :, :])[:, :, 0]
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))
    with h5py.File(path, "w") as file:
        file["kspace"] = np.ascontiguousarray(np.moveaxis(kspace, 1, 3)).view(float)
    assert error(cspf.reconstruct(path).image, np.linalg.norm(images, axis=1)) < 1e-5
