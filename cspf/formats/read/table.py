"""The table of input formats, which are told apart by their content."""

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from cspf.errors import CspfError, damaged
from cspf.formats.read import vendor_files
from cspf.formats.read.files import OWN_READER
from cspf.formats.read.gzip_files import inner_head, inner_path

Matcher = Callable[[Path, bytes], bool]

_USER_BLOCKS = (0, 512, 1024, 2048, 4096)
_PEEKED_BYTES = 4104
_TEXT_BYTES = 2**20
_RAID_HEADER_BYTES = 8 + 64 * 152


def _alone(path: Path) -> list[Path]:
    return [path]


@dataclass(frozen=True)
class Format:
    """One kind of input: a file, several files, or a folder.

    Attributes:
        name: for messages.
        matches: whether a path is of this format, given its first bytes (none for a folder).
        reader: "module:function", so that it is imported only for its own files. The function
            takes the path and a `Request`, and returns a `Measurement` or, for an array, a `Scan`.
            Empty for a format that is recognised only to be refused by name.
        suffixes: what such files are usually called. They never decide how a file is read.
        files: the files that make up the scan at a path, the main one first.
        refusal: what to say of a file that has no reader.
        is_scan: whether the file is raw data, even if cspf can't read it.
        is_folder: whether the scan is its folder, so that none of its files is a scan.
        compressed: whether the reader is to get an unpacked copy of the file.
    """

    name: str
    matches: Matcher
    reader: str = ""
    suffixes: tuple[str, ...] = ()
    files: Callable[[Path], list[Path]] = _alone
    refusal: str = ""
    is_scan: bool = True
    is_folder: bool = False
    compressed: bool = False


def _signed(*signatures: tuple[int, bytes]) -> Matcher:
    """Matches a file that has one of these byte strings at its offset."""
    return lambda _, head: any(head.startswith(mark, offset) for offset, mark in signatures)


def _is_npz(path: Path, head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") and (
        path.suffix.lower() == ".npz" or b".npy" in head[:512]
    )


def _is_bart(path: Path, head: bytes) -> bool:
    """A .cfl has no signature, so only its name tells."""
    if not head or path.suffix not in (".cfl", ".hdr"):
        return False
    return b"# Dimensions" in head or path.with_suffix(".cfl").is_file()


def _bart_files(path: Path) -> list[Path]:
    return [half for half in map(path.with_suffix, (".cfl", ".hdr")) if half.is_file()]


def _is_siemens(_: Path, head: bytes) -> bool:
    """VB files begin with their protocol, and later ones with a table of measurements."""
    if len(head) < 24:
        return False
    first, count, offset = struct.unpack_from("<II8xQ", head)
    if head.startswith(b"Config\0", 8):
        return True
    return bool(first < 10_000 and 1 <= count <= 64 and _RAID_HEADER_BYTES <= offset < 2**20)


def _is_stream(_: Path, head: bytes) -> bool:
    """It starts with the XML header, or with the name or the text of a configuration before it."""
    kind = int.from_bytes(head[:2], "little")
    if kind == 1:
        return head[1026:1028] in (b"\2\0", b"\3\0", b"\5\0") and head[2:3].isalnum()
    text = head[6:][: int.from_bytes(head[2:6], "little")].rstrip(b"\0")
    if kind == 3:
        return b"<?xml" in text[:16] or b"ismrmrdHeader" in text[:256]
    return kind in (2, 5) and len(text) > 1 and vendor_files.is_text(text)


def _is_sequence(_: Path, head: bytes) -> bool:
    return vendor_files.is_text(head) and bool(re.search(rb"(?m)^\[VERSION\]\s+major", head))


def _image(name: str, offset: int, signature: bytes) -> Format:
    refusal = "it is a {} image, which is reconstructed already. cspf needs the raw data (k-space)."
    return Format(name, _signed((offset, signature)), refusal=refusal.format(name), is_scan=False)


NPY = Format(
    "NumPy .npy",
    _signed((0, b"\x93NUMPY")),
    "cspf.formats.read.arrays.numpy_files:read_npy",
    (".npy",),
)

_GZIP = Format(
    "gzip",
    _signed((0, b"\x1f\x8b")),
    suffixes=(".gz",),
    refusal="it is compressed with gzip twice. Unpack it first.",
    is_scan=False,
)

_PHILIPS = Format(
    "Philips .data and .list",
    vendor_files.is_philips,
    "cspf.formats.read.philips:read_philips",
    (".data", ".list"),
    vendor_files.philips_files,
)

# The first that matches holds. Samples with no header may begin like anything, so they come first.
FORMATS = [
    Format(
        "Bruker ParaVision",
        vendor_files.is_bruker,
        "cspf.formats.read.bruker.folder:read_bruker",
        files=vendor_files.bruker_files,
        is_folder=True,
    ),
    Format(
        "Bruker image",
        vendor_files.is_bruker_image,
        refusal=(
            "it is a Bruker image, which is reconstructed already. Name the scan's folder, which "
            "holds acqp and method."
        ),
        is_scan=False,
    ),
    _PHILIPS,
    Format(
        "Varian",
        vendor_files.is_varian,
        files=vendor_files.varian_files,
        refusal="it is a Varian or Agilent scan, which cspf can't read. " + OWN_READER,
        is_folder=True,
    ),
    Format(
        "HDF5 (ISMRMRD, fastMRI, MATLAB 7.3 or a plain array)",
        _signed(*((offset, b"\x89HDF\r\n\x1a\n") for offset in _USER_BLOCKS)),
        "cspf.formats.read.ge_archive:read_unless_archive",
        (".h5", ".hdf5", ".mrd", ".ismrmrd"),
    ),
    NPY,
    Format(
        "MATLAB 5 to 7",
        _signed((124, b"\x00\x01IM"), (124, b"\x01\x00MI")),
        "cspf.formats.read.arrays.matlab:read_matlab",
        (".mat",),
    ),
    Format(
        "MRD version 2",
        _signed((0, b"yardl"), (0, b'{"yardl"')),
        refusal=(
            "it is an MRD version 2 stream, and cspf reads version 1. Convert it with "
            "mrd_to_ismrmrd, from the release of MRD that wrote it."
        ),
    ),
    Format(
        "Pulseq sequence",
        _is_sequence,
        refusal=(
            "it is a Pulseq sequence, which holds no samples. Name the scan's raw data, and give "
            "this file with --sequence."
        ),
        is_scan=False,
    ),
    _image("DICOM", 128, b"DICM"),
    _image("NIfTI", 344, b"n+1\0"),
    _image("PNG", 0, b"\x89PNG"),
    _image("NIfTI", 4, b"n+2\0"),
    _GZIP,
    Format("NumPy .npz", _is_npz, "cspf.formats.read.arrays.numpy_files:read_npz", (".npz",)),
    Format(
        "BART", _is_bart, "cspf.formats.read.arrays.bart:read_bart", (".cfl", ".hdr"), _bart_files
    ),
    Format("GE P-file", vendor_files.is_pfile, "cspf.formats.read.ge:read_ge", (".7",)),
    Format("Siemens .dat", _is_siemens, "cspf.formats.read.siemens:read_siemens", (".dat",)),
    Format("MRD stream", _is_stream, "cspf.formats.read.mrd_stream_files:read_stream_file"),
    replace(_PHILIPS, matches=vendor_files.is_lone_philips),
    Format(
        "Philips .raw, .lab and .sin",
        vendor_files.is_philips_raw,
        files=vendor_files.philips_raw_files,
        refusal=(
            "it is named like Philips raw data (.raw, .lab and .sin), which cspf can't read. "
            "Export the scan as .data and .list, or convert these three files with "
            "philips_to_ismrmrd."
        ),
    ),
]

# Many other programs use these too. An unknown file of such a name is no damaged scan.
_COMMON_SUFFIXES = (".hdr", ".data", ".list", ".gz")
# Nor is one of these if it is text, unless it is named as a Siemens scanner names its exports.
_BINARY_SUFFIXES = (".dat", ".7")
# Raw data that no reader takes: Philips coil images and spectra.
_FOREIGN_SUFFIXES = (".cpx", ".sdat")


def known_suffixes() -> set[str]:
    """The usual endings of the files that cspf reads, in lower case."""
    return {suffix for one in FORMATS for suffix in one.suffixes}


def resolve(path: Path) -> Path:
    """The file that a user means: for a BART or Philips pair named by its stem, the samples."""
    if not path.is_file():
        for suffix in (".cfl", ".hdr") if path.is_dir() else (".cfl", ".hdr", ".data", ".list"):
            if path.name and (half := path.with_name(path.name + suffix)).is_file():
                return half
    return path


def detect(path: Path) -> Format:
    """The format of a file or folder, which may be one to refuse."""
    if not path.is_file() and not path.is_dir():
        raise CspfError("it is not a regular file." if path.exists() else "there is no such file.")
    head = _head(path, _PEEKED_BYTES)
    found = _matching(path, head)
    if found is _GZIP:
        return _compressed(path)
    if found is None and path.suffix.lower() in _BINARY_SUFFIXES:
        head = _head(path, _TEXT_BYTES)  # Whatever damaged its start may look like text.
    return found or _unknown(path, head)


def _head(path: Path, length: int) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(length)


def _matching(path: Path, head: bytes) -> Format | None:
    return next((one for one in FORMATS if one.matches(path, head)), None)


def _compressed(path: Path) -> Format:
    """The format of a gzip file's content."""
    inner, head = inner_path(path), inner_head(path, _PEEKED_BYTES)
    if head is None:
        return replace(_unknown(inner, b"\0"), refusal=str(damaged("it can't be unpacked")))
    found = _matching(inner, head) or _unknown(inner, head)
    # The main file of a scan that has several stands for the scan.
    main = inner.suffix == ".cfl" or inner.name in ("fid", "rawdata.job0")
    if main or found.files is not _alone:
        refusal = "it is a compressed part of a scan that has several files. Unpack them first."
        main |= inner.suffix.lower() in (".data", ".raw")
        return Format("gzip", found.matches, refusal=refusal, is_scan=main)
    return replace(found, compressed=True)


def _unknown(path: Path, head: bytes) -> Format:
    suffix = path.suffix.lower()
    if suffix == ".gz":
        suffix = inner_path(path).suffix.lower()
    is_scan = suffix in (*known_suffixes(), *_FOREIGN_SUFFIXES) and suffix not in _COMMON_SUFFIXES
    if path.is_dir():
        refusal = "it is a folder. Name one file, or use cspf batch for a folder of scans."
        is_scan = False
    elif not head:
        refusal = "the file is empty."
    else:
        names = ", ".join(dict.fromkeys(one.name for one in FORMATS if one.reader))
        refusal = f"it is in no format that cspf knows, or its start is damaged. It reads {names}."
        if suffix in _BINARY_SUFFIXES and vendor_files.is_text(head):
            is_scan = path.name.startswith("meas_")
    return Format("unknown", lambda *_: False, refusal=refusal, is_scan=is_scan)
