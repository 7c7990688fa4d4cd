"""Read-only access to a file's bytes, and whose fault it is when reading fails."""

import os
import struct
import threading
import traceback
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any

from numpy.typing import NDArray

from cspf.errors import CspfError, InternalError, damaged, printable
from cspf.findings import Findings
from cspf.mri.scan import Scan
from cspf.raw.multiband.option import SliceEncoding

if TYPE_CHECKING:
    from cspf.formats.read.pulseq.playout import Playout

OWN_READER = (
    "If you have a reader of your own for it, save the sorted k-space as a NumPy or MATLAB array, "
    "and give cspf that."
)
"""The advice for a scan that no public converter turns into something which cspf reads."""

# Libraries that parse a file's bytes for us, and raise all kinds of errors on damaged ones.
_PARSERS = ("h5py", "zipfile", "twixtools", "numpy.lib.format", "numpy.lib._format_impl")


@dataclass(frozen=True)
class Request:
    """What a reader gets beside the path.

    Attributes:
        stack: closes whatever the reader enters into it, once the scan is closed.
        dataset: the group, variable or measurement that the user chose.
        axes: the user's names for an array's axes, such as "coil,ky,kx".
        skipped: the codes of the repairs that the user turned off.
        trajectory: the name of a scheme, "cartesian", or coordinates (..., dimension).
        sequence: the readouts of the Pulseq file that the scan was acquired with.
        checks: functions that the reader adds, to look at the scan once it is assembled.
        for_noise: whether only its noise is wanted, so that it need hold no image.
        slice_encoding: what the user declared of slices that were excited at once.
    """

    stack: ExitStack
    findings: Findings
    dataset: str | None = None
    axes: str | None = None
    skipped: tuple[str, ...] = ()
    trajectory: str | NDArray[Any] | None = None
    sequence: "Playout | None" = None
    checks: list[Callable[[Scan], None]] = field(default_factory=list)
    for_noise: bool = False
    slice_encoding: SliceEncoding = field(default_factory=SliceEncoding)


class SharedFile:
    """An open binary file that threads may read at once."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._seeking = threading.Lock()
        self.size = os.fstat(file.fileno()).st_size

    def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes."""
        self.require(offset + length)
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), length, offset)
        return self._seek_and_read(offset, length)

    def read_rows(self, offsets: Iterable[int], rows: NDArray[Any]) -> None:
        """Fill each contiguous row of an array with the bytes at its offset."""
        descriptor, positioned = self._file.fileno(), hasattr(os, "preadv")
        for offset, row in zip(offsets, rows, strict=True):
            if positioned:
                count = os.preadv(descriptor, [row], offset)
            else:
                content = self._seek_and_read(offset, row.nbytes)
                count = len(content)
                row.reshape(-1).view("u1").data[:count] = content
            if count != row.nbytes:
                raise damaged("it ends in the middle of its samples")

    def _seek_and_read(self, offset: int, length: int) -> bytes:
        """For Windows, which can't read at an offset. Other readers keep their place."""
        with self._seeking:
            place = self._file.tell()
            self._file.seek(offset)
            content = self._file.read(length)
            self._file.seek(place)
        return content

    def require(self, size: int) -> None:
        """Refuse a file that is shorter than its content says."""
        if size > self.size:
            raise damaged(f"it needs {size:,} bytes and has {self.size:,}")


def unpack(layout: str, content: bytes, offset: int = 0) -> tuple[Any, ...]:
    """`struct.unpack_from` on bytes of a file, which is damaged if there are too few."""
    if offset + struct.calcsize(layout) > len(content):
        raise damaged("a header ends early")
    return struct.unpack_from(layout, content, offset)


@contextmanager
def refusals_naming(name: str) -> Iterator[None]:
    """Put the file's name before a refusal, and turn any other failure into one that fits.

    The file is called damaged only if a parsing library failed on it. A failure in cspf's own
    code is an `InternalError`.
    """
    try:
        yield
    except CspfError as error:
        error.args = (f"{name}: {error}",)
        raise
    except PermissionError as error:
        raise CspfError(f"{name}: there is no permission to read it.") from error
    except MemoryError as error:
        raise CspfError(f"{name}: there is not enough memory to read it.") from error
    except Exception as error:
        raise _explained(name, error) from error


def _explained(name: str, error: Exception) -> CspfError:
    frames = traceback.walk_tb(error.__traceback__)
    calls = [(str(frame.f_globals.get("__name__")), line) for frame, line in frames]
    last = max(place for place, (module, _) in enumerate(calls) if module.startswith("cspf."))
    symptom = printable(error, 200)
    if isinstance(error, zlib.error) or any(call[0].startswith(_PARSERS) for call in calls[last:]):
        return CspfError(f"{name}: {damaged(symptom)}")
    if isinstance(error, OSError) and error.errno:
        return CspfError(f"{name}: it can't be read ({os.strerror(error.errno)}).")
    module, line = calls[last]
    return InternalError(
        f"{name}: reading it met a fault in cspf itself ({type(error).__name__}: {symptom}, in "
        f"{module}, line {line}). The file may well be sound. Please report this."
    )
