"""The whole job: an input becomes a result folder."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.arrays import save_array
from cspf.formats.outputs import OUTPUTS, REPORT
from cspf.formats.read import input_files, open_scan, read_mask, sequence_of
from cspf.formats.write import check_formats, with_warnings, write_images
from cspf.mri.header import Metadata
from cspf.mri.result import Reconstruction
from cspf.mri.scan import Scan
from cspf.parallel import ThreadPool
from cspf.pipeline.context import Context, pair
from cspf.pipeline.editions import Edition, input_key, recorded_edition
from cspf.pipeline.failure import system_cause
from cspf.pipeline.filing import Clerk
from cspf.pipeline.fingerprint import hash_array, hash_files, stamp, start_hashing
from cspf.pipeline.folder import RECORD, ResultFolder, claim_folder, read_record
from cspf.pipeline.patient import as_stated, chosen_study, joined_to
from cspf.pipeline.privacy import anonymize_result, public_name
from cspf.pipeline.record import build_record, settings_record, write_objective
from cspf.pipeline.settings import Settings
from cspf.recon.run import reconstruct_scan
from cspf.resources import available_cores

Source = Path | NDArray[Any]
Progress = Callable[[float], None]

OBJECTIVE = "objective.csv"


class ChangingInputError(CspfError):
    """The input was written to while cspf was looking at it."""

    def __init__(self, name: object) -> None:
        super().__init__(f"{name} is still being written. Run cspf again once it is complete.")


@dataclass(frozen=True)
class Run:
    """A reconstruction that is ready to be written, with the content of its run.json."""

    result: Reconstruction
    formats: tuple[str, ...]
    record: dict[str, Any]
    threads: int = 1


def run_to_folder(
    source: Source,
    settings: Settings,
    output: Path,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Refuse an occupied folder, reconstruct, and write."""
    with claim_result(output, settings, overwrite) as folder:
        redone = recorded_edition(read_record(output / RECORD))
        run = reconstruct_and_record(source, settings, progress, redone=redone)
        write_run(run, folder)
    return run


def run_in_memory(source: Source, settings: Settings) -> Reconstruction:
    """Reconstruct, with no files and so no need for a hash."""
    with closing(open_source(source, settings)) as scan:
        return _solve(_with_patient(scan, settings, None), settings, None)


def open_source(source: Source, settings: Settings, noise: Path | None = None) -> Scan:
    """The scan that the settings choose in an input, with the repairs that they allow.

    `noise` is the file to take the noise from if the settings name none.
    """
    return open_scan(
        source,
        settings.dataset,
        settings.axes,
        settings.skip_repair,
        settings.trajectory,
        settings.matrix,
        sequence=settings.sequence,
        noise=Path(settings.noise) if settings.noise else noise,
        slice_encoding=settings.slice_encoding,
    )


def refuse_multiband(scan: Scan, command: str) -> None:
    """Refuse slices that were excited together, for a command that works on one at a time."""
    if scan.slice_groups:
        raise CspfError(
            f"{scan.name}: cspf {command} needs slices that were excited one by one, and this scan "
            "is simultaneous multi-slice."
        )


def with_mask_read(settings: Settings) -> Settings:
    """The settings with a mask file's array in place of its name."""
    path = settings.mask_file
    return replace(settings, mask=read_mask(Path(path))) if path else settings


def claim_result(
    output: Path, settings: Settings, overwrite: bool
) -> AbstractContextManager[ResultFolder]:
    """`claim_folder` for the files that these settings will write."""
    names = filter(None, (OUTPUTS[name].main_file for name in settings.format))
    return claim_folder(output, overwrite, [*names, OBJECTIVE])


def reconstruct_and_record(
    source: Source,
    settings: Settings,
    progress: Progress | None,
    context: Context | None = None,
    redone: Edition | None = None,
) -> Run:
    """Reconstruct, and make sure that the recorded hash is of the bytes that were used.

    Args:
        context: for a scan that is one of many.
        redone: the DICOM series that the result's folder has held so far.

    Raises:
        PostponedError: if the context allows it.
    """
    started = time.perf_counter()
    files = input_files(source) if isinstance(source, Path) else []
    # A missing file is for the reader to explain.
    before = stamp(path for path in files if path.exists())
    pairing: dict[str, Any] = {"sequence_sha256": hash_sequence_beside(source, settings)}
    with closing(open_source(source, settings, context.noise if context else None)) as opened:
        if context:
            pairing |= pair(opened, settings, context)
        scan = _with_patient(opened, settings, context)
        hashing = start_hashing(files)
        result = _solve(scan, settings, progress)
    sha256 = hashing.result() if isinstance(source, Path) else hash_array(source)
    origin = {
        "name": public_name(scan.name) if settings.anonymize else scan.name,
        "sha256": sha256,
        "stamp": before if files else None,
        "format": scan.format,
    }
    if stamp(files) != before:
        raise ChangingInputError(scan.name)
    findings, series = Findings(result.findings), None
    check_formats(result.images, settings.format, findings)
    if "dicom" in settings.format:
        clerk = Clerk.of(scan.metadata, settings, context, findings)
        edition = clerk.edition(input_key(sha256, settings_record(settings)["dataset"]), redone)
        metadata = replace(result.images.metadata, filing=clerk.filing(edition))
        result, series = _with_metadata(result, metadata), edition.to_record()
    result = replace(result, findings=tuple(findings))
    record = build_record(result, settings, origin, time.perf_counter() - started)
    record |= {"pairing": pairing, "series": series}
    return Run(result, settings.format, record, settings.threads or available_cores())


def hash_sequence_beside(source: Source, settings: Settings) -> str | None:
    """The hash of the Pulseq file that a scan gets for having its name, if it gets one."""
    beside = None if settings.sequence else sequence_of(source)
    return hash_files([beside]) if beside else None


def write_run(run: Run, folder: ResultFolder) -> dict[str, Any]:
    """Write every file, publish them together, and return the content of run.json."""
    try:
        _stage(run, folder)
        return folder.publish(run.record)
    except (OSError, RuntimeError) as error:
        if (cause := system_cause(error)) is None:
            raise
        raise CspfError(f"The result can't be written to {folder.path}: {cause}.") from error


def _stage(run: Run, folder: ResultFolder) -> None:
    result, staging = with_warnings(run.result), folder.staging
    names = [name for name in run.formats if OUTPUTS[name].module]
    with ThreadPool(min(run.threads, len(names))) as pool:
        pool.map(partial(write_images, images=result.images, folder=staging), names)
    if result.simulated:
        save_array(staging / "mask.npy", result.images.for_user(result.mask))
    write_objective(result, staging / OBJECTIVE)
    if "html" in run.formats:
        from cspf.report.page import write_report

        files = [*sorted([*folder.staged(), REPORT]), RECORD]
        write_report(result, {**run.record, "files": files}, staging / REPORT)


def _with_patient(scan: Scan, settings: Settings, context: Context | None) -> Scan:
    """The scan with the patient and the study that the user gives. A contradiction is refused."""
    metadata = scan.metadata
    if settings.like:
        study = context.study if context else chosen_study(Path(settings.like), metadata)
        metadata = joined_to(metadata, study, scan.findings)
    return replace(scan, metadata=metadata if settings.anonymize else as_stated(metadata, settings))


def _solve(scan: Scan, settings: Settings, progress: Progress | None) -> Reconstruction:
    result = reconstruct_scan(scan, with_mask_read(settings), progress)
    if not settings.anonymize:
        return result
    result = anonymize_result(result, scan.name, settings)
    return _with_metadata(result, as_stated(result.images.metadata, settings))


def _with_metadata(result: Reconstruction, metadata: Metadata) -> Reconstruction:
    return replace(result, images=replace(result.images, metadata=metadata))
