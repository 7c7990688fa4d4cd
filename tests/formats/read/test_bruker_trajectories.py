"""Bruker's EPI, radial and spiral scans, simulated by the exact sum."""

from contextlib import closing

import numpy as np
import pytest

import cspf
from cspf.errors import CspfError
from cspf.formats.read import input_files, open_scan
from tests.formats.read.bruker_writer import write_bruker, write_own_image, write_parameters
from tests.formats.read.reference import coil_images, error, first_frame, warnings
from tests.formats.read.vendor_scans import scaled_error

N = 32
OBJECTS = np.array([coil_images((1, N, N), 3, seed)[:, 0] for seed in range(3)])
WANTED = np.linalg.norm(OBJECTS, axis=1)


def sampled(kx, ky):
    """(slice, coil, *kx.shape) at positions in cells."""
    x, y = (np.exp(-2j * np.pi * k[..., None] * (np.arange(N) - N // 2) / N) for k in (kx, ky))
    return np.einsum("scyx,...y,...x->sc...", OBJECTS, y, x, optimize=True)


def write_shots(folder, shots, version, acqp=(), **method):
    """`shots` is (slice, coil, shot, sample)."""
    method = {"PVM_Matrix": [N, N], "PVM_EncMatrix": [N, N], "PVM_Fov": [16, 16], **method}
    acqp = {"ACQ_spatial_phase_1": None, **dict(acqp)}
    return write_bruker(folder, shots[None, :, None, :, None], version, acqp=acqp, method=method)


def write_epi(folder, version=360, segments=1, passes=1, measured=True, navigator=96):
    """With ramps of 8 samples, a lag between the directions, and a phase for each segment."""
    speed = np.minimum(np.arange(40) + 0.5, 39.5 - np.arange(40)).clip(max=8) / 8
    kx = np.cumsum(speed) - speed / 2
    eddy = measured * (0.9 * np.sin(np.arange(40) / 15))
    ky = (np.arange(N) - N // 2).reshape(-1, segments).T
    lines = np.repeat(ky, passes, axis=1)[..., None]
    backward = np.arange(lines.shape[1])[:, None] % 2 == 1
    path = np.where(backward, -1, 1) * (kx - N / 2 + 0.25) + 0 * lines
    phase = np.where(backward, eddy[-1] - eddy, eddy)
    trains = (sampled(path, lines + 0 * path) * np.exp(1j * phase)).reshape(3, 3, segments, -1)
    # Off-resonance turns the navigator, which each segment starts 10 samples later.
    times = np.arange(navigator) + 10 * np.arange(segments)[:, None]
    fids = OBJECTS.sum(axis=(2, 3))[..., None, None] * np.exp(0.04j * times)
    junk = np.full((3, 3, segments, 20 * bool(navigator)), 50.0)
    shots = np.concatenate([fids, junk, trains], axis=3)
    shots *= np.exp(1.1j * np.arange(segments) * bool(navigator))[:, None]
    method = {
        "NSegments": segments,
        "PVM_EpiNShots": segments,
        "PVM_EncSteps1": ky.ravel(),
        "PVM_EncGenSteps1": None,
        "PVM_EncMatrix": [40, N],
        "PVM_EpiCombine": "Yes" if passes > 1 else "No",
        "PVM_EpiPrefixNavYes": "Yes" if navigator else "No",
        "PVM_EpiPrefixNavSize": navigator,
        "PVM_EpiPrefixNavDur": navigator / 100,
        "PVM_EpiEchoTimeShifting": "Yes",
        "PVM_EpiEchoShiftA": np.arange(segments) / 10,
        "PVM_EpiRampTime": 0.08,
        "PVM_EpiPlateau": 0.24,
        "PVM_EpiTrajAdjMeasured": "Yes" if measured else "No",
        "PVM_EpiTrajAdjkx": kx - kx[0],
        "PVM_EpiTrajAdjb0": eddy,
    }
    return write_shots(folder, shots, version, **method)


@pytest.mark.parametrize(
    "options",
    [{}, {"version": 6}, {"version": 5, "navigator": 0}, {"measured": False}, {"passes": 2}],
    ids=str,
)
@pytest.mark.parametrize("segments", [1, 2])
def test_epi_is_regridded_and_has_no_ghost(tmp_path, options, segments):
    write_epi(tmp_path, segments=segments, **options)
    assert scaled_error(tmp_path, WANTED) < 0.02
    scan, _ = first_frame(tmp_path)
    assert (scan.trajectory, scan.geometry.voxel_size, warnings(scan)) == (
        "epi",
        (0.8, 0.5, 0.5),
        "",
    )


def spokes(samples=24, count=104):
    """From the centre outwards, and slowly at first."""
    radii = np.cumsum(np.arange(samples).clip(max=8))
    return np.outer(np.exp(2j * np.pi * np.arange(count) / count), radii / radii[-1] * N / 2)


def arms(count=6):
    radii = np.sqrt(np.linspace(0, 1, 300))
    return N / 2 * radii * np.exp(2j * np.pi * (4 * radii + np.arange(count)[:, None] / count))


def write_trajectory(folder, k, *more):
    np.stack([k.real / N, k.imag / N, *more], axis=-1).tofile(folder / "traj")


def solved_error(folder):
    result = cspf.reconstruct(write_own_image(folder, WANTED[:, None]), effort="quick")
    assert [one.kind for one in result.findings if one.code == "scanner-image"] == ["note"]
    return error(result.image / result.image.mean(), WANTED / WANTED.mean())


def test_ute_has_its_trajectory_and_its_eddy_currents_undone(tmp_path):
    k = spokes()
    eddy = np.exp(0.1j * k.real + 0.2j * np.abs(k))
    shots = np.pad(sampled(k.real, k.imag) / eddy, [(0, 0)] * 3 + [(0, 4)], constant_values=9)
    write_shots(tmp_path, shots, 6, {"ACQ_phase1_offset": [2] * 3}, NPro=len(k))
    write_trajectory(tmp_path, k)
    eddy.tofile(tmp_path / "b0")
    assert {"traj", "b0"} < {file.name for file in input_files(tmp_path)}
    assert solved_error(tmp_path) < 0.03


@pytest.mark.parametrize("stated", ["method", "reco"])
def test_an_off_centre_spiral_after_its_navigator(tmp_path, stated):
    k = arms()
    shots = sampled(k.real, k.imag) * np.exp(2j * np.pi * (1.5 * k.real - 2 * k.imag) / 16)
    shots = np.pad(shots, [(0, 0)] * 3 + [(14, 6)], constant_values=9)
    offsets = {"ACQ_read_offset": [1.5] * 3, "ACQ_phase1_offset": [-2] * 3}
    sizes = {"PVM_SpiralNavSize": 10, "PVM_SpiralPreSize": 4 if stated == "method" else 1}
    write_shots(tmp_path, shots, 360, offsets, PVM_SpiralNbOfInterleaves=len(k), **sizes)
    write_trajectory(tmp_path, k)
    if stated == "reco":
        stage = "<RecoStabCorrFilter NAV0{navSize=10;echoSize=300;junkSize=4;junkEndSize=6}>"
        write_parameters(tmp_path / "pdata/1/reco", {"RecoStageNodes": [("<compute>", 0, stage)]})
    assert solved_error(tmp_path) < 0.03


def test_a_traj_file_that_is_cut_off_is_refused(tmp_path):
    k = spokes()
    write_shots(tmp_path, sampled(k.real, k.imag), 6, NPro=len(k))
    write_trajectory(tmp_path, k[:-1])
    with pytest.raises(CspfError, match="traj file doesn't hold 104 readouts"):
        open_scan(tmp_path)


def test_ute_in_3d_has_its_points_and_no_orientation(tmp_path):
    k = spokes()
    sizes = {"PVM_Matrix": [N] * 3, "PVM_Fov": [16] * 3, "PVM_AntiAlias": [1] * 3}
    write_shots(tmp_path, sampled(k.real, k.imag)[:1], 6, {"ACQ_dim": 3}, NPro=len(k), **sizes)
    write_trajectory(tmp_path, k, kz := np.roll((k**2 / (abs(k) + 1e-9)).real, 30, 0) / N)
    with closing(open_scan(tmp_path, skip_repair=["gradient-delay"])) as scan:
        shots = scan.shots((0,) * 5)
    assert scan.matrix == (N,) * 3 and scan.geometry.placements is None
    cells = np.array([shots.kz, shots.points.imag, shots.points.real]).T * scan.grid
    np.testing.assert_allclose(cells.T, np.reshape([kz * N, k.imag, k.real], (3, -1)), atol=1e-4)
