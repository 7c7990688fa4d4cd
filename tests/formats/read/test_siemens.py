from contextlib import closing

import numpy as np
import pytest
import twixtools

from cspf.errors import CspfError
from cspf.formats.read import open_scan
from tests.formats.read.reference import (
    coil_images,
    combined,
    cropped,
    dft,
    error,
    first_frame,
    notes,
    padded,
    zero_filled,
)
from tests.formats.read.twix_writer import protocol, readout, readouts, write_twix

SHAPE = (1, 16, 20)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no extension"


def oversampled(shape, encoded, seed=0):
    images = coil_images(shape, 2, seed)
    return dft(padded(images, encoded)), np.linalg.norm(images, axis=0)


@pytest.mark.parametrize("old", [False, True], ids=["VD", "VB"])
def test_slices_come_by_position_and_other_readouts_are_left_out(path, old):
    (upper, upper_image), (lower, lower_image) = (
        oversampled(SHAPE, (1, 16, 40), n) for n in (0, 1)
    )
    junk = [readout(np.ones((2, 9)), old, [name]) for name in ("PHASCOR", "RTFEEDBACK", "SYNCDATA")]
    lines = junk + readouts(upper, old, height=9) + readouts(lower, old, height=-3, Sli=1)
    write_twix(path, (protocol(SHAPE), lines), old=old)
    assert error(zero_filled(path)[0, 0, 0, 0], np.stack([lower_image, upper_image])) < 1e-6

    scan, _ = first_frame(path)
    first = scan.geometry.placements[0]
    assert scan.geometry.voxel_size == (5, 2, 2)
    assert first.position == (0, 0, -3)
    directions = [first.read_direction, first.phase_direction, first.slice_direction]
    assert np.allclose(directions, [(1, 0, 0), (0, -1, 0), (0, 0, 1)], atol=1e-6)
    assert (scan.metadata.patient_name, scan.metadata.echo_times_ms) == ("Test^Object", (3.5,))
    assert scan.metadata.patient_birth_date == "1980-02-29"


def test_a_slab_with_oversampling_on_every_axis(path):
    kspace, image = oversampled((8, 16, 20), (10, 24, 40))
    more = {"sKSpace.dSliceOversamplingForDialog": 0.25, "sKSpace.dPhaseOversamplingForDialog": 0.5}
    write_twix(path, (protocol((8, 16, 20), **more), readouts(kspace)))
    assert error(zero_filled(path).squeeze(), image) < 1e-6
    assert np.allclose(first_frame(path)[0].geometry.placements[0].slice_direction, (0, 0, -1))


def test_the_last_measurement_is_the_scan_and_the_first_gives_noise(path):
    kspace, image = oversampled(SHAPE, (1, 16, 40))
    white = np.random.default_rng(0).normal(0, 0.5**0.5, (20, 2, 500, 2)) @ (1, 1j)
    noise = [readout(one, flags=["NOISEADJSCAN"]) for one in white]
    adjustment = protocol(SHAPE, **{"sRXSPEC.alDwellTime[0]": 10000}), noise + readouts(2 * kspace)
    write_twix(path, adjustment, (protocol(SHAPE), readouts(kspace)))
    assert error(zero_filled(path)[0, 0, 0, 0, 0], image) < 1e-6
    assert error(first_frame(path)[0].noise, np.eye(2) * 2 / 0.793) < 0.03
    assert error(zero_filled(path, dataset="1")[0, 0, 0, 0, 0], 2 * image) < 1e-6


def test_readouts_that_outgrow_the_protocol_are_all_kept(path):
    kspace, _ = oversampled(SHAPE, (1, 16, 40))
    write_twix(path, (protocol((1, 8, 8)), readouts(kspace)))
    assert error(zero_filled(path)[0, 0, 0, 0, 0], combined(kspace)) < 1e-6
    assert "don't fit the protocol" in notes(first_frame(path)[0])


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("sKSpace.ucTrajectory", 2, "radial"),
        ("sSliceAcceleration.lMultiBandFactor", 2, "simultaneous multi-slice"),
        ("sKSpace.lBaseResolution", 10**6, "limit"),
    ],
)
def test_protocols_are_refused_by_name(path, name, value, words):
    kspace, _ = oversampled(SHAPE, (1, 16, 40))
    hostile = {name: value, "alTR[2000000000]": 1, "t" * 10**5: 1}
    with pytest.raises(CspfError, match=words):
        open_scan(write_twix(path, (protocol(SHAPE, **hostile), readouts(kspace))))


@pytest.mark.parametrize("name", ["twix_gre.dat", "twix_2rep.dat"])
def test_real_files_agree_with_the_reader_of_twixtools(scans, name):
    path = scans / "as_found" / name
    theirs = twixtools.read_twix(str(path), parse_pmu=False, verbose=False)[-1]
    kspace = np.stack([line.data for line in theirs["mdb"] if line.cRep == 0], 1)[:, None]
    ours = zero_filled(path)[0, 0, 0, 0, 0]
    assert error(ours, cropped(combined(kspace), ours.shape)) < 1e-5
    with closing(open_scan(path)) as scan:
        (one,) = scan.geometry.placements
    directions = np.transpose([one.phase_direction, one.read_direction, one.slice_direction])
    assert np.allclose(directions, theirs["geometry"][0].prs_to_pcs(), atol=1e-5)


def test_the_air_in_a_real_phantom_is_anterior(scans):
    """The phantom lies on its side, so air flattens the top of its round cross-section."""
    path = scans / "as_found" / "twix_2rep.dat"
    image = zero_filled(path)[0, 0, 0, 0, 0, 0]
    widths = (image > 0.4 * np.percentile(image, 90)).sum(axis=1)
    widths = widths[widths > 10]
    flat_at_high_index = widths[-4:].mean() > widths[:4].mean()
    towards_posterior = first_frame(path)[0].geometry.placements[0].phase_direction[1] > 0
    assert flat_at_high_index != towards_posterior


def test_the_phase_oversampling_is_the_scanners_and_not_the_dialogs(path):
    kspace, image = oversampled((1, 64, 20), (1, 80, 40))
    config = '<ParamDouble."phaseOversampling"> { <Precision> 16  0.25 }\n'
    header = protocol((1, 64, 20), config, **{"sKSpace.dPhaseOversamplingForDialog": 0.22})
    write_twix(path, (header, readouts(kspace)))
    assert error(zero_filled(path).squeeze(), image[0]) < 1e-6


@pytest.mark.parametrize(
    ("sequence", "free", "passed", "factor"),
    [
        ("cmrr_mbep2d_bold", 4, 0, 4),
        ("cmrr_mbep2d_se", 0, 3, 3),
        ("cmrr_mbep2d_diff", 1, 1, 1),
        ("gre_wip", 4, 0, 1),
    ],
)
def test_cmrrs_multiband_factor_is_recognised(path, sequence, free, passed, factor):
    fields = {"tSequenceFileName": f'"%CustomerSeq%\\{sequence}"', "sWipMemBlock.alFree[13]": free}
    meas = f'<ParamLong."alICEProgramPara"> {{ {"0 " * 11}{passed} 0 0 2 }}\n'
    header = protocol(SHAPE, meas=meas, **fields, **{"sSliceAcceleration.lMultiBandFactor": 1})
    write_twix(path, (header, readouts(oversampled(SHAPE, (1, 16, 40))[0])))
    if factor == 1:
        assert first_frame(path)[0].matrix == SHAPE
    else:
        with pytest.raises(CspfError, match=f"multiband factor {factor}"):
            open_scan(path)
