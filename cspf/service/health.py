"""How a batch or watched folder stands, from its files alone: the content of `cspf status`."""

import csv
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from cspf.batch.status import LOCK, QUEUED, STATUS
from cspf.errors import CspfError
from cspf.pipeline.folder import BATCH_RECORD, RECEIPTS, RECORD, read_record, result_files
from cspf.pipeline.lock import is_held

FORMAT_VERSION = 1
# The exit statuses, which are those of Nagios plugins.
HEALTH = {"ok": 0, "warning": 1, "critical": 2, "unknown": 3}
# A watch writes its status once a minute.
STALLED_SECONDS = 300


def folder_health(folder: Path) -> dict[str, Any]:
    """It only reads, so a monitor needs no more than the right to read the folder."""
    if read_record(folder / BATCH_RECORD) is None:
        raise CspfError(
            f"{folder} is no folder of cspf batch or cspf watch, or it can't be read. Name the one "
            "that was given with -o."
        )
    status = _stored_status(folder)
    fresh = time.time() - status["written"] < STALLED_SECONDS
    held = is_held(folder / LOCK)
    running = fresh if held is None else held
    status["unsent"] = [
        one
        for one in status["unsent"]
        if not _sent_since(folder / one["output"], status["written"])
    ]
    critical, warnings = _problems(status, running, fresh)
    last = status["last_scan"]
    return {
        "format_version": FORMAT_VERSION,
        "health": "critical" if critical else "warning" if warnings else "ok",
        "problems": [*critical, *warnings],
        "watched": status["watched"],
        "running": running,
        "written": _moment(status["written"]),
        "done": status["done"],
        "last_scan": last and last | {"finished": _moment(last["finished"])},
        **{name: status[name] for name in ("waiting", "failed", "unsent")},
    }


def _problems(status: dict[str, Any], running: bool, fresh: bool) -> tuple[list[str], list[str]]:
    """Those that keep new scans from being done, and those of single scans."""
    critical = list(status["faults"]) if running else []
    if status["watched"] and not running:
        critical.append("cspf watch is not running.")
    elif status["watched"] and not fresh:
        critical.append(
            f"cspf watch has written nothing for over {STALLED_SECONDS // 60} minutes. It may "
            "hang, or its disk may be full."
        )
    counts = {
        "failed": sum(not one["gone"] for one in status["failed"]),
        "could not be sent": sum(not running or one["state"] != QUEUED for one in status["unsent"]),
        "left unfinished": 0 if running else len(status["waiting"]),
    }
    return critical, [f"{n} scan{'s' * (n > 1)} {what}." for what, n in counts.items() if n]


def _stored_status(folder: Path) -> dict[str, Any]:
    """The status file, unless a release that wrote none has been at work since."""
    status, table = read_record(folder / STATUS), folder / "summary.csv"
    with suppress(OSError):
        if status and table.stat().st_mtime > (folder / STATUS).stat().st_mtime + STALLED_SECONDS:
            status = None
    return status or _status_from_summary(folder)


def _status_from_summary(folder: Path) -> dict[str, Any]:
    """For a folder of cspf 0.2.0 or earlier."""
    page = folder / "index.html"
    with (folder / "summary.csv").open(newline="", encoding="utf-8", errors="replace") as file:
        rows = list(csv.DictReader(file, restval=""))

    status: dict[str, Any] = {"waiting": [], "failed": [], "unsent": [], "faults": [], "done": 0}
    finished = []
    for row in rows:
        entry = {"input": row["input"], "message": row["message"]}
        if row["status"] == "waiting":
            status["waiting"].append(entry)
        if row["status"] == "failed":
            status["failed"].append(entry | {"gone": False})
        if row.get("delivery") in ("waiting", "refused"):
            unsent = {"output": row["output"], "state": row["delivery"], "message": "Not sent."}
            status["unsent"].append(entry | unsent)
        if row["status"] == "done":
            status["done"] += 1
            with suppress(OSError):
                made = (folder / row["output"] / RECORD).stat().st_mtime
                finished.append({"input": row["input"], "finished": made})
    return status | {
        "watched": 'http-equiv="refresh"' in page.read_text(encoding="utf-8", errors="replace"),
        "written": page.stat().st_mtime,
        "last_scan": max(finished, key=lambda one: one["finished"], default=None),
    }


def _sent_since(result: Path, moment: float) -> bool:
    """Whether `cspf send`, which doesn't write the status, has delivered it all in the meantime."""
    try:
        if (result / RECEIPTS).stat().st_mtime <= moment:
            return False
        lines = (result / RECEIPTS).read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return False
    rows = [row for line in lines for row in csv.reader([line[:4096]]) if len(row) == 7]
    # The last answer for each file counts, and only the archive that gave the very last one.
    answers = {row[2]: row[6] for row in rows if row[1] == rows[-1][1]}
    images = [name for name in result_files(result) if name.startswith("dicom/")]
    return bool(images) and all(answers.get(name) == "stored" for name in images)


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")
