"""Every voxel must lie at the same place in the patient, whichever format holds it."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cspf.formats.write import write_images
from cspf.mri.header import Geometry, SliceGeometry
from tests.formats.write import others
from tests.formats.write.others import misplacement
from tests.formats.write.patient import DIRECTIONS, LAYOUTS, Plan, format_warnings

PLACED_FORMATS = ("nifti", "dicom", "ismrmrd")
AXIAL = Plan(DIRECTIONS["axial"])


def write_placed(images, folder):
    for name in PLACED_FORMATS:
        write_images(name, images, folder)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("plane", DIRECTIONS)
def test_the_anatomy_lies_where_it_was_scanned(tmp_path, plane, layout):
    images = Plan(DIRECTIONS[plane], **LAYOUTS[layout]).images()
    write_placed(images, tmp_path)

    assert format_warnings(images, PLACED_FORMATS) == ()
    for form in ("sform", "qform"):
        assert misplacement(*others.nifti_voxels(tmp_path / "image.nii.gz", form)) < 1e-3
    assert misplacement(*others.dicom_voxels(tmp_path)) < 1e-3
    assert misplacement(*others.ismrmrd_voxels(tmp_path)) < 1e-3
    (converted,) = others.converted_dicom(tmp_path)
    assert misplacement(*others.nifti_voxels(converted)) < 1e-3


@pytest.mark.parametrize("fault", [(-1, 1, 1, 0), (1, 1, -1, 0), (1, 1, 1, 1.0)])
def test_the_measure_sees_a_flip_or_half_a_pixel(tmp_path, fault):
    write_images("nifti", AXIAL.images(), tmp_path)
    points, values = others.nifti_voxels(tmp_path / "image.nii.gz")
    middle = points.mean(axis=(0, 1, 2))
    assert misplacement(middle + (points - middle) * fault[:3] + (fault[3], 0, 0), values) > 0.05


@pytest.mark.parametrize("seed", range(12))
def test_any_rotation_and_matrix(tmp_path, seed):
    random = np.random.default_rng(seed)
    directions = Rotation.random(random_state=seed).as_matrix() * random.choice([-1, 1], (3, 1))
    shape = (int(random.integers(1, 5)), *map(int, random.integers(8, 20, 2)))
    write_placed(Plan(directions, shape, (3.0,), tuple(random.uniform(1, 4, 3))).images(), tmp_path)

    assert misplacement(*others.nifti_voxels(tmp_path / "image.nii.gz", "qform")) < 1e-3
    assert misplacement(*others.dicom_voxels(tmp_path)) < 1e-3
    assert misplacement(*others.ismrmrd_voxels(tmp_path)) < 1e-3


def joined(*plans):
    parts = [plan.images() for plan in plans]
    placements = sum((part.geometry.placements for part in parts), ())
    return replace(
        parts[0],
        magnitude=np.concatenate([part.magnitude for part in parts], axis=4),
        geometry=replace(parts[0].geometry, placements=placements),
    )


@pytest.mark.parametrize(
    ("images", "lengths"),
    [
        (replace(AXIAL, offsets=(-12.0, -7.0, 4.0, 8.0, 12.0)).images(), [2, 3]),
        (replace(AXIAL, shape=(3, 20, 24), offsets=(-8.0, 9.0)).images(), [3, 3]),
        (joined(*(Plan(DIRECTIONS[name]) for name in ("axial", "coronal", "oblique"))), [4, 4, 4]),
        (
            joined(
                replace(AXIAL, offsets=(0.0,)),
                Plan(DIRECTIONS["sagittal"], offsets=(0.0,)),
                replace(AXIAL, offsets=(5.0,)),
            ),
            [2, 1],
        ),
    ],
    ids=["uneven", "slabs-apart", "localizer", "mixed"],
)
def test_slices_that_no_affine_describes_are_split(tmp_path, images, lengths):
    write_placed(images, tmp_path)

    whole = nibabel.load(tmp_path / "image.nii.gz")
    assert (whole.header["sform_code"], whole.header["qform_code"]) == (0, 0)
    assert whole.shape[2] == sum(lengths)
    paths = sorted(tmp_path.glob("image_stack-*.nii.gz"))
    assert [nibabel.load(path).shape[2] for path in paths] == lengths
    assert max(misplacement(*others.nifti_voxels(path)) for path in paths) < 1e-3
    assert misplacement(*others.dicom_voxels(tmp_path)) < 1e-3
    assert misplacement(*others.ismrmrd_voxels(tmp_path)) < 1e-3
    assert paths[-1].name in format_warnings(images, ["nifti"])[0]
    assert format_warnings(images, ["dicom", "png"]) == ()


def with_placements(**changes):
    """The axial scan, with each placement's fields changed by a function of it."""
    images = AXIAL.images()
    placements = tuple(
        replace(each, **{name: change(each) for name, change in changes.items()})
        for each in images.geometry.placements
    )
    return replace(images, geometry=replace(images.geometry, placements=placements))


def test_a_sheared_stack_gets_no_affine(tmp_path):
    images = with_placements(position=lambda each: (each.position[2], 0, each.position[2]))
    write_images("nifti", images, tmp_path)
    assert nibabel.load(tmp_path / "image.nii.gz").header["sform_code"] == 0


def test_slices_at_one_position_are_not_split(tmp_path):
    images = with_placements(position=lambda _: (0.0, 0.0, 0.0))
    write_images("nifti", images, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["image.json", "image.nii.gz"]
    assert nibabel.load(tmp_path / "image.nii.gz").header["sform_code"] == 0
    assert "same position" in format_warnings(images, ["nifti"])[0]


def test_a_rounded_header_is_still_one_stack(tmp_path):
    images = Plan(DIRECTIONS["oblique"]).images()
    placements = tuple(
        SliceGeometry(
            tuple(np.round(each.position, 1)), *map(tuple, np.round(DIRECTIONS["oblique"], 3))
        )
        for each in images.geometry.placements
    )
    write_placed(replace(images, geometry=Geometry(AXIAL.voxel_size, placements)), tmp_path)
    assert misplacement(*others.nifti_voxels(tmp_path / "image.nii.gz")) < 0.01
    assert others.dicom_errors(tmp_path / "dicom" / "image_00001.dcm") == []


def test_a_2d_scan_needs_no_slice_direction(tmp_path):
    write_images("nifti", with_placements(slice_direction=lambda _: (0, 0, 0)), tmp_path)
    assert misplacement(*others.nifti_voxels(tmp_path / "image.nii.gz")) < 1e-3


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry(),
        Geometry(voxel_size=AXIAL.voxel_size),
        Geometry(placements=AXIAL.placements()),
        Geometry((0.0, 1.0, 1.0), AXIAL.placements()),
        with_placements(read_direction=lambda _: (0, 0, 0)).geometry,
        with_placements(read_direction=lambda each: each.phase_direction).geometry,
        with_placements(position=lambda _: (np.nan, 0, 0)).geometry,
    ],
)
def test_no_format_pretends_to_an_orientation(tmp_path, geometry):
    images = replace(AXIAL.images(), geometry=geometry)
    write_placed(images, tmp_path)

    (warning,) = format_warnings(images, PLACED_FORMATS)
    assert "Left and right are unknown" in warning
    assert format_warnings(images, ["npy", "cfl"]) == ()
    header = nibabel.load(tmp_path / "image.nii.gz").header
    assert (header["sform_code"], header["qform_code"]) == (0, 0)
    assert not any(others.ismrmrd_content(tmp_path)[1][0].read_dir)
    dataset = others.dicom_series(tmp_path)[0]
    assert "ImageOrientationPatient" not in dataset
    assert not dataset.PatientOrientation
    np.testing.assert_allclose(others.dicom_values(dataset), images.magnitude[(0,) * 6], atol=1e-4)
    if geometry.voxel_size == AXIAL.voxel_size:
        assert header.get_zooms() == (2.0, 2.5, 4.0)
        assert dataset.PixelSpacing == [2.5, 2.0]
    assert others.dicom_errors(tmp_path / "dicom" / "image_00001.dcm") == []
