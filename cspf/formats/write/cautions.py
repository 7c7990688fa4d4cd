"""What a user must know about the files before they are written."""

from collections.abc import Collection

from cspf.findings import Findings
from cspf.formats.write.dicom_header import altered_identifiers
from cspf.formats.write.space import poses, slices_coincide, stacks, voxel_size
from cspf.mri.result import Images

# What each format that holds a geometry does without one.
UNPLACED = {
    "nifti": "the NIfTI file has no affine",
    "dicom": "the DICOM files are secondary captures with no position",
    "ismrmrd": "the ISMRMRD images have zero directions",
}


def check_formats(images: Images, formats: Collection[str], findings: Findings) -> None:
    """Record what these formats can't hold of the images' geometry and header."""
    if results := [result for name, result in UNPLACED.items() if name in formats]:
        _check_geometry(images, "nifti" in formats, results, findings)
    if "dicom" in formats and (changed := altered_identifiers(images.metadata)):
        findings.warn(
            "identifier-altered",
            f"DICOM can't hold the {' or the '.join(changed)} as the input gives it, so it was "
            "changed or left out. Check it before you archive the series.",
        )


def _check_geometry(images: Images, nifti: bool, results: list[str], findings: Findings) -> None:
    if poses(images) is None:
        lacks = "orientation" if voxel_size(images) else "orientation or pixel size"
        if images.geometry.placements is not None and voxel_size(images) is None:
            lacks = "pixel size"
        findings.note(
            "no-position",
            f"The input gives no usable {lacks}, so {' and '.join(results)}. "
            "Left and right are unknown, whatever a viewer shows.",
        )
    elif slices_coincide(images):
        result = ", so image.nii.gz has no affine" if nifti else ""
        findings.warn(
            "slices-coincide", f"The input puts every slice at the same position{result}."
        )
    elif nifti and (count := len(stacks(images))) > 1:
        findings.note(
            "several-stacks",
            "The slices are not one parallel, evenly spaced stack, so image.nii.gz has no affine. "
            f"Use image_stack-1.nii.gz to image_stack-{count}.nii.gz, which have one each.",
        )
