import hashlib
from itertools import product

import numpy as np
import pytest

from cspf.mri.masks import simulate_mask
from cspf.mri.pattern import describe
from cspf.plan.console import Protocol, Protocols
from cspf.plan.default import default_pattern
from cspf.plan.density import FALLOFFS, OFFSETS, REGULARITIES, Densities, Density
from cspf.plan.space import FRACTIONS, Space

LINES = Space(np.ones((128, 1), bool))
POINTS = Space(np.ones((64, 48), bool), volume=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_free_pattern_has_its_count_its_centre_and_nothing_beyond_partial_fourier(seed):
    random = np.random.default_rng(seed)
    for regularity, columns in product(REGULARITIES, (1, 9, 40)):
        rows, fraction = int(random.integers(48, 150)), random.choice(FRACTIONS)
        space, last = Space(np.ones((rows, columns), bool), seed=seed), round(fraction * rows)
        count = int(random.integers(13 * min(columns, 12), last * columns + 1))
        shape = random.choice(FALLOFFS), regularity, random.choice(OFFSETS), 1.4
        mask = Density(count, 12, *shape, fraction).draw(space, frame=seed)
        assert mask.sum() == count
        assert mask[
            rows // 2 - 6 : rows // 2 + 6, max(columns // 2 - 6, 0) : columns // 2 + 6
        ].all()
        assert not mask[last:].any()


def test_even_lines_are_spaced_as_their_density_says():
    ky = np.flatnonzero(Density(41, 12, 0.0).draw(LINES, 0)) - 64
    assert set(np.diff(ky[ky > 6])) == set(np.diff(ky[ky < -7])) == {4}  # 29 lines in 116
    wide = Space(np.ones((2000, 1), bool))
    ky = np.abs(np.flatnonzero(Density(300, 12, 1.0).draw(wide, 0)) - 1000)
    near, far = (((ky >= low) & (ky < high)).sum() for low, high in ((100, 300), (300, 700)))
    assert near == pytest.approx(far, abs=2)  # The integral of 1 / (k + 100) is log 2 over both.


def test_the_frames_of_a_series_fill_each_others_gaps():
    for space, count in ((LINES, 32), (POINTS, 768)):
        frames = [Density(count, 6, 0.0).draw(space, frame) for frame in range(8)]
        assert np.any(frames, axis=0).mean() > 0.97  # Eight random draws would reach 0.88.


def test_a_pattern_keeps_out_of_the_corners_and_margins_that_the_scan_lacks():
    y, z = np.ogrid[-32:32, -24:24]
    space = Space(np.hypot(y / 26, z / 24) < 1, volume=True)
    for pattern in (*(Density(500, 12, 0.4, one) for one in REGULARITIES), Protocol(2, 2, 1)):
        assert not (pattern.draw(space, 0) & ~space.allowed).any()


def test_a_protocol_is_recognised_by_the_reader_of_masks():
    found = describe(Protocol(3, reference_lines=24, fraction=6 / 8).draw(LINES, 0)[:, 0])
    assert (found.kind, found.steps) == ("regular", (3,))
    assert found.partial_fourier[0] == pytest.approx(6 / 8, abs=0.03)
    assert found.calibration[0] in (24, 25)
    reduced = describe(Protocol(2, resolution=75).draw(LINES, 0)[:, 0])
    assert reduced.resolution[0] == pytest.approx(0.75, abs=0.02)


def test_the_caipirinha_shift_moves_the_folds():
    def folds(shift):
        mask = Protocol(2, 2, shift, reference_lines=0).draw(POINTS, 0)
        return {tuple(at) for at in np.argwhere(np.abs(np.fft.ifft2(mask)) > 0.1).tolist()}

    assert folds(0) == {(0, 0), (32, 0), (0, 24), (32, 24)}
    assert folds(1) == {(0, 0), (32, 0), (16, 24), (48, 24)}


@pytest.mark.parametrize("kind", [Densities, Protocols])
@pytest.mark.parametrize("space", [LINES, POINTS, Space(LINES.allowed, frames=5)])
def test_no_pattern_of_a_family_takes_longer_than_it_may_or_leaves_the_fixed_fraction(kind, space):
    family = kind(space, 6 / 8)
    for count in (family.fewest, space.size // 3):
        first, *_ = family.nearest(count)
        for parameter in family.parameters:
            for pattern in family.variants(first, parameter, count):
                assert pattern.fraction == 6 / 8
                assert max(pattern.draw(space, n).sum() for n in range(space.frames)) <= count


def test_the_default_is_the_mask_of_its_options_with_as_many_lines():
    for count in range(20, 90, 7):
        words = default_pattern(LINES, count).describe(LINES).split()
        assert words[:3] + words[4:] == ["--mask", "lines", "--burden", "--pf", "6/8"]
        assert simulate_mask("lines", (128, 1), float(words[3]), 6 / 8, 0).sum() - count in (0, 1)


def test_the_masks_of_recon_are_those_of_earlier_releases():
    masks = [simulate_mask(kind, (96, 80), 0.3, 6 / 8, 5) for kind in ("lines", "poisson")]
    assert hashlib.sha256(np.packbits(masks)).hexdigest()[:16] == "f6b2f8cfe37dfdfc"
