"""The files of a watched folder, and whether each has stopped changing.

A network share sends no notice of changes, and its clock may differ from ours. So the folder is
polled, and a file is at rest when its dates stay the same, whatever they are.
"""

import math
import os
import time
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from pathlib import Path

from cspf.batch.inputs import Found, Search, judge
from cspf.batch.job import watched_files
from cspf.batch.outcome import Outcome
from cspf.errors import CspfError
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
        modified: the latest date of its files, in seconds since 1970.
        backlog: whether it was there before the watch began.
    """

    found: Found
    stamp: str
    size: int
    since: float
    modified: float
    backlog: bool

    @property
    def turn(self) -> tuple[bool, float]:
        """Sorts new scans first, in the order in which they came, and then the backlog's newest."""
        return self.backlog, -self.modified if self.backlog else self.since


@dataclass(frozen=True, slots=True)
class _Judged:
    """What opening a file showed, which holds while its stamp and its surroundings stay."""

    stamp: str
    surroundings: tuple[int, float]
    verdict: Outcome | None
    files: list[Path]


class Inbox:
    """Only ever reads the folder. `alive` is called for each file, since a look can take long."""

    def __init__(
        self, folder: Path, output: Path, alive: Callable[[], None] = lambda: None
    ) -> None:
        self._folder, self._output, self._alive = folder, output, alive
        self._judged: dict[Path, _Judged] = {}
        self._arrivals: dict[Path, Arrival] = {}
        # The size and date of each file of the backlog, which outlast a new mount of the share.
        self._backlog: dict[Path, tuple[int, float]] = {}
        # Until a look has found files, those that came before this time belong to the backlog.
        self._backlog_before = math.inf
        self._started = time.time()
        self._identity: tuple[int, int] | None = None

    def look(self, finished: Container[Path]) -> dict[Path, Arrival]:
        """Everything that is there now. A `finished` scan is opened only if it has changed."""
        search = Search(self._output, lambda path: self._judge(path, path in finished))
        identity = self._identity_now()
        found = [self._arrival(path, verdict) for path, verdict in search.enter(self._folder)]
        # A file that went while the folder was being listed is gone, and has not failed.
        found = [one for one in found if one.stamp or os.path.lexists(one.found.source)]
        # A share that is no longer mounted leaves an empty folder in its place.
        expected = identity if found or os.path.ismount(self._folder) else self._identity
        if expected not in (None, self._identity_now()):
            raise CspfError(
                f"{self._folder} is empty, and is not the folder that it was. If it is a share, "
                "mount it again."
            )
        self._identity = expected
        # One time for all, so that the files which came together also come to rest together.
        now = time.monotonic()
        found = [replace(one, since=now) if one.since > now else one for one in found]
        self._arrivals = {one.found.source: one for one in found}
        self._judged = {path: one for path, one in self._judged.items() if path in self._arrivals}
        self._backlog_before = -math.inf if found else min(self._backlog_before, self._started)
        return self._arrivals

    def forget(self, path: Path) -> None:
        """Have a scan opened anew, and come to rest anew."""
        self._judged.pop(path, None)
        self._arrivals.pop(path, None)

    def _identity_now(self) -> tuple[int, int]:
        facts = self._folder.stat()
        return facts.st_dev, facts.st_ino

    def _judge(self, path: Path, finished: bool) -> Outcome | None:
        self._alive()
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
        self._alive()
        mark, size, modified = "", 0, math.inf
        try:
            files = watched_files(path, self._judged[path].files) if verdict is None else [path]
            mark, facts = stamp(files), [file.stat() for file in files]
            size, modified = sum(one.st_size for one in facts), max(one.st_mtime for one in facts)
            if max(modified, *(one.st_ctime for one in facts)) < self._backlog_before:
                self._backlog[path] = size, modified
        except EXPECTED_FAILURES as error:
            self._judged.pop(path, None)
            verdict = verdict or Outcome("failed", explain(error))
        before = self._arrivals.get(path)
        since = before.since if before and before.stamp == mark else math.inf
        found = Found(path, path.relative_to(self._folder), verdict)
        backlog = self._backlog.get(path) == (size, modified)
        return Arrival(found, mark, size, since, modified, backlog)
