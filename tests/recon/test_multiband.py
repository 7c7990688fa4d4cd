"""Slices that were excited together, against the slices that they were simulated from."""

import weakref
from dataclasses import replace

import numpy as np
import pytest

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.consistency.folded import check_folded
from cspf.mri.fourier import offsets, to_kspace
from cspf.mri.joint.data.multiband import Multiband as MultibandTerm
from cspf.mri.metrics import relative_error
from cspf.mri.scan import Multiband
from cspf.mri.stack import Stack
from cspf.mri.tuning import Tuning
from cspf.optim.vectors import random_like
from cspf.parallel import ONE_THREAD
from scripts.multiband import damages, frame_of, helmet, leakage, scan_of, solved

SIZE = 48
IMAGES = helmet(3, SIZE)
TRUTH = np.linalg.norm(IMAGES, axis=1)
K = offsets(SIZE)
GAPS = (np.random.default_rng(0).random(SIZE) < 0.7) | (np.abs(K) < 6)


def codes(result, kind):
    return [one.code for one in result.findings if one.kind == kind]


@pytest.mark.parametrize(
    ("step", "shift", "mask", "most"),
    [
        (1, 3, True, 0.015),
        (2, 2, True, 0.04),
        (1, 2, (K > -13)[:, None], 0.07),
        (1, 3, K > -13, 0.07),
        (1, 3, GAPS[:, None], 0.03),
        (1, 3.3, True, 0.02),
    ],
    ids=["plain", "in-plane", "partial Fourier", "short echo", "irregular", "no lattice"],
)
def test_the_slices_are_separated(step, shift, mask, most):
    found, result = solved(scan_of([IMAGES], step, shift, mask))
    assert relative_error(found[0], TRUTH) < most
    assert "inconsistent" not in codes(result, "warning") and not codes(result, "repair")


def test_a_change_stays_in_its_own_slice():
    spot = np.hypot(K[:, None] + 4, K - 3) < 4
    assert leakage(IMAGES, 1, 3, spot)[0] < 0.05


def test_a_repetition_is_the_same_alone_and_on_any_threads():
    series = scan_of([IMAGES, IMAGES[:, :, ::-1], 1.01 * IMAGES], 1, 3)
    alone = replace(series, counts=(1, 1, 1, 1, 3), frame=lambda _: series.frame((2, 0, 0, 0, 0)))
    assert np.array_equal(solved(series, threads=1)[0][2], solved(alone, threads=3)[0][0])


def test_a_sum_and_a_difference_that_share_only_the_centre_need_no_reference():
    factors = np.array([[1, 1], [1, -1]], "F")[..., None] * np.ones(SIZE, "f")
    kspace = np.einsum("esy,scyx->ceyx", factors, to_kspace(IMAGES[::2]))
    mask = ((np.arange(2)[:, None] == K % 2) | (np.abs(K) < 9))[..., None]
    frame = frame_of(kspace, mask, multiband=Multiband(factors))
    found, _ = solved(replace(scan_of([IMAGES[::2]], 1, 2), frame=lambda _: frame))
    assert relative_error(found[0], TRUTH[::2]) < 0.01


@pytest.mark.parametrize("echo", [True, offsets(10) > -3])
def test_the_projection_removes_just_what_the_lines_measured(echo):
    random = np.random.default_rng(0)
    factors = np.exp(1j * random.uniform(0, 7, (2, 3, 12))) * (random.random((2, 1, 12)) < 0.6)
    masks = np.broadcast_to(factors.any(axis=(0, 1))[:, None] & echo, (1, 12, 10))
    kspace = random_like(np.empty((3, 2, 12, 10), "F"), 1)
    stack = Stack(kspace, masks, (kspace[:1],), slice_factors=factors.astype("F"))
    data = MultibandTerm(stack, Tuning(), ONE_THREAD)
    left = data.project(data.start())
    kept = np.stack([data.kspace(left, plane) for plane in range(3)])
    inverse = np.linalg.pinv(factors.transpose(2, 0, 1))
    wanted = kspace - masks * np.einsum("yse,ety,tcyx->scyx", inverse, factors, kspace)
    np.testing.assert_allclose(kept, wanted, atol=1e-4)
    # A cycle would keep every group of a long series in memory until the collector ran.
    alive = weakref.ref(data)
    del data
    assert alive() is None


def burst(lines):
    lines[:, 9] += 0.5 * random_like(lines[:, 9], 0)
    return lines


@pytest.mark.parametrize("name", ["EPI ghost", "three shots", "burst"])
def test_damage_is_mended(name):
    damage = damages(np.random.default_rng(1)).get(name, burst)
    found, result = solved(scan_of([IMAGES], 1, 3, damage=damage))
    unmended = result.unmended[0, 0, 0, 0, :, 0]
    assert relative_error(found[0], TRUTH) < min(0.04, relative_error(unmended, TRUTH) / 3)
    assert codes(result, "repair")


@pytest.mark.parametrize("name", ["a jerk", "unsteady gain", "moved since the reference"])
def test_damage_that_has_no_mend_is_named(name):
    damage = damages(np.random.default_rng(1))[name]
    result = solved(scan_of([IMAGES], 1, 3, damage=damage), effort="quick")[1]
    assert "inconsistent" in codes(result, "warning")


@pytest.mark.parametrize("strength", [0.2, 0.03, 0])
@pytest.mark.parametrize(("bands", "step"), [(3, 1), (1, 2)])
def test_a_faint_frame_of_a_diffusion_scan_passes(bands, step, strength):
    frame = scan_of([IMAGES[:bands], strength * IMAGES[:bands]], step, 3).frame((1, 0, 0, 0, 0))
    assert check_folded(frame, findings := Findings(), ()) is frame and not any(findings)


def test_a_single_band_frame_is_tested_against_its_separate_reference():
    sound = scan_of([IMAGES[1:2]], 2, 1)
    ghosted = scan_of([IMAGES[1:2]], 2, 1, damage=damages(np.random.default_rng(1))["EPI ghost"])
    for scan, repairs in (sound, []), (ghosted, ["readout-errors"]):
        frame = scan.frame((0,) * 5)
        frame = replace(frame, calibration=frame.multiband.references[0], multiband=None)
        found, result = solved(replace(scan, frame=lambda _, one=frame: one, slice_groups=()))
        assert relative_error(found[0], TRUTH[1:2]) < 0.025
        assert codes(result, "repair") == repairs and "consistency" in result.checked


@pytest.mark.parametrize(
    "options", [{"mask": "lines"}, {"model": "homodyne"}, {"couple": ("set",)}]
)
def test_options_for_lone_slices_are_refused(options):
    with pytest.raises(CspfError, match="simultaneous multi-slice"):
        solved(scan_of([IMAGES], 1, 3), **options)
