"""summary.csv and index.html. Names and messages come from users' files, and stay text."""

import csv
import io
import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from cspf.batch.inputs import common_folder
from cspf.batch.outcome import FIGURES, FIRST_SAFE_RELEASE, THUMBNAIL, Delivery, Outcome
from cspf.batch.thumbnail import SIDE
from cspf.findings import LABELS
from cspf.pipeline.folder import replace_file
from cspf.version import precedes

TABLE = "summary.csv"
INDEX = "index.html"
SUMMARY_FILES = (TABLE, INDEX)

_SECTIONS = (
    *("Failed", "Not sent", "Not finished", "Done, with warnings", "Done"),
    *("Replaced by a later result", "Skipped"),
)
_RELOAD = '<meta http-equiv="refresh" content="15">\n'
_HEAD = f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="script-src 'none'">
<title>cspf results</title>
<style>
:root {{ color-scheme: light dark; font: 16px/1.45 system-ui, sans-serif }}
body {{ max-width: 60rem; margin: 2rem auto; padding: 0 1rem }}
h2 {{ margin: 2rem 0 .5rem; font-size: 1.2rem }}
article {{ display: flex; gap: 1rem; padding: .6rem 0; border-top: 1px solid #8885 }}
article p {{ margin: 0 0 .2rem; overflow-wrap: anywhere }}
img {{ display: block; width: {SIDE}px; height: {SIDE}px; object-fit: contain; background: #000 }}
.name {{ font-weight: 600 }}
.failed, .refused, .waiting, .warning, .repair {{
  padding-left: .6rem; border-left: 4px solid #e69500
}}
.failed, .refused {{ border-color: #d33 }}
.repair {{ border-color: #3b82c4 }}
</style>
"""


class Row(NamedTuple):
    """One entry. In an anonymous batch the input is a stand-in, and the result's path relative."""

    input: Path
    outcome: Outcome
    delivery: Delivery | None = None


def write_summary(
    rows: Sequence[Row], output: Path, watched: bool = False, alerts: Iterable[str] = ()
) -> None:
    """Replace both files, each in one step. A watched folder's page has the newest first.

    `alerts` are sentences for the top of the page.
    """
    listed = sorted(rows, key=lambda row: -row.outcome.finished) if watched else rows
    # The page first: on Windows the table can't be replaced while a spreadsheet has it open.
    replace_file(output / INDEX, _page(listed, output, watched, alerts))
    replace_file(output / TABLE, _table(rows))


def tally(outcomes: Iterable[Outcome]) -> str:
    """One sentence on the whole batch."""
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts["waiting" if outcome.unfinished else outcome.status] += 1
        if outcome.status == "done":
            counts["kept"] += outcome.kept
            counts["warned"] += bool(outcome.warnings)
    remarks = {"kept": "kept from an earlier run", "warned": "with warnings"}
    aside = ", ".join(f"{counts[key]} {text}" for key, text in remarks.items() if counts[key])
    waiting = f", {counts['waiting']} not finished" if counts["waiting"] else ""
    return (
        f"{counts['done']} done{f' ({aside})' if aside else ''}, {counts['failed']} failed,"
        f" {counts['skipped']} skipped{waiting}."
    )


def older_results(outcomes: Iterable[Outcome]) -> str:
    """A sentence on the results of earlier releases, or nothing if there are none."""
    versions = [one.version for one in outcomes if one.older and one.status == "done"]
    if not (count := len(versions)):
        return ""
    swapped = any(precedes(version, FIRST_SAFE_RELEASE) for version in versions)
    example = ", such as left and right swapped" * swapped
    return (
        f"{count} result{'s are' if count > 1 else ' is'} from an earlier release of cspf, and may"
        f" have faults that have been mended since{example}. --redo-older redoes"
        " only those, from their inputs."
    )


def csv_line(cells: Iterable[object]) -> str:
    """A row in which no text passes for a formula."""
    line = io.StringIO()
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(map(_cell, cells))
    return line.getvalue()


def _table(rows: Sequence[Row]) -> Iterator[str]:
    heading = ("input", "status", "output", "seconds", "message", *FIGURES, "warnings", "findings")
    yield ",".join((*heading, "cspf_version", "delivery")) + "\r\n"
    for source, outcome, delivery in rows:
        row = [source, outcome.status, outcome.output, outcome.seconds, outcome.message]
        row += [*map(outcome.figures.get, FIGURES), " ".join(outcome.warnings)]
        row.append(" ".join(f"{one.kind}:{one.code}" for one in outcome.findings if one.code))
        yield csv_line([*row, outcome.version, delivery and delivery.state])


def _cell(value: object) -> object:
    """A spreadsheet takes a cell that begins with an apostrophe as text, whatever follows."""
    if isinstance(value, int | float):
        return round(value, 6)
    text = "" if value is None else str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _page(rows: Sequence[Row], output: Path, watched: bool, alerts: Iterable[str]) -> Iterator[str]:
    outcomes = [row.outcome for row in rows]
    yield _HEAD + _RELOAD * watched + "<h1>cspf results</h1>\n"
    yield f'<p>{tally(outcomes)} The same as a table: <a href="{TABLE}">{TABLE}</a>.</p>\n'
    alive = " While cspf watches, it writes this page at least once a minute." * watched
    yield f"<p>Written {_moment(time.time())}.{alive}</p>\n"
    yield from (f'<p class="failed">{escape(alert)}</p>\n' for alert in alerts)
    if older := older_results(outcomes):
        yield f'<p class="warning">{older}</p>\n'
    top = common_folder(row.input.parent for row in rows)
    if top and top.is_absolute():
        yield f"<p>The inputs are in {escape(str(top))}.</p>\n"
    for title in _SECTIONS:
        listed = [row for row in rows if _section(row) == title]
        if listed:
            yield f"<h2>{title} ({len(listed)})</h2>\n"
        for row in listed:
            yield _entry(str(row.input.relative_to(top) if top else row.input), row, output)
    yield "<footer><p>Research software, not a medical device.</p></footer>\n</html>\n"


def _moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def _section(row: Row) -> str:
    if row.delivery and not row.delivery.settled:
        return "Not sent"
    if row.outcome.unfinished:
        return "Not finished"
    if row.outcome.status == "replaced":
        return "Replaced by a later result"
    return "Done, with warnings" if row.outcome.warnings else row.outcome.status.capitalize()


def _entry(name: str, row: Row, output: Path) -> str:
    title, picture, outcome = escape(name), "", row.outcome
    if outcome.output is None:
        lines = [f'<p class="{outcome.status}">{escape(outcome.message)}</p>']
    else:
        folder = "./" + quote(os.fsencode((output / outcome.output).relative_to(output).as_posix()))
        link = f'<a href="{folder}/{outcome.page}">'
        title = f"{link}{title}</a>"
        if outcome.thumbnail:
            image = f'<img src="{folder}/{THUMBNAIL}" alt="{escape(name)}" loading="lazy">'
            picture = f"{link}{image}</a>"
        release = f" by cspf {escape(outcome.version)}, an earlier release" * outcome.older
        lines = [f"<p>Made {_moment(outcome.finished)}{release}. {_figures(outcome)}</p>"]
        if row.delivery:
            lines.append(f'<p class="{row.delivery.state}">{escape(row.delivery.message)}</p>')
        lines += [
            f'<p class="{one.kind}">{LABELS[one.kind]}: {escape(str(one))}</p>'
            for one in outcome.notable
        ]
    return f'<article>{picture}<div><p class="name">{title}</p>{"".join(lines)}</div></article>\n'


def _figures(outcome: Outcome) -> str:
    labels = {"sampled": "Sampled", "estimated_error": "estimated error", "error": "true error"}
    values = {label: outcome.figures.get(name) for name, label in labels.items()}
    return ", ".join(f"{label} {x:.1%}" for label, x in values.items() if x is not None)
