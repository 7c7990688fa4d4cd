"""A stream of MRD version 1 that was saved in a file, as siemens_to_ismrmrd 1.3 writes it.

Each header starts a measurement. Opening the file reads only the acquisitions' heads.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import damaged
from cspf.formats.mrd_stream import ACQUISITION_HEAD, Kind, acquisition_bytes, read_message
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.mrd import choose_scan, group_of
from cspf.formats.read.mrd_records import trajectory_shape
from cspf.formats.read.zero_tail import stalled_copy
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.measurement import Measurement

_FORMAT = "MRD stream"


class _Acquisitions:
    """The heads of one measurement's acquisitions, and their samples on request."""

    def __init__(self, file: SharedFile, heads: bytearray, offsets: list[int]) -> None:
        self.heads: NDArray[Any] = np.frombuffer(heads, ACQUISITION_HEAD)
        self._file, self._paths = file, np.array(offsets, np.int64)
        points = self.heads["number_of_samples"].astype(np.int64)
        self._samples = self._paths + 4 * points * self.heads["trajectory_dimensions"]

    def samples(self, records: NDArray[np.integer], coils: int, length: int) -> Complex:
        """(record, coil, sample) for records of one size."""
        samples = np.empty((len(records), coils * length), np.complex64)
        self._file.read_rows(self._samples[records].tolist(), samples.view(np.uint8))
        return samples.reshape(len(records), coils, length)

    def trajectories(self, records: NDArray[np.integer]) -> NDArray[Any]:
        """(record, sample, dimension); without dimensions unless all have a trajectory alike."""
        values = np.empty(trajectory_shape(self.heads[records]), "<f4")
        if values.size:
            rows = values.reshape(len(records), -1).view(np.uint8)
            self._file.read_rows(self._paths[records].tolist(), rows)
        return values


def read_stream_file(path: Path, request: Request) -> Measurement:
    """The stream's one scan, or the measurement that --dataset numbers from 1."""
    opened = request.stack.enter_context(path.open("rb", buffering=0))
    file = SharedFile(opened)
    found: list[tuple[bytes, bytearray, list[int]]] = []
    offset, closed = 0, False
    while offset < file.size:
        kind = int.from_bytes(file.read(offset, 2), "little")
        if kind == 0:
            raise stalled_copy()
        if kind == Kind.ACQUISITION:
            if not found:
                raise damaged("it has readouts before its header")
            head = file.read(offset + 2, ACQUISITION_HEAD.itemsize)
            offset += 2 + len(head)
            found[-1][1].extend(head)
            found[-1][2].append(offset)
            limits.check("readouts", len(found[-1][2]), limits.READOUTS)
            offset += acquisition_bytes(head)
            file.require(offset)
        else:
            opened.seek(offset)
            message = read_message(opened.read)
            offset = opened.tell()
            if message.kind == Kind.HEADER:
                found.append((message.text, bytearray(), []))
                limits.check("measurements", len(found), limits.ENCODINGS)
        closed = kind == Kind.CLOSE
    if not closed or not found:
        raise damaged("the stream lacks its closing message" if found else "it has no header")
    groups = {
        str(number): group_of(_FORMAT, xml, _Acquisitions(file, heads, offsets))
        for number, (xml, heads, offsets) in enumerate(found, 1)
    }
    return choose_scan(groups, request)
