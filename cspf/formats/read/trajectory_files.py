"""The file that --trajectory names."""

from contextlib import ExitStack
from pathlib import Path

from cspf.errors import CspfError
from cspf.formats.read.arrays.bart import open_bart
from cspf.formats.read.arrays.hdf5_arrays import hdf5_variables
from cspf.formats.read.arrays.matlab import matlab_variables
from cspf.formats.read.arrays.numpy_files import npz_variables, open_npy
from cspf.formats.read.arrays.shots import Coordinates, stored_trajectory
from cspf.formats.read.arrays.stored import Variable
from cspf.formats.read.files import SharedFile, refusals_naming
from cspf.formats.read.hdf5 import open_datasets
from cspf.formats.read.table import detect, resolve


def read_trajectory(path: Path) -> Coordinates:
    """The coordinates (..., dimension) in a BART, NumPy, MATLAB or HDF5 file."""
    path = resolve(path)
    with refusals_naming(f"the trajectory {path.name}"), ExitStack() as stack:
        if found := stored_trajectory(_variables(path, stack), alone=True):
            return found[1]
        raise CspfError(
            "it holds no smooth paths through k-space, as complex kx + i ky or with a first or "
            "last axis of 2 or 3 coordinates."
        )


def _variables(path: Path, stack: ExitStack) -> dict[str, Variable]:
    found = detect(path)
    suffix = found.suffixes[0] if found.suffixes and not found.compressed else ""
    if suffix == ".h5":
        file = SharedFile(stack.enter_context(path.open("rb", buffering=0)))
        return hdf5_variables(open_datasets(path, stack), file, stack)
    if suffix in (".mat", ".npz"):
        return (matlab_variables if suffix == ".mat" else npz_variables)(path, stack)
    if suffix in (".cfl", ".npy"):
        stored = (open_bart if suffix == ".cfl" else open_npy)(path, stack)
        return {"trajectory": Variable(stored.shape, stored.dtype, lambda: stored)}
    raise CspfError("it must be a BART .cfl, a NumPy file, a MATLAB file or an HDF5 file.")
