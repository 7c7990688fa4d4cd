"""A watched folder: each scan is reconstructed once it is complete, and then sent.

The output is a batch folder, and holds all that has to outlast a kill.
"""

import math
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cspf.batch.catalogue import Catalogue
from cspf.batch.job import Job, earlier_outcome
from cspf.batch.outcome import Delivery, Outcome
from cspf.batch.places import Places, remove_empty_folders
from cspf.batch.pool import Pool
from cspf.batch.run import LOCK, BatchOptions, for_workers, with_what_is_left
from cspf.batch.summary import INDEX
from cspf.errors import CspfError
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.lock import lock_folder
from cspf.pipeline.settings import Settings
from cspf.service.destination import Destination
from cspf.service.inbox import Arrival, Inbox
from cspf.service.log import Log

_LEDGER = ".cspf-sent"
_TICK_SECONDS = 0.1
_LOOK_SECONDS = 2.0
# Looking at a large inbox takes at most this share of the time.
_LOOKING_SHARE = 0.2
# After a failure that may pass, the pause doubles from the first to the longest.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2.0, 300.0

_ARRIVING = Outcome("waiting", "Waiting for the copy to end.", unfinished=True)
_QUEUED = Outcome("waiting", "Waiting for its reconstruction.", unfinished=True)
_STOPPED = Outcome("waiting", "cspf was stopped, and goes on at its next start.", unfinished=True)


def watch_folder(
    inbox: Path,
    output: Path,
    settings: Settings,
    options: BatchOptions,
    settle: float,
    destination: Destination | None,
    log: Log,
) -> None:
    """Run until interrupted. A scan counts as complete after `settle` seconds without a change."""
    inbox, output, settings = inbox.absolute(), output.absolute(), for_workers(settings)
    key = options.key_for(output, settings)
    if not inbox.is_dir():
        raise CspfError(f"{inbox} is not a folder. Name the one that the scans are exported to.")
    for path, flag in ((output, "-o"), (key, "--key")):
        if path and path.resolve().is_relative_to(inbox.resolve()):
            raise CspfError(
                f"{path} lies within the inbox, which cspf never changes. Choose another place"
                f" with {flag}."
            )
    with lock_folder(output, LOCK):
        catalogue = Catalogue(Places(output, key), watched=True)
        catalogue.write()
        with (
            closing(Pool(settings, resident=True)) as pool,
            closing(_Outbox(destination, output / _LEDGER)) as outbox,
        ):
            log(f"Watching {inbox}. The results are listed in {output / INDEX}.")
            for remark in catalogue.remarks():
                log(remark, always=True)
            template = Job(inbox, output, settings, 0, False, options.redo_older, any_settings=True)
            _Watcher(template, settle, catalogue, pool, outbox, log).run()


@dataclass(frozen=True, slots=True)
class _Handled:
    """The stamp that a scan was last taken on with, and when to try it again unchanged."""

    stamp: str
    due: float = math.inf
    pause: float = 0.0


class _Watcher:
    """`template` is the job of every scan, with the inbox as its source."""

    def __init__(
        self,
        template: Job,
        settle: float,
        catalogue: Catalogue,
        pool: Pool,
        outbox: "_Outbox",
        log: Log,
    ) -> None:
        self._template, self._settle, self._catalogue = template, settle, catalogue
        self._pool, self._outbox, self._log = pool, outbox, log
        self._inbox = Inbox(template.source, template.output)
        self._handled: dict[Path, _Handled] = {}
        self._running: set[Path] = set()

    def run(self) -> None:
        catalogue, next_look = self._catalogue, 0.0
        # Their inputs may be gone by now. Those that were sent already cost only a look.
        results = sorted(catalogue.results.items(), key=lambda item: item[1].status != "done")
        redo = self._template.redo_older
        self._outbox.add([path for path, one in results if one.dicom and not (redo and one.older)])
        try:
            while True:
                if (started := time.monotonic()) >= next_look:
                    with self._surviving("New scans can't be taken on"):
                        self._look()
                    pause = min(_LOOK_SECONDS, max(self._settle / 2, _TICK_SECONDS))
                    next_look = started + max(pause, (time.monotonic() - started) / _LOOKING_SHARE)
                self._collect()
                if catalogue.due:
                    with self._surviving("The summary can't be written"):
                        catalogue.write()
        finally:
            for source, outcome in list(catalogue.outcomes.items()):
                if outcome.unfinished:
                    catalogue.record(source, _STOPPED)
            with suppress(*EXPECTED_FAILURES):
                catalogue.write()

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        """A share that is gone, or a full disk, is reported once, and waited out."""
        try:
            yield
        except EXPECTED_FAILURES as error:
            if self._catalogue.trouble(what, cause := explain(error)):
                self._log(f"{what} for now. {cause}", always=True)
        else:
            self._catalogue.trouble(what, None)

    def _look(self) -> None:
        outcomes = self._catalogue.outcomes
        arrivals = self._inbox.look({source for source, one in outcomes.items() if one.output})
        for source in outcomes.keys() - arrivals.keys() - self._running:
            self._catalogue.forget(source)
            self._handled.pop(source, None)
        idle = (one for source, one in arrivals.items() if source not in self._running)
        if ready := sorted(filter(self._is_ready, idle), key=lambda arrival: arrival.since):
            self._catalogue.places.assign([arrival.found for arrival in ready], arrivals)
            self._catalogue.save_places()
        for arrival in ready:
            if job := self._job(arrival):
                self._running.add(job.source)
                # A scan that is tried again keeps its pause, and its place among the failures.
                if not self._seen(arrival):
                    self._handled[job.source] = _Handled(arrival.stamp)
                    self._catalogue.record(job.source, _QUEUED)
                self._pool.submit(job)

    def _seen(self, arrival: Arrival) -> bool:
        handled = self._handled.get(arrival.found.source)
        return handled is not None and handled.stamp == arrival.stamp

    def _is_ready(self, arrival: Arrival) -> bool:
        """Whether to reconstruct it now. If not, the catalogue is told why."""
        source, verdict = arrival.found.source, arrival.found.verdict
        settled = time.monotonic() - arrival.since >= self._settle
        if verdict:
            self._handled.pop(source, None)
            # Windows lets nobody open a file that is being copied.
            self._report(source, verdict if settled or verdict.status != "failed" else _ARRIVING)
            return False
        if self._seen(arrival):
            return time.monotonic() >= self._handled[source].due
        if source not in self._catalogue.outcomes and (job := self._job(arrival)):
            with suppress(*EXPECTED_FAILURES):
                if kept := earlier_outcome(job, by_hash=False):
                    self._handled[source] = _Handled(arrival.stamp)
                    self._catalogue.record(source, kept)
                    return False
        self._catalogue.record(source, _ARRIVING)
        return settled

    def _job(self, arrival: Arrival) -> Job | None:
        source, size = arrival.found.source, max(arrival.size, 1)
        if (folder := self._catalogue.places.folder_of(source)) is None:
            return None
        return replace(self._template, source=source, output=folder, size=size, stamp=arrival.stamp)

    def _collect(self) -> None:
        if not self._pool.busy:
            time.sleep(_TICK_SECONDS)
        with self._surviving("No worker can be started"):
            for job, news in self._pool.poll(_TICK_SECONDS):
                if isinstance(news, Outcome):
                    self._finish(job, news)
        for folder, delivery in self._outbox.news():
            self._catalogue.delivered(folder, delivery)
            if not delivery.earlier:
                self._log(f"{folder}: {delivery.message}", always=not delivery.settled)

    def _finish(self, job: Job, outcome: Outcome) -> None:
        self._running.discard(job.source)
        if outcome.changing:
            del self._handled[job.source]
            self._inbox.forget(job.source)
            outcome = _ARRIVING
        elif outcome.transient:
            handled = self._handled[job.source]
            pause = min(max(2 * handled.pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            self._handled[job.source] = replace(handled, due=time.monotonic() + pause, pause=pause)
            outcome = replace(outcome, message=f"{outcome.message} cspf will try again.")
        if not outcome.output:
            remove_empty_folders(job.output.parent, self._template.output)
        self._report(job.source, with_what_is_left(job, outcome))

    def _report(self, source: Path, outcome: Outcome) -> None:
        before = self._catalogue.outcomes.get(source)
        folders = self._catalogue.record(source, outcome)
        self._outbox.add([one for one in reversed(folders) if self._catalogue.results[one].dicom])
        if outcome.status == "failed" and not (before and before.message == outcome.message):
            self._log(f"{source} failed. {outcome.message}", always=True)
        elif outcome.status == "done" and not outcome.kept:
            self._log(f"{source} is done: {outcome.output}")
            for warning in outcome.warnings:
                self._log(f"{source}: Warning: {warning}", always=True)


class _Outbox:
    """A courier on a thread of its own, so that a slow archive holds up no scan."""

    def __init__(self, destination: Destination | None, ledger: Path) -> None:
        self._folders: queue.SimpleQueue[list[Path]] = queue.SimpleQueue()
        self._news: queue.SimpleQueue[tuple[Path, Delivery]] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._thread = None
        if destination:
            from cspf.service.courier import Courier

            self._courier = Courier(destination, ledger)
            self._thread = threading.Thread(target=self._carry, daemon=True)
            self._thread.start()

    def add(self, folders: list[Path]) -> None:
        if self._thread and folders:
            self._folders.put(folders)

    def news(self) -> Iterator[tuple[Path, Delivery]]:
        while not self._news.empty():
            yield self._news.get()

    def close(self) -> None:
        """Give a result that is on its way a moment. The next start sends the rest."""
        self._closed.set()
        if self._thread:
            self._thread.join(0.5)

    def _carry(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            while not self._folders.empty():
                self._courier.add(self._folders.get())
            for news in self._courier.attempt():
                self._news.put(news)
                if self._closed.is_set():
                    return
