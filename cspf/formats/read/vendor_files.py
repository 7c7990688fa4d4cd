"""Recognises the files of GE, Philips, Bruker and Varian scans, and those that belong together."""

import re
import struct
from pathlib import Path

import numpy as np

from cspf.raw import limits

_BRUKER_PARAMETERS = ("acqp", "method")
_BRUKER_SAMPLES = ("fid", "rawdata.job0")
_PHILIPS_RAW = (".raw", ".lab", ".sin")
_CONTROL = bytes([*range(8), *range(14, 26), *range(28, 32)])


def is_text(content: bytes) -> bool:
    """Whether bytes are text, in UTF-16 or in any encoding that extends ASCII."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content[: len(content) // 2 * 2].decode("utf-16", "replace").encode()
    return len(content.translate(None, _CONTROL)) == len(content)


def _beside(path: Path, suffix: str) -> Path:
    """The file of the same stem and this suffix, in whichever case it has."""
    if path.suffix.lower() == suffix:
        return path
    capitals = path.with_suffix(suffix.upper())
    return capitals if path.suffix.isupper() and capitals.is_file() else path.with_suffix(suffix)


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(4096)


def is_pfile(_: Path, head: bytes) -> bool:
    """A P-file has GE's logo, or else a revision and the sizes that follow from it."""
    logos = (b"GE_MED_NMR", b"INVALIDNMR")
    if any(head.startswith(logos, offset) for offset in (34, 110)):
        return not is_text(head)
    if len(head) < 1472:
        return False
    (revision,) = struct.unpack_from("<f", head)
    data, sizes = (4, 156) if revision >= 26 else (1468, 80)
    (start,), (samples, word) = (
        struct.unpack_from("<i", head, data),
        struct.unpack_from("<HH", head, sizes),
    )
    return bool(7 <= revision < 100 and 1472 <= start < 2**24 and samples and word in (2, 4))


def philips_pair(path: Path) -> tuple[Path, Path]:
    """The .data and the .list file that go with either of them. They may not exist."""
    return _beside(path, ".data"), _beside(path, ".list")


def philips_files(path: Path) -> list[Path]:
    """Those of the pair that exist."""
    return [half for half in philips_pair(path) if half.is_file()]


def is_philips(path: Path, head: bytes) -> bool:
    """The .list tells, since a .data file has no signature."""
    if not path.is_file() or path.suffix.lower() not in (".data", ".list"):
        return False
    listing = _start(philips_pair(path)[1])
    return any(mark in listing for mark in (b"DATA DESCRIPTION FILE", b"Gyroscan", b"kx_range"))


def is_lone_philips(path: Path, head: bytes) -> bool:
    """A .data file of single-precision samples, or the .list beside one, if that list is bad."""
    if path.suffix.lower() not in (".data", ".list"):
        return False
    if path.suffix.lower() == ".list":
        head = _start(philips_pair(path)[0])
    # The exponents of numbers from about 1e-12 to 1e12.
    exponents = np.frombuffer(head[: len(head) // 4 * 4], "<u4") >> 23 & 0xFF
    usual = (exponents > 87) & (exponents < 167)
    return bool(usual.any() and (usual | (exponents == 0)).all() and not is_text(head))


def philips_raw_files(path: Path) -> list[Path]:
    """Those of the .raw, .lab and .sin file that exist."""
    return [one for one in (_beside(path, suffix) for suffix in _PHILIPS_RAW) if one.is_file()]


def is_philips_raw(path: Path, head: bytes) -> bool:
    """Only the .sin is text, and the other two have no signature."""
    if path.suffix.lower() not in _PHILIPS_RAW or path.is_dir():
        return False
    listed = path.suffix.lower() == ".sin" and b" 00 00: " in head
    return listed or not is_text(head) or len(philips_raw_files(path)) > 1


def scan_folder(path: Path) -> Path:
    """The folder of a scan that is named by that folder, or by one of its files."""
    return path if path.is_dir() else path.parent


def bruker_samples(folder: Path) -> Path:
    """The file of readouts, which may not exist. A fid comes before the job that it is made of."""
    fid, job = (folder / name for name in _BRUKER_SAMPLES)
    return job if job.is_file() and not fid.is_file() else fid


def bruker_files(path: Path) -> list[Path]:
    """The files that are read, the samples first. A multiband scan's include its reference's."""
    folder = scan_folder(path)
    names = (*_BRUKER_PARAMETERS, "traj", "b0", "pdata/1/reco", "pdata/1/visu_pars")
    folders = [folder]
    if _is_multiband(folder / "method"):
        from cspf.formats.read.bruker.reference import reference_folder

        folders += filter(None, [reference_folder(folder)])
    files = (file for one in folders for file in (bruker_samples(one), *map(one.joinpath, names)))
    return [file for file in files if file.is_file()]


def _is_multiband(method: Path) -> bool:
    if not method.is_file():
        return False
    with method.open("rb") as file:
        return bool(re.search(rb"##\$PVM_MbEncNBands=(?!1\s)", file.read(limits.HEADER_BYTES)))


def is_bruker(path: Path, _: bytes) -> bool:
    """A folder with two of acqp, method and the samples, or one of those files in it."""
    if not path.is_dir() and path.name not in (*_BRUKER_PARAMETERS, *_BRUKER_SAMPLES):
        return False
    folder = scan_folder(path)
    files = (bruker_samples(folder), *(folder / name for name in _BRUKER_PARAMETERS))
    return sum(file.is_file() for file in files) >= 2


def is_bruker_image(path: Path, _: bytes) -> bool:
    """ParaVision's own image, which has no signature, beside its parameters."""
    return path.name == "2dseq" and path.with_name("visu_pars").is_file()


def varian_files(path: Path) -> list[Path]:
    """The samples and the parameters."""
    return [scan_folder(path) / name for name in ("fid", "procpar")]


def is_varian(path: Path, _: bytes) -> bool:
    """A folder with fid and procpar, or one of those files in it."""
    named = path.is_dir() or path.name in ("fid", "procpar")
    return named and all(file.is_file() for file in varian_files(path))
