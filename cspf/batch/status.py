"""A small file in which a batch or a watch keeps saying how it stands, for `cspf status`."""

import json
import time
from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cspf.pipeline.folder import record_header, replace_file

if TYPE_CHECKING:
    from cspf.batch.summary import Row

STATUS = ".cspf-status.json"
LOCK = ".cspf-batch-lock"
QUEUED = "queued"


def write_status(
    rows: Sequence["Row"],
    output: Path,
    watched: bool,
    faults: Iterable[str],
    queued: Container[Path],
) -> None:
    """`queued` has the result folders that are on their way to the PACS, and not yet tried."""
    lists: dict[str, list[dict[str, Any]]] = {"waiting": [], "failed": [], "unsent": []}
    for source, outcome, delivery in rows:
        entry = {"input": str(source), "message": outcome.message}
        if outcome.unfinished:
            lists["waiting"].append(entry)
        elif outcome.status == "failed":
            lists["failed"].append(entry | {"gone": outcome.gone})
        elif outcome.output:
            entry["output"] = (output / outcome.output).relative_to(output).as_posix()
            if delivery and not delivery.settled:
                unsent = {"state": delivery.state, "message": delivery.message}
                lists["unsent"].append(entry | unsent)
            elif output / outcome.output in queued:
                lists["unsent"].append(entry | {"state": QUEUED, "message": "It is next to go."})
    done = [row for row in rows if row.outcome.status == "done"]
    last = max(done, key=lambda row: row.outcome.finished, default=None)
    status = {
        **record_header(),
        "files": [],
        "watched": watched,
        "written": time.time(),
        "faults": list(faults),
        "done": len(done),
        "last_scan": last and {"input": str(last.input), "finished": last.outcome.finished},
        **lists,
    }
    replace_file(output / STATUS, [json.dumps(status), "\n"])
