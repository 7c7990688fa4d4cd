"""What became of one file of a batch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from cspf.findings import Finding, recorded_findings, warnings_of
from cspf.formats.outputs import REPORT

FIGURES = ("sampled", "iterations", "stopped", "estimated_error", "error", "ssim")
THUMBNAIL = "thumbnail.png"


@dataclass(frozen=True, slots=True)
class Outcome:
    """Small, since a batch keeps one for each file.

    Attributes:
        output: the result folder, if the scan is done.
        page: the file in it that index.html links to.
        kept: whether the result is from an earlier run.
        changing: whether it failed only because the input is still being written.
    """

    status: Literal["done", "failed", "skipped"]
    message: str = ""
    output: Path | None = None
    seconds: float | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    page: str = ""
    thumbnail: bool = False
    kept: bool = False
    changing: bool = False

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust its images."""
        return warnings_of(self.findings)

    @classmethod
    def from_record(cls, record: Mapping[str, Any], output: Path, kept: bool) -> "Outcome":
        """A finished scan, as its run.json describes it."""
        files = record["files"]
        return cls(
            "done",
            "Kept from an earlier run." if kept else "",
            output,
            record.get("seconds"),
            {name: record.get(name) for name in FIGURES},
            tuple(recorded_findings(record)),
            page=next((name for name in (REPORT, "image.png") if name in files), ""),
            thumbnail=THUMBNAIL in files,
            kept=kept,
        )
