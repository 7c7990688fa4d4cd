"""Tells the formats that live in HDF5 apart."""

from pathlib import Path

from cspf.errors import CspfError
from cspf.formats.read.arrays.hdf5_arrays import read_hdf5_array
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.hdf5 import open_datasets
from cspf.formats.read.mrd import measurement_names, read_mrd
from cspf.mri.scan import Scan
from cspf.raw.measurement import Measurement


def read_hdf5(path: Path, request: Request) -> Measurement | Scan:
    """The scan in an ISMRMRD, fastMRI, MATLAB 7.3 or plain HDF5 file."""
    datasets = open_datasets(path, request.stack)
    file = SharedFile(request.stack.enter_context(path.open("rb", buffering=0)))
    chosen = datasets.get((request.dataset or "").strip("/"))
    if chosen is None or chosen.ndim < 2:
        if measurement_names(datasets):
            return read_mrd(datasets, file, request)
        leaves = {name.rpartition("/")[2] for name in datasets}
        if {"header", "data", "attributes"} <= leaves:
            raise CspfError(
                "this ISMRMRD file holds only images, which are reconstructed already. "
                "cspf needs the raw data."
            )
        if leaves == {"xml"}:
            raise CspfError("this ISMRMRD file holds a header, but no readouts.")
    return read_hdf5_array(datasets, file, request)
