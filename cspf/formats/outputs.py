"""The table of output formats. It imports no numpy, so that the command line can list them."""

from typing import NamedTuple


class Output(NamedTuple):
    """One value of --format.

    Attributes:
        module: the file under `write/` whose `write(images, folder)` makes it. Empty for the
            report, which needs more than the images.
        main_file: its file, if the name is known before the scan is read.
    """

    module: str
    main_file: str = ""


REPORT = "report.html"

OUTPUTS = {
    "npy": Output("npy", "image.npy"),
    "png": Output("png", "image.png"),
    "nifti": Output("nifti", "image.nii.gz"),
    "dicom": Output("dicom"),
    "ismrmrd": Output("mrd", "image.h5"),
    "cfl": Output("cfl", "image.cfl"),
    "html": Output("", REPORT),
}
