"""What cspf assumed, repaired or doubts. Any stage adds to it, and every output shows it."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Kind = Literal["warning", "repair", "note"]
Place = Mapping[str, int]
"""Indices from 0 by the name of an axis: the image's counters, and perhaps kz, ky and kx."""

KINDS: tuple[Kind, ...] = ("warning", "repair", "note")
LABELS = {"warning": "Warning", "repair": "Repaired", "note": "Note"}
KSPACE_AXES = ("kz", "ky", "kx")

_NAMED_IMAGES = 3


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know about a result.

    Attributes:
        code: names the cause, and never changes. docs/findings.md lists every code.
        kind: a warning means "don't trust this image", a repair that cspf changed the data or
            overruled the header, and a note that it assumed something or saw something harmless.
        message: what was found, what cspf did about it, and what the user can do.
        where: the places that it applies to; none if it applies to the whole scan.
        values: the figures behind it. Only numbers, so that they can name nobody.
    """

    code: str
    kind: Kind
    message: str
    where: tuple[Place, ...] = ()
    values: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        """The message, followed by the images that it applies to."""
        names = (
            ", ".join(f"{axis} {at}" for axis, at in place.items() if axis not in KSPACE_AXES)
            for place in self.where
        )
        images = list(dict.fromkeys(filter(None, names)))
        if not images:
            return self.message
        more = f"; {len(images) - _NAMED_IMAGES} more" if len(images) > _NAMED_IMAGES else ""
        return f"{self.message} (In {'; '.join(images[:_NAMED_IMAGES])}{more}.)"

    def to_record(self) -> dict[str, Any]:
        """The finding as run.json holds it."""
        where, values = [dict(place) for place in self.where], dict(self.values)
        return {**vars(self), "where": where, "values": values}


class Findings:
    """A collection that threads may add to at once, in any order, with the same result.

    A finding that is added twice counts once. Those of one code and kind that name places become
    one, which has all the places, and the message and values of the first place.
    """

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._lock = threading.Lock()
        self._first: dict[tuple[int, str, str], Finding] = {}
        self._places: dict[tuple[int, str, str], set[tuple[tuple[str, int], ...]]] = {}
        for finding in findings:
            self.add(finding)

    def note(self, code: str, message: str, *where: Place, **values: float) -> None:
        """Record something that was assumed, or that does no harm."""
        self.add(Finding(code, "note", message, where, values))

    def repair(self, code: str, message: str, *where: Place, **values: float) -> None:
        """Record a change to the data or the header. The way to turn it off is appended."""
        message += f" --skip-repair {code} turns this off."
        self.add(Finding(code, "repair", message, where, values))

    def warn(self, code: str, message: str, *where: Place, **values: float) -> None:
        """Record a reason not to trust the image."""
        self.add(Finding(code, "warning", message, where, values))

    def add(self, finding: Finding) -> None:
        """Record a finding that exists already."""
        places = sorted(
            tuple((axis, int(at)) for axis, at in place.items()) for place in finding.where if place
        )
        values = {name: float(f"{value:.6g}") for name, value in finding.values.items()}
        key = KINDS.index(finding.kind), finding.code, "" if places else finding.message
        finding = replace(finding, where=tuple(map(dict, places[:1])), values=values)
        with self._lock:
            self._first[key] = min(self._first.get(key, finding), finding, key=_precedence)
            self._places.setdefault(key, set()).update(places)

    def gather(self, images: Sequence[tuple[Place, Iterable[Finding]]]) -> None:
        """Record the findings of each image, given with its place, as those of their scan.

        One that holds for every image as a whole is recorded once, for the whole scan.
        """
        by_cause: dict[tuple[str, str], list[tuple[Place, Finding]]] = {}
        for place, findings in images:
            for finding in findings:
                by_cause.setdefault((finding.code, finding.kind), []).append((place, finding))
        for found in by_cause.values():
            first = [finding for place, finding in found if place == found[0][0]]
            everywhere = len({tuple(place.values()) for place, _ in found}) == len(images)
            if everywhere and not any(finding.where for _, finding in found):
                for finding in first:
                    self.add(finding)
                continue
            for place, finding in found:
                where = tuple({**place, **inner} for inner in finding.where or ({},))
                self.add(replace(finding, where=where))

    def __iter__(self) -> Iterator[Finding]:
        """Warnings first, then repairs, then notes, each by code."""
        with self._lock:
            found = [
                replace(finding, where=tuple(map(dict, sorted(self._places[key]))))
                for key, finding in sorted(self._first.items())
            ]
        return iter(found)


def _precedence(finding: Finding) -> tuple[list[list[int]], str]:
    return [list(place.values()) for place in finding.where], finding.message


def notes_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The repairs and the notes, as sentences."""
    return tuple(str(finding) for finding in findings if finding.kind != "warning")


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The warnings, as sentences."""
    return tuple(str(finding) for finding in findings if finding.kind == "warning")


def findings_record(findings: Iterable[Finding]) -> dict[str, Any]:
    """The keys `notes`, `warnings` and `findings`, as run.json and `cspf info --json` have them."""
    found = tuple(findings)
    return {
        "notes": list(notes_of(found)),
        "warnings": list(warnings_of(found)),
        "findings": [finding.to_record() for finding in found],
    }


def recorded_findings(record: Mapping[str, Any]) -> list[Finding]:
    """The findings of such a record. One without that key gives its sentences, with no code."""
    if "findings" in record:
        return [
            Finding(one["code"], one["kind"], one["message"], tuple(one["where"]), one["values"])
            for one in record["findings"]
        ]
    return [Finding("", kind, text) for kind in KINDS for text in record.get(f"{kind}s", ())]
