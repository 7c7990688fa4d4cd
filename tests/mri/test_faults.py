"""What went wrong in the scanner is mended or named, and clean scans are left bit for bit."""

import numpy as np
import pytest

import cspf
from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read import open_scan
from cspf.mri.faults.motion import check_lines
from cspf.mri.scan import Frame
from cspf.pipeline.settings import REPAIR_CODES
from cspf.recon.frames import FrameReader
from tests.formats.read.reference import error
from tests.mri.objects import KINDS, hard_mask, hard_object
from tests.program import invoke
from tests.raw.files import anatomy, found, header, oversampled, readouts, right_image, write

SPIKES = ((10, 20), (75, 61), (88, 7))


def spiked(kspace):
    faulty = kspace.copy()
    for number, (y, x) in enumerate(SPIKES):
        faulty[:, 0, y, x] += 0.2 * np.abs(kspace).max() * 1j ** np.arange(number, 4 + number)
    return faulty


def twitched(kspace):
    faulty = kspace.copy()
    faulty[:, :, 54:58] *= np.exp(2j * np.pi * 4 * np.arange(96) / 96)
    return faulty


def ghosted(kspace):
    return kspace * np.exp(0.7j * (np.arange(96) % 2))[:, None]


def clipped(kspace):
    top = 0.1 * np.abs(kspace).max()
    return kspace.real.clip(-top, top) + 1j * kspace.imag.clip(-top, top)


def test_spikes_are_removed_and_shown(tmp_path):
    kspace = anatomy(shape=(1, 96, 96))
    result = cspf.reconstruct(spiked(kspace))
    (finding,) = (one for one in result.findings if one.kind != "note")
    assert finding.where == tuple({"ky": y, "kx": x} for y, x in SPIKES)
    assert error(result.image, right_image(kspace)) < 0.003
    kept = cspf.reconstruct(spiked(kspace), skip_repair="spikes")
    assert error(kept.image, right_image(kspace)) > 0.1 and "spikes" not in kept.checked

    np.save(tmp_path / "scan.npy", spiked(kspace))
    invoke("recon", tmp_path / "scan.npy", "-o", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        f'cx="{(x + 0.5) / 0.96:.2f}" cy="{(y + 0.5) / 0.96:.2f}"' in page for y, x in SPIKES
    )


def test_a_spike_in_an_oversampled_readout(path):
    kspace = anatomy(shape=(1, 96, 96))
    wide = oversampled(kspace)
    wide[:, 0, 20, 41] += 0.3 * np.abs(kspace).max()
    result = cspf.reconstruct(write(path, header((1, 96, 192), (1, 96, 96)), readouts(wide)))
    assert found(result) == {"repair:spikes"}
    assert error(result.image, right_image(kspace)) < 0.005


@pytest.mark.parametrize(
    ("fault", "code"), [(twitched, "motion"), (ghosted, "ghost"), (clipped, "clipping")]
)
def test_a_fault_is_named_with_one_coil(fault, code):
    assert found(cspf.reconstruct(fault(anatomy(1, (1, 96, 96), 1)))) == {f"warning:{code}"}


@pytest.mark.parametrize("coils", [2, 8])
def test_clipping_is_not_taken_for_damage_that_could_be_mended(coils):
    assert found(cspf.reconstruct(clipped(anatomy(1, (1, 96, 96), coils)))) == {"warning:clipping"}


@pytest.mark.parametrize("seed", range(20))
def test_a_frame_of_noise_is_no_motion(seed):
    noise = np.random.default_rng(seed).normal(size=(1 + seed % 4, 64, 64, 2)) @ [1, 1j]
    findings = Findings()
    check_lines(Frame(noise.swapaxes(0, 1).astype("F"), np.ones((1, 64, 64), bool)), findings)
    assert not list(findings)


def test_a_check_that_the_sampling_rules_out_is_not_claimed():
    result = cspf.reconstruct(anatomy()[:, 0] * hard_mask((64, 72), 3), iterations=1)
    assert {"spikes", "clipping"} <= set(result.checked) and "motion" not in result.checked


def samples_and_repairs(source, **options):
    """The samples of each frame as the solver gets them, and the codes of the repairs made."""
    scan = open_scan(source, **options)
    frames = FrameReader(scan, None, options.get("skip_repair", ()))
    samples = [frames.read(index)[0].lines for index in np.ndindex(scan.counts)]
    scan.close()
    findings = [*scan.findings, *(f for one in frames.statistics.values() for f in one.findings)]
    return samples, {one.code for one in findings if one.kind == "repair"}


def assert_untouched(source, **options):
    samples, repairs = samples_and_repairs(source, **options)
    assert repairs <= {"siemens-sign"}
    plain, _ = samples_and_repairs(source, skip_repair=REPAIR_CODES, **options)
    assert [one.tobytes() for one in samples] == [one.tobytes() for one in plain]


@pytest.mark.parametrize("kind", KINDS)
def test_clean_objects_are_left_alone(path, kind):
    # An object that folds over everywhere fails the test, and each fruitless fit takes a while.
    for seed in range(3 if kind == "folded" else 10):
        kspace = hard_object(kind, seed)
        kspace *= hard_mask(kspace.shape[1:], seed)
        assert_untouched(kspace, axes="coil,ky,kx")
        if seed % 5 != 3:
            echoes = [*readouts(kspace[:, None]), *readouts(0.8 * kspace[:, None], contrast=1)]
            assert_untouched(write(path, header((1, *kspace.shape[1:])), echoes))


def test_real_cartesian_scans_are_left_alone_and_do_not_warn(scans):
    names = ("siemens_r3*", "lowfield*", "sirf*", "mrireco*", "twix_[g2a]*", "brain*[lyt]", "knee*")
    paths = [path for name in names for path in (scans / "as_found").glob(name)]
    assert len(paths) == 12
    for path in paths + sorted((scans / "full").glob("*.h5")):
        assert_untouched(path)
        assert cspf.reconstruct(path).warnings == (), path.name


def test_a_scan_that_stopped_before_the_centre_is_refused(path):
    with pytest.raises(CspfError, match="centre of k-space"):
        cspf.reconstruct(write(path, header((1, 64, 72)), readouts(anatomy())[:29]))
