import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io

from cspf.errors import CspfError
from cspf.formats.read import input_files, is_scan, open_scan, read_mask
from cspf.formats.read.arrays import hdf5_arrays, stored
from cspf.mri import pattern
from tests.formats.read import array_writers
from tests.formats.read.array_writers import WRITERS, bart_pair, fastmri, npy
from tests.formats.read.reference import (
    combined,
    cropped,
    error,
    first_frame,
    notes,
    simulated_kspace,
    warnings,
    zero_filled,
)

PLANE = simulated_kspace((1, 33, 40))[:, 0]
VOLUME = simulated_kspace((12, 24, 30))
STRONG_COIL = np.tile(PLANE, (3, 1, 1)) * np.where(np.arange(12) == 6, 20, 1)[:, None, None]
SLICES = np.stack([simulated_kspace((1, 33, 40), seed=seed)[:, 0] for seed in range(3)])


def as_user_sees(source, **options):
    order = first_frame(source, **options)[0].spatial_order
    places = [5 + "zyx".index(name) for name in order]
    return zero_filled(source, **options).transpose(*range(5), *places).squeeze()


def image_of(kspace):
    """For (..., coil, ky, kx)."""
    return combined(kspace[..., None, :, :]).squeeze()


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
def test_every_format_gives_the_same_frame(write, tmp_path):
    mask = np.random.default_rng(0).random((33, 40)) < 0.5
    mask[16, 20] = True
    path = write(tmp_path, PLANE * mask)
    if path.suffix != ".cfl":
        path = path.rename(tmp_path / "misnamed.txt")
    scan, frame = first_frame(path)
    assert np.array_equal(frame.mask[0], mask)
    assert np.array_equal(frame.to_grid()[:, 0], PLANE * mask)
    assert not warnings(scan)
    assert is_scan(path)


@pytest.mark.parametrize(
    ("array", "wanted"),
    [
        (PLANE[0], image_of(PLANE[:1])),
        (PLANE[:2], image_of(PLANE[:2])),
        (PLANE.transpose(1, 2, 0), image_of(PLANE)),
        (PLANE.transpose(2, 0, 1), image_of(PLANE).T),
        (PLANE[None, :, None].astype(">c16"), image_of(PLANE)),
        (np.stack([PLANE.real, PLANE.imag], -1), image_of(PLANE)),
        (np.stack([PLANE.real, PLANE.imag]), image_of(PLANE)),
        (np.tile(PLANE, (12, 1, 1)), 12**0.5 * image_of(PLANE)),
        (STRONG_COIL, image_of(STRONG_COIL)),
        (VOLUME, combined(VOLUME)),
        (VOLUME[0], combined(VOLUME[:1])),
        (VOLUME.transpose(1, 2, 3, 0), combined(VOLUME)),
        (VOLUME.T, combined(VOLUME).T),
        (SLICES, image_of(SLICES)),
        (SLICES.transpose(0, 2, 3, 1), image_of(SLICES)),
        (SLICES.transpose(2, 3, 0, 1), image_of(SLICES)),
        (PLANE * np.float32(1e-25), 1e-25 * image_of(PLANE)),
        (PLANE * np.float32(1e25), 1e25 * image_of(PLANE)),
    ],
)
def test_axes_are_guessed_and_spatial_order_is_kept(array, wanted, tmp_path):
    assert error(as_user_sees(array), wanted) < 1e-6
    assert error(as_user_sees(npy(tmp_path, np.asfortranarray(array))), wanted) < 1e-6


def test_a_guess_is_stated_and_a_doubtful_one_warns():
    assert "read as ky,kx,coil" in notes(first_frame(PLANE.transpose(1, 2, 0))[0])
    assert "--axes coil,slice,ky,kx" in warnings(first_frame(SLICES)[0])
    assert not warnings(first_frame(VOLUME)[0])


@pytest.mark.parametrize("axes", ["coil,slice,kx,ky", "csxy", "(channel, s, x, y)"])
def test_the_user_names_the_axes(axes):
    array = SLICES.transpose(1, 0, 3, 2)[None]
    assert error(zero_filled(array, axes=axes).squeeze(), image_of(SLICES)) < 1e-6
    assert first_frame(array, axes=axes)[0].spatial_order == ("z", "x", "y")


def test_averages_count_only_where_they_have_samples():
    array = np.stack([0.5 * PLANE, 1.5 * PLANE])
    array[0, :, ::2], array[1, :, ::2] = PLANE[:, ::2], 0
    assert error(as_user_sees(array, axes="average,coil,y,x"), image_of(PLANE)) < 1e-6


def with_nan(array):
    array = array.copy()
    array[-1, -1, -1] = np.nan
    return array


@pytest.mark.parametrize(
    ("array", "axes", "words"),
    [
        (with_nan(PLANE), None, "NaN"),
        (with_nan(SLICES), None, "NaN"),
        (PLANE.astype(complex) * 1e60, None, "too large"),
        (PLANE * 0, None, "every sample is zero"),
        (PLANE[:, :0], None, "empty"),
        (PLANE[0, 0], None, "needs two axes"),
        (image_of(PLANE), None, "looks like an image"),
        (PLANE != 0, None, "type is bool"),
        (np.ones((2, 3, 2, 8, 8), complex), None, "--axes"),
        (np.ones((1, 8, 9000), complex), None, "limit is 8,192"),
        (np.ones((600, 8, 8), complex), "cyx", "600 coils"),
        (PLANE, "ky,kx", "names 2 axes"),
        (PLANE, "coil,y,y", "twice"),
        (PLANE, "coils,rows,x", "doesn't know 'rows'"),
        (PLANE, "coil,slice,x", "needs two of"),
    ],
)
def test_arrays_are_refused_by_name(array, axes, words):
    with pytest.raises(CspfError, match=words):
        zero_filled(array, axes=axes)


def test_energy_away_from_the_centre_warns():
    noise = np.random.default_rng(0).normal(size=(4, 33, 80)).view(complex)
    assert "not at the centre of ky and kx" in warnings(first_frame(noise)[0])


def test_an_empty_slice_has_no_lines():
    scan = open_scan(SLICES * np.array([1, 0, 1])[:, None, None, None])
    assert [len(scan.frame((0, 0, 0, 0, place)).lines) for place in range(3)] == [33, 0, 33]


def rounded(spread):
    """One coil of integers, whose noise has this standard deviation."""
    noise = np.random.default_rng(0).normal(0, spread, (96, 96, 2)) @ (1, 1j)
    return np.round(300 * simulated_kspace((1, 96, 96), coils=1)[0, 0] + noise)


def masks():
    y, x = np.mgrid[-48:48, -48:48]
    random = np.random.default_rng(1).random((96, 96))
    centre = (abs(y) < 8) & (abs(x) < 8)
    yield "full", y < 99
    yield "lines", (random[:, :1] < 0.4) | (abs(y) < 8)
    yield "columns and partial echo", ((x % 3 == 0) | (abs(x) < 8)) & (y > -20)
    yield "sparse", (random < 0.3) | centre
    yield "dense", (random < 0.6) | centre
    yield "lattice", ((y % 2 == 0) & (x % 2 == 0)) | centre
    yield "no centre", (abs(y) > 2) | (abs(x) > 2)


@pytest.mark.parametrize("spread", [1.5, 4])
@pytest.mark.parametrize(("name", "mask"), list(masks()))
def test_measured_zeros_are_told_from_missing_samples(name, mask, spread):
    kspace = rounded(spread)
    assert (kspace[mask] == 0).any()
    found = first_frame(kspace * mask * 1e-7, axes="y,x")[1].mask[0]
    whole_lines = name not in ("sparse", "dense", "lattice")
    assert np.array_equal(found, mask if whole_lines else mask & (kspace != 0))


def test_a_stray_zero_leaves_the_calibration_block_whole():
    kspace = rounded(4) * dict(masks())["sparse"]
    kspace[49, 47] = 0
    block = pattern.calibration_block(first_frame(kspace)[1].mask)
    assert min(side.stop - side.start for side in block[1:]) >= 15


@pytest.mark.parametrize("readout", [0, 1, 2])
def test_a_volume_is_turned_so_that_whole_lines_lie_along_x(readout):
    shape = [1 if axis == readout else length for axis, length in enumerate(VOLUME.shape[1:])]
    array = VOLUME * (np.random.default_rng(0).random(shape) < 0.5)
    scan, frame = first_frame(array, axes="czyx")
    assert scan.spatial_order[readout] == "x"
    assert frame.mask[frame.mask.any(axis=2)].all()
    assert error(as_user_sees(array, axes="czyx"), combined(array)) < 1e-6


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 2, 3, 0)])
def test_a_volume_is_read_in_pieces_and_only_its_lines_are_held(tmp_path, monkeypatch, order):
    monkeypatch.setattr("cspf.raw.array.PIECE_BYTES", 2**15)
    monkeypatch.setattr(stored, "PIECE_BYTES", 2**15)
    kspace = np.tile(VOLUME, (16, 1, 1, 1)) * (np.arange(24) % 4 == 0)[:, None]
    scan = open_scan(npy(tmp_path, np.ascontiguousarray(kspace.transpose(order), complex)))
    tracemalloc.start()
    frame = scan.frame((0,) * 5)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    scan.close()
    assert np.array_equal(frame.to_grid(), kspace)
    assert peak < 1.3 * kspace.nbytes / 4


def test_a_large_compressed_dataset_is_unpacked_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5_arrays, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(hdf5_arrays, "PIECE_BYTES", 2**14)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("raw", data=VOLUME, chunks=(4, 5, 7, 4), compression="gzip")
    assert np.array_equal(first_frame(tmp_path / "scan.h5")[1].to_grid(), VOLUME)


def test_bart_dimensions(tmp_path):
    plane = bart_pair(tmp_path, PLANE.transpose(1, 2, 0)[None])
    assert first_frame(plane)[0].grid == (1, 40, 33)
    for name in ("scan", "scan.hdr", "scan.cfl"):
        assert error(as_user_sees(tmp_path / name), image_of(PLANE)) < 1e-6
        assert input_files(tmp_path / name) == [plane, tmp_path / "scan.hdr"]
    assert [path.name for path in tmp_path.iterdir() if is_scan(path)] == ["scan.cfl"]

    slices = SLICES.T.reshape(40, 33, 1, 4, *[1] * 9, 3, 1, 1)
    assert error(zero_filled(bart_pair(tmp_path, slices)).squeeze(), image_of(SLICES)) < 1e-6
    with pytest.raises(CspfError, match="coil maps"):
        open_scan(bart_pair(tmp_path, slices.reshape(40, 33, 1, 4, 3)))
    (tmp_path / "scan.hdr").unlink()
    with pytest.raises(CspfError, match=r"scan\.hdr is missing"):
        open_scan(plane)


@pytest.mark.parametrize("coils", [0, slice(None)])
def test_fastmri_is_masked_and_cropped(tmp_path, coils):
    lines = (np.arange(33) % 2 == 0) | (abs(np.arange(33) - 16) < 5)
    path = fastmri(tmp_path, SLICES, recon=(28, 20), mask=lines.astype(np.float32))
    with h5py.File(path, "a") as file:
        file["kspace"] = file.pop("kspace")[:, coils]
    wanted = image_of((SLICES * lines[:, None])[:, coils].reshape(3, -1, 33, 40))
    assert error(as_user_sees(path), cropped(wanted, (28, 20)).swapaxes(1, 2)) < 1e-6
    scan, _ = first_frame(path)
    assert (scan.grid, scan.geometry.voxel_size) == ((1, 33, 20), (2, 2, 2))


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_variables_are_chosen(tmp_path, compress):
    path, array = tmp_path / "data.mat", PLANE.T
    content = {"scan": {"te": 3, "name": "a", "fwd": array}, "rev": 2 * array, "mask": array != 0}
    scipy.io.savemat(path, content, do_compression=compress)
    with pytest.raises(
        CspfError, match=r"two arrays .*\(scan.fwd, rev\). Choose one with --dataset"
    ):
        open_scan(path)
    assert np.array_equal(first_frame(path, dataset="scan.fwd")[1].to_grid()[:, 0], PLANE)
    scipy.io.savemat(path, content | {"kspace": 3 * array}, do_compression=compress)
    assert np.array_equal(first_frame(path)[1].to_grid()[:, 0], 3 * PLANE)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    traps = np.full((4, 4), Trap(tmp_path / "sprung"))
    np.savez(tmp_path / "scan.npz", kspace=traps)
    (tmp_path / "scan.pkl").write_bytes(pickle.dumps(traps))
    for path in (npy(tmp_path, traps), tmp_path / "scan.npz", tmp_path / "scan.pkl"):
        with pytest.raises(CspfError):
            open_scan(path, dataset="kspace")
    assert not (tmp_path / "sprung").exists()


def test_small_files_that_claim_much_are_refused(tmp_path):
    with h5py.File(tmp_path / "unwritten.h5", "w") as file:
        file.create_dataset("kspace", (32, 4000, 4000), "c8", chunks=True)
    with (tmp_path / "header.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (32, 4000, 4000)}
        np.lib.format.write_array_header_1_0(file, header)
    zeros = np.zeros((9, 1000, 1000), np.complex64)
    np.savez_compressed(tmp_path / "zeros.npz", kspace=zeros)
    scipy.io.savemat(tmp_path / "zeros.mat", {"kspace": zeros}, do_compression=True)
    for path in tmp_path.iterdir():
        with pytest.raises(CspfError, match=r"claims [\d,]+ bytes|needs [\d,]+ bytes"):
            open_scan(path)


@pytest.mark.parametrize(
    ("name", "content", "words", "scan"),
    [
        ("empty.h5", b"", "is empty", True),
        ("text.h5", b"hello", "no format that cspf knows", True),
        ("notes.txt", b"hello " * 100, "no format that cspf knows", False),
        ("table.dat", b"1 2 3\n" * 100, "no format that cspf knows", False),
        ("stream.bin", b"yardl\x01\0\0\0", "MRD version 2", True),
        ("image", bytes(128) + b"DICM", "DICOM image", False),
    ],
)
def test_foreign_files_are_named(tmp_path, name, content, words, scan):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(CspfError, match=f"{name}: .*{words}"):
        open_scan(tmp_path / name)
    assert is_scan(tmp_path / name) == scan


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(CspfError, match="no such file"):
        open_scan(tmp_path / "missing.h5")
    with pytest.raises(CspfError, match="folder"):
        open_scan(tmp_path)
    assert not list(tmp_path.iterdir())


def test_masks_are_read_and_are_no_scans(tmp_path):
    mask = np.random.default_rng(0).random((9, 12)) < 0.5
    for array in (mask, np.asfortranarray(mask), mask.astype(np.float32)):
        assert np.array_equal(read_mask(npy(tmp_path, array)), mask)
        assert not is_scan(tmp_path / "scan.npy")
    for array, words in ((mask * 0.5, "0 and 1"), (mask * 0, "no samples")):
        with pytest.raises(CspfError, match=words):
            read_mask(npy(tmp_path, array))
    with pytest.raises(CspfError, match="must be a NumPy"):
        read_mask(array_writers.hdf5(tmp_path, mask))
