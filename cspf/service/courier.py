"""Brings results to a DICOM archive, however long it is down, and each of them once.

There is no queue beside the results: an image without a receipt is one that waits. It keeps its
UID, so an archive that gets it again, after a kill between its answer and the receipt, keeps one.
"""

import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydicom import Dataset, dcmread

from cspf.batch.outcome import FIRST_SAFE_RELEASE, Delivery
from cspf.errors import CspfError
from cspf.pipeline.editions import recorded_edition
from cspf.pipeline.failure import explain, may_pass
from cspf.pipeline.folder import append_lines, hold_result, result_files
from cspf.pipeline.lock import BusyError
from cspf.service.destination import Destination
from cspf.service.receipts import add_receipt, open_receipts, stored_images
from cspf.service.refiling import refiled
from cspf.service.store import Status, StoreError, associate
from cspf.version import precedes

# The pause after a failure doubles from the first to the longest.
FIRST_PAUSE_SECONDS = 1.0
LONGEST_PAUSE_SECONDS = 25.0
# Some archives give a passing fault the status of a bad image.
_AFTER_REFUSAL_SECONDS = 3600.0
# Where the ledger now has a series' edition, cspf 0.2.0 wrote its own version.
_RELEASE = re.compile(r" \d+\.\d+\S*$")


@dataclass
class _Attempts:
    """When to try next, and how the last try ended."""

    due: float = -math.inf
    pause: float = 0.0
    last: Delivery | None = None
    rank: int = 0

    def failed(self, started: float, delivery: Delivery) -> None:
        self.pause = min(max(2 * self.pause, FIRST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS)
        self.due, self.last = started + self.pause, delivery


class Courier:
    """For one thread, which keeps it going by calling `attempt`.

    Args:
        ledger: a file that remembers which scans were sent, even once their results are deleted.
        again: whether to send the images that have a receipt too.
    """

    def __init__(
        self, destination: Destination, ledger: Path | None = None, again: bool = False
    ) -> None:
        self._destination, self._ledger, self._again = destination, ledger, again
        self._parcels: dict[Path, _Attempts] = {}
        self._archive = _Attempts()
        self._repeated: set[tuple[str, str]] = set()
        # The series UID under which each scan has been sent, or is being sent.
        self._series: dict[str, str] = {}
        if ledger and ledger.exists():
            lines = ledger.read_text(encoding="utf-8", errors="replace").splitlines()
            entries = (line.rpartition("\t") for line in lines)
            self._series = {_RELEASE.sub(" edition-1", scan): uid for scan, _, uid in entries}
        self._in_ledger = set(self._series)

    @property
    def waiting(self) -> bool:
        """Whether any result may yet get through without someone's help."""
        return any(not one.last or one.last.state == "waiting" for one in self._parcels.values())

    def add(self, folders: Sequence[Path], backlog: bool = False) -> None:
        """Take on result folders. A backlog waits for all others.

        Those that were begun go first, so that no copy of the same scan is sent in their place.
        """
        for folder in folders:
            begun = False
            with suppress(OSError):
                begun = bool(stored_images(folder, self._destination))
            self._parcels[folder] = _Attempts(rank=0 if begun else 1 + backlog)
        self._parcels = dict(sorted(self._parcels.items(), key=lambda item: item[1].rank))

    def attempt(self) -> Iterator[tuple[Path, Delivery]]:
        """Try the results whose turn it is, and give each one whose state has changed."""
        for folder, parcel in list(self._parcels.items()):
            started = time.monotonic()
            outage = self._archive.last if started < self._archive.due else None
            if started < parcel.due or (outage and parcel.last == outage):
                continue
            before, delivery = parcel.last, self._deliver(folder, outage)
            parcel.last = delivery
            if delivery.settled:
                del self._parcels[folder]
            elif delivery is not self._archive.last:
                parcel.failed(started, delivery)
                if delivery.state == "refused":
                    parcel.due = started + _AFTER_REFUSAL_SECONDS
            if delivery != before:
                yield folder, delivery

    def _deliver(self, folder: Path, outage: Delivery | None) -> Delivery:
        try:
            with hold_result(folder) as record:
                return self._send(folder, record, outage)
        except StoreError as error:
            message = f"Not sent to {self._destination}: {error}."
            delivery = Delivery("refused" if error.lasting else "waiting", message)
            if error.general:
                self._archive.failed(time.monotonic(), delivery)
            return delivery
        except Exception as error:
            passing = isinstance(error, BusyError) or may_pass(error)
            return Delivery("waiting" if passing else "refused", f"Not sent. {explain(error)}")

    def _send(self, folder: Path, record: Mapping[str, Any], outage: Delivery | None) -> Delivery:
        destination, firsts = self._destination, _first_images(folder, record)
        series = {name: str(first.SeriesInstanceUID) for name, first in firsts.items()}
        stored = self._repeated if self._again else stored_images(folder, destination)
        unsent = [name for name in series if (series[name], name) not in stored]
        scan, own = f"{destination}\t{_identity(record)}", next(iter(series.values()))
        if len(unsent) == len(series) and self._series.get(scan, own) != own:
            return Delivery("duplicate", f"Not sent again: {destination} was sent the same scan.")
        if unsent and outage:
            return outage
        self._series[scan] = own
        warnings: dict[Status, None] = {}
        if unsent:
            open_receipts(folder)
            with associate(destination, {one.SOPClassUID for one in firsts.values()}) as store:
                self._archive = _Attempts()
                for name in unsent:
                    image = _read(folder / name)
                    image = image if record.get("series") else refiled(image)
                    status, uids = store(image), (series[name], image.SOPInstanceUID)
                    add_receipt(folder, destination, name, uids, status)
                    if not status.stored:
                        raise StoreError(f"it answered {name} with {status}", not status.may_pass)
                    if self._again:
                        self._repeated.add((series[name], name))
                    warnings |= {status: None} if status.code else {}
        if self._ledger and scan not in self._in_ledger:
            with suppress(OSError):  # The receipts still tell, and the next start tries again.
                append_lines(self._ledger, [f"{scan}\t{own}\n"])
                self._in_ledger.add(scan)
        count = f"{len(series)} image{'s' if len(series) > 1 else ''}"
        remarks = "".join(f" It warned: {status}." for status in warnings)
        when = "" if unsent else " earlier"
        return Delivery("sent", f"Sent {count} to {destination}{when}.{remarks}", not unsent)


def deliver(
    folders: Sequence[Path], destination: Destination, patience: float, again: bool = False
) -> Iterator[tuple[Path, Delivery]]:
    """Send results, trying again until nothing has got through for `patience` seconds."""
    courier, deadline = Courier(destination, again=again), time.monotonic() + patience
    courier.add(folders)
    while True:
        for folder, delivery in courier.attempt():
            if delivery.settled:
                deadline = time.monotonic() + patience
            yield folder, delivery
        if not courier.waiting or time.monotonic() >= deadline:
            return
        time.sleep(FIRST_PAUSE_SECONDS / 5)


def _identity(record: Mapping[str, Any]) -> str:
    """Equal for the results of two copies of one file, unless one was made to replace the other."""
    edition = recorded_edition(record)
    assert edition is not None
    return f"{edition.input} edition-{edition.number}"


def _first_images(folder: Path, record: Mapping[str, Any]) -> dict[str, Dataset]:
    """For each DICOM file of a result, the header of the first one of its series."""
    names = sorted(name for name in result_files(folder) if name.startswith("dicom/"))
    if not names:
        raise CspfError("The result has no DICOM files. Reconstruct it with --format dicom.")
    if precedes(record["cspf_version"], FIRST_SAFE_RELEASE):
        raise CspfError(
            f"It is from cspf {record['cspf_version']}, which could swap left and right and did"
            " not mark warnings in DICOM. Reconstruct it again: in a batch, with --redo-older."
        )
    firsts: dict[str, Dataset] = {}
    for name in names:
        if (stem := name.rpartition("_")[0]) not in firsts:
            firsts[stem] = _read(folder / name)
    return {name: firsts[name.rpartition("_")[0]] for name in names}


def _read(path: Path) -> Dataset:
    """A whole image. pydicom reads one that is cut off without complaint."""
    try:
        image = dcmread(path)
        whole = len(image.PixelData) == 2 * image.Rows * image.Columns and image.SeriesInstanceUID
    except Exception as error:
        if may_pass(error) and not isinstance(error, FileNotFoundError):
            raise
        whole = False
    if not whole:
        raise CspfError(f"{path.name} is missing or damaged. Reconstruct the scan again.")
    return image
