"""Numbers the DICOM series that are made of one scan, so that a later one can name the earlier."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cspf.mri.header import Fingerprint


@dataclass(frozen=True)
class Edition:
    """One DICOM series of a scan. run.json holds it as `series`.

    Attributes:
        input: stands for the bytes that were read: the file's hash, with the chosen dataset.
        scan: the `input` of the scan's first edition, which later ones keep.
        number: from 1.
        replaces: the number of the edition that this one is to be read in place of.
    """

    input: str
    scan: str
    fingerprint: Fingerprint
    number: int = 1
    replaces: int | None = None

    @property
    def partial(self) -> bool:
        """Whether an earlier edition was made of more of the scan."""
        return self.number > 1 and self.replaces is None

    def to_record(self) -> dict[str, Any]:
        """The edition as JSON holds it."""
        return {
            "edition": self.number,
            "replaces": self.replaces,
            "input": self.input,
            "scan": self.scan,
            "readouts": self.fingerprint.readouts,
            "fingerprint": list(self.fingerprint.digests),
        }

    @classmethod
    def from_record(cls, one: Mapping[str, Any]) -> "Edition":
        """The inverse of `to_record`."""
        fingerprint = Fingerprint(one["readouts"], tuple(one["fingerprint"]))
        return cls(one["input"], one["scan"], fingerprint, one["edition"], one["replaces"])


def input_key(sha256: str, dataset: str | None) -> str:
    """`Edition.input`, from the hash and the setting as run.json has them."""
    return f"{sha256} {dataset!a}"


def recorded_edition(record: Mapping[str, Any] | None) -> Edition | None:
    """That of a result, or None if it has no DICOM files. cspf 0.2.0 made only first editions."""
    if not record or not any(str(name).startswith("dicom/") for name in record["files"]):
        return None
    if record.get("series"):
        return Edition.from_record(record["series"])
    key = input_key(record["input"]["sha256"], record["settings"].get("dataset"))
    return Edition(key, key, Fingerprint())


def edition_of(new: Edition, known: Sequence[Edition], redone: Edition | None) -> Edition:
    """Number a new series among the known ones. `redone` is the one that it is to overwrite.

    A second copy of a file gets the edition of the first copy, and is so known for a duplicate.
    """
    earlier = [
        one
        for one in (*known, *filter(None, [redone]))
        if one.input == new.input or one.fingerprint.same_scan(new.fingerprint)
    ]
    if not earlier:
        return new
    outdated = redone.number if redone and redone.input == new.input else 0
    if copies := [one for one in earlier if one.input == new.input and one.number > outdated]:
        return max(copies, key=lambda one: one.number)
    fullest = max(earlier, key=lambda one: (one.fingerprint.readouts, one.number))
    whole = new.fingerprint.readouts >= fullest.fingerprint.readouts
    number = max(one.number for one in earlier) + 1
    return replace(
        new, scan=fullest.scan, number=number, replaces=fullest.number if whole else None
    )
