"""report.html: one page, with everything in it, that shows whether a reconstruction went well."""

import base64
import hashlib
import json
import shlex
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from cspf.findings import LABELS, recorded_findings
from cspf.formats.write.fields import one_line
from cspf.mri.result import Reconstruction
from cspf.report import summary
from cspf.report.curves import curves
from cspf.report.kspace import kspace_figures
from cspf.report.pictures import mask_picture, trajectory_picture
from cspf.report.viewer import viewer_content

ASSETS = Path(__file__).with_name("assets")
# Joined into one script, in this order.
SCRIPTS = ("state.js", "pictures.js", "zoom.js", "stage.js", "film.js", "input.js", "viewer.js")


def write_report(result: Reconstruction, run: Mapping[str, Any], path: Path) -> None:
    """Write the page. `run` is the content of run.json.

    The input's name, the command and the findings come from `run` alone, so that the page
    holds nothing that was left out of an anonymous run.json.
    """
    name, command = one_line(run["input"]["name"]), run["command"]
    findings = recorded_findings(run)
    status = summary.status(result, findings)
    said: dict[str, list[str]] = {kind: [] for kind in LABELS}
    for finding in findings:
        label = "" if finding.kind == "note" else f"{LABELS[finding.kind]}: "
        said[finding.kind].append(f"{label}{finding}")
    script = "\n".join(['"use strict";', *map(_asset, SCRIPTS)])
    mask, mask_caption = (
        trajectory_picture(result.shots, result.kz) if result.shots else mask_picture(result.mask)
    )
    text = {
        "name": name,
        "scan": summary.scan_sentence(result),
        "mood": status.mood,
        "verdict": status.sentence,
        "checked": summary.checks_sentence(result),
        "mask": mask,
        "mask_caption": mask_caption,
        "command": command if isinstance(command, str) else shlex.join(command),
        "version": run["cspf_version"],
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    markup = {
        "style": _asset("page.css"),
        "script": script,
        "warnings": _list("warnings", said["warning"]),
        "repairs": _list("repairs", said["repair"]),
        "figures": "".join(_figure(*figure) for figure in summary.figures(result)),
        "details": _rows(summary.details(result, run)),
        "notes": _list("notes", said["note"]),
        "kspace": kspace_figures(result, findings),
        "curves": curves(result.traces),
        "content": json.dumps(viewer_content(result), separators=(",", ":")).replace(
            "<", "\\u003c"
        ),
    }
    page = Template(_asset("page.html")).substitute(
        markup, **{key: escape(value) for key, value in text.items()}
    )
    # A file name that isn't valid Unicode arrives with surrogates in it.
    path.write_bytes(page.encode(errors="replace"))


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def _list(identifier: str, sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(one_line(sentence, 2000))}</li>" for sentence in sentences)
    return f'<ul id="{identifier}">{items}</ul>' if items else ""


def _figure(label: str, value: str, remark: str) -> str:
    return f"<div><dt>{escape(label)}</dt><dd><b>{escape(value)}</b>{escape(remark)}</dd></div>"


def _rows(rows: Mapping[str, str]) -> str:
    return "".join(
        f"<dt>{escape(label)}</dt><dd><bdi>{escape(value)}</bdi></dd>"
        for label, value in rows.items()
    )
