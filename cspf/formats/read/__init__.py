"""Opens any file that cspf reads as a `Scan`."""

import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read.arrays.assemble import scan_of_array
from cspf.formats.read.arrays.numpy_files import describe_npy, open_npy
from cspf.formats.read.arrays.stored import could_be_kspace, in_memory
from cspf.formats.read.files import Request, refusals_naming
from cspf.formats.read.gzip_files import inner_head, unpacked_copy
from cspf.formats.read.table import NPY, detect, resolve
from cspf.mri.arrays import Mask
from cspf.mri.scan import Frame, Scan
from cspf.raw.assemble import assemble
from cspf.raw.measurement import Measurement
from cspf.raw.repairs import repair

__all__ = ["input_files", "is_scan", "open_scan", "read_mask"]


def open_scan(
    source: Path | NDArray[Any],
    dataset: str | None = None,
    axes: str | None = None,
    skip_repair: Iterable[str] = (),
) -> Scan:
    """Parse a file or an array, read-only, and repair it. The caller calls `close` on the scan.

    Args:
        dataset: the group, variable or measurement, in a file that has several.
        axes: the names of an array's axes, such as "coil,ky,kx".
        skip_repair: the codes of the repairs to leave out.

    Raises:
        CspfError: here, or when a frame is read, for data that can't be used.
    """
    name = "array" if isinstance(source, np.ndarray) else Path(source).name or str(source)
    with ExitStack() as stack, _reading(name):
        request = Request(stack, Findings(), dataset, axes, tuple(skip_repair))
        parsed = _parse(source, request)
        if isinstance(parsed, Measurement):
            parsed = assemble(repair(parsed, request.findings, request.skipped), request.findings)
        scan, close = parsed, stack.pop_all().close

    def frame(index: tuple[int, ...]) -> Frame:
        with _reading(name):
            return scan.frame(index)

    return replace(scan, name=name, frame=frame, findings=request.findings, close=close)


def _parse(source: Path | NDArray[Any], request: Request) -> Measurement | Scan:
    if isinstance(source, np.ndarray):
        return scan_of_array(in_memory(np.asarray(source)), "array", request)
    path = resolve(Path(source))
    found = detect(path)
    if not found.reader:
        raise CspfError(found.refusal)
    with unpacked_copy(path, request.stack) if found.compressed else nullcontext(path) as plain:
        parsed: Measurement | Scan = resolve_name(found.reader)(plain, request)
    return parsed


@contextmanager
def _reading(name: str) -> Iterator[None]:
    # Samples that aren't finite are refused by name, and need no warning from numpy too.
    with refusals_naming(name), np.errstate(all="ignore"):
        yield


def is_scan(path: Path) -> bool:
    """A cheap look at whether a file or folder is raw data, sound or not.

    A scan of several files counts by its main one, or by its folder.
    """
    if not (path.is_file() or path.is_dir()):
        return False
    try:
        with refusals_naming(path.name), ExitStack() as stack:
            found = detect(path)
            if found is NPY:
                stored = open_npy(path, stack)
                return stored.dtype.kind == "c" or could_be_kspace(stored.shape, stored.dtype) > 0
            if found.compressed and found.reader == NPY.reader:
                shape, _, dtype = describe_npy(io.BytesIO(inner_head(path, 2**14) or b""))
                return dtype.kind == "c" or could_be_kspace(shape, dtype) > 0
            if path.is_dir() or found.is_folder:
                return found.is_scan and path.is_dir()
            return found.is_scan and found.files(path)[0] == path
    except CspfError:
        return path.is_file()


def input_files(path: Path) -> list[Path]:
    """The files that a scan consists of: those to hash, to size and to watch for changes."""
    path = resolve(path)
    with refusals_naming(path.name):
        found = detect(path)
        if path.is_dir() and not found.is_scan:
            raise CspfError(found.refusal)
        return found.files(path)


def read_mask(path: Path) -> Mask:
    """A user's mask from a .npy file of booleans, or of zeros and ones."""
    with refusals_naming(path.name), ExitStack() as stack:
        if detect(path) is not NPY:
            raise CspfError("a mask must be a NumPy .npy file.")
        stored = open_npy(path, stack)
        values = stored.read(tuple(slice(0, length) for length in stored.shape))
        if stored.dtype.kind not in "biufc" or not ((values == 0) | (values == 1)).all():
            raise CspfError("a mask must hold only True and False, or 0 and 1.")
        if not values.any():
            raise CspfError("the mask keeps no samples.")
        return np.ascontiguousarray((values.T if stored.column_major else values) != 0)
