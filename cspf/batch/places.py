"""Which folder each scan's result has. A scan keeps its folder, and never takes another's."""

import itertools
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cspf.batch.inputs import Found
from cspf.batch.key import read_key, write_key
from cspf.batch.outcome import Outcome
from cspf.batch.summary import SUMMARY_FILES
from cspf.errors import CspfError
from cspf.formats.read import input_files
from cspf.pipeline.fingerprint import hash_files
from cspf.pipeline.folder import (
    BATCH_RECORD,
    RECORD,
    read_record,
    record_header,
    replace_file,
    result_files,
)

_ENDING = "_cspf"
# File systems allow 255 bytes to a name, and the endings need some.
_LONGEST_STEM = 230
_NOT_ON_WINDOWS = re.compile(r'[<>:"\\|?*\x00-\x1f\ud800-\udfff]|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]) *(\.|$)", re.IGNORECASE)
_ANONYMOUS = re.compile(rf"scan-(\d{{1,9}}){_ENDING}")


class Places:
    """What a batch folder remembers between runs.

    With a key, the folders are numbered, and the inputs' names are written to the key alone.

    Attributes:
        owners: the input of each result folder, by the folder's name within the output.
        failures: why inputs failed in earlier runs.
        gone: since when failed inputs have been missing from the inbox, by their public names.
    """

    def __init__(self, output: Path, key: Path | None = None) -> None:
        self.output, self.key = output, key
        record = _read_state(output)
        self.owners = {name: Path(source) for name, source in record.get("results", {}).items()}
        self.failures = {Path(source): why for source, why in record.get("failed", {}).items()}
        self.gone: dict[str, float] = dict(record.get("gone", {}))
        self._names: dict[Path, str] = {}
        self._hashes: dict[str, object] = {}
        if key:
            self._join_key(key, bool(record.get("anonymous")))
        elif record.get("anonymous"):
            raise CspfError(
                f"{output} holds anonymous results, and would no longer be safe to hand on. Add"
                " --anonymize, or choose another folder with -o."
            )
        self._names = {source: name for name, source in self.owners.items()}

    def folder_of(self, source: Path) -> Path | None:
        """The result folder that an input has been given."""
        return self.output / self._names[source] if source in self._names else None

    def public_name(self, source: Path) -> Path:
        """What the summary calls an input."""
        if self.key is None:
            return source
        return Path(self._names.get(source, "unnamed").removesuffix(_ENDING))

    def assign(
        self,
        scans: Sequence[Found],
        present: Collection[Path],
        alive: Callable[[], None] = lambda: None,
    ) -> None:
        """Give each scan a folder, though none of an input that is `present`. Save before use.

        `alive` is called for each scan, since finding one that was moved means hashing it.
        """
        in_use = {name.casefold() for name, source in self.owners.items() if source in present}
        new = [scan for scan in scans if scan.source not in self._names]
        orphans = self._orphans(present) if self.key and new else {}
        numbered = self._numbered_names()
        for scan in new:
            alive()
            if self.key:
                moved = orphans.pop(_hash(scan.source), None) if orphans else None
                name = moved or next(numbered)
            else:
                name = _free_name(scan, self.output, in_use)
            in_use.add(name.casefold())
            self._names.pop(self.owners.get(name, scan.source), None)
            self.owners[name], self._names[scan.source] = scan.source, name

    def save(self, outcomes: Mapping[Path, Outcome]) -> None:
        """Write the state, and the key if there is one."""
        record = {**record_header(), "files": SUMMARY_FILES}
        record["results"] = {
            name: str(self.public_name(source)) for name, source in self.owners.items()
        }
        if self.gone:
            listed = {str(self.public_name(source)) for source in outcomes}
            record["gone"] = {name: since for name, since in self.gone.items() if name in listed}
        if self.key:
            self._save_key(self.key, outcomes)
            record["anonymous"] = True
        else:
            failed = {source: one for source, one in outcomes.items() if one.status == "failed"}
            record["failed"] = {str(source): one.message for source, one in failed.items()}
        replace_file(self.output / BATCH_RECORD, [json.dumps(record, indent=2), "\n"])

    def _save_key(self, key: Path, outcomes: Mapping[Path, Outcome]) -> None:
        rows = []
        for source in dict.fromkeys([*self._names, *outcomes]):
            name = self.public_name(source) if source in self._names else ""
            outcome = outcomes.get(source)
            if source.is_absolute():
                rows.append([name, source, outcome and outcome.status, outcome and outcome.message])
        write_key(key, rows)

    def _join_key(self, key: Path, anonymous: bool) -> None:
        """Without its row in the key, a result keeps its number as the name of its input."""
        named, rows = {} if anonymous else self.owners, read_key(key)
        self.owners = self.owners if anonymous else {}
        for row in rows:
            if _ANONYMOUS.fullmatch(name := row["name"] + _ENDING):
                self.owners[name] = Path(row["input"])
        failed = (row for row in rows if row["status"] == "failed")
        self.failures = {Path(row["input"]): row["message"] for row in failed}
        if named:
            self._rename_results(key, named)

    def _rename_results(self, key: Path, named: Mapping[str, Path]) -> None:
        """cspf 0.1.0 named anonymous results after their inputs. Each step may be repeated."""
        inside = [name for name in named if _is_inside(self.output, name)]
        records = {name: read_record(self.output / name / RECORD) for name in inside}
        results = {name: record for name, record in records.items() if record}
        if not all(record.get("settings", {}).get("anonymize") for record in results.values()):
            raise CspfError(
                f"{self.output} holds results that are not anonymous, so it would not be safe to"
                " hand on. Choose another folder with -o."
            )
        self._names = {source: name for name, source in self.owners.items()}
        numbered = self._numbered_names()
        for source in (named[name] for name in results):
            if source not in self._names:
                self._names[source] = next(numbered)
                self.owners[self._names[source]] = source
        self._save_key(key, {})
        for name in results:
            (self.output / name).rename(self.output / self._names[named[name]])
        for name in inside:
            remove_empty_folders(self.output / name, self.output)

    def _numbered_names(self) -> Iterator[str]:
        """No number is given twice, since its result may have been handed on."""
        taken = (int(found[1]) for name in self.owners if (found := _ANONYMOUS.fullmatch(name)))
        numbers = itertools.count(max(taken, default=0) + 1)
        names = (f"scan-{number:04d}{_ENDING}" for number in numbers)
        return (name for name in names if not os.path.lexists(self.output / name))

    def _orphans(self, present: Collection[Path]) -> dict[object, str]:
        """The results whose input is gone, by its hash: it may only have been moved."""
        gone = [name for name, source in self.owners.items() if source not in present]
        for name in set(gone) - self._hashes.keys():
            missing = not os.path.lexists(self.owners[name])
            self._hashes[name] = _recorded_hash(self.output / name) if missing else None
        self._hashes = {name: self._hashes[name] for name in gone}
        return {digest: name for name, digest in self._hashes.items() if digest}


def result_folders(path: Path) -> list[Path]:
    """A result's folder itself, or those of a batch's results."""
    if not result_files(path):
        raise CspfError(f"{path} holds no cspf result. Name a folder that recon or batch wrote.")
    state = read_record(path / BATCH_RECORD)
    if state is None:
        return [path]
    folders = [path / name for name in state.get("results", {}) if _is_inside(path, name)]
    if not (results := [folder for folder in folders if result_files(folder)]):
        raise CspfError(f"The batch in {path} has no results.")
    return results


def portable(name: str) -> str:
    """A file's name with an underscore for whatever Windows doesn't allow in one."""
    name = _NOT_ON_WINDOWS.sub("_", name)
    return f"_{name}" if _DEVICES.match(name) else name


def remove_empty_folders(folder: Path, output: Path) -> None:
    """Remove a folder and those above it within the output, as far as they are empty."""
    with suppress(OSError):
        while folder != output:
            if os.path.lexists(folder):
                folder.rmdir()
            folder = folder.parent


def _read_state(output: Path) -> dict[str, Any]:
    record = read_record(output / BATCH_RECORD)
    for name in () if record else SUMMARY_FILES:
        if os.path.lexists(output / name):
            raise CspfError(
                f"{output / name} is in the way, and is not part of a cspf batch. Move it, or"
                " choose another folder with -o."
            )
    return record or {}


def _is_inside(output: Path, name: str) -> bool:
    return output.resolve() in (output / name).resolve().parents


def _free_name(scan: Found, output: Path, in_use: Collection[str]) -> str:
    """The file's whole name stays in the folder's, so that a.h5 and a.mat don't meet."""
    *folders, name = map(portable, scan.place.parts)
    base = "/".join([*folders, name.encode()[:_LONGEST_STEM].decode(errors="ignore") + _ENDING])
    names: Iterable[str] = itertools.chain([base], (f"{base}{n}" for n in itertools.count(2)))
    # Windows and macOS don't tell names apart by their case.
    free = (name for name in names if name.casefold() not in in_use)
    return next(name for name in free if _may_take(output / name, scan.source))


def _may_take(folder: Path, source: Path) -> bool:
    """A folder with a result is free only for the same scan, which has been moved."""
    recorded = _recorded_hash(folder)
    return recorded is None or recorded == _hash(source)


def _recorded_hash(folder: Path) -> object:
    """That of the input of a folder's result, or None if it holds none."""
    try:
        record = read_record(folder / RECORD)
    except CspfError:
        return "of a later format"
    return record and record.get("input", {}).get("sha256", "unknown")


def _hash(source: Path) -> str:
    """Empty for a scan that can't be read, which its job will explain."""
    try:
        return hash_files(input_files(source))
    except (CspfError, OSError):
        return ""
