"""receipts.csv: an archive's answer to each image of a result. Rows are only ever added."""

import csv
from datetime import datetime
from pathlib import Path

from cspf.batch.summary import csv_line
from cspf.pipeline.folder import RECEIPTS, append_lines
from cspf.service.destination import Destination
from cspf.service.store import Status

_HEADING = ("time", "destination", "file", "series_uid", "instance_uid", "status", "result")


def stored_images(folder: Path, destination: Destination) -> set[tuple[str, str]]:
    """The series UID and the file of each image that the archive has taken."""
    try:
        text = (folder / RECEIPTS).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return set()
    # Line by line, so that one which a kill cut short spoils no other.
    rows = (next(csv.reader([line[:4096]]), []) for line in text.splitlines())
    named = (str(destination), f"'{destination}")
    return {(row[3], row[2]) for row in rows if row[6:] == ["stored"] and row[1] in named}


def add_receipt(
    folder: Path, destination: Destination, file: str, uids: tuple[str, str], status: Status
) -> None:
    """Record an answer. `uids` are those of the series and of the image."""
    now = datetime.now().astimezone().isoformat(timespec="seconds")
    result = "stored" if status.stored else "failed"
    append_lines(folder / RECEIPTS, [csv_line([now, destination, file, *uids, status, result])])


def open_receipts(folder: Path) -> None:
    """Begin the file, so that a folder that can't be written to shows before anything is sent."""
    path = folder / RECEIPTS
    append_lines(path, [] if path.exists() and path.stat().st_size else [csv_line(_HEADING)])
