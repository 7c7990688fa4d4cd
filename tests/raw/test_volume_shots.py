"""3D trajectories and stacks, from the file to the shots that a solve gets."""

from contextlib import closing

import numpy as np
import pytest
import scipy.io

from cspf import CspfError
from cspf.formats.read import open_scan
from tests.formats.read.array_writers import bart_pair
from tests.mri.off_grid import spokes
from tests.raw.files import header, readout, write

SIZE = 24
CUBE = (SIZE,) * 3


def directions(count):
    """(spoke, xyz) over the whole sphere, along a spiral of golden angles."""
    z, turns = 1 - (2 * np.arange(count) + 1) / count, 2.39996 * np.arange(count)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z]
    )


def whole(times):
    return directions(120)[:, None] * ((times - SIZE) / (2 * SIZE))[:, None]


def centre_out(times):
    """On a ramp of 8 samples."""
    times = times.clip(0)
    return directions(120)[:, None] * (np.where(times < 8, times**2 / 16, times - 4) / 88)[:, None]


def cones(times):
    radii, (x, y, z) = times.clip(0) / 96, directions(120).T[..., None]
    twisted = (x + 1j * y) * np.exp(12j * radii)
    return np.stack([twisted.real, twisted.imag, z + 0 * radii], axis=2) * radii[:, None]


TIMES = np.arange(2.0 * SIZE)
_RNG = np.random.default_rng(0)
_BLOBS = _RNG.uniform(-7, 7, (30, 3))
_WEIGHTS = np.exp(1j * _BLOBS @ _RNG.normal(0, 0.1, (3, 4)) + _BLOBS @ _RNG.normal(0, 0.1, (3, 4)))


def sampled(points):
    """(coil, ...) of Gaussian blobs, whose transform has a closed form, with some noise."""
    waves = np.exp(-2j * np.pi * points @ _BLOBS.T - 20 * (points**2).sum(-1, keepdims=True))
    samples = np.moveaxis(waves @ _WEIGHTS, -1, 0)
    return samples + np.random.default_rng(1).normal(0, 0.02, (*samples.shape, 2)) @ (1, 1j)


def save(path, stated, samples, matrix=CUBE, depth=None, **fields):
    rows = [
        readout(samples[:, n], n, traj=path, **{name: each[n] for name, each in fields.items()})
        for n, path in enumerate(stated)
    ]
    xml = header(matrix, depth=depth or 2.0 * matrix[0]).replace(">cartesian<", ">other<")
    return write(path, xml, rows)


def read(source, **options):
    """The scan, its shots, and their points (point, xyz) in cycles a pixel."""
    with closing(open_scan(source, **options)) as scan:
        shots = scan.shots((0,) * 5)
    kz = np.zeros(len(shots.points)) if shots.kz is None else shots.kz
    return scan, shots, np.column_stack([shots.points.real, shots.points.imag, kz])


@pytest.mark.parametrize(
    ("path_at", "unit", "name"),
    [
        (whole, 1, "radial"),
        (whole, 500, "radial"),
        (centre_out, SIZE, "radial"),
        (cones, 2 * np.pi, "other"),
    ],
)
def test_clean_readouts_keep_their_points_in_any_unit(path, path_at, unit, name):
    wanted = path_at(TIMES)
    scan, shots, points = read(save(path, unit * wanted, samples := sampled(wanted)))
    assert (scan.grid, scan.trajectory, scan.geometry.voxel_size) == (CUBE, name, (2, 2, 2))
    np.testing.assert_allclose(points, wanted.reshape(-1, 3), atol=1e-6)
    np.testing.assert_array_equal(shots.samples, samples.reshape(1, 4, -1).astype("F"))
    assert shots.starts.tolist() == list(range(0, 120 * 48, 48))
    assert [one.kind for one in scan.findings] == ["note"] * (path_at is not whole)


@pytest.mark.parametrize(
    ("path_at", "lags"),
    [
        (whole, (0.6, -0.9, 0.3)),
        (whole, (3.1, 2.4, 2.8)),
        (centre_out, (1.2, 0.7, 1.6)),
    ],
)
def test_each_gradient_may_lag_by_a_time_of_its_own(path, path_at, lags):
    true = np.stack([path_at(TIMES - lag)[..., axis] for axis, lag in enumerate(lags)], axis=2)
    scan, shots, points = read(save(path, path_at(TIMES), sampled(true)))
    (finding,) = scan.findings
    np.testing.assert_allclose([-finding.values[axis] for axis in "xyz"], lags, atol=0.15)
    residual = shots.samples[0] - sampled(points)
    assert np.linalg.norm(residual) < 0.03 * np.linalg.norm(shots.samples)


@pytest.mark.parametrize("path_at", [whole, centre_out])
def test_decay_and_off_resonance_are_no_delay(path, path_at):
    samples = sampled(path_at(TIMES)) * np.exp((-0.02 + 0.05j) * TIMES)
    assert all(one.kind == "note" for one in read(save(path, path_at(TIMES), samples))[0].findings)


@pytest.mark.parametrize("unit", [1, 500, (SIZE, SIZE, 12), (1, 1, 0.5)], ids=str)
def test_voxels_that_are_no_cubes(path, unit):
    wanted = whole(TIMES)
    stated = wanted * unit * ((1, 1, 0.5) if unit == 500 else 1)
    scan, _, points = read(save(path, stated, sampled(wanted), (12, SIZE, SIZE), 48))
    assert scan.grid == (12, SIZE, SIZE) and scan.geometry.voxel_size == (4, 2, 2)
    np.testing.assert_allclose(points, wanted.reshape(-1, 3), atol=1e-6)


def test_a_header_of_one_slice_gets_a_depth_and_a_tilted_plane_is_refused(path):
    wanted = whole(TIMES)
    assert read(save(path, wanted, sampled(wanted), (1, SIZE, SIZE)))[0].matrix == CUBE
    wanted[..., 2] = wanted[..., 0]
    with pytest.raises(CspfError, match="one tilted plane"):
        open_scan(save(path, wanted, sampled(wanted)))


@pytest.mark.parametrize("way", ["bart", "matlab", "whole", "centre-out"])
def test_an_array_gets_the_matrix_of_its_trajectory(tmp_path, way):
    wanted = centre_out(TIMES) if way == "centre-out" else whole(TIMES)
    samples, options, matrix = sampled(wanted), {"trajectory": wanted}, CUBE
    source = samples
    if way == "bart":
        (tmp_path / "t").mkdir()
        source, matrix = bart_pair(tmp_path, samples.T[None]), (12, SIZE, SIZE)
        options = {"trajectory": str(bart_pair(tmp_path / "t", (wanted * matrix[::-1]).T))}
    elif way == "matlab":
        source, options = tmp_path / "scan.mat", {}
        scipy.io.savemat(source, {"data": samples.T, "path": wanted.T})
    scan, shots, points = read(source, **options)
    assert scan.grid == ((44,) * 3 if way == "centre-out" else matrix)
    np.testing.assert_allclose(points, wanted.reshape(-1, 3), atol=1e-5)
    np.testing.assert_array_equal(shots.samples, samples.reshape(1, 4, -1).astype("F"))


def stack(partitions, turn=0.0):
    """(spoke, sample, xyz) for 8 partitions, which are the inner loop."""
    planar = spokes(10, SIZE)[:, None] * np.exp(1j * turn * np.array(partitions))[:, None]
    kz = np.broadcast_to((np.array(partitions)[:, None] - 4) / 8, planar.shape)
    return np.stack([planar.real, planar.imag, kz], axis=3).reshape(-1, 2 * SIZE, 3)


@pytest.mark.parametrize("told_by", ["counter", "coordinate", "array"])
@pytest.mark.parametrize(
    ("partitions", "turn"),
    [(range(8), 0), (range(8), 0.2), ([0, 2, 3, 4, 5, 7], 0), (range(6), 0)],
    ids=str,
)
def test_only_a_complete_and_even_stack_keeps_its_partitions(path, partitions, turn, told_by):
    wanted = stack(partitions, turn)
    samples, count = sampled(wanted), len(partitions)
    if told_by == "array":
        stated = wanted.reshape(10, count, -1, 3) * (SIZE, SIZE, 8)
        scan, shots, points = read(samples.reshape(4, 10, count, -1), trajectory=stated)
    else:
        steps = {"kspace_encode_step_2": np.tile(partitions, 10)} if told_by == "counter" else {}
        stated = wanted[..., :2] if steps else wanted
        scan, shots, points = read(save(path, stated, samples, (8, SIZE, SIZE), **steps))
    assert scan.grid == (8, SIZE, SIZE) and scan.counts == (1,) * 5
    if count == 8 and not turn:
        by_partition = samples.reshape(4, 10, 8, -1).transpose(2, 0, 1, 3).reshape(8, 4, -1)
        np.testing.assert_array_equal(shots.samples, by_partition.astype("F"))
    else:
        assert shots.samples.shape == (1, 4, wanted[..., 0].size)
        assert np.abs(shots.samples[0] - sampled(points)).max() < 0.2
        assert told_by == "array" or np.allclose(points, wanted.reshape(-1, 3), atol=1e-6)


def test_partitions_of_zeros_were_skipped():
    wanted = stack(range(8))
    samples = (
        sampled(wanted).reshape(4, 10, 8, -1).swapaxes(1, 2) * (np.arange(8) != 1)[:, None, None]
    )
    _, shots, points = read(samples, trajectory="golden", axes="coil,kz,ky,kx", matrix=SIZE)
    assert len(shots.starts) == 70 and np.abs(shots.samples[0] - sampled(points)).max() < 0.2


def test_planes_at_uneven_heights_keep_them(path):
    wanted = stack(8 * (np.arange(8) * 0.618 % 1))
    np.testing.assert_allclose(
        read(save(path, wanted, sampled(wanted), (8, SIZE, SIZE)))[2],
        wanted.reshape(-1, 3),
        atol=1e-6,
    )
