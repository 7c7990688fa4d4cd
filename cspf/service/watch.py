"""A watched folder: each scan is reconstructed once it is complete, and then sent.

The output is a batch folder, and holds all that has to outlast a kill.
"""

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cspf.batch.catalogue import Catalogue
from cspf.batch.companions import Companions
from cspf.batch.job import Job, earlier_outcome
from cspf.batch.outcome import Outcome
from cspf.batch.places import Places, remove_empty_folders
from cspf.batch.pool import Pool
from cspf.batch.run import BatchOptions, for_workers, with_what_is_left
from cspf.batch.status import LOCK
from cspf.batch.summary import INDEX
from cspf.errors import CspfError
from cspf.findings import LABELS
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.folder import RECORD
from cspf.pipeline.lock import lock_folder
from cspf.pipeline.settings import Settings
from cspf.service.destination import Destination
from cspf.service.inbox import Arrival, Inbox
from cspf.service.log import Log
from cspf.service.outbox import Outbox
from cspf.service.watchdog import Watchdog

_LEDGER = ".cspf-sent"
_TICK_SECONDS = 0.1
_LOOK_SECONDS = 2.0
# Looking at a large inbox takes this share of the time, and half while a scan arrives.
_LOOKING_SHARE = 0.2
# After a failure that may pass, the pause doubles from the first to the longest.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2.0, 300.0

_ARRIVING = Outcome("waiting", "Waiting for the copy to end.", unfinished=True)
_QUEUED = Outcome("waiting", "Waiting for its reconstruction.", unfinished=True)
_STOPPED = Outcome("waiting", "cspf was stopped, and goes on at its next start.", unfinished=True)
_TOO_OLD = Outcome("skipped", "It is older than --since.")

# What the log says when a fault begins, and when it has cleared.
_NO_INBOX = "New scans can't be taken on", "new scans are taken on again"
_NO_STUDIES = "Scans can't be matched to DICOM files", "the DICOM files can be read again"
_NO_SUMMARY = "The summary can't be written", "the summary is written again"
_NO_WORKER = "No worker can be started", "workers start again"


@dataclass(frozen=True)
class Timing:
    """When a watch takes a scan on.

    Attributes:
        settle: the seconds without a change after which a scan counts as complete.
        pair_wait: how many seconds more it waits for its noise file or its DICOM files.
        since: of the backlog, only files that were modified since then are taken on.
    """

    settle: float
    pair_wait: float
    since: float = -math.inf


def watch_folder(
    inbox: Path,
    output: Path,
    settings: Settings,
    options: BatchOptions,
    timing: Timing,
    destination: Destination | None,
    log: Log,
) -> None:
    """Run until interrupted."""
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
        companions = Companions(output, settings, key)
        with (
            closing(Pool(settings, resident=True)) as pool,
            closing(Outbox(destination, output / _LEDGER)) as outbox,
        ):
            log(f"Watching {inbox}. The results are listed in {output / INDEX}.")
            for remark in catalogue.remarks():
                log(remark, always=True)
            template = Job(inbox, output, settings, 0, False, options.redo_older, any_settings=True)
            _Watcher(template, timing, catalogue, companions, pool, outbox, log).run()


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
        timing: Timing,
        catalogue: Catalogue,
        companions: Companions,
        pool: Pool,
        outbox: Outbox,
        log: Log,
    ) -> None:
        self._template = replace(template, context=companions.first)
        self._timing, self._catalogue, self._companions = timing, catalogue, companions
        self._pool, self._outbox, self._log = pool, outbox, log
        self._watchdog = Watchdog()
        self._inbox = Inbox(template.source, template.output, self._watchdog.feed)
        self._handled: dict[Path, _Handled] = {}
        # The scans that the pool has, and whether each is of the backlog.
        self._running: dict[Path, bool] = {}
        self._have_failed = set(catalogue.places.failures)

    def run(self) -> None:
        catalogue, next_look = self._catalogue, 0.0
        # Their inputs may be gone by now. Those that were sent already cost only a look.
        results = sorted(catalogue.results.items(), key=lambda item: item[1].status != "done")
        redo = self._template.redo_older
        self._send([path for path, one in results if not (redo and one.older)], backlog=True)
        self._watchdog.ready()
        try:
            while True:
                self._watchdog.feed()
                if (started := time.monotonic()) >= next_look:
                    with self._surviving(*_NO_INBOX):
                        self._look()
                    next_look = started + self._look_interval(time.monotonic() - started)
                self._collect()
                if catalogue.due:
                    with self._surviving(*_NO_SUMMARY):
                        catalogue.write()
        finally:
            for source, outcome in list(catalogue.outcomes.items()):
                if outcome.unfinished:
                    catalogue.record(source, _STOPPED)
            with suppress(*EXPECTED_FAILURES):
                catalogue.write()

    def _look_interval(self, spent: float) -> float:
        """The seconds from one look to the next. It comes sooner while a scan is arriving."""
        settle = self._timing.settle
        interval = max(min(_LOOK_SECONDS, settle / 2), _TICK_SECONDS, spent / _LOOKING_SHARE)
        if any(outcome is _ARRIVING for outcome in self._catalogue.outcomes.values()):
            return min(interval, spent + max(settle, spent))
        return interval

    @contextmanager
    def _surviving(self, what: str, cleared: str) -> Iterator[None]:
        """A share that is gone, or a full disk, is reported once, and waited out."""
        try:
            yield
        except EXPECTED_FAILURES as error:
            if self._catalogue.trouble(what, cause := explain(error)):
                self._log(f"{what} for now. {cause}", always=True)
        else:
            if self._catalogue.trouble(what, None):
                self._log(f"The fault has cleared: {cleared}.", always=True)

    def _look(self) -> None:
        outcomes, at_rest = self._catalogue.outcomes, time.monotonic() - self._timing.settle
        decided = {source for source, one in outcomes.items() if one.output or one is _TOO_OLD}
        arrivals = self._inbox.look(decided | self._running.keys())
        for source in outcomes.keys() - arrivals.keys() - self._running.keys():
            self._catalogue.forget(source)
            self._companions.learn(source, None)
            self._handled.pop(source, None)
        if arrivals:  # An empty inbox may be a share that isn't mounted.
            self._catalogue.age_failures()
        idle = (one for source, one in arrivals.items() if source not in self._running)
        ready = [one for one in idle if self._is_ready(one, settled=one.since <= at_rest)]
        if ready := sorted(ready, key=lambda arrival: arrival.turn):
            scans = [arrival.found for arrival in ready]
            self._catalogue.places.assign(scans, arrivals, self._watchdog.feed)
            self._catalogue.save_places()
        for arrival in ready:
            if job := self._job(arrival):
                # A scan that is tried again keeps its pause, and its place among the failures.
                if self._seen(arrival):
                    self._handled[job.source] = replace(self._handled[job.source], due=math.inf)
                else:
                    self._handled[job.source] = _Handled(arrival.stamp)
                    self._record(job.source, _QUEUED)
                self._submit(job, arrival)
        with self._surviving(*_NO_STUDIES):
            self._pair(arrivals)

    def _seen(self, arrival: Arrival) -> bool:
        handled = self._handled.get(arrival.found.source)
        return handled is not None and handled.stamp == arrival.stamp

    def _is_ready(self, arrival: Arrival, settled: bool) -> bool:
        """Whether to reconstruct it now. If not, the catalogue is told why."""
        self._watchdog.feed()
        source, verdict = arrival.found.source, arrival.found.verdict
        if verdict:
            self._handled.pop(source, None)
            # Windows lets nobody open a file that is being copied.
            self._report(source, verdict if settled or verdict.status != "failed" else _ARRIVING)
            return False
        if self._seen(arrival):
            return time.monotonic() >= self._handled[source].due
        job, outcome = self._job(arrival), None
        if job and source not in self._catalogue.outcomes:
            with suppress(*EXPECTED_FAILURES):
                outcome = earlier_outcome(job, by_hash=False)
        too_old = arrival.backlog and arrival.modified < self._timing.since
        if too_old and not (job and (job.output / RECORD).exists()):
            self._record(source, _TOO_OLD)
            return False
        if outcome:
            self._handled[source] = _Handled(arrival.stamp)
        self._record(source, outcome or _ARRIVING)
        return settled and not outcome

    def _pair(self, arrivals: Mapping[Path, Arrival]) -> None:
        """Start the scans whose companions have come, and those that have waited long enough."""
        outcomes = self._catalogue.outcomes
        states = [(one, outcomes[path]) for path, one in arrivals.items() if path in outcomes]
        lacking = [
            (arrival, outcome)
            for arrival, outcome in states
            if outcome.needs.unmet and arrival.found.source not in self._running
        ]
        if any(outcome.needs.study for _, outcome in lacking):
            self._companions.read_studies(self._watchdog.feed)
        # Any file that no worker has opened yet may be the noise that a scan waits for.
        unopened = [one for one, outcome in states if outcome.unfinished and not outcome.postponed]
        first_new = min((one.since for one in unopened if not one.backlog), default=math.inf)
        old_unopened = any(one.backlog for one in unopened)
        for arrival, outcome in sorted(lacking, key=lambda state: state[0].turn):
            source, needs = arrival.found.source, outcome.needs
            context = self._companions.context(source, needs)
            start = context.found > needs.found
            if outcome.postponed:
                deadline = arrival.since + self._timing.settle + self._timing.pair_wait
                may_come = first_new < deadline or (arrival.backlog and old_unopened)
                waited = time.monotonic() >= deadline and not (needs.noise and may_come)
                start = waited or not replace(needs, found=context.found).unmet
            if start and (job := self._job(arrival)):
                if outcome.postponed:
                    self._record(source, replace(outcome, message=_QUEUED.message))
                self._submit(replace(job, context=context), arrival)

    def _job(self, arrival: Arrival) -> Job | None:
        source, size = arrival.found.source, max(arrival.size, 1)
        if (folder := self._catalogue.places.folder_of(source)) is None:
            return None
        return replace(self._template, source=source, output=folder, size=size, stamp=arrival.stamp)

    def _submit(self, job: Job, arrival: Arrival) -> None:
        self._running[job.source] = arrival.backlog
        self._pool.submit(job, arrival.backlog)

    def _collect(self) -> None:
        if not self._pool.busy:
            time.sleep(_TICK_SECONDS)
        with self._surviving(*_NO_WORKER):
            for job, news in self._pool.poll(_TICK_SECONDS):
                if isinstance(news, Outcome):
                    self._finish(job, news)
        for folder, delivery in self._outbox.news():
            before = self._catalogue.deliveries.get(folder)
            self._catalogue.delivered(folder, delivery)
            if cleared := bool(before and not before.settled and delivery.settled):
                self._log(f"{folder}: {delivery.message} The fault has cleared.", always=True)
            if not (cleared or delivery.earlier):
                self._log(f"{folder}: {delivery.message}", always=not delivery.settled)

    def _finish(self, job: Job, outcome: Outcome) -> None:
        backlog = self._running.pop(job.source)
        # A scan that went away while it waited, as with its share, has not failed.
        if outcome.changing or (outcome.status == "failed" and not os.path.lexists(job.source)):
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
        self._report(job.source, with_what_is_left(job, outcome), backlog)

    def _record(self, source: Path, outcome: Outcome) -> list[Path]:
        self._companions.learn(source, outcome)
        return self._catalogue.record(source, outcome)

    def _report(self, source: Path, outcome: Outcome, backlog: bool = False) -> None:
        before = self._catalogue.outcomes.get(source)
        self._send(self._record(source, outcome)[::-1], backlog)
        if outcome.status == "failed":
            self._have_failed.add(source)
            if not (before and before.message == outcome.message):
                self._log(f"{source} failed. {outcome.message}", always=True)
        elif outcome.status == "done":
            if source in self._have_failed:
                self._have_failed.remove(source)
                self._log(f"{source} is done: {outcome.output}. The fault has cleared.", True)
            elif not outcome.kept:
                self._log(f"{source} is done: {outcome.output}")
            for one in () if outcome.kept else outcome.notable:
                if one.kind != "repair":
                    self._log(f"{source}: {LABELS[one.kind]}: {one}", one.kind == "warning")

    def _send(self, folders: list[Path], backlog: bool) -> None:
        with_dicom = [folder for folder in folders if self._catalogue.results[folder].dicom]
        self._catalogue.queued(self._outbox.add(with_dicom, backlog))
