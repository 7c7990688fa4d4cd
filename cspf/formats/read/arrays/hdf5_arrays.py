"""Arrays in HDF5: fastMRI's layout, MATLAB 7.3, and files with no convention."""

import math
import mmap
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from cspf.formats.read.arrays.assemble import scan_of_array, scan_of_variables
from cspf.formats.read.arrays.fastmri_diffusion import diffusion_shots
from cspf.formats.read.arrays.stored import Variable, in_file, in_memory
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.hdf5 import check_storage, read_text
from cspf.formats.read.mrd_header import parse_header
from cspf.mri.header import Geometry
from cspf.mri.scan import Frame, Scan, middle_first
from cspf.raw import limits
from cspf.raw.array import PIECE_BYTES, Index, Stored, is_complex
from cspf.raw.assemble import voxel_size
from cspf.raw.checks import check_encoding
from cspf.raw.measurement import Encoding, Measurement, Space
from cspf.raw.oversampling import crop_lines, crop_mask

_BYTES_IN_MEMORY = 2**27
_FASTMRI_AXES = {
    3: ("slice", "x", "y"),
    4: ("slice", "coil", "x", "y"),
    5: ("average", "slice", "coil", "x", "y"),
}


def read_hdf5_array(
    datasets: Mapping[str, Any], file: SharedFile, request: Request
) -> Measurement | Scan:
    """The scan in one dataset of a file."""
    variables, matlab = hdf5_variables(datasets, file, request.stack), _is_matlab(file)
    fastmri = "kspace" in variables and "ismrmrd_header" in datasets and not matlab
    if fastmri and (request.dataset or "kspace").strip("/") == "kspace":
        return _read_fastmri(variables, datasets, file, request)
    return scan_of_variables(variables, "MATLAB 7.3" if matlab else "HDF5 array", request, matlab)


def hdf5_variables(
    datasets: Mapping[str, Any], file: SharedFile, stack: ExitStack
) -> dict[str, Variable]:
    """The arrays of a file, not yet read."""
    if matlab := _is_matlab(file):
        # A structure is a group, and MATLAB keeps the contents of cells under "#refs#".
        datasets = {name.replace("/", "."): one for name, one in datasets.items() if name[0] != "#"}

    def load(dataset: Any) -> Stored:
        check_storage(dataset, file.size)
        return replace(_unpacked(dataset, stack), column_major=matlab)

    return {
        name: Variable(one.shape, one.dtype, partial(load, one))
        for name, one in datasets.items()
        if one.shape
    }


def _is_matlab(file: SharedFile) -> bool:
    return file.read(0, 6) == b"MATLAB"


def _unpacked(dataset: Any, stack: ExitStack) -> Stored:
    """Compressed chunks may cut across frames and coils, so each is unpacked once, beforehand."""
    shape, dtype = dataset.shape, dataset.dtype
    if dataset.compression is None or dtype.hasobject:
        return Stored(shape, dtype, dataset.__getitem__)
    if dataset.nbytes <= _BYTES_IN_MEMORY:
        return in_memory(dataset[()])
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    # Written out in full, because a full disk under a memory map would end the process.
    for start in range(0, dataset.nbytes, PIECE_BYTES):
        file.write(bytes(min(PIECE_BYTES, dataset.nbytes - start)))
    file.flush()
    block = list(dataset.chunks)
    for axis in reversed(range(len(shape))):
        room = max(PIECE_BYTES // (math.prod(block) * dtype.itemsize), 1)
        block[axis] = min(block[axis] * room, shape[axis])
    for corner in product(*map(range, [0] * len(shape), shape, block)):
        index = tuple(slice(start, start + step) for start, step in zip(corner, block, strict=True))
        np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0))[index] = dataset[index]
    return in_file(file, 0, shape, dtype)


def _read_fastmri(
    variables: Mapping[str, Variable],
    datasets: Mapping[str, Any],
    file: SharedFile,
    request: Request,
) -> Measurement | Scan:
    stored = variables["kspace"].load()
    header = parse_header(read_text(datasets["ismrmrd_header"], file))
    encoding = header.encodings[0] if header.encodings else Encoding(Space(), Space())
    if encoding.trajectory == "epi" and len(stored.shape) == 5 and is_complex(stored.dtype):
        centre = variables["calibration_data"].load() if "calibration_data" in variables else None
        return diffusion_shots(stored, centre, header, request.findings)
    placed = encoding.trajectory == "cartesian" or request.trajectory is not None
    check_encoding(encoding, "fastMRI", stored.shape[-3] if len(stored.shape) > 3 else 1, placed)
    known = _FASTMRI_AXES.get(len(stored.shape)) if is_complex(stored.dtype) else None
    mask = datasets.get("mask")
    if known and mask is not None and mask.shape == stored.shape[-1:] and mask.dtype.kind in "biuf":
        check_storage(mask, file.size)
        stored = _masked(stored, mask[()] != 0)
    scan = scan_of_array(stored, "fastMRI", request, known=known)
    if isinstance(scan, Measurement):
        return replace(scan, metadata=header.metadata)

    # Some files leave out the zeros that fill the encoded matrix along the phase encoding.
    lines = max(scan.grid[1], encoding.encoded.matrix[1] if known else 0)
    limits.check("lines in its encoded matrix", lines, min(limits.MATRIX, 8 * scan.grid[1]))
    padded = (scan.grid[0], lines, scan.grid[2])
    nz, ny, nx = (
        min(wanted, length) if wanted > 1 else length
        for wanted, length in zip(encoding.recon.matrix, padded, strict=True)
    )
    sizes = zip(encoding.recon.field_of_view, encoding.recon.matrix, strict=True)
    geometry = Geometry(voxel_size(*(view / max(length, 1) for view, length in sizes)))
    scan = replace(
        scan, padded=padded, matrix=(nz, ny, nx), geometry=geometry, metadata=header.metadata
    )
    return _without_readout_oversampling(scan)


def _masked(stored: Stored, lines: Any) -> Stored:
    def read(index: Index) -> Any:
        piece = np.array(stored.read(index))
        piece[..., ~lines[index[-1]]] = 0
        return piece

    return replace(stored, read=read)


def _without_readout_oversampling(scan: Scan) -> Scan:
    """Where the readouts have gaps, the oversampling has to stay until they are filled."""
    width = scan.matrix[2]
    if width == scan.grid[2]:
        return scan
    mask = scan.frame(middle_first(scan.counts)[0]).mask
    if np.diff(mask, prepend=False, append=False).sum(axis=2).max() > 2:
        return scan

    def cropped(wide: Frame) -> Frame:
        mask, averages = crop_mask(wide.mask, width), wide.averages
        columns = mask[wide.mask.any(axis=2)]
        lines = (crop_lines(wide.lines, width) * columns[:, None])[columns.any(axis=1)]
        return Frame(lines, mask, None, averages and (lambda most: [*map(cropped, averages(most))]))

    def frame(index: tuple[int, ...]) -> Frame:
        return cropped(scan.frame(index))

    grid = (*scan.grid[:2], width)
    return replace(scan, grid=grid, padded=(*scan.padded[:2], width), frame=frame)
