"""The text file (.list) that describes the vectors in a Philips .data file.

A line that begins with "#" is a comment. One that begins with "." gives a value for a mix, an echo
and a location. Any other gives a vector's type, its counters, and its size and offset in bytes.
"""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import damaged, printable
from cspf.raw import limits

Place = tuple[int, int, int]
"""A mix, an echo and a location."""

COUNTERS = ("mix", "dyn", "card", "echo", "loca", "chan", "extr1", "extr2", "ky", "kz", "aver")
VECTOR = np.dtype(
    [*((name, np.int32) for name in (*COUNTERS, "sign", "size")), ("offset", np.int64)]
)

_COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr size"
_VALUE = re.compile(r"\.\s+(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s+([^:]*):(.*)", re.DOTALL)
_BYTE_ORDER_MARK = codecs.BOM_UTF8.decode("latin-1")
_LONGEST_LINE = 4096
_LINES_AT_ONCE = 8192
_MOST_VECTORS = 4 * limits.READOUTS


@dataclass(frozen=True)
class Description:
    """The content of a .list file.

    Attributes:
        values: the text of each named value, for each place that has one.
        vectors: rows of `VECTOR` in the file's order, for "STD" (image data) and "NOI" (noise).
        types: every type of vector that occurs.
        end: the offset at which the last vector ends.
        finished: whether the mark at the end of the vectors is there.
    """

    scan_name: str
    values: dict[str, dict[Place, str]]
    vectors: dict[str, NDArray[Any]]
    types: frozenset[str]
    end: int
    finished: bool

    def numbers(self, name: str, count: int, place: Place, default: float = 0) -> list[float]:
        """The numbers of a value at a place. Without a default, the value must be there."""
        stated = self.values.get(name, {})
        mix, echo, _ = place
        text = stated.get(place) or stated.get((mix, echo, 0))
        if text is None and len(stated) == 1:
            (text,) = stated.values()
        if not stated and default:
            return [default] * count
        try:
            found = [float(word) for word in (text or "").split()]
        except ValueError:
            found = []
        if len(found) != count or not all(abs(one) < 1e6 for one in found):
            raise damaged(f"its .list has no usable {name}")
        return found


def read_list(path: Path) -> Description:
    """Parse a .list file, a few thousand lines at a time."""
    scan_name, finished, columns = "", False, [*_COLUMNS.split(), "offset"]
    values: dict[str, dict[Place, str]] = {}
    pending: list[list[str]] = []
    parts: list[tuple[NDArray[Any], NDArray[Any]]] = []
    with path.open(encoding="latin-1") as file:
        while line := file.readline(_LONGEST_LINE):
            words = line.removeprefix(_BYTE_ORDER_MARK).split()
            if not words:
                continue
            if words[0].startswith("#"):
                finished |= "END OF DATA" in line
                if words[1:3] == ["typ", "mix"] and not pending and not parts:
                    columns = words[2:]
                elif words[1:3] == ["Scan", "name"]:
                    scan_name = line.partition(":")[2].strip()
            elif match := _VALUE.match(line.lstrip()):
                place = int(match[1]), int(match[2]), int(match[3])
                values.setdefault(match[4].strip(), {})[place] = match[5]
                limits.check("named values", len(values), limits.ENTRIES)
            elif len(words) == len(columns) + 1 and re.fullmatch("[A-Z]{3}", words[0]):
                pending.append(words)
            else:
                raise damaged(f"its .list has the line '{printable(' '.join(words), 40)}'")
            if len(pending) == _LINES_AT_ONCE:
                parts.append(_parsed(pending, columns))
                pending.clear()
                limits.check("vectors", len(parts) * _LINES_AT_ONCE, _MOST_VECTORS)
    parts.append(_parsed(pending, columns))
    types, table = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Description(
        scan_name,
        values,
        {name: table[types == name] for name in ("STD", "NOI")},
        frozenset(np.unique(types).tolist()),
        int((table["offset"] + table["size"]).max(initial=0)),
        finished,
    )


def _parsed(lines: list[list[str]], columns: list[str]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The type and the row of `VECTOR` for each line's words."""
    table = np.zeros(len(lines), VECTOR)
    for name in VECTOR.names or ():
        if name not in columns:
            raise damaged(f"its .list has no column {name}")
        place = columns.index(name) + 1
        try:
            table[name] = [int(words[place]) for words in lines]
        except (ValueError, OverflowError):
            raise damaged(f"its .list has no usable number in the column {name}") from None
    if not ((table["offset"] >= 0) & (table["offset"] < 2**60) & (table["size"] >= 0)).all():
        raise damaged("its .list has a size or an offset out of range")
    return np.array([words[0] for words in lines], "U3"), table
