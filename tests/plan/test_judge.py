"""The judge's figures are those of a reconstruction from only a pattern's samples."""

import numpy as np
import pytest

import cspf
from cspf.findings import Findings
from cspf.formats.read import open_scan
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.metrics import relative_error
from cspf.mri.phantom import simulate_kspace
from cspf.plan.cases import choose_cases
from cspf.plan.console import Protocol
from cspf.plan.density import Density
from cspf.plan.judge import Judge
from cspf.plan.lesions import place_lesions
from cspf.plan.space import Space
from cspf.recon.options import Options
from tests.program import kspace

LINES = Space(np.ones((40, 1), bool))


def judge_of(samples, axes, space, **options):
    options = Options(**options)
    cases, _ = choose_cases([open_scan(samples, None, axes)], options, Findings())
    return Judge(space, options, cases[0], lambda: None), cases[:1]


@pytest.mark.parametrize("pattern", [Density(20, 12, 1.0), Protocol(2, 1, 0, 12, resolution=70)])
def test_the_error_is_that_of_a_scan_with_only_those_lines(pattern):
    judge, cases = judge_of(kspace(), "coil,y,x", LINES)
    image = cspf.reconstruct(kspace() * pattern.draw(LINES, 0), axes="coil,y,x").image
    error = relative_error(image, root_sum_of_squares(to_image(kspace())))
    assert judge.errors([pattern], cases) == [pytest.approx(error, rel=0.01)]


def test_a_volume_is_judged_on_its_planes_across_the_readout():
    volume, space = simulate_kspace((20, 32, 6), 3), Space(np.ones((32, 20), bool), volume=True)
    judge, cases = judge_of(volume, "coil,z,y,x", space, couple=("none",))
    pattern = Density(300, 12, 1.0, fraction=7 / 8)
    mask = pattern.draw(space, 0).T[:, :, None]
    result = cspf.reconstruct(volume, axes="coil,z,y,x", mask=mask, couple="none")
    image, full = (
        one.squeeze()[..., cases[0].position] for one in (result.image, result.reference)
    )
    assert judge.errors([pattern], cases) == [pytest.approx(relative_error(image, full), rel=0.03)]


def test_lesions_keep_all_their_contrast_in_a_full_scan_and_lose_it_to_blur():
    judge, cases = judge_of(kspace(), "coil,y,x", LINES)
    patterns = [Protocol(1), Protocol(1, resolution=50), Protocol(1, resolution=20)]
    whole, half, fifth = judge.contrasts(patterns, cases)
    assert whole == pytest.approx(1, abs=1e-3)
    assert 0.98 > half > 0.75 > fifth > 0.2


def test_lesions_are_faint_balls_within_the_tissue():
    image = np.zeros((120, 120), np.float32)
    image[20:100, 30:110] = 1
    factors = place_lesions(image, [-3, -2, 0], seed=1)
    assert [np.count_nonzero(plane != 1) for plane in factors] == [0, 24, 24 * 13]
    assert np.unique(factors) == pytest.approx([0.9, 1, 1.1])
    assert (factors[:, image == 0] == 1).all()


def test_a_large_exam_is_cut_to_a_few_slices_with_signal_and_whole_scans_are_held_out():
    exam = np.stack([kspace()] * 30)
    exam[:8] *= 0.01
    scans = [open_scan(exam * scale, None, "slice,coil,y,x") for scale in (1, 2, 3)]
    planning, held = choose_cases(scans[:1], Options(), Findings())
    positions = [case.position for case in planning + held]
    assert (len(planning), len(held), len(set(positions))) == (4, 2, 6)
    assert min(positions) >= 8
    planning, held = choose_cases(scans, Options(), Findings())
    assert [scans.index(case.scan) for case in planning + held] == [0, 0, 1, 1, 2, 2]
    assert len(held) == 2
