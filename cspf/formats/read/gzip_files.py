"""Files that are compressed with gzip. Readers need random access, so they get an unpacked copy."""

import errno
import gzip
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cspf.errors import CspfError, damaged, printable
from cspf.raw import limits

MOST_BYTES = 2**36
"""The largest unpacked file, however little it is compressed."""

_ALLOWED_BYTES = 2**26
_PIECE_BYTES = 2**22
_BROKEN = (gzip.BadGzipFile, EOFError, zlib.error)


def inner_path(path: Path) -> Path:
    """What a compressed file would be called once it is unpacked."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def inner_head(path: Path, length: int) -> bytes | None:
    """The first bytes of the content. None if they can't be unpacked."""
    try:
        with gzip.open(path) as file:
            return file.read(length)
    except _BROKEN:
        return None


@contextmanager
def unpacked_copy(path: Path, stack: ExitStack) -> Iterator[Path]:
    """A temporary file with the content, for a reader to open.

    Where the system allows it, the file loses its name as soon as the reader has it open, so that
    no patient's data stay behind after a crash. Elsewhere `stack` removes it.
    """
    folder = tempfile.TemporaryDirectory(prefix="cspf-", ignore_cleanup_errors=True)
    stack.callback(folder.cleanup)
    copy = Path(folder.name) / f"unpacked{inner_path(path).suffix}"
    most = min(max(limits.EXPANSION * path.stat().st_size, _ALLOWED_BYTES), MOST_BYTES)
    try:
        with gzip.open(path) as source, copy.open("wb") as target:
            while piece := source.read(_PIECE_BYTES):
                if target.tell() + len(piece) > most:
                    raise CspfError(
                        f"it unpacks to more than {most:,} bytes. The limit is {limits.EXPANSION} "
                        f"times its size, and {MOST_BYTES / 2**30:g} GiB. Unpack it first."
                    )
                target.write(piece)
    except _BROKEN as error:
        raise damaged(f"gzip: {printable(error)}") from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise CspfError(
            "there is no room to unpack it. Set TMPDIR to a folder with more, or unpack it first."
        ) from error
    yield copy
    folder.cleanup()
