"""From a raw file through `cspf recon` to every format, as other software reads it."""

import json

import nibabel
import numpy as np
import pytest
from click.testing import CliRunner

from cspf.cli import cli
from tests.formats.write import others
from tests.formats.write.others import misplacement
from tests.formats.write.patient import DIRECTIONS, LAYOUTS, Plan
from tests.formats.write.raw import write_raw
from tests.formats.write.test_anonymous import secrets_in

EVERY_FORMAT = "npy,png,nifti,dicom,ismrmrd,cfl,html"


def recon(source, folder, *options):
    arguments = ["recon", str(source), "-o", str(folder), "--format", EVERY_FORMAT, *options]
    outcome = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return folder


def simulate(folder, plan, *options, phases=((0.0,),)):
    write_raw(folder / "raw.h5", plan, phases)
    return recon(folder / "raw.h5", folder / "result", *options)


def misplacements(folder):
    (converted,) = others.converted_dicom(folder)
    points, values = others.nifti_voxels(folder / "image.nii.gz")
    return [
        misplacement(points, values),
        # These two hold no geometry, and have their voxels in the order of the NIfTI file.
        misplacement(points, np.load(folder / "image.npy").T.reshape(values.shape, order="F")),
        misplacement(
            points, np.fromfile(folder / "image.cfl", "c8").reshape(values.shape, order="F")
        ),
        misplacement(*others.dicom_voxels(folder)),
        misplacement(*others.nifti_voxels(converted)),
        misplacement(*others.ismrmrd_voxels(folder)),
    ]


@pytest.mark.parametrize("layout", ["odd-descending", "slab"])
@pytest.mark.parametrize("plane", ["axial-mirrored", "coronal", "sagittal", "oblique-left-handed"])
def test_the_marker_lands_at_its_place_in_the_patient(tmp_path, plane, layout):
    folder = simulate(tmp_path, Plan(DIRECTIONS[plane], **LAYOUTS[layout]))
    assert max(misplacements(folder)) < 1e-3
    assert others.dicom_errors(folder / "dicom" / "image_00002.dcm") == []


@pytest.mark.parametrize("shape", [(1, 47, 48), (16, 33, 24)])
def test_the_solver_leaves_it_there(tmp_path, shape):
    plan = Plan(DIRECTIONS["oblique"], shape, (5.0,), (4.0, 2.5, 3.0))
    folder = simulate(tmp_path, plan, "--mask", "poisson", "--burden", "0.6", "--pf", "6/8")
    assert max(misplacements(folder)) < 0.05


@pytest.mark.parametrize("options", [(), ("--mask", "poisson", "--burden", "0.6")])
def test_phase_differences_between_echoes_and_sets_survive(tmp_path, options):
    phases = np.array([(0.0, 0.9), (-1.3, 2.4)])
    plan = Plan(np.eye(3), (1, 40, 40), (5.0,))
    folder = simulate(tmp_path, plan, "--complex", *options, phases=phases)

    found = {
        "npy": np.load(folder / "image_phase.npy"),
        "nifti": nibabel.load(folder / "image_part-phase.nii.gz").get_fdata().T,
        "dicom": [others.dicom_values(each) for each in others.dicom_series(folder, "phase")],
        "ismrmrd": np.angle([image.data for image in others.ismrmrd_content(folder)[1]]),
        "cfl": np.angle(np.fromfile(folder / "image.cfl", "c8")),
    }
    inside = plan.values()[0, 0] > 0.4
    for name, phase in found.items():
        phase = np.reshape(phase, (4, 40, 40))[:, inside]
        errors = np.angle(np.exp(1j * (phase - phase[0] - phases.reshape(4, 1))))
        assert np.abs(errors).max() < 0.05, name


@pytest.mark.parametrize(
    ("options", "expected"),
    [((), {"Müller", "Zoë", "ID-80417", "Okafor"}), (("--anonymize",), set())],
)
def test_anonymize_reaches_every_file(tmp_path, options, expected):
    write_raw(tmp_path / "Okafor.h5", Plan(np.eye(3), offsets=(0.0,)))
    assert secrets_in(recon(tmp_path / "Okafor.h5", tmp_path / "result", *options)) == expected


def test_an_array_is_said_to_have_no_orientation(tmp_path):
    image = Plan(np.eye(3), offsets=(0.0,)).values()[0].astype(np.complex64)
    np.save(tmp_path / "raw.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image))) + 1e-6)
    folder = recon(tmp_path / "raw.npy", tmp_path / "result")

    notes = json.loads((folder / "run.json").read_text("utf-8"))["notes"]
    assert any("Left and right are unknown" in note for note in notes)
    assert "Left and right are unknown" in (folder / "report.html").read_text("utf-8")


def test_a_real_siemens_scan(tmp_path, scans):
    folder = recon(
        scans / "as_found" / "siemens_r3_14ch.h5", tmp_path / "result", "--effort", "quick"
    )

    assert others.dicom_errors(folder / "dicom" / "image_00001.dcm") == []
    (converted,) = others.converted_dicom(folder)
    ours, theirs = (
        nibabel.as_closest_canonical(nibabel.load(path))
        for path in (folder / "image.nii.gz", converted)
    )
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-3)
    values = [image.get_fdata() / image.get_fdata().max() for image in (ours, theirs)]
    np.testing.assert_allclose(*values, atol=1e-4)
    (image,) = others.ismrmrd_content(folder)[1]
    np.testing.assert_array_equal(image.data[0, 0], np.load(folder / "image.npy"))
    np.testing.assert_allclose(image.position[:], (20.048315, 66.570045, 0), atol=1e-4)
