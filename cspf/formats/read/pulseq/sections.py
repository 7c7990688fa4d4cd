"""The text of a .seq file, split into its sections and checked against the limits."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged, printable
from cspf.raw import limits

FILE_BYTES = 2**27
BLOCKS = 2**22
EVENTS = 2**19
"""Distinct RF pulses, gradients and ADC windows."""
SHAPE_SAMPLES = 2**24
"""Of all shapes, once they are decompressed."""
GRADIENT_SAMPLES, RF_SAMPLES = 2**25, 2**29
"""Of all distinct events, each of which has its own copy of a shape."""

_HEADING = re.compile(r"(?m)^(?:\[(\w+)\]|extension +(\w+) +(\d{1,9}))$")


@dataclass(frozen=True)
class Sections:
    """A .seq file without its comments and blank lines.

    Attributes:
        version: (major, minor, revision) of the format.
        bodies: the lines under each heading, such as "BLOCKS" or the extension "LABELSET".
        extensions: the name of each kind of extension, by the number that the file gives it.
    """

    version: tuple[int, int, int]
    bodies: dict[str, str]
    extensions: dict[int, str]

    def rows(self, name: str) -> list[list[str]]:
        """The words of each line of a section. Empty if the file lacks it."""
        return [line.split() for line in self.bodies.get(name, "").splitlines()]

    def pairs(self, name: str) -> dict[str, str]:
        """A section whose lines are each a key and its value."""
        return {key: " ".join(value) for key, *value in self.rows(name)}

    def integers(self, name: str, columns: int) -> NDArray[np.int64]:
        """A section that is a table (row, column) of whole numbers from 0."""
        if not self.bodies.get(name):
            return np.zeros((0, columns), np.int64)
        try:
            table = np.loadtxt(io.StringIO(self.bodies[name]), np.int64, ndmin=2)
        except ValueError:
            raise damaged(f"its [{name}] section is no table of whole numbers") from None
        if table.shape[1] != columns or table.min() < 0:
            raise damaged(f"its [{name}] section doesn't have {columns} numbers from 0 in a line")
        return table


def read_sections(path: Path) -> Sections:
    """The sections of a Pulseq file of version 1.2 to 1.5. Nothing is decompressed yet."""
    if not path.is_file():
        raise CspfError("it is not a regular file." if path.exists() else "there is no such file.")
    limits.check("bytes", path.stat().st_size, FILE_BYTES)
    content = path.read_bytes()
    if not content:
        raise CspfError("the file is empty.")
    utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16" if utf16 else "utf-8-sig", "replace")
    text = re.sub(r"[^\S\n]+", " ", text.replace("\r", "\n"))
    text = re.sub(r"(?m)^ | $", "", text)
    text = re.sub(r"\n+", "\n", re.sub(r"(?m)^#.*", "", text))

    parts = _HEADING.split(text)
    bodies, extensions = {}, {}
    for heading, extension, number, body in zip(
        *(parts[at::4] for at in (1, 2, 3, 4)), strict=True
    ):
        bodies[heading or extension] = body.strip()
        if extension:
            extensions[int(number)] = extension
    if "VERSION" not in bodies:
        raise CspfError("it is no Pulseq file in text form, since it has no [VERSION] section.")
    if "\0" in text:
        raise damaged("it has zeros in place of text")
    sections = Sections(_version(bodies["VERSION"]), bodies, extensions)
    _check_sizes(sections)
    return sections


def _version(body: str) -> tuple[int, int, int]:
    found = [re.search(rf"{part} (\d{{1,3}})", body) for part in ("major", "minor", "revision")]
    major, minor, revision = (int(one[1]) if one else 0 for one in found)
    if major != 1 or not 2 <= minor <= 5:
        raise CspfError(
            f"it is a Pulseq file of version {major}.{minor}, and cspf reads versions 1.2 to 1.5. "
            "Write it again in one of those."
        )
    return major, minor, revision


def _check_sizes(sections: Sections) -> None:
    """A shape is run-length coded, so a few lines can stand for billions of samples."""

    def count(name: str) -> int:
        return sections.bodies.get(name, "").count("\n") + 1

    limits.check("blocks", count("BLOCKS"), BLOCKS)
    limits.check("extensions", count("EXTENSIONS"), BLOCKS)
    limits.check("events", sum(map(count, ("RF", "GRADIENTS", "TRAP", "ADC", "DELAYS"))), EVENTS)
    shapes, lengths = sections.bodies.get("SHAPES", ""), dict[float, int]()
    for number, length in re.findall(r"shape_id (\S+)\nnum_samples (\S+)", shapes):
        if not (number.isdecimal() and length.isdecimal() and len(number + length) < 40):
            raise damaged(f"its shape {printable(number)} has no length")
        lengths[int(number)] = int(length)
    if len(lengths) != shapes.count("shape_id"):
        raise damaged("a shape has no length, or is defined twice")
    limits.check("samples in its shapes", sum(lengths.values()), SHAPE_SAMPLES)

    first = 4 if sections.version >= (1, 5, 0) else 2
    for name, columns, most in (
        ("RF", slice(2, 5), RF_SAMPLES),
        ("GRADIENTS", slice(first, first + 2), GRADIENT_SAMPLES),
        ("ADC", slice(8, 9), RF_SAMPLES),
    ):
        try:
            used = [[float(word) for word in row[columns]] for row in sections.rows(name)]
        except ValueError:
            raise damaged(f"its [{name}] section is no table of numbers") from None
        longest = (max((lengths.get(one, 0) for one in row), default=0) for row in used)
        limits.check(f"samples in the shapes of its [{name}] events", sum(longest), most)
