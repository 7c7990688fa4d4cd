import numpy as np
import pytest

from cspf.mri.pattern import calibration_block, describe, support

Y, X = np.mgrid[-48:48, -40:41]
CENTRE = (abs(Y + 0.5) < 10) & (abs(X + 0.5) < 10)
ELLIPSE = (Y / 48) ** 2 + (X / 40.5) ** 2 <= 1
REDUCED = (Y >= -30) & (Y < 30)


def scattered(seed, density=0.3):
    falling = density / (0.4 + np.hypot(Y / 48, X / 40)) ** 2
    return (np.random.default_rng(seed).random(Y.shape) < falling) | CENTRE


def lines(seed):
    chance = 0.2 / (0.4 + abs(Y) / 48)
    return (np.random.default_rng(seed).random((96, 1)) < chance) | (abs(Y) < 8)


@pytest.mark.parametrize("seed", range(20))
def test_the_block_is_full_holds_the_centre_and_cannot_grow(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 30, rng.integers(1, 4))
    mask = rng.random(shape) < 0.97
    mask[tuple(shape // 2)] = True
    block = calibration_block(mask, 12)
    assert mask[block].all()
    for axis, (side, length) in enumerate(zip(block, shape, strict=True)):
        assert side.start <= length // 2 < side.stop <= side.start + 12
        for place in {side.start - 1, side.stop} & set(range(length)):
            face = (*block[:axis], place, *block[axis + 1 :])
            assert side.stop - side.start == 12 or not mask[face].all()


def test_the_block_adapts_to_what_was_sampled():
    assert calibration_block(Y < 99) == (slice(36, 60), slice(28, 52))
    assert calibration_block((Y % 5 == 0) | (abs(Y + 0.5) < 4)) == (slice(43, 52), slice(28, 52))
    assert calibration_block(X >= 0) == (slice(36, 60), slice(40, 64))
    assert (Y != 0)[calibration_block(Y != 0)].size == 0


@pytest.mark.parametrize(
    "mask",
    [
        REDUCED,
        REDUCED & (abs(X) < 30),
        Y > -48,
        ELLIPSE,
        ELLIPSE & REDUCED,
        ((Y + 0.5) / 48) ** 2 + (X / 40) ** 2 <= 1,
        np.broadcast_to(ELLIPSE[..., None], (96, 81, 5)),
    ],
)
def test_margins_and_corners_are_not_undersampling(mask):
    assert np.array_equal(support(mask), mask)
    assert (describe(mask).kind, describe(mask).sampled) == ("full", 1)


@pytest.mark.parametrize("kept", [Y < 12, Y > -12, X > -9, (Y < 12) & (X > -9)])
def test_the_mirror_side_of_partial_fourier_is_estimated(kept):
    assert support(kept).all()
    assert support(kept & (Y % 3 == 0)).all()
    assert support(kept & REDUCED)[abs(Y) < 30].all()
    assert not support(kept & REDUCED)[abs(Y) > 30].any()
    assert np.array_equal(support(kept & ELLIPSE)[1:], ELLIPSE[1:])


def test_partial_fourier_shows_in_a_thin_elliptical_slab():
    assert describe((ELLIPSE & (Y < 32))[::8]).missing_side == ("high", "")


def test_sparse_edges_are_no_margins():
    assert all(support(scattered(seed, 0.1) & (Y < 12)).all() for seed in range(30))
    assert np.mean([support(lines(seed)).all() for seed in range(100)]) > 0.95
    assert all(support((Y % step == 1) | (abs(Y) < 8)).all() for step in range(2, 9))


def test_undersampling_keeps_its_margins_and_corners():
    assert not support(REDUCED & ((Y % 3 == 0) | (abs(Y) < 8)))[abs(Y) > 30].any()
    assert not support(REDUCED & scattered(0))[abs(Y) > 30].any()
    assert (support(ELLIPSE & scattered(0)) != ELLIPSE).mean() < 0.01


@pytest.mark.parametrize("seed", range(30))
def test_the_support_holds_any_mask(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 12, rng.integers(1, 5))) < rng.random()
    assert support(mask)[mask].all()
    assert 0 <= describe(mask).sampled <= 1


@pytest.mark.parametrize(
    ("mask", "kind", "steps"),
    [
        (Y > 99, "empty", (1, 1)),
        (Y < 12, "full", (1, 1)),
        ((Y % 4 == 0) | (abs(Y) < 8), "regular", (4, 1)),
        (((Y % 2 == 0) & (X % 3 == 0)) | CENTRE, "regular", (2, 3)),
        (((Y + X) % 2 == 0) | CENTRE, "regular", (2, 2)),
        (lines(0), "lines", (1, 1)),
        (scattered(0), "scattered", (1, 1)),
    ],
)
def test_kinds(mask, kind, steps):
    assert (describe(mask).kind, describe(mask).steps) == (kind, steps)


def test_figures_of_a_clinical_pattern():
    found = describe(((Y % 2 == 0) | (abs(Y) < 8)) & (Y >= -24))
    assert (found.partial_fourier, found.missing_side) == ((0.75, 1), ("low", ""))
    assert (found.sampled, found.acceleration) == pytest.approx((44 / 96, 72 / 44))
    assert found.calibration == (17, 81)


@pytest.mark.parametrize("shift", [0, 1])
def test_a_shifted_lattice_has_the_acceleration_of_the_plain_one(shift):
    z, y = np.ogrid[-24:24, -30:30]
    mask = ((y % 2 == 0) & ((z + shift * y // 2) % 3 == 0)) | ((abs(z) < 8) & (abs(y) < 8))
    assert describe(np.broadcast_to(mask[..., None], (48, 60, 16))).factor == 6
