import gzip
import io
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from cspf.errors import CspfError
from cspf.formats.write import write_images
from cspf.mri.header import Geometry
from tests.formats.write import others
from tests.formats.write.patient import DIRECTIONS, HEADER, Plan, with_counters


def sidecar(folder, name="image.json"):
    return json.loads((folder / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_counters_share_the_fourth_axis(tmp_path, scale):
    images = with_counters((2, 1, 2, 3), scale)
    write_images("nifti", images, tmp_path)

    for stem, array in (("image", images.magnitude), ("image_part-phase", images.phase)):
        stored = np.asarray(nibabel.load(tmp_path / f"{stem}.nii.gz").dataobj)
        assert (stored.shape, stored.dtype) == ((24, 20, 2, 12), np.float32)
        np.testing.assert_array_equal(stored.T.reshape(array.shape), array)
    fields = sidecar(tmp_path)
    assert fields["VolumeAxes"] == ["repetition", "phase", "contrast"]
    assert fields["VolumeShape"] == [2, 2, 3]
    assert fields["EchoTime"] == [0.004, 0.0095, 0.015] * 4
    assert (fields["RepetitionTime"], fields["FlipAngle"]) == (0.5, 25)
    assert sidecar(tmp_path, "image_part-phase.json")["Units"] == "rad"


def test_too_few_echo_times_are_not_guessed_at(tmp_path):
    images = replace(with_counters(), metadata=replace(HEADER, echo_times_ms=(4.0, 9.0)))
    write_images("nifti", images, tmp_path)
    assert "EchoTime" not in sidecar(tmp_path)


@pytest.mark.parametrize("plane", ["oblique", "oblique-left-handed"])
def test_the_header_is_the_one_that_nibabel_would_write(tmp_path, plane):
    write_images("nifti", Plan(DIRECTIONS[plane]).images(), tmp_path)
    raw = gzip.decompress((tmp_path / "image.nii.gz").read_bytes())
    ours = nibabel.Nifti1Header.from_fileobj(io.BytesIO(raw), check=False)
    assert nibabel.Nifti1Header.diagnose_binaryblock(raw[:348]) == ""

    theirs = nibabel.Nifti1Header()
    theirs.set_data_shape((24, 20, 4))
    theirs.set_data_dtype(np.float32)
    theirs.set_data_offset(352)
    theirs.set_dim_info(freq=0, phase=1, slice=2)
    theirs.set_xyzt_units("mm")
    theirs.set_sform(ours.get_sform(), "scanner")
    theirs.set_qform(ours.get_sform(), "scanner")
    for field in set(theirs) - {"descrip", "cal_max"}:
        if theirs[field].dtype.kind == "f":
            np.testing.assert_allclose(ours[field], theirs[field], atol=1e-5, err_msg=field)
        else:
            np.testing.assert_array_equal(ours[field], theirs[field], err_msg=field)


def test_more_volumes_than_nifti_counts_are_refused(tmp_path):
    many = np.ones((32768, 1, 1, 1, 4, 1, 2, 2), np.float32)
    with pytest.raises(CspfError, match="at most 32767"):
        write_images("nifti", replace(Plan(np.eye(3)).images(), magnitude=many), tmp_path)


def test_slices_without_a_position_keep_their_known_spacing(tmp_path):
    geometry = Geometry((3.0, 1.0, 2.0), slice_spacing=18.0)
    for name in ("nifti", "dicom"):
        write_images(name, replace(Plan(np.eye(3)).images(), geometry=geometry), tmp_path)
    assert nibabel.load(tmp_path / "image.nii.gz").header.get_zooms() == (2, 1, 18)
    sidecar = json.loads((tmp_path / "image.json").read_text())
    assert (sidecar["SliceThickness"], sidecar["SpacingBetweenSlices"]) == (3, 18)
    assert others.dicom_series(tmp_path)[0].SpacingBetweenSlices == 18
    assert others.dicom_errors(tmp_path / "dicom/image_00001.dcm") == []
