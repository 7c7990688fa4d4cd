"""The files of a watched folder, and whether each has stopped changing.

A network share sends no notice of changes, and its clock may differ from ours. So the folder is
polled, and a file's dates are only compared with its earlier ones.
"""

import time
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from cspf.batch.inputs import Found, Search, judge
from cspf.batch.outcome import Outcome
from cspf.formats.read import input_files
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.fingerprint import stamp

# A file is opened again after this long even if nothing seems to have changed around it.
_JUDGE_AGAIN_SECONDS = 60


@dataclass(frozen=True, slots=True)
class Arrival:
    """A scan or another file.

    Attributes:
        stamp: changes whenever any file of the scan does.
        size: the bytes of all of them.
        since: when this stamp was first seen, by `time.monotonic`.
    """

    found: Found
    stamp: str
    size: int
    since: float


@dataclass(frozen=True, slots=True)
class _Judged:
    """What opening a file showed, which holds while its stamp and its surroundings stay."""

    stamp: str
    surroundings: tuple[int, float]
    verdict: Outcome | None
    files: list[Path]


class Inbox:
    """Only ever reads the folder."""

    def __init__(self, folder: Path, output: Path) -> None:
        self._folder, self._output = folder, output
        self._judged: dict[Path, _Judged] = {}
        self._arrivals: dict[Path, Arrival] = {}

    def look(self, finished: Container[Path]) -> dict[Path, Arrival]:
        """Everything that is there now. A `finished` scan is opened only if it has changed."""
        search = Search(self._output, lambda path: self._judge(path, path in finished))
        listing = list(search.enter(self._folder))
        self._arrivals = {path: self._arrival(path, verdict) for path, verdict in listing}
        self._judged = {path: one for path, one in self._judged.items() if path in self._arrivals}
        return self._arrivals

    def forget(self, path: Path) -> None:
        """Have a scan opened anew, and come to rest anew."""
        self._judged.pop(path, None)
        self._arrivals.pop(path, None)

    def _judge(self, path: Path, finished: bool) -> Outcome | None:
        # Another file of the same scan may have come, which shows in the date of the folder.
        around = path.parent.stat().st_mtime_ns, time.monotonic() // _JUDGE_AGAIN_SECONDS
        own, known = stamp([path]), self._judged.get(path)
        if not (known and known.stamp == own and (finished or known.surroundings == around)):
            self._judged.pop(path, None)
            verdict = judge(path)
            known = _Judged(own, around, verdict, [] if verdict else input_files(path))
            self._judged[path] = known
        return known.verdict

    def _arrival(self, path: Path, verdict: Outcome | None) -> Arrival:
        mark, size = "", 0
        try:
            files = self._judged[path].files if verdict is None else [path]
            mark, size = stamp(files), sum(file.stat().st_size for file in files)
        except EXPECTED_FAILURES as error:
            self._judged.pop(path, None)
            verdict = verdict or Outcome("failed", explain(error))
        before = self._arrivals.get(path)
        since = before.since if before and before.stamp == mark else time.monotonic()
        return Arrival(Found(path, path.relative_to(self._folder), verdict), mark, size, since)
