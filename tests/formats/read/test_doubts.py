"""Arrays and headers that are not what they seem, and their sound twins."""

import h5py
import numpy as np
import pytest

import cspf
from cspf.errors import CspfError
from cspf.formats.read import open_scan
from tests.formats.read.mrd_writer import encoding_xml
from tests.formats.read.reference import (
    coil_images,
    combined,
    dft,
    error,
    first_frame,
    simulated_kspace,
    warnings,
    zero_filled,
)
from tests.raw import files

SHAPE = (1, 32, 40)
KSPACE = simulated_kspace(SHAPE)[:, 0]


def doubts(source, **options):
    return warnings(first_frame(source, **options)[0])


def test_frames_of_one_coil_are_not_taken_for_coils_in_silence():
    frames = np.array([simulated_kspace(SHAPE, 1, seed)[0, 0] for seed in range(6)])
    assert "frames of one coil" in doubts(frames)
    assert doubts(frames, axes="repetition,ky,kx") == doubts(KSPACE) == ""


def test_sums_and_differences_of_slices_are_named():
    rng, maps = np.random.default_rng(0), coil_images(SHAPE, 8)[:, 0]
    one, other, neighbour = (
        dft(coils * rng.random(SHAPE), (1, 2)) for coils in (maps, np.roll(maps, 3, axis=0), maps)
    )
    axes = "slice,coil,ky,kx"
    assert "simultaneous" in doubts(np.array([one + other, one - other]), axes=axes)
    for second in (other, 0.9 * one, neighbour):
        assert doubts(np.array([one, second]), axes=axes) == ""


@pytest.mark.parametrize(("unit", "warned"), [(1, False), (0.05, False), (1e-3, True)])
def test_a_header_in_metres(path, unit, warned):
    view = np.multiply((5, 64, 80), unit)
    xml = f"<ismrmrdHeader>{encoding_xml(SHAPE, view, SHAPE, view, (0, 16))}</ismrmrdHeader>"
    files.write(path, xml, files.readouts(KSPACE[:, None]))
    assert ("meant in metres" in doubts(path)) == warned


@pytest.mark.parametrize("first", [0, 22])
def test_oversampling_that_a_siemens_header_leaves_out(path, first):
    lines = files.readouts(
        files.oversampled(KSPACE[:, None])[..., first:], center_sample=40 - first
    )
    files.write(path, files.header(SHAPE, vendor="SIEMENS"), lines)
    scan, frame = first_frame(path)
    assert (scan.matrix, scan.geometry.voxel_size) == (SHAPE, (5, 2, 2))
    assert error(frame.to_grid()[:, 0, :, 12:], KSPACE[..., 12:]) < 0.02


def test_the_averages_of_a_fastmri_diffusion_scan_are_separate_images(path):
    images = coil_images(SHAPE)
    shots = np.array(
        [gain * dft(images * np.exp(0.2j * gain * np.arange(40))) for gain in (1, 0.4)]
    )
    xml = encoding_xml(SHAPE, SHAPE, SHAPE, SHAPE, (0, 16)).replace("cartesian", "epi")
    with h5py.File(path, "w") as file:
        file["kspace"] = (shots * (np.arange(32) % 2 == 0)[:, None]).transpose(0, 2, 1, 4, 3)
        file["calibration_data"] = dft(images)[..., 6:26, :].transpose(1, 0, 3, 2)
        file["ismrmrd_header"] = f"<ismrmrdHeader>{xml}</ismrmrdHeader>"
    assert error(cspf.reconstruct(path).image, combined(shots)[:, 0].swapaxes(1, 2)) < 0.05


@pytest.mark.parametrize("seed", range(12))
def test_zeros_that_a_pattern_leaves_at_the_end_are_no_stalled_copy(seed):
    rng = np.random.default_rng(seed)
    y, x = np.ogrid[-16:16, -20:20]
    patterns = [rng.random((2, 1, 32, 1)) < 0.5, rng.random((32, 40)) < 0.3, y < 6, x < 8]
    patterns += [np.hypot(y / 16, x / 20) < 1, np.arange(4)[:, None, None] < 3]
    mask = np.ones((2, 4, 32, 40), bool)
    for pattern in patterns:
        mask &= pattern | (rng.random() < 0.5)
    order = rng.permutation(4) if seed % 2 else np.arange(4)
    axes = ",".join(np.array(["slice", "coil", "ky", "kx"])[order])
    array = np.ascontiguousarray((KSPACE * mask).transpose(order))
    assert zero_filled(array, axes=axes).any()


def test_zeros_from_the_middle_of_the_last_slice_on_are():
    array = np.array([KSPACE] * 3)
    array[2, 1:] = 0
    with pytest.raises(CspfError, match="ends in zeros"):
        open_scan(array, axes="slice,coil,ky,kx")
