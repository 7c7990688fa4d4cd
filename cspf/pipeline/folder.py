"""Result folders that are whole or plainly absent, whatever happens to the run.

A result is whole when its run.json is there. New files gather in a hidden folder, which is renamed
once they are all on disk. Only then does the old run.json go, and the new one comes last. The next
run finishes a swap that was cut short. Nothing is deleted but what a run.json lists.
"""

import itertools
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cspf.errors import CspfError
from cspf.pipeline.lock import lock_folder
from cspf.version import __version__

RECORD = "run.json"
BATCH_RECORD = ".cspf-batch.json"
RECEIPTS = "receipts.csv"
EARLIER = "_earlier"
FORMAT_VERSION = 1

_LOCK = ".cspf-lock"
_STAGING = ".cspf-writing"
_READY = ".cspf-ready"
_OLD_RECORD = ".cspf-replaced.json"
_FLUSH_THREADS = 8


@dataclass(frozen=True)
class ResultFolder:
    """Write files into `staging`, then call `publish`."""

    path: Path

    @property
    def staging(self) -> Path:
        return self.path / _STAGING

    def staged(self) -> list[str]:
        """The files written so far, relative to the folder."""
        files = (path for path in self.staging.rglob("*") if path.is_file())
        return sorted(path.relative_to(self.staging).as_posix() for path in files)

    def carry_over(self, names: Iterable[str]) -> None:
        """Stage files of the folder's present result as they are."""
        for name in _own_files(self.path, self.path / RECORD) & set(names):
            source, target = self.path / name, self.staging / name
            if source.is_file():
                target.parent.mkdir(parents=True, exist_ok=True)
                try:
                    os.link(source, target)
                except OSError:  # The file system has no hard links.
                    shutil.copyfile(source, target)
                    flush_to_disk(target)

    def set_aside(self) -> Path:
        """Keep the present result in a numbered folder beside this one. Nothing may be staged."""
        record = (self.path / RECORD).read_bytes()
        for number in itertools.count(1):
            target = self.path.with_name(f"{self.path.name}{EARLIER}{number}")
            if not os.path.lexists(target):
                break
            with suppress(OSError):
                if (target / RECORD).read_bytes() == record:  # by a run that then failed
                    return target
        self.carry_over(result_files(self.path))
        with suppress(FileNotFoundError):
            shutil.copyfile(self.path / RECEIPTS, self.staging / RECEIPTS)
        self.staging.rename(target)
        self.staging.mkdir()
        return target

    def publish(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """Put the files in place, and then run.json: `record`, the versions and the file list."""
        files = self.staged()
        _refuse_foreign(self.path, files)
        content = {**record_header(), **record, "files": [*files, RECORD]}
        text = json.dumps(content, indent=2, allow_nan=False)
        (self.staging / RECORD).write_text(text + "\n", encoding="ascii")
        # Side by side, so that the files share their waits for the disk.
        with ThreadPoolExecutor(_FLUSH_THREADS) as pool:
            list(pool.map(flush_to_disk, (self.staging / name for name in content["files"])))
        self.staging.rename(self.path / _READY)
        _finish_swap(self.path)
        return content


@contextmanager
def claim_folder(path: Path, overwrite: bool, names: Iterable[str] = ()) -> Iterator[ResultFolder]:
    """Hold a folder for one result. Enter it before solving, so that a refusal comes at once.

    `names` are the files to come, as far as they are known. Leaving without `publish` leaves
    things as they were.
    """
    with lock_folder(path, _LOCK):
        _finish_swap(path)
        folder = ResultFolder(path)
        shutil.rmtree(folder.staging, ignore_errors=True)
        if read_record(path / RECORD) is not None and not overwrite:
            raise CspfError(
                f"{path} already holds a result. Replace it with --overwrite, or choose another"
                " folder with -o."
            )
        _refuse_foreign(path, [*names, RECORD])
        try:
            folder.staging.mkdir()
            yield folder
        finally:
            shutil.rmtree(folder.staging, ignore_errors=True)
            _finish_swap(path)


@contextmanager
def hold_result(path: Path) -> Iterator[dict[str, Any]]:
    """Give a result's record, and keep other runs from replacing the result meanwhile."""
    if result_files(path):
        with lock_folder(path, _LOCK):
            _finish_swap(path)
            if record := read_record(path / RECORD):
                yield record
                return
    read_record(path / RECORD)  # It refuses a later format by name.
    raise CspfError(f"{path} holds no cspf result. Name the folder that has its {RECORD}.")


def default_folder(source: Path, ending: str = "_cspf") -> Path:
    """Where a scan's result goes without -o: here, unless that is within a scan's own folder."""
    if source.is_dir() and Path.cwd().is_relative_to(folder := source.resolve()):
        return folder.parent / f"{folder.name}{ending}"
    return Path(f"{source.stem}{ending}")


def record_header() -> dict[str, Any]:
    """The keys that mark a JSON file as cspf's."""
    return {"format_version": FORMAT_VERSION, "cspf_version": __version__}


def read_record(path: Path) -> dict[str, Any] | None:
    """The content of a JSON file, or None unless it is there and cspf wrote it."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or not record.keys() >= {*record_header(), "files"}:
        return None
    if record["format_version"] != FORMAT_VERSION:
        raise CspfError(
            f"{path} has format version {record['format_version']}, which this cspf can't read."
            " Upgrade cspf, or choose another folder with -o."
        )
    return record if isinstance(record["files"], list) else None


def result_files(folder: Path) -> set[str]:
    """The files in a folder that cspf wrote, as a result or as the summary of a batch."""
    names: set[str] = set()
    for record in (RECORD, BATCH_RECORD, _OLD_RECORD, f"{_READY}/{RECORD}"):
        with suppress(CspfError):
            names |= _own_files(folder, folder / record)
    return names | {RECEIPTS} if RECORD in names else names


def replace_file(path: Path, pieces: Iterable[str], errors: str = "backslashreplace") -> None:
    """Replace one text file in a locked folder, so that a reader sees the old or the new."""
    draft = path.with_name(f"{_STAGING}-{path.name}")
    try:
        # By default, a file name that isn't valid Unicode is spelled out.
        with draft.open("w", encoding="utf-8", errors=errors, newline="") as file:
            file.writelines(pieces)
        flush_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def append_lines(path: Path, lines: Iterable[str]) -> None:
    """Add to a file, on a new line even if its last one was cut short."""
    with path.open("ab+") as file:
        if end := file.seek(0, os.SEEK_END):
            file.seek(end - 1)
            file.write(b"" if file.read(1) == b"\n" else b"\r\n")
        file.write("".join(lines).encode())


def flush_to_disk(path: Path) -> None:
    """A network file system may report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _own_files(folder: Path, record_path: Path) -> set[str]:
    """What a record lists, less anything that a link or a `..` would lead to."""
    record = read_record(record_path)
    if record is None:
        return set()
    paths = {name: Path(name) for name in map(str, record["files"])}
    inside = {
        parent
        for parent in {path.parent for path in paths.values()}
        if not parent.is_absolute()
        and ".." not in parent.parts
        and not any((folder / step).is_symlink() for step in (parent, *parent.parents)[:-1])
    }
    return {name for name, path in paths.items() if path.parent in inside}


def _refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    own = _own_files(folder, folder / RECORD)
    for name in names:
        path = folder / name
        if path.parent != folder and (path.parent.is_symlink() or path.parent.is_file()):
            path = path.parent
        elif not os.path.lexists(path) or (name in own and path.is_file()):
            continue
        raise CspfError(
            f"{path} is in the way, and is not part of a cspf result, so even --overwrite leaves"
            " it. Move it, or choose another folder with -o."
        )


def _finish_swap(folder: Path) -> None:
    """Each step may be repeated, so that it doesn't matter where an earlier attempt ended."""
    ready, old_record = folder / _READY, folder / _OLD_RECORD
    record = read_record(ready / RECORD)
    if record is not None:
        with suppress(FileNotFoundError):
            (folder / RECORD).rename(old_record)
        for name in _own_files(folder, old_record) - set(record["files"]):
            path = folder / name
            if path.is_file():
                path.unlink()
            if path.parent != folder:
                with suppress(OSError):
                    path.parent.rmdir()
        old_record.unlink(missing_ok=True)
        for name in record["files"]:
            if (ready / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (ready / name).replace(folder / name)
    shutil.rmtree(ready, ignore_errors=True)
