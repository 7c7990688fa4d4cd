"""Each way of storing a scan, alone and in combinations, gives the clean file's image."""

from contextlib import closing

import numpy as np
import pytest

from cspf.formats.read import open_scan
from cspf.mri import pattern
from tests.formats.read.mrd_writer import (
    ACCELERATED,
    DIRECTIONS,
    PIXEL,
    SEPARATE,
    WAYS,
    Writer,
    random_ways,
)
from tests.formats.read.reference import cropped, error, zero_filled

PARTIAL = {"partial y low": (1, "low"), "partial y high": (1, "high")}
PARTIAL |= {"partial z low": (0, "low"), "partial z high": (0, "high")}
PARTIAL |= {"echo early": (2, "low"), "echo late": (2, "high")}


def check(ways, path):
    writer = Writer(*ways)
    writer.save(path)
    oversampled = writer.padded[2] > writer.matrix[2]
    # Cropping spreads the edge of a shortened readout over the neighbouring samples.
    shortened = oversampled and ways & {"echo early", "echo late", "interpolated"}
    assert error(zero_filled(path), writer.written.zero_filled) < (0.02 if shortened else 1e-5)

    with closing(open_scan(path)) as scan:
        frame = scan.frame(tuple(count - 1 for count in scan.counts))
    assert scan.padded[2] == scan.matrix[2]
    check_geometry(writer, scan)
    check_pattern(ways, frame)
    check_calibration(writer, frame)
    if writer.written.noise is None:
        assert scan.noise is None
    else:
        assert error(scan.noise.astype(complex), writer.written.noise) < 0.04


def check_geometry(writer, scan):
    assert scan.geometry.voxel_size == pytest.approx(PIXEL)
    placements = scan.geometry.placements
    assert np.allclose([one.position for one in placements], writer.written.positions, atol=1e-4)
    last = placements[-1]
    signs = np.ones((3, 1))
    if "centre in user counters" in writer.ways:  # A Siemens scan's encoded axes are reversed.
        signs[: 2 + scan.is_volume] = -1
    found = [last.read_direction, last.phase_direction, last.slice_direction]
    assert np.allclose(found, signs * DIRECTIONS)


def check_pattern(ways, frame):
    """Only what was skipped is left to be estimated."""
    skipped = (frame.mask != pattern.support(frame.mask)).any()
    assert skipped == bool(ways & (ACCELERATED | set(PARTIAL)))
    sides = [""] * 3
    for axis, side in (PARTIAL[way] for way in ways & set(PARTIAL)):
        sides[axis] = side
    if "elliptical" not in ways:
        assert pattern.describe(frame.mask).missing_side == tuple(sides)


def check_calibration(writer, frame):
    if not writer.ways & {*SEPARATE, "interleaved"}:
        assert frame.calibration is None
        return
    block = pattern.calibration_block(frame.calibration.mask)
    assert block[1].stop - block[1].start >= 12
    if writer.padded[2] == writer.matrix[2]:
        kspace = writer.written.kspace
        wanted = 3j * kspace[0, 0, 0, 0, -1]
        if "interleaved" in writer.ways:
            odd = (np.arange(writer.encoded[1]) - writer.encoded[1] // 2)[:, None] % 2
            wanted = np.where(odd, kspace[1, -1, -1, -1, -1], kspace[0, -1, -1, -1, -1])
        centre = (min(frame.mask.shape[0], 6), 12, 12)
        assert error(cropped(frame.calibration.to_grid(), centre), cropped(wanted, centre)) < 1e-5


def test_the_clean_file_gives_the_simulated_image(tmp_path):
    writer = Writer()
    assert error(zero_filled(writer.save(tmp_path / "scan.h5")), writer.written.clean) < 1e-6


@pytest.mark.parametrize("way", WAYS)
def test_each_way_alone(way, tmp_path):
    check({way}, tmp_path / "scan.h5")


@pytest.mark.parametrize("seed", range(40))
def test_random_combinations(seed, tmp_path):
    check(random_ways(seed), tmp_path / "scan.h5")
