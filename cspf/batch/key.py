"""The key of an anonymous batch: a table, outside its folder, of which input has which name."""

import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from cspf.batch.summary import csv_line
from cspf.errors import CspfError
from cspf.pipeline.folder import replace_file

_HEADING = ["name", "input", "status", "message"]


def key_path(output: Path, given: Path | None) -> Path:
    """The given file, or else one beside the folder and named after it."""
    folder = output.resolve()
    path = given.resolve() if given else folder.parent / f"{folder.name}_key.csv"
    if path.is_relative_to(folder):
        raise CspfError(f"The key {path} would lie within {output}. Choose another with --key.")
    return path


def read_key(path: Path) -> list[dict[str, str]]:
    """The rows that give an input a name. A file that is no key is refused, and so kept."""
    if not os.path.lexists(path):
        return []
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            reader = csv.DictReader(file, restval="")
            if reader.fieldnames == _HEADING:
                return [row for row in reader if row["name"] and row["input"]]
    except csv.Error:
        pass
    raise CspfError(f"{path} is in the way, and is no cspf key. Choose another file with --key.")


def write_key(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Replace the key. Its paths keep their exact bytes, since the next run reads them."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, map(csv_line, [_HEADING, *rows]), errors="surrogateescape")
    except OSError as error:
        raise CspfError(
            f"The key {path} can't be written ({error.strerror}). --key chooses another place."
        ) from error
