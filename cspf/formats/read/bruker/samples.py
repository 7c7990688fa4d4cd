"""The file of samples, fid or rawdata.job0. It has a block for each scan of the receivers.

A block has its channels one after another, and is one readout or, in EPI, one echo train.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged
from cspf.formats.read.bruker.order import unsuitable
from cspf.formats.read.bruker.parameters import Parameters
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.vendor_files import bruker_samples
from cspf.formats.read.zero_tail import check_end_of_file
from cspf.mri.arrays import Complex
from cspf.raw import limits

_WORDS = {
    "GO_32BIT_SGN_INT": "i4",
    "GO_16BIT_SGN_INT": "i2",
    "GO_32BIT_FLOAT": "f4",
    "STORE_32bit_signed": "i4",
    "STORE_64bit_float": "f8",
    "_32_BIT": "i4",
    "_16_BIT": "i2",
}
_LONGEST_ZEROS = 2048
"""Bytes at the end of the last readout that rounding might have left zero."""


class Samples:
    """Reads parts of blocks, with each channel scaled as the scanner scales it.

    Attributes:
        length: the complex samples of one channel in a block.
    """

    def __init__(self, folder: Path, acqp: Parameters, method: Parameters, request: Request):
        source = bruker_samples(folder)
        if not source.is_file():
            raise CspfError(
                "it is a Bruker scan without its raw data (fid or rawdata.job0). Copy the whole "
                "folder, or export the scan again with its raw data."
            )
        self._name = source.name
        self._file = SharedFile(request.stack.enter_context(source.open("rb", buffering=0)))
        if self._file.size == 0:
            raise CspfError(
                f"its raw data file {source.name} is empty. The scan was never run, or was "
                "exported without its raw data."
            )
        self.coils = method.count("PVM_EncNReceivers")
        limits.check("coils", self.coils, limits.COILS)
        self._word, self.length, self._block_bytes = _block(acqp, source.name != "fid", self.coils)
        self._gains = method.numbers("PVM_EncChanScaling").astype(np.float32)
        if len(self._gains) != self.coils or not (self._gains > 0).all():
            self._gains = np.ones(self.coils, np.float32)

    def require(self, blocks: int) -> None:
        """Refuse a file that doesn't hold exactly this many blocks."""
        limits.check("readouts", blocks, limits.READOUTS)
        self._file.require(blocks * self._block_bytes)
        if self._file.size > blocks * self._block_bytes:
            raise unsuitable(f"a scan whose {self._name} holds more than its images' readouts")
        used = 2 * self.coils * self.length * self._word.itemsize
        check_end_of_file(self._file, self._block_bytes - used + min(used, _LONGEST_ZEROS))

    def read(
        self, blocks: NDArray[np.integer], firsts: NDArray[np.integer] | int, length: int
    ) -> Complex:
        """(block, coil, sample): `length` samples of each block, from its first wanted one."""
        pair = 2 * self._word.itemsize
        offsets = blocks.astype(np.int64) * self._block_bytes + firsts * pair
        if length < self.length:
            offsets = np.add.outer(offsets, np.arange(self.coils) * self.length * pair)
        stored = np.empty((len(blocks), self.coils, 2 * length), self._word)
        self._file.read_rows(offsets.ravel().tolist(), stored.reshape(offsets.size, -1))
        lines = stored.astype(np.float32).view(np.complex64)
        lines *= self._gains[:, None]
        return lines


def _block(acqp: Parameters, job: bool, coils: int) -> tuple[np.dtype[Any], int, int]:
    """The type of a number, the samples of one channel's readout, and the bytes of a block."""
    settings = acqp.structures("ACQ_ScanPipeJobSettings") if job else []
    stored = str(settings[0][1]) if settings and len(settings[0]) > 1 else ""
    kind = _WORDS.get(stored or acqp.text("GO_raw_data_format") or acqp.text("ACQ_word_size"))
    order = {"little": "<", "big": ">"}.get(acqp.text("BYTORDA"))
    if not kind or not order:
        raise damaged("its acqp file names no known type of sample")
    word = np.dtype(order + kind)
    jobs = acqp.structures("ACQ_jobs") if job else []
    numbers = jobs[0][0] if jobs and jobs[0] else acqp.count("ACQ_size")
    if not isinstance(numbers, int) or not 0 < numbers < 2**31 or numbers % 2:
        raise acqp.unusable("ACQ_jobs" if job else "ACQ_size")
    length = numbers * coils * word.itemsize
    if not job and acqp.text("GO_block_size") != "continuous":
        length += -length % 1024
    return word, numbers // 2, length
