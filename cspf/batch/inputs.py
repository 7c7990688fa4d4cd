"""Finding the files of a batch."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from cspf.batch.outcome import Outcome
from cspf.errors import CspfError
from cspf.formats.read import input_files, is_scan
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.pipeline.folder import result_files

_WILDCARD = re.compile(r"[*?[]")
# What browsers and file transfer programs call a file until it is complete.
_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp")


@dataclass(frozen=True)
class Found:
    """A file, with its place in the tree that the results mirror.

    Attributes:
        verdict: why it is not to be reconstructed, if it isn't.
    """

    source: Path
    place: Path
    verdict: Outcome | None


def find_inputs(
    inputs: Sequence[str], output: Path, settings_files: Mapping[str, str]
) -> list[Found]:
    """Each file once, in order of its path.

    Whatever cspf wrote itself is passed over, and the files that settings name are skipped.
    """
    roots, starts = [], []
    verdicts: dict[Path, Outcome | None] = {}
    for text in inputs:
        root, matches = _expand(text)
        roots.append(root)
        starts += matches
        if not matches:
            missing = Outcome("failed", "There is no such file or folder, and no file matches it.")
            verdicts[_absolute(text)] = missing
    search = Search(output, judge)
    for start in starts:
        verdicts.update(search.visit(start))
    if not starts:
        raise CspfError(f"Found no file or folder that matches {', '.join(inputs)}.")
    for name, text in settings_files.items():
        parts = set(map(os.path.realpath, input_files(Path(text))))
        for path in verdicts:
            if os.path.realpath(path) in parts:
                verdicts[path] = Outcome("skipped", f"It is the {name}.")
    top = common_folder(roots)
    return [Found(path, _place(path, top), verdicts[path]) for path in sorted(verdicts)]


def common_folder(folders: Iterable[Path]) -> Path | None:
    """The deepest folder that holds them all. None if they are on different drives."""
    try:
        return Path(os.path.commonpath(list(folders)))
    except ValueError:
        return None


def _place(path: Path, top: Path | None) -> Path:
    return path.relative_to(top) if top else Path(re.sub(r"\W", "", path.anchor), *path.parts[1:])


def _absolute(text: str) -> Path:
    # Links keep their names, unless a `..` makes it matter where they lead.
    path = Path(text).absolute()
    return path.resolve() if ".." in path.parts else path


def _expand(text: str) -> tuple[Path, list[Path]]:
    """The folder above whatever an argument may match, and its matches."""
    path = _absolute(text)
    if os.path.lexists(path):
        return (path if path.is_dir() and not is_scan(path) else path.parent), [path]
    # Path.glob takes no absolute pattern.
    names = sorted(glob.glob(text, recursive=True))  # noqa: PTH207
    fixed = Path(*takewhile(lambda part: not _WILDCARD.search(part), Path(text).parts[:-1]))
    matches = [_absolute(name) for name in names]
    return Path(os.path.commonpath([_absolute(str(fixed)), path.parent, *matches])), matches


class Search:
    """One walk over the inputs. It follows links to folders, but enters no folder twice."""

    def __init__(self, output: Path, judge: Callable[[Path], Outcome | None]) -> None:
        self._output, self._judge = output.resolve(), judge
        self._entered: set[Path] = set()
        self._written: dict[Path, set[str]] = {}

    def visit(self, path: Path, named: bool = True) -> Iterator[tuple[Path, Outcome | None]]:
        """Each scan or other file at or under a path, with why it is not to be reconstructed."""
        if self._is_result(path, named):
            return
        try:
            if not named and path.suffix.lower() == ".seq" and path.is_file():
                return  # A Pulseq sequence is read with the scans that use it.
            if not named and path.name.startswith("."):
                yield path, Outcome("skipped", "It is hidden.")
            elif not path.is_dir() or is_scan(path):
                yield path, self._judge(path)
            else:
                yield from self.enter(path)
        except EXPECTED_FAILURES as error:
            yield path, Outcome("failed", explain(error))

    def enter(self, folder: Path) -> Iterator[tuple[Path, Outcome | None]]:
        """Visit what a folder holds."""
        if (real := folder.resolve()) not in self._entered:
            self._entered.add(real)
            for child in sorted(folder.iterdir()):
                yield from self.visit(child, named=False)

    def _is_result(self, path: Path, named: bool) -> bool:
        """A glob reaches into result folders too, whose image.npy would pass for k-space."""
        if any(part.startswith(".cspf-") for part in path.parts):
            return True
        if not named and os.path.realpath(path) == str(self._output):
            return True
        for folder in path.parents[:2]:  # two, for the files in dicom/
            if folder not in self._written:
                self._written[folder] = result_files(folder)
            if path.relative_to(folder).as_posix() in self._written[folder]:
                return True
        return False


def judge(path: Path) -> Outcome | None:
    """Why a file is not to be reconstructed, or None for a scan."""
    path.stat()  # A broken link may have been a scan, so it fails.
    if path.is_dir():  # Only a folder that is a scan comes here.
        return None
    if not path.is_file():
        return Outcome("skipped", "It is not an ordinary file.")
    if path.suffix.lower() in _UNFINISHED:
        return Outcome("skipped", "Its name marks an unfinished copy.")
    path.open("rb").close()
    if is_scan(path):
        return None
    partners = [file.name for file in input_files(path) if file != path and file.exists()]
    return Outcome("skipped", f"It belongs to {partners[0]}." if partners else "It is not a scan.")
