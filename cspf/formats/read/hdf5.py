"""Opens HDF5 files without leaving them, and finds variable-length data in them."""

import math
import struct
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged, printable
from cspf.formats.read.files import SharedFile
from cspf.raw import limits

REFERENCE = np.dtype([("length", "<u4"), ("collection", "<u8"), ("index", "<u4")])
"""How a variable-length value is stored: its length in elements, and its place in a global heap."""

_HEAP_HEAD = struct.Struct("<4s4xQ")
_OBJECT_HEAD = struct.Struct("<H6xQ")


def open_datasets(path: Path, stack: ExitStack) -> dict[str, Any]:
    """Every dataset by its path. A file that draws on other files is refused."""
    file = stack.enter_context(open_file(path, stack))
    links: list[tuple[bytes, int]] = []

    def note(name: bytes, link: Any) -> bool | None:
        links.append((name, link.type))
        return len(links) > limits.ENTRIES or None

    file.id.links.visit(note, info=True)
    limits.check("groups and datasets", len(links), limits.ENTRIES)
    for name, kind in links:
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            raise _outside(name)
    datasets = {}
    for name, kind in links:
        entry = file[name] if kind == h5py.h5l.TYPE_HARD else None
        if isinstance(entry, h5py.Dataset):
            if entry.is_virtual or entry.external:
                raise _outside(name)
            datasets[name.decode(errors="replace")] = entry
    return datasets


def open_file(path: Path, stack: ExitStack) -> Any:
    """The file, read-only. The caller closes it before the stack."""
    try:
        # Without a lock the file also opens on read-only and network file systems.
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses other flags for a file that this process has open. It can't know a file
        # that is given as a stream, and a damaged one fails that way too.
        return h5py.File(stack.enter_context(path.open("rb")), "r")


def _outside(name: bytes) -> CspfError:
    return CspfError(
        f"'{printable(name.decode(errors='replace'))}' is a link to another file, and cspf reads "
        "only the file that it is given. Save the data itself in one file."
    )


def check_storage(dataset: Any, file_size: int) -> None:
    """Refuse a dataset, or a chunk of one, that claims far more than the file holds for it."""
    _check_fields(dataset.dtype)
    stored = min(dataset.id.get_storage_size(), file_size)
    for shape in (dataset.shape, dataset.chunks):
        limits.check_unpacked(math.prod(shape or ()) * dataset.dtype.itemsize, stored)


def _check_fields(dtype: np.dtype[Any]) -> None:
    """h5py widens a damaged float type, and then writes past the end of a record that holds it."""
    end = 0
    for field, offset, *_ in sorted((dtype.fields or {}).values(), key=lambda entry: entry[1]):
        if offset < end or offset + field.itemsize > dtype.itemsize:
            raise damaged("the fields of a record overlap")
        end = offset + field.itemsize
        _check_fields(field.base)


def read_text(dataset: Any, file: SharedFile) -> bytes:
    """A header that is stored as a string of fixed or variable length, or as bytes."""
    check_storage(dataset, file.size)
    limits.check("bytes of header", dataset.size * dataset.dtype.itemsize, limits.HEADER_BYTES)
    if (
        dataset.dtype.hasobject
        and (stored := stored_elements(dataset, REFERENCE, file)) is not None
    ):
        limits.check("bytes of header", int(stored["length"][0]), limits.HEADER_BYTES)
        return file.read(int(heap_offsets(stored[:1], 1, file)[0]), int(stored["length"][0]))
    value = np.asarray(dataset[()])
    text = value.flat[0] if value.dtype.hasobject else value.tobytes()
    limits.check("bytes of header", len(text), limits.HEADER_BYTES)
    return text.encode() if isinstance(text, str) else bytes(text)


def stored_elements(dataset: Any, dtype: np.dtype[Any], file: SharedFile) -> NDArray[Any] | None:
    """The elements of a list as they lie in the file; None if the storage is unusual.

    h5py reads all of a record's variable-length data to give any field of it, and allocates
    whatever length a damaged record claims. The stored form has the lengths alone.
    """
    count, filters = int(dataset.size), dataset.id.get_create_plist().get_nfilters()
    plain = dataset.file.id.get_create_plist().get_sizes() == (8, 8)
    gzip = filters == 1 and dataset.compression == "gzip"
    if not plain or dataset.file.userblock_size or (filters and not gzip) or dataset.ndim > 1:
        return None
    if dataset.chunks is None:
        offset = dataset.id.get_offset()
        if offset is None:
            return None
        if dataset.id.get_storage_size() != count * dtype.itemsize:
            raise damaged("its records have the wrong size")
        return np.frombuffer(file.read(offset, count * dtype.itemsize), dtype)

    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    (length,) = dataset.chunks
    chunks = sorted(chunk for chunk in chunks if chunk.chunk_offset[0] < count)
    if [chunk.chunk_offset[0] for chunk in chunks] != list(range(0, count, length)):
        raise damaged("some of its records were never written")
    content, size = bytearray(), length * dtype.itemsize
    for chunk in chunks:
        part = file.read(chunk.byte_offset, chunk.size)
        if gzip and not chunk.filter_mask:
            part = zlib.decompressobj().decompress(part, size + 1)
        if len(part) != size:
            raise damaged("its records have the wrong size")
        content += part
    return np.frombuffer(content, dtype, count)


def heap_offsets(references: NDArray[Any], itemsize: int, file: SharedFile) -> NDArray[np.int64]:
    """Where in the file each variable-length value starts."""
    collections: dict[int, dict[int, tuple[int, int]]] = {}
    offsets = np.zeros(len(references), np.int64)
    for place, (length, collection, index) in enumerate(references.tolist()):
        if length:
            if collection not in collections:
                collections[collection] = _heap_objects(collection, file)
            offsets[place], size = collections[collection].get(index, (0, 0))
            if size != length * itemsize:
                raise damaged("a record points to data that isn't there")
    return offsets


def _heap_objects(start: int, file: SharedFile) -> dict[int, tuple[int, int]]:
    """The offset and size of each object in one collection (HDF5 file format, "Global Heap")."""
    first = file.read(start, _HEAP_HEAD.size + _OBJECT_HEAD.size)
    signature, size = _HEAP_HEAD.unpack_from(first)
    if signature != b"GCOL":
        raise damaged("a record points to data that isn't there")
    end = start + size
    file.require(end)
    objects = {}
    offset = start + len(first)
    index, length = _OBJECT_HEAD.unpack_from(first, _HEAP_HEAD.size)
    while index and offset + length <= end:  # Object 0 is the free space at the end.
        objects[index] = (offset, length)
        offset += -(-length // 8) * 8 + _OBJECT_HEAD.size
        if offset > end:
            break
        index, length = _OBJECT_HEAD.unpack(
            file.read(offset - _OBJECT_HEAD.size, _OBJECT_HEAD.size)
        )
    return objects
