"""A Bruker parameter file (JCAMP-DX), such as acqp or method. brukerapi parses the values."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from brukerapi.exceptions import InvalidJcampdxFile
from brukerapi.jcampdx import JCAMPDX
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged
from cspf.raw import limits

# "@128*(0)" stands for 128 zeros.
_RUN = re.compile(r"@(\d{1,9})\*\(([^()]*)\)")


class Parameters:
    """The parameters of one file by name, parsed when they are asked for.

    brukerapi's own loader isn't used: it takes only UTF-8, where ParaVision 5 writes Latin-1, and
    it puts no limit on a size.
    """

    def __init__(self, path: Path, required: bool = True) -> None:
        """A file that isn't required has no parameters if it is missing."""
        self._name = path.name
        self._records: dict[str, str] = {}
        if not path.is_file():
            if required:
                raise CspfError(
                    f"it is a Bruker scan whose {path.name} file is missing. Copy the whole folder."
                )
            return
        limits.check(f"bytes in {path.name}", path.stat().st_size, limits.HEADER_BYTES)
        content = path.read_bytes()
        try:
            text = content.decode()
        except UnicodeDecodeError:
            text = content.decode("latin-1")
        text = re.sub(r"(?m)^\$\$.*\n", "", text.replace("\r\n", "\n"))
        records = re.split("(?m)^(?=##)", text)
        if not records[-1].startswith("##END="):
            raise damaged(f"its {path.name} file ends early")
        self._records = {one[3:].partition("=")[0]: one for one in records if one[:3] == "##$"}

    def __contains__(self, name: str) -> bool:
        return name in self._records

    def raw(self, name: str) -> str:
        """A parameter as the file has it, on one line. Empty if it is missing."""
        return self._records.get(name, "").replace("\n", "")

    def value(self, name: str) -> Any:
        """A number, a text, an array, or a list for a structure. None if it is missing."""
        record = self._records.get(name)
        if record is None:
            return None
        joined = record.replace("\n", "")
        runs = _RUN.findall(joined)
        if len(runs) != len(re.findall(r"@\d+\*\(", joined)):
            raise self.unusable(name)
        length = sum(int(count) * (len(repeated) + 1) for count, repeated in runs)
        limits.check(f"characters in {name}", length, limits.HEADER_BYTES)
        try:
            return JCAMPDX.handle_jcampdx_line(record.rstrip("\n"), "4.24")[1].value
        except (InvalidJcampdxFile, ValueError, TypeError, OverflowError, RecursionError):
            raise self.unusable(name) from None

    def words(self, name: str) -> list[str]:
        """The elements of an array as text. Empty if it is missing."""
        value = self.value(name)
        if isinstance(value, np.ndarray):
            value = value.ravel().tolist()
        return [] if value is None else list(map(str, value if type(value) is list else [value]))

    def text(self, name: str) -> str:
        """A text or the name of a choice. Empty if it is missing."""
        return " ".join(self.words(name)).strip()

    def numbers(self, name: str, count: int | None = None) -> NDArray[np.float64]:
        """The elements of an array. With a `count` there must be that many; without, it may be
        missing, and is then empty.
        """
        try:
            found = np.array([word for word in self.words(name) if word], float)
        except ValueError:
            raise self.unusable(name) from None
        if count not in (None, len(found)) or not (np.abs(found) < 2**31).all():
            raise self.unusable(name)
        return found

    def number(self, name: str, default: float = 0) -> float:
        """A number, or the first of an array."""
        return float(next(iter(self.numbers(name)), default))

    def count(self, name: str) -> int:
        """A whole number from 1. It is 1 if it is missing."""
        found = self.number(name, 1)
        if found < 1 or found % 1:
            raise self.unusable(name)
        return int(found)

    def structures(self, name: str) -> list[list[Any]]:
        """The fields of each element of an array of structures. Empty if it is missing."""
        value = self.value(name)
        if not isinstance(value, list) or not value:
            return []
        return value if all(isinstance(one, list) for one in value) else [value]

    def unusable(self, name: str) -> CspfError:
        """The refusal of a parameter that is missing or makes no sense."""
        return damaged(f"its {self._name} file has no usable {name}")


@dataclass(frozen=True)
class Folder:
    """A scan's folder and its parameter files. `reco` and `visu` are empty if they are missing."""

    path: Path
    acqp: Parameters
    method: Parameters
    reco: Parameters
    visu: Parameters

    @classmethod
    def at(cls, path: Path) -> "Folder":
        """Read the parameter files."""
        required = [Parameters(path / name) for name in ("acqp", "method")]
        own = [Parameters(path / "pdata/1" / name, False) for name in ("reco", "visu_pars")]
        return cls(path, *required, *own)

    @property
    def dimensions(self) -> int:
        """The number of encoded axes."""
        return self.acqp.count("ACQ_dim")

    def trimming(self) -> tuple[int, int] | None:
        """Where in a block the scanner's reconstruction starts, and the length of its readouts.

        None unless it states that it leaves out a navigator or other samples before those.
        """
        stage = re.search(r"RecoStabCorrFilter[^{]{0,40}\{([^}]*)", self.reco.raw("RecoStageNodes"))
        sizes = dict(re.findall(r"(\w+)Size *= *(\d{1,9})\b", stage[1] if stage else ""))
        if "echo" not in sizes:
            return None
        return int(sizes.get("nav", 0)) + int(sizes.get("junk", 0)), int(sizes["echo"])
