"""From a file to its reconstructed image, with no option."""

import numpy as np
import pytest

import cspf
from cspf.errors import CspfError
from tests.formats.read import array_writers
from tests.formats.read.mrd_writer import ACCELERATED, WAYS, Writer, random_ways
from tests.formats.read.reference import error, first_frame, simulated_kspace, zero_filled
from tests.formats.read.test_damage import corrupt, mrd
from tests.formats.read.test_mrd import generate, reconstructed_by_ismrmrd

# One slice of one contrast is enough here, and keeps the solves few.
MORE_IMAGES = {"slices", "contrasts", "phases", "repetitions", "sets"}
# The ways that change which samples there are, and not just how they are stored.
SAMPLING = ACCELERATED | {"odd", "volume", "interpolated", "reduced resolution", "elliptical"}
SAMPLING |= {way for way in WAYS if way.startswith(("partial", "echo", "oversampled"))}


def scaled_error(image, wanted):
    return error(image * np.vdot(image, wanted) / np.vdot(image, image), wanted)


def reconstructed(ways, path):
    writer = Writer(*ways)
    image = cspf.reconstruct(writer.save(path), threads=1).images.magnitude
    return image.astype(float) / writer.scale, writer


@pytest.mark.parametrize("way", sorted(ACCELERATED))
def test_each_kind_of_calibration_unfolds_the_image(way, tmp_path):
    image, writer = reconstructed({way, "oversampled x"}, tmp_path / "scan.h5")
    clean = writer.written.clean
    assert error(image, clean) < min(0.05, error(writer.written.zero_filled, clean) / 3)


@pytest.mark.parametrize("seed", range(6))
def test_random_combinations_give_the_image_of_a_plain_file_with_their_samples(seed, tmp_path):
    ways = random_ways(seed) - MORE_IMAGES
    image, _ = reconstructed(ways, tmp_path / "scan.h5")
    plain, _ = reconstructed(ways & SAMPLING, tmp_path / "plain.h5")
    assert error(image, plain) < 0.01


@pytest.mark.parametrize("options", ["-a 2 -w 16", "-a 3 -w 24 -C", "-a 2"])
def test_accelerated_files_of_ismrmrd_tools_reconstruct(options, tmp_path):
    common = "-m 64 -c 8 -n 0.002 "
    wanted = reconstructed_by_ismrmrd(generate(tmp_path / "full.h5", common))
    path = generate(tmp_path / "fast.h5", common + options)
    aliased = scaled_error(zero_filled(path).squeeze()[0], wanted)
    for image in cspf.reconstruct(path, threads=1).image:
        assert scaled_error(image, wanted) < min(0.06, aliased / 4)


@pytest.mark.parametrize("write", [mrd, array_writers.npy])
def test_corrupted_files_give_refusals_or_finite_images(write, tmp_path):
    kept = (np.arange(24) % 2 == 0) | (abs(np.arange(24) - 12) < 5)
    path = write(tmp_path, simulated_kspace((1, 24, 20))[:, 0] * kept[:, None])
    content, images = path.read_bytes(), []
    for seed in range(15):
        path.write_bytes(corrupt(content, np.random.default_rng(seed)))
        try:
            images.append(cspf.reconstruct(path, iterations=3, threads=1).image)
        except CspfError as refusal:
            assert str(refusal).startswith(path.name)
    assert images
    assert all(np.isfinite(image).all() for image in images)


@pytest.mark.parametrize(
    ("name", "matrix", "coils"),
    [
        ("brain_16ch_v73.mat", (1, 96, 96), 16),
        ("brain_2x2.hdr", (1, 180, 230), 8),
        ("brain_poisson.npy", (1, 230, 180), 8),
        ("brain_zero_padded.mat", (1, 256, 320), 8),
        ("knee.mat", (1, 256, 256), 1),
        ("lowfield_3d.mrd", (10, 100, 100), 1),
        ("mrireco_1ch.h5", (1, 256, 256), 1),
        ("siemens_r3_14ch.h5", (1, 144, 192), 14),
        ("sirf_r2_4ch.h5", (1, 256, 256), 4),
        ("twix_asymmetric_echo.dat", (1, 256, 256), 1),
    ],
)
def test_files_of_other_software_are_read(scans, name, matrix, coils):
    scan, frame = first_frame(scans / "as_found" / name)
    assert (scan.matrix, scan.coils) == (matrix, coils)
    energy = np.linalg.norm(frame.to_grid(), axis=0)
    peak = np.unravel_index(energy.argmax(), energy.shape)
    assert np.abs(peak - np.array(scan.grid) // 2).max() <= 3


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("radial_69.cfl", "radial.*--trajectory"),
        ("partial_echo_v73.mat", r"\(fwd, rev\). Choose one with --dataset"),
    ],
)
def test_files_of_other_software_are_refused(scans, name, words):
    with pytest.raises(CspfError, match=f"{name}: .*{words}"):
        first_frame(scans / "as_found" / name)


def test_the_noise_of_a_real_scan_matches_its_background(scans):
    scan, frame = first_frame(scans / "as_found" / "siemens_r3_14ch.h5")
    profiles = np.fft.ifft(frame.lines[np.r_[:8, -8:0]], norm="ortho")
    background = np.mean(np.abs(profiles[..., 90:103]) ** 2, axis=(0, 2))
    assert np.mean(background / scan.noise.diagonal().real) == pytest.approx(1, abs=0.1)
    assert [(one.code, one.kind) for one in scan.findings] == [("siemens-sign", "repair")]
