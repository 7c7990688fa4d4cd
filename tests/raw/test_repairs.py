"""Each habit of a scanner or a converter gives the image of the same scan without it."""

import h5py
import numpy as np
import pytest

import cspf
from tests.formats.read.mrd_writer import flag
from tests.formats.read.reference import dft, error, first_frame, padded
from tests.formats.read.twix_writer import protocol, write_twix
from tests.formats.read.twix_writer import readout as twix_readout
from tests.raw.files import (
    anatomy,
    echo_train,
    found,
    header,
    images_of,
    oversampled,
    readout,
    readouts,
    right_image,
    write,
    write_clean,
)

KSPACE = anatomy()
SHAPE, WIDE = (1, 64, 72), (1, 64, 144)
GE, SIEMENS = "GE MEDICAL SYSTEMS", "SIEMENS"


def repaired(path, code, **options):
    """The result, in which this repair is the only finding of weight, beside Siemens' sign."""
    result = cspf.reconstruct(path, **options)
    assert found(result) - {"repair:siemens-sign"} == {f"repair:{code}"}
    return result


@pytest.mark.parametrize("kept", [slice(24, 64), slice(0, 41)])
def test_a_half_scan_whose_middle_line_is_called_the_centre(path, kept):
    lines = readouts(KSPACE[:, :, kept])
    honest = cspf.reconstruct(write(path, header(SHAPE, centre=(0, 32 - kept.start)), lines))
    assert not found(honest)
    write(path, header(SHAPE, centre=(0, len(lines) // 2)), lines)
    np.testing.assert_array_equal(repaired(path, "kspace-centre").image, honest.image)


def test_a_partial_echo_whose_middle_sample_is_called_the_centre(path):
    echo = KSPACE[..., 28:]
    honest = cspf.reconstruct(write(path, header(SHAPE), readouts(echo, center_sample=8)))
    write(path, header(SHAPE), readouts(echo))
    np.testing.assert_array_equal(repaired(path, "kspace-centre").image, honest.image)


def test_a_displaced_echo_at_reduced_resolution_is_no_half_scan(path):
    kspace = np.roll(KSPACE, (3, -3), (2, 3))
    kspace[:, :, :8] = kspace[:, :, 57:] = 0
    result = cspf.reconstruct(write_clean(path, kspace))
    assert not found(result) and error(result.image, right_image(kspace)) < 1e-5


@pytest.mark.parametrize("vendor", [SIEMENS, "another"])
def test_only_siemens_keeps_the_centre_in_a_user_counter(path, vendor):
    claimed = 8 if vendor == SIEMENS else 30
    lines = readouts(KSPACE[:, :, 24:], user=(0, 0, 0, 0, 0, claimed, 0, 0))
    _, frame = first_frame(write(path, header(SHAPE, centre=(0, 0), vendor=vendor), lines))
    np.testing.assert_array_equal(frame.mask[0].any(axis=1), np.arange(64) >= 24)


@pytest.mark.parametrize("bipolar", [True, False])
def test_unflagged_bipolar_echoes_are_flipped_and_no_others(path, bipolar):
    echoes, lines = echo_train(KSPACE, 3), []
    for number, echo in enumerate(echoes):
        lines += readouts(echo[..., :: -1 if bipolar and number % 2 else 1], contrast=number)
    result = cspf.reconstruct(write(path, header(SHAPE), lines))
    assert found(result) == ({"repair:bipolar-echoes"} if bipolar else set())
    assert error(result.image, right_image(echoes)) < 1e-5


@pytest.mark.parametrize(("name", "axis"), [("ChopY", 2), ("ChopZ", 1)])
def test_chopping(path, name, axis):
    slab = anatomy(shape=(12, 32, 36))
    write_clean(path, slab * (-1.0) ** np.indices(slab.shape)[axis], vendor=GE, **{name: 0})
    assert error(repaired(path, "chopping").image, right_image(slab)) < 1e-5
    assert not found(cspf.reconstruct(write_clean(path, slab, vendor=GE, **{name: 1})))


def test_an_echo_train_after_the_last_line(path):
    extra = [readout(KSPACE[:, 0, 32] * 0.9**echo, 64 + echo) for echo in range(6)]
    write(path, header(SHAPE), readouts(KSPACE) + extra)
    assert error(repaired(path, "extra-lines").image, right_image(KSPACE)) < 1e-5


def as_slices(path, stack, xml, spacing):
    lines = []
    for z in range(stack.shape[1]):
        lines += readouts(stack[:, z : z + 1], slice=z, position=(0, 0, spacing * z))
    return write(path, xml, lines)


@pytest.mark.parametrize(
    ("code", "transformed"), [("partitions-as-slices", False), ("slice-thickness", True)]
)
def test_a_slab_in_the_slice_counter(path, code, transformed):
    slab = anatomy(shape=(12, 32, 36))
    stack = dft(slab.conj(), [1]).conj() if transformed else slab
    as_slices(path, stack, header((12, 32, 36), vendor=GE, depth=1.5), 1.5)
    result = repaired(path, code)
    assert error(result.image, right_image(slab)) < 1e-5
    assert result.images.geometry.voxel_size == pytest.approx((1.5, 2, 2))


def test_a_gap_in_place_of_the_thickness(path):
    as_slices(path, np.repeat(KSPACE, 3, axis=1), header(SHAPE, vendor=GE, depth=(4, 0.5)), 4.5)
    assert repaired(path, "slice-thickness").images.geometry.voxel_size[0] == 4


def test_the_table_and_the_sign_of_a_converted_siemens_scan(path):
    table = (
        "<measurementInformation><relativeTablePosition><x>0</x><y>0</y><z>-120</z>"
        "</relativeTablePosition></measurementInformation>"
    )
    write(path, header(SHAPE, vendor=SIEMENS, more=table), readouts(KSPACE, position=(1, 2, 3)))
    (slice_,) = repaired(path, "table-position").images.geometry.placements
    assert slice_.position == (1, 2, -117)
    assert (slice_.read_direction, slice_.phase_direction) == ((-1, 0, 0), (0, -1, 0))
    (slice_,) = cspf.reconstruct(path, skip_repair="siemens-sign").images.geometry.placements
    assert slice_.read_direction == (1, 0, 0)


@pytest.mark.parametrize("gain", [1, 0.5])
def test_lines_that_siemens_converter_calls_a_coil_correction(path, gain):
    lines = readouts(KSPACE)
    for line in lines[26:38]:
        line.update(flags=flag(29), data=gain * line["data"])
    result = cspf.reconstruct(write(path, header(SHAPE, vendor=SIEMENS), lines))
    assert ("warning:raw-data-correction" in found(result)) == (gain != 1)
    assert (error(result.image, right_image(KSPACE)) < 1e-5) == (gain == 1)


def test_the_raw_data_correction_of_a_dat_file(path):
    factors = np.array([2 + 0.1j, 1.9, 2.1 - 0.2j, 2])
    coils = "".join(f'{{ {{ "C" }} {{ 1 }} {{ {f.real} }} {{ {f.imag} }} }}' for f in factors)
    text = f'<ParamDouble."dRawDataCorrectionFactorIm"> {coils}'
    lines = []
    for y, line in enumerate(oversampled(KSPACE)[:, 0].swapaxes(0, 1)):
        low = abs(y - 32) < 6
        line, flags = (line / factors[:, None], ["RAWDATACORRECTION"]) if low else (line, [])
        lines.append(twix_readout(line, flags=flags, centre=(0, 32, 72), Lin=y))
    write_twix(path, (protocol(SHAPE, tComment=text), lines))
    assert error(repaired(path, "raw-data-correction").image, right_image(KSPACE)) < 1e-5


def test_a_placeholder_matrix(path):
    write(path, header((1, 32, 32), vendor=SIEMENS), readouts(KSPACE))
    result = repaired(path, "placeholder-matrix")
    assert error(result.image, right_image(KSPACE)) < 1e-5
    assert result.images.geometry.voxel_size is None


def test_a_line_counter_that_runs_through_the_echoes(path):
    echoes = echo_train(KSPACE, 3)
    lines = echoes[:, :, 0].transpose(2, 0, 1, 3).reshape(-1, 4, 72)
    write(path, header((1, 32, 32)), [readout(line, y) for y, line in enumerate(lines)])
    result = cspf.reconstruct(path)
    assert found(result) == {"repair:running-counter", "repair:placeholder-matrix"}
    assert error(result.image, right_image(echoes)) < 1e-5


def test_a_line_counter_that_runs_through_whole_images_is_named(path):
    lines = readouts(np.concatenate([KSPACE, anatomy(1)], axis=2))
    result = cspf.reconstruct(write(path, header((1, 32, 32)), lines))
    assert "warning:running-counter" in found(result)


def test_diffusion_weightings_are_not_averaged(path):
    both = np.stack([KSPACE, 0.3 * anatomy(1)])
    lines = readouts(both[0]) + readouts(both[1], average=1)
    more = (
        "<sequenceParameters><diffusionDimension>average</diffusionDimension></sequenceParameters>"
    )
    result = repaired(write(path, header(SHAPE, more=more), lines), "diffusion-counter")
    assert result.axes[0] == "set" and error(result.image, right_image(both)) < 1e-5


def test_heartbeats_of_different_lengths(path):
    def brightness(fraction):
        return 1 + 0.5 * np.cos(2 * np.pi * fraction)

    lines, clock = [], 1000
    for y in range(64):
        phases = 12 + y % 5
        for phase in range(phases):
            times = {"acquisition_time_stamp": clock + 20 * phase}
            times["physiology_time_stamp"] = (20 * phase, 0, 0)
            samples = KSPACE[:, 0, y] * brightness(phase / phases)
            lines.append(readout(samples, y, phase=phase, **times))
        clock += 20 * phases
    write(path, header(SHAPE, vendor=SIEMENS, RetroGatedImages=10), lines)
    wanted = brightness(np.arange(10) / 10)[:, None, None] * right_image(KSPACE)
    assert error(repaired(path, "retrospective-gating").image, wanted) < 0.01


@pytest.mark.parametrize("stated", [True, False])
def test_a_pilot_tone(path, stated):
    echo = oversampled(KSPACE)[..., 24:]
    write(path, header(WIDE, SHAPE), readouts(echo, center_sample=48))
    clean = cspf.reconstruct(path).image
    samples = np.arange(120)
    shape = np.isin(samples, (0, 1, 2, 119)) if stated else np.exp(2j * np.pi * 0.3625 * samples)
    tone = 0.3 * np.abs(echo).max() * np.exp(1j * np.arange(64))[:, None] * shape
    xml = header(WIDE, SHAPE, PilotTone=int(stated))
    write(path, xml, readouts(echo + tone, center_sample=48))
    assert error(repaired(path, "pilot-tone").image, clean) < 0.02
    assert error(cspf.reconstruct(path, skip_repair="pilot-tone").image, clean) > 0.04


def test_cropping_an_asymmetric_echo_leaves_the_samples_beside_the_gap(path):
    inside = dft(padded(images_of(anatomy(shape=(1, 64, 56))), (72,)))
    write(path, header(WIDE, SHAPE), readouts(oversampled(inside)[..., 56:], center_sample=16))
    _, frame = first_frame(path)
    assert error(frame.to_grid()[..., 28:32], inside[..., 28:32]) < 0.05


def test_a_slice_that_moves_between_repetitions(path):
    lines = readouts(KSPACE) + readouts(KSPACE, repetition=1, position=(0, 0, 40))
    (finding,) = cspf.reconstruct(write(path, header(SHAPE), lines)).findings
    assert (finding.kind, finding.code) == ("warning", "slice-moves")
    assert finding.values == {"millimetres": 40}


def test_a_file_that_the_caller_has_open(path):
    with h5py.File(write_clean(path, KSPACE), "r+"):
        assert error(cspf.reconstruct(path).image, right_image(KSPACE)) < 1e-5
