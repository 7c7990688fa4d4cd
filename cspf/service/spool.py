"""Streamed scans on disk: as the messages that came, and then as an ISMRMRD file."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from cspf.errors import CspfError
from cspf.formats.mrd_stream import Kind, Message, read_message
from cspf.pipeline.lock import lock_folder

_PREFIX = "cspf-spool-"
_LOCK = ".cspf-lock"
_BLOCK = 32
# HDF5 can't be relied on to survive a full disk.
_SPARE_BYTES = 16 << 20


@contextmanager
def spool_folder(parent: Path | None) -> Iterator[Path]:
    """A folder that only this user can read, and that goes afterwards.

    Those that killed servers left behind, with patients' data in them, go now.
    """
    parent = parent or Path(tempfile.gettempdir())
    parent.mkdir(parents=True, exist_ok=True)
    for left in parent.glob(f"{_PREFIX}*"):
        with suppress(CspfError, OSError):
            if not left.is_symlink() and (left / _LOCK).exists():
                with lock_folder(left, _LOCK):
                    pass
                shutil.rmtree(left)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent, ignore_cleanup_errors=True) as name,
        lock_folder(Path(name), _LOCK),
    ):
        yield Path(name).absolute()


def spooled_messages(path: Path) -> Iterator[Message]:
    """A header, and then acquisitions."""
    with path.open("rb") as file:
        while (message := read_message(file.read)).kind != Kind.CLOSE:
            yield message


def write_ismrmrd(spools: Sequence[Path], path: Path) -> None:
    """One group for each measurement, in order, as a converter writes a scan and its noise."""
    size = sum(spool.stat().st_size for spool in spools)
    if shutil.disk_usage(path.parent).free < 1.5 * size + _SPARE_BYTES:
        raise CspfError("The server's disk is too full for this scan.")
    with h5py.File(path, "w") as file:
        for number, spool in enumerate(spools, 1):
            group, messages = file.create_group(f"dataset_{number}"), spooled_messages(spool)
            group.create_dataset(
                "xml", data=[next(messages).text], dtype=h5py.string_dtype("ascii")
            )
            records = group.create_dataset(
                "data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_BLOCK,)
            )
            while block := list(islice(messages, _BLOCK)):
                records.resize((len(records) + len(block),))
                records[-len(block) :] = _records(block)


def _records(acquisitions: Sequence[Message]) -> Any:
    records = np.zeros(len(acquisitions), acquisition_dtype)
    for place, message in enumerate(acquisitions):
        head, values = message.acquisition[0], np.frombuffer(message.body, "<f4")
        split = int(head["number_of_samples"]) * int(head["trajectory_dimensions"])
        records[place] = head, values[:split], values[split:]
    return records
