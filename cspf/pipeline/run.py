"""The whole job: an input becomes a result folder."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.arrays import save_array
from cspf.formats.outputs import OUTPUTS, REPORT
from cspf.formats.read import input_files, open_scan, read_mask
from cspf.formats.write import check_formats, with_warnings, write_images
from cspf.mri.result import Reconstruction
from cspf.mri.scan import Scan
from cspf.pipeline.failure import system_cause
from cspf.pipeline.fingerprint import hash_array, stamp, start_hashing
from cspf.pipeline.folder import RECORD, ResultFolder, claim_folder
from cspf.pipeline.privacy import anonymize_result, public_name
from cspf.pipeline.record import build_record, write_objective
from cspf.pipeline.settings import Settings
from cspf.recon.run import reconstruct_scan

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
    settings: Settings
    record: dict[str, Any]


def run_to_folder(
    source: Source,
    settings: Settings,
    output: Path,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Refuse an occupied folder, reconstruct, and write."""
    with claim_result(output, settings, overwrite) as folder:
        run = reconstruct_and_record(source, settings, progress)
        write_run(run, folder)
    return run


def run_in_memory(source: Source, settings: Settings) -> Reconstruction:
    """Reconstruct, with no files and so no need for a hash."""
    return _solve(open_source(source, settings), settings, None)


def open_source(source: Source, settings: Settings) -> Scan:
    """The scan that the settings choose in an input, with the repairs that they allow."""
    return open_scan(
        source,
        settings.dataset,
        settings.axes,
        settings.skip_repair,
        settings.trajectory,
        settings.matrix,
        sequence=Path(settings.sequence) if settings.sequence else None,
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


def reconstruct_and_record(source: Source, settings: Settings, progress: Progress | None) -> Run:
    """Reconstruct, and make sure that the recorded hash is of the bytes that were used."""
    started = time.perf_counter()
    files = input_files(source) if isinstance(source, Path) else []
    # A missing file is for the reader to explain.
    before = stamp(path for path in files if path.exists())
    scan = open_source(source, settings)
    hashing = start_hashing(files)
    result = _solve(scan, settings, progress)
    origin = {
        "name": public_name(scan.name) if settings.anonymize else scan.name,
        "sha256": hashing.result() if isinstance(source, Path) else hash_array(source),
        "stamp": before if files else None,
        "format": scan.format,
    }
    if stamp(files) != before:
        raise ChangingInputError(scan.name)
    findings = Findings(result.findings)
    check_formats(result.images, settings.format, findings)
    result = replace(result, findings=tuple(findings))
    seconds = time.perf_counter() - started
    return Run(result, settings, build_record(result, settings, origin, seconds))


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
    for name in run.settings.format:
        if OUTPUTS[name].module:
            write_images(name, result.images, staging)
    if result.simulated:
        save_array(staging / "mask.npy", result.images.for_user(result.mask))
    write_objective(result, staging / OBJECTIVE)
    if "html" in run.settings.format:
        from cspf.report.page import write_report

        files = [*sorted([*folder.staged(), REPORT]), RECORD]
        write_report(result, {**run.record, "files": files}, staging / REPORT)


def _solve(scan: Scan, settings: Settings, progress: Progress | None) -> Reconstruction:
    try:
        result = reconstruct_scan(scan, with_mask_read(settings), progress)
    finally:
        scan.close()
    return anonymize_result(result, scan.name, settings) if settings.anonymize else result
