"""What became of one file of a batch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from cspf.findings import Finding, recorded_findings, warnings_of
from cspf.formats.outputs import REPORT
from cspf.pipeline.context import Needs
from cspf.pipeline.folder import RECORD
from cspf.version import precedes

FIGURES = ("sampled", "iterations", "stopped", "estimated_error", "error", "ssim")
# Earlier ones could swap left and right.
FIRST_SAFE_RELEASE = "0.2.0"
THUMBNAIL = "thumbnail.png"
# The notes on which whoever runs the site can act.
_NOTABLE = ("noise-missing", "patient-id-made", "series-replaces")


@dataclass(frozen=True, slots=True)
class Outcome:
    """Small, since a batch keeps one for each file.

    Attributes:
        output: the result folder, if the scan is done.
        page: the file in it that index.html links to.
        kept: whether the result is from an earlier run.
        changing: whether it failed only because the input is still being written.
        transient: whether it failed for a cause that may pass, such as a full disk.
        unfinished: whether it counts as failed only because its turn hasn't come.
        dicom: whether the result has DICOM files.
        set_aside: where the result that it replaced has been kept.
        version: the cspf that made the result.
        finished: when the result was written, in seconds since 1970.
        needs: the companions that the scan asks for.
        holds_noise: the keys of the noise measurements that other scans can take from its file.
        postponed: whether it was put off, because a companion may yet turn up.
        gone: whether it is the failure of a file that has since been taken out of the inbox.
    """

    status: Literal["done", "failed", "skipped", "waiting", "replaced"]
    message: str = ""
    output: Path | None = None
    seconds: float | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    page: str = ""
    thumbnail: bool = False
    kept: bool = False
    changing: bool = False
    transient: bool = False
    unfinished: bool = False
    dicom: bool = False
    set_aside: Path | None = None
    version: str = ""
    finished: float = 0.0
    needs: Needs = field(default_factory=Needs)
    holds_noise: tuple[str, ...] = ()
    postponed: bool = False
    gone: bool = False

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons not to trust its images."""
        return warnings_of(self.findings)

    @property
    def notable(self) -> tuple[Finding, ...]:
        """The findings that a list of many scans shows. The result's own report has them all."""
        return tuple(one for one in self.findings if one.kind != "note" or one.code in _NOTABLE)

    @property
    def older(self) -> bool:
        """Whether it is a result of an earlier release."""
        return bool(self.version) and precedes(self.version)

    @classmethod
    def from_record(cls, record: Mapping[str, Any], output: Path, kept: bool) -> "Outcome":
        """A finished scan, as its run.json describes it."""
        files, pairing = record["files"], record.get("pairing", {})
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
            dicom=any(str(name).startswith("dicom/") for name in files),
            version=str(record["cspf_version"]),
            finished=_modified(output / RECORD),
            needs=Needs.from_record(pairing),
            holds_noise=tuple(pairing.get("holds_noise", ())),
        )


@dataclass(frozen=True, slots=True)
class Delivery:
    """What became of sending a result to a PACS.

    Attributes:
        state: `waiting` is for a cause that passes by itself, and `refused` for one that someone
            has to mend. A `duplicate` is left out, since the same scan has been sent.
        earlier: whether all of it had been sent before, so that nothing was done.
    """

    state: Literal["sent", "duplicate", "waiting", "refused"]
    message: str
    earlier: bool = False

    @property
    def settled(self) -> bool:
        """Whether nothing is left to send."""
        return self.state in ("sent", "duplicate")


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except OSError:
        return 0.0
