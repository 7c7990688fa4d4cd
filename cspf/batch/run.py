"""A whole batch: find the scans, do those that need it, and keep the summary true throughout."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

from cspf.batch.inputs import Found, find_inputs
from cspf.batch.job import Job, earlier_outcome
from cspf.batch.outcome import Outcome
from cspf.batch.places import assign_folders
from cspf.batch.pool import Events, run_locally
from cspf.batch.summary import write_summary
from cspf.errors import CspfError
from cspf.formats.read import input_files, read_mask
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.folder import RECORD
from cspf.pipeline.lock import lock_folder
from cspf.pipeline.settings import Settings

Runner = Callable[[Sequence[Job]], Events]

_LOCK = ".cspf-batch-lock"
_SUMMARY_SECONDS = 20
_UNFINISHED = Outcome("failed", "Not finished: the batch is still running, or was stopped.")


@dataclass(frozen=True)
class BatchProgress:
    """How far the scans that this run has to do have come. `fraction` counts their bytes."""

    finished: int
    total: int
    fraction: float
    seconds_left: float | None


class Listener(Protocol):
    """Whoever shows a batch's progress."""

    def say(self, text: str) -> None: ...

    def advanced(self, state: BatchProgress) -> None: ...

    def finished(self, source: Path, outcome: Outcome, state: BatchProgress | None) -> None: ...


def run_batch(
    inputs: Sequence[str],
    output: Path,
    settings: Settings,
    listener: Listener,
    overwrite: bool = False,
    scheduler: str | None = None,
) -> dict[Path, Outcome]:
    """The outcome of every file, as summary.csv lists it."""
    output = output.absolute()
    if settings.mask_file:
        mask = Path(settings.mask_file).absolute()
        read_mask(mask)  # One message now, in place of one for each scan.
        settings = replace(settings, mask=str(mask))
    with lock_folder(output, _LOCK), _runner(scheduler, output / _LOCK, listener) as runner:
        found = find_inputs(inputs, output, settings.mask_file)
        if not found:
            raise CspfError(f"There are no scans in {', '.join(inputs)}.")
        outcomes, jobs = _plan(found, output, settings, overwrite)
        for source, outcome in outcomes.items():
            if outcome.status == "failed" and outcome is not _UNFINISHED:
                listener.finished(source, outcome, None)
        write_summary(outcomes, output)
        try:
            _run(runner, jobs, outcomes, output, listener)
        finally:
            _remove_empty_folders(jobs, output)
            write_summary(outcomes, output)
    return outcomes


@contextmanager
def _runner(scheduler: str | None, sentinel: Path, listener: Listener) -> Iterator[Runner]:
    if scheduler is None:
        yield run_locally
        return
    from cspf.batch.cluster import connect, run_on_cluster

    with closing(connect(scheduler)) as client:
        yield partial(run_on_cluster, client, sentinel, listener.say)


def _plan(
    found: Sequence[Found], output: Path, settings: Settings, redo: bool
) -> tuple[dict[Path, Outcome], list[Job]]:
    outcomes = {file.source: file.verdict or _UNFINISHED for file in found}
    folders = assign_folders([file for file in found if file.verdict is None], output)
    jobs = []
    for source, folder in folders.items():
        try:
            size = sum(file.stat().st_size for file in input_files(source))
            job = Job(source, folder, settings, max(1, size), redo)
        except EXPECTED_FAILURES as error:
            outcomes[source] = Outcome("failed", explain(error))
            continue
        # Whatever is wrong here, the job itself will report.
        with suppress(*EXPECTED_FAILURES):
            outcomes[source] = earlier_outcome(job, by_hash=False) or _UNFINISHED
        if outcomes[source] is _UNFINISHED:
            jobs.append(job)
    return outcomes, jobs


def _run(
    runner: Runner,
    jobs: list[Job],
    outcomes: dict[Path, Outcome],
    output: Path,
    listener: Listener,
) -> None:
    meter, written = _Meter(jobs), time.monotonic()
    with closing(_with_second_chance(runner, jobs)) as events:
        for job, news in events:
            if not isinstance(news, Outcome):
                listener.advanced(meter.advance(job, news))
                continue
            if news.status == "failed" and os.path.lexists(job.output / RECORD):
                left = f"An earlier result was left in {job.output}."
                news = replace(news, message=f"{news.message} {left}")
            outcomes[job.source] = news
            listener.finished(job.source, news, meter.finish(job))
            if time.monotonic() - written > _SUMMARY_SECONDS:
                # A disk that is full now may have room again by the end.
                with suppress(OSError):
                    write_summary(outcomes, output)
                written = time.monotonic()


def _with_second_chance(runner: Runner, jobs: list[Job]) -> Events:
    """A file that was still being copied is tried again after all the others."""
    for last_round in (False, True):
        if not jobs:
            return
        with closing(runner(jobs)) as events:
            jobs = []
            for job, news in events:
                if isinstance(news, Outcome) and news.changing and not last_round:
                    jobs.append(job)
                else:
                    yield job, news


def _remove_empty_folders(jobs: Sequence[Job], output: Path) -> None:
    for parent in {job.output.parent for job in jobs}:
        with suppress(OSError):
            while parent != output:
                parent.rmdir()
                parent = parent.parent


class _Meter:
    """Takes the time of a scan to be proportional to its bytes."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._total, self._total_bytes = len(jobs), sum(job.size for job in jobs)
        self._finished = self._finished_bytes = 0
        self._partial_bytes: dict[Path, float] = {}
        self._started = time.monotonic()

    def advance(self, job: Job, fraction: float) -> BatchProgress:
        self._partial_bytes[job.source] = fraction * job.size
        return self._state()

    def finish(self, job: Job) -> BatchProgress:
        self._partial_bytes.pop(job.source, None)
        self._finished += 1
        self._finished_bytes += job.size
        return self._state()

    def _state(self) -> BatchProgress:
        fraction = (self._finished_bytes + sum(self._partial_bytes.values())) / self._total_bytes
        spent = time.monotonic() - self._started
        left = spent * (1 - fraction) / fraction if 0 < fraction < 1 else None
        return BatchProgress(self._finished, self._total, fraction, left)
