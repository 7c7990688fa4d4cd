"""Tells a GE ScanArchive from the HDF5 files that cspf reads."""

from contextlib import ExitStack
from pathlib import Path

from cspf.errors import UnsuitableError
from cspf.formats.read.files import Request
from cspf.formats.read.hdf5 import open_file
from cspf.formats.read.hdf5_files import read_hdf5
from cspf.mri.scan import Scan
from cspf.raw.measurement import Measurement


def read_unless_archive(path: Path, request: Request) -> Measurement | Scan:
    """The scan in an HDF5 file. A ScanArchive is refused, since its packets are undocumented."""
    with ExitStack() as stack, open_file(path, stack) as file:
        is_archive = "H5ArchiveVersion" in file.attrs
    if is_archive:
        raise UnsuitableError(
            "it is a GE ScanArchive, which only GE's own library (Orchestra) can read. Save the "
            "scan as a P-file. A 2D Cartesian or EPI scan can also be converted with "
            "ge_to_ismrmrd.",
            format="GE ScanArchive",
        )
    return read_hdf5(path, request)
