"""What a batch or a watched folder knows of a scan beyond its own file, and what a scan needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cspf.errors import CspfError
from cspf.formats.read.dicom_studies import Keys, Study, keys_of
from cspf.formats.write.identifiers import digest
from cspf.mri.scan import Scan
from cspf.pipeline.settings import Settings
from cspf.raw.noise_source import NOISE_MISSING


@dataclass(frozen=True, slots=True)
class Needs:
    """The companions that a scan asks for, and which of them it was given.

    Attributes:
        noise: a digest of the ID of a noise measurement that is not in its own file.
        study: with --like, the identifiers by which to find its study.
        found: the names of those two that it was given.
    """

    noise: str | None = None
    study: Keys | None = None
    found: frozenset[str] = frozenset()

    @property
    def unmet(self) -> bool:
        """Whether a companion that it was not given could still turn up."""
        return any(getattr(self, name) and name not in self.found for name in ("noise", "study"))

    def to_record(self) -> dict[str, Any]:
        """Its keys of `pairing` in run.json."""
        return {"needs_noise": self.noise, "needs_study": self.study, "found": sorted(self.found)}

    @classmethod
    def from_record(cls, pairing: Mapping[str, Any]) -> "Needs":
        """The inverse of `to_record`. A result without these keys asks for nothing."""
        found = frozenset(pairing.get("found", ()))
        return cls(pairing.get("needs_noise"), pairing.get("needs_study"), found)


@dataclass(frozen=True, slots=True)
class Context:
    """What a folder of many scans adds to the job of one.

    Attributes:
        register: the file of its `Register`.
        secret: of an anonymous folder.
        noise: the input that holds the noise measurement which the scan names.
        study: the one among those of --like that shares an identifier with the scan.
        may_wait: whether to put the scan off if it lacks either of those.
    """

    register: Path | None = None
    secret: bytes = b""
    noise: Path | None = None
    study: Study | None = None
    may_wait: bool = False

    @property
    def found(self) -> frozenset[str]:
        """The names of the companions that it has, as in `Needs.found`."""
        return frozenset(name for name in ("noise", "study") if getattr(self, name))

    def noise_key(self, identifier: str) -> str:
        """A digest that stands for a measurement's ID, which an anonymous result must not hold."""
        return digest("noise", identifier, secret=self.secret)


class PostponedError(CspfError):
    """The scan lacks a companion that may yet turn up."""

    def __init__(self, needs: Needs, holds_noise: tuple[str, ...]) -> None:
        lacking = {"noise": "its noise measurement", "study": "the scanner's DICOM files"}
        names = (text for name, text in lacking.items() if getattr(needs, name))
        super().__init__(f"Waiting for {' and '.join(names)}.")
        self.needs, self.holds_noise = needs, holds_noise


def pair(scan: Scan, settings: Settings, context: Context) -> dict[str, Any]:
    """The keys of `pairing` in run.json that say what a scan needs of others, and offers them."""
    metadata = scan.metadata
    apart = context.noise or any(finding.code == NOISE_MISSING for finding in scan.findings)
    noise = context.noise_key(metadata.noise_id) if apart else None
    needs = Needs(noise, keys_of(metadata) if settings.like else None, context.found)
    holds = tuple(map(context.noise_key, metadata.held_noise_ids))
    if context.may_wait and needs.unmet:
        raise PostponedError(needs, holds)
    return {**needs.to_record(), "holds_noise": list(holds)}
