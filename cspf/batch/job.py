"""One scan of a batch: the same job for a local worker and for one in a cluster."""

import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cspf.batch.outcome import THUMBNAIL, Outcome
from cspf.batch.thumbnail import write_thumbnail
from cspf.errors import CspfError, UnsuitableError
from cspf.formats.read import input_files, read_noise, sequence_of
from cspf.pipeline.context import Context, Needs, PostponedError
from cspf.pipeline.editions import recorded_edition
from cspf.pipeline.failure import explain, may_pass
from cspf.pipeline.fingerprint import hash_files, stamp
from cspf.pipeline.folder import RECORD, claim_folder, read_record
from cspf.pipeline.lock import BusyError
from cspf.pipeline.record import setting_hashes, settings_record
from cspf.pipeline.run import (
    ChangingInputError,
    Progress,
    Run,
    claim_result,
    hash_sequence_beside,
    reconstruct_and_record,
    write_run,
)
from cspf.pipeline.settings import Settings
from cspf.raw.noise_source import held_noise_ids
from cspf.version import precedes

# A file counts as complete once nothing has written to it for this long.
SETTLE_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class Job:
    """Paths are absolute, since a worker may start in any folder.

    Attributes:
        size: the input's bytes, as a measure of the time and memory that it needs.
        redo: whether to reconstruct even if the result is up to date.
        redo_older: whether to do so if the result is from an earlier release.
        any_settings: whether a result of this input counts even if its settings differ.
        stamp: of the input, if the caller has seen it come to rest.
        context: what the folder as a whole knows of this scan.
    """

    source: Path
    output: Path
    settings: Settings
    size: int
    redo: bool
    redo_older: bool = False
    any_settings: bool = False
    stamp: str | None = None
    context: Context = field(default_factory=Context)


def run_job(job: Job, progress: Progress | None = None) -> Outcome:
    """Whatever goes wrong becomes the outcome of this scan alone."""
    started = time.perf_counter()
    try:
        return _reconstruct_unless_noise(job, progress)
    except PostponedError as error:
        waiting = Outcome("waiting", str(error), unfinished=True, postponed=True)
        return replace(waiting, needs=error.needs, holds_noise=error.holds_noise)
    except Exception as error:
        changing = isinstance(error, ChangingInputError)
        seconds = round(time.perf_counter() - started, 3)
        transient = isinstance(error, BusyError) or may_pass(error)
        return Outcome(
            "failed", explain(error), seconds=seconds, changing=changing, transient=transient
        )


def earlier_outcome(job: Job, by_hash: bool) -> Outcome | None:
    """The result in the job's folder, if it is whole and is all that the job asks for."""
    record = None if job.redo else read_record(job.output / RECORD)
    if record is None or (job.redo_older and precedes(record["cspf_version"])):
        return None
    wanted = set(job.settings.format)
    if job.any_settings:
        wanted &= {"dicom"}
    elif not _same_settings(record, job.settings):
        return None
    if _has_new_companion(record, job):
        return None
    if not wanted <= _formats(record) or not _all_there(job.output, record["files"]):
        return None
    if _same_input(record, job.source, by_hash):
        return Outcome.from_record(record, job.output, kept=True)
    return None


def tidy_after(job: Job) -> None:
    """Clear away what a worker left behind when it was killed."""
    with suppress(CspfError, OSError):
        with claim_folder(job.output, overwrite=True):
            pass
        job.output.rmdir()


def watched_files(source: Path, files: list[Path] | None = None) -> list[Path]:
    """A scan's files, with the Pulseq file of its name: all that must be at rest to read it."""
    return [*(files or input_files(source)), *filter(None, [sequence_of(source)])]


def _reconstruct_unless_noise(job: Job, progress: Progress | None) -> Outcome:
    try:
        return _reconstruct(job, progress)
    except UnsuitableError as error:
        if not error.facts.get("noise_scan"):
            raise
    with ExitStack() as stack:
        identifiers = held_noise_ids(read_noise(job.source, stack))
    use = (
        "for the scans that name it" if identifiers else "with no ID by which a scan could name it"
    )
    holds = tuple(map(job.context.noise_key, identifiers))
    return Outcome("skipped", f"It is a noise measurement, {use}.", holds_noise=holds)


def _reconstruct(job: Job, progress: Progress | None) -> Outcome:
    """An earlier result is added to if it has the same images, and else is set aside."""
    if job.stamp is None:
        _wait_until_settled(job.source)
    with claim_result(job.output, job.settings, overwrite=True) as folder:
        _require_unchanged(job)
        if outcome := earlier_outcome(job, by_hash=True):
            return outcome
        stored, settings = read_record(job.output / RECORD), job.settings
        earlier, same, kept, set_aside = None if job.redo else stored, False, [], None
        if earlier and _same_images(earlier, job):
            same, kept = True, _dicom_to_keep(earlier, job.output)
            settings = replace(settings, format=(*settings.format, *_formats(earlier)))
        redone = None if kept else recorded_edition(stored)
        run = reconstruct_and_record(job.source, settings, progress, job.context, redone)
        _require_unchanged(job)
        if earlier and kept:
            folder.carry_over(kept)
            run = _without_new_dicom(run, earlier)
        elif earlier and not (same and (job.redo_older or not precedes(earlier["cspf_version"]))):
            set_aside = folder.set_aside()
        write_thumbnail(run.result.images, folder.staging / THUMBNAIL)
        record = write_run(run, folder)
    return replace(Outcome.from_record(record, job.output, kept=False), set_aside=set_aside)


def _same_images(record: dict[str, Any], job: Job) -> bool:
    """Whether the job would give the images of this result again."""
    if _has_new_companion(record, job) or not _same_settings(record, job.settings):
        return False
    return _same_input(record, job.source, by_hash=True)


def _dicom_to_keep(record: dict[str, Any], folder: Path) -> list[str]:
    """DICOM files that were written anew would have other UIDs, and be archived twice."""
    dicom = [name for name in record["files"] if name.startswith("dicom/")]
    return dicom if _all_there(folder, dicom) and not precedes(record["cspf_version"]) else []


def _without_new_dicom(run: Run, earlier: dict[str, Any]) -> Run:
    formats = tuple(name for name in run.formats if name != "dicom")
    return replace(run, formats=formats, record=run.record | {"series": earlier.get("series")})


def _require_unchanged(job: Job) -> None:
    if job.stamp is not None and stamp(watched_files(job.source)) != job.stamp:
        raise ChangingInputError(job.source.name)


def _has_new_companion(record: dict[str, Any], job: Job) -> bool:
    """Whether a noise file, a study or a sequence has turned up. One that is gone changes nothing.

    A result from before cspf paired files says nothing of them, and stays as it is.
    """
    if "pairing" not in record:
        return False
    if job.context.found > Needs.from_record(record["pairing"]).found:
        return True
    sequence = hash_sequence_beside(job.source, job.settings)
    return sequence not in (None, record["pairing"]["sequence_sha256"], record["sequence_sha256"])


def _formats(record: dict[str, Any]) -> set[str]:
    return set(record.get("settings", {}).get("format", ()))


def _all_there(folder: Path, names: list[str]) -> bool:
    return all((folder / str(name)).is_file() for name in names)


def _same_input(record: dict[str, Any], source: Path, by_hash: bool) -> bool:
    files, origin = input_files(source), record.get("input", {})
    return bool(
        origin.get("stamp") == stamp(files)
        or (by_hash and origin.get("sha256") == hash_files(files))
    )


def _wait_until_settled(source: Path) -> None:
    # A missing half of a pair is for the reader to explain.
    files = [path for path in watched_files(source) if path.exists()]
    before = stamp(files)
    # A copying program may set the modification time, and on Windows ctime is that of creation.
    dates = (max(stat.st_ctime, stat.st_mtime) for stat in map(Path.stat, files))
    age = time.time() - max(dates, default=0)
    if age < SETTLE_SECONDS:
        time.sleep(SETTLE_SECONDS - max(age, 0))
        if stamp(files) != before:
            raise ChangingInputError(source.name)


def _same_settings(record: dict[str, Any], settings: Settings) -> bool:
    """Whether they give the same images. One that an earlier version lacked has its default."""
    earlier = settings_record(Settings()) | record.get("settings", {})
    # The DICOM files may have moved. What counts is the study that a scan was matched to.
    ignored = {"threads", "format", *settings.files, *(["like"] if earlier["like"] else [])}
    return all(record.get(key) == value for key, value in setting_hashes(settings).items()) and all(
        earlier[name] == value
        for name, value in settings_record(settings).items()
        if name not in ignored
    )
