"""A whole batch: find the scans, do those that need it, and keep the summary true throughout."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from cspf.batch.catalogue import Catalogue
from cspf.batch.companions import Companions
from cspf.batch.inputs import Found, find_inputs
from cspf.batch.job import Job, earlier_outcome
from cspf.batch.key import key_path
from cspf.batch.outcome import Delivery, Outcome
from cspf.batch.places import Places, remove_empty_folders
from cspf.batch.pool import Events, run_locally
from cspf.batch.status import LOCK
from cspf.errors import CspfError
from cspf.formats.read import check_sequence, given_trajectory, input_files, read_noise
from cspf.pipeline.context import Context
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.folder import RECORD
from cspf.pipeline.lock import lock_folder
from cspf.pipeline.run import with_mask_read
from cspf.pipeline.settings import OF_ONE_PATIENT, Settings

Runner = Callable[[Sequence[Job]], Events]
Deliver = Callable[[Sequence[Path]], Iterable[tuple[Path, Delivery]]]

# A killed run can't correct its summary, so this has to stay true.
_UNFINISHED = Outcome(
    "failed",
    "Not finished when this was written. If cspf has stopped since, run the same command again.",
    unfinished=True,
)
_STOPPED = replace(_UNFINISHED, message="Not finished: cspf was stopped. Run the command again.")


@dataclass(frozen=True)
class BatchOptions:
    """How a folder of results is kept. None of it changes an image.

    Attributes:
        overwrite: whether to redo every scan, in place of its earlier result.
        redo_older: whether to do so for the results of earlier releases.
        key: where the key of anonymous results goes, if not beside their folder.
    """

    overwrite: bool = False
    redo_older: bool = False
    key: Path | None = None

    def key_for(self, output: Path, settings: Settings) -> Path | None:
        """The key's file, or None unless the results are anonymous."""
        if self.key and not settings.anonymize:
            raise CspfError("--key is for anonymous results. Add --anonymize, or leave it out.")
        return key_path(output, self.key) if settings.anonymize else None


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
    options: BatchOptions,
    scheduler: str | None = None,
    deliver: Deliver | None = None,
) -> Catalogue:
    """Reconstruct what needs it, and then hand the inputs' result folders to `deliver`."""
    output, settings = output.absolute(), for_workers(settings)
    key = options.key_for(output, settings)
    with lock_folder(output, LOCK), _runner(scheduler, output / LOCK, listener) as runner:
        found = [file for file in find_inputs(inputs, output, settings.files) if file.source != key]
        if not found:
            raise CspfError(f"There are no scans in {', '.join(inputs)}.")
        catalogue = Catalogue(Places(output, key))
        companions = Companions(output, settings, key)
        jobs = _plan(found, catalogue, settings, options, companions.first)
        for source, outcome in catalogue.outcomes.items():
            if outcome.status == "failed" and not outcome.unfinished:
                listener.finished(source, outcome, None)
        catalogue.write()
        try:
            _run(runner, jobs, catalogue, companions, listener)
            if deliver:
                catalogue.write()
                folders = [one.output for one in catalogue.outcomes.values() if one.output]
                catalogue.queued(folders)
                for folder, delivery in deliver(folders):
                    catalogue.delivered(folder, delivery)
        finally:
            for job in jobs:
                remove_empty_folders(job.output.parent, output)
                if catalogue.outcomes[job.source].unfinished:
                    catalogue.record(job.source, _STOPPED)
            catalogue.write()
    return catalogue


def for_workers(settings: Settings) -> Settings:
    """The settings with their files' absolute paths. A bad file is refused now, and once."""
    for name in OF_ONE_PATIENT:
        if getattr(settings, name):
            raise CspfError(
                f"{name} would file every scan under one patient, so only cspf recon takes it. "
                "Remove it from the config. --like matches each scan to the scanner's DICOM files."
            )
    if settings.like and not Path(settings.like).exists():
        raise CspfError(f"--like {settings.like}: there is no such file or folder.")
    paths: dict[str, Any] = {
        name: str(Path(one).absolute()) for name, one in settings.files.items()
    }
    settings = replace(settings, **paths)
    with_mask_read(settings)
    given_trajectory(settings.trajectory_file)
    if settings.sequence:
        check_sequence(Path(settings.sequence))
    if settings.noise:
        with ExitStack() as stack:
            read_noise(Path(settings.noise), stack)
    return settings


def with_what_is_left(job: Job, outcome: Outcome) -> Outcome:
    """The outcome, which for a failure also says that an earlier result is still there."""
    if outcome.status != "failed" or not os.path.lexists(job.output / RECORD):
        return outcome
    left = f"An earlier result was left in {job.output}."
    return replace(outcome, message=f"{outcome.message} {left}")


@contextmanager
def _runner(scheduler: str | None, sentinel: Path, listener: Listener) -> Iterator[Runner]:
    if scheduler is None:
        yield run_locally
        return
    from cspf.batch.cluster import connect, run_on_cluster

    with closing(connect(scheduler)) as client:
        yield partial(run_on_cluster, client, sentinel, listener.say)


def _plan(
    found: Sequence[Found],
    catalogue: Catalogue,
    settings: Settings,
    options: BatchOptions,
    context: Context,
) -> list[Job]:
    """A job for every scan. Those that need doing are unfinished in the catalogue."""
    scans = [file for file in found if file.verdict is None]
    catalogue.places.assign(scans, {scan.source for scan in scans})
    jobs = []
    for file in found:
        outcome, folder = file.verdict or _UNFINISHED, catalogue.places.folder_of(file.source)
        if folder and not file.verdict:
            try:
                size = max(1, sum(path.stat().st_size for path in input_files(file.source)))
            except EXPECTED_FAILURES as error:
                outcome = Outcome("failed", explain(error))
            else:
                redo = options.overwrite, options.redo_older
                job = Job(file.source, folder, settings, size, *redo, context=context)
                # Whatever is wrong here, the job itself will report.
                with suppress(*EXPECTED_FAILURES):
                    outcome = earlier_outcome(job, by_hash=False) or _UNFINISHED
                jobs.append(job)
        catalogue.record(file.source, outcome)
    return jobs


def _run(
    runner: Runner,
    jobs: list[Job],
    catalogue: Catalogue,
    companions: Companions,
    listener: Listener,
) -> None:
    """Scans that need a companion go last, once every file has shown what it holds."""
    outcomes = {job.source: catalogue.outcomes[job.source] for job in jobs}
    due = [job for job in jobs if outcomes[job.source].unfinished]
    meter = _Meter(due)

    def follow(events: Events) -> None:
        with closing(events):
            for job, news in events:
                if not isinstance(news, Outcome):
                    listener.advanced(meter.advance(job, news))
                elif news.postponed:
                    outcomes[job.source] = news
                else:
                    outcomes[job.source] = outcome = with_what_is_left(job, news)
                    catalogue.record(job.source, outcome)
                    listener.finished(job.source, outcome, meter.finish(job))
                if catalogue.due:
                    # A disk that is full now may have room again by the end.
                    with suppress(*EXPECTED_FAILURES):
                        catalogue.write()

    follow(_with_second_chance(runner, due))
    for source, outcome in outcomes.items():
        companions.learn(source, outcome)
    if any(outcome.needs.study and outcome.needs.unmet for outcome in outcomes.values()):
        companions.read_studies()
    paired = []
    for job in jobs:
        outcome = outcomes[job.source]
        context = companions.context(job.source, outcome.needs)
        if outcome.postponed or context.found > outcome.needs.found:
            paired.append(replace(job, context=context))
            if not outcome.postponed:
                meter.add(job)
    follow(_with_second_chance(runner, paired))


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


class _Meter:
    """Takes the time of a scan to be proportional to its bytes."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._total, self._total_bytes = len(jobs), sum(job.size for job in jobs)
        self._finished = self._finished_bytes = 0
        self._partial_bytes: dict[Path, float] = {}
        self._started = time.monotonic()

    def add(self, job: Job) -> None:
        self._total += 1
        self._total_bytes += job.size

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
