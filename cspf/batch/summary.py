"""summary.csv and index.html. Names and messages come from users' files, and stay text."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from urllib.parse import quote

from cspf.batch.outcome import FIGURES, THUMBNAIL, Outcome
from cspf.batch.thumbnail import SIDE
from cspf.findings import LABELS
from cspf.pipeline.folder import replace_file

TABLE = "summary.csv"
INDEX = "index.html"
SUMMARY_FILES = (TABLE, INDEX)

_SECTIONS = ("Failed", "Done, with warnings", "Done", "Skipped")
_HEAD = f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="script-src 'none'">
<title>cspf batch</title>
<style>
:root {{ color-scheme: light dark; font: 16px/1.45 system-ui, sans-serif }}
body {{ max-width: 60rem; margin: 2rem auto; padding: 0 1rem }}
h2 {{ margin: 2rem 0 .5rem; font-size: 1.2rem }}
article {{ display: flex; gap: 1rem; padding: .6rem 0; border-top: 1px solid #8885 }}
article p {{ margin: 0 0 .2rem; overflow-wrap: anywhere }}
img {{ display: block; width: {SIDE}px; height: {SIDE}px; object-fit: contain; background: #000 }}
.name {{ font-weight: 600 }}
.failed, .warning, .repair {{ padding-left: .6rem; border-left: 4px solid #e69500 }}
.failed {{ border-color: #d33 }}
.repair {{ border-color: #3b82c4 }}
</style>
<h1>cspf batch</h1>
"""


def write_summary(outcomes: Mapping[Path, Outcome], output: Path) -> None:
    """Replace both files, each in one step."""
    replace_file(output / TABLE, _table(outcomes))
    replace_file(output / INDEX, _page(outcomes, output))


def tally(outcomes: Iterable[Outcome]) -> str:
    """One sentence on the whole batch."""
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts.update(
            {outcome.status: 1, "kept": int(outcome.kept), "warned": int(bool(outcome.warnings))}
        )
    remarks = {"kept": "kept from an earlier run", "warned": "with warnings"}
    aside = ", ".join(f"{counts[key]} {text}" for key, text in remarks.items() if counts[key])
    return (
        f"{counts['done']} done{f' ({aside})' if aside else ''}, {counts['failed']} failed,"
        f" {counts['skipped']} skipped."
    )


def _table(outcomes: Mapping[Path, Outcome]) -> Iterator[str]:
    heading = ("input", "status", "output", "seconds", "message", *FIGURES, "warnings", "findings")
    yield ",".join(heading) + "\r\n"
    for source, outcome in outcomes.items():
        row = [source, outcome.status, outcome.output, outcome.seconds, outcome.message]
        row += [*map(outcome.figures.get, FIGURES), " ".join(outcome.warnings)]
        row.append(" ".join(f"{one.kind}:{one.code}" for one in outcome.findings if one.code))
        line = io.StringIO()
        csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(map(_cell, row))
        yield line.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet takes a cell that begins with an apostrophe as text, whatever follows."""
    if isinstance(value, int | float):
        return round(value, 6)
    text = "" if value is None else str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _page(outcomes: Mapping[Path, Outcome], output: Path) -> Iterator[str]:
    yield _HEAD
    top = Path(os.path.commonpath([source.parent for source in outcomes] or [output]))
    yield f'<p>{tally(outcomes.values())} The same as a table: <a href="{TABLE}">{TABLE}</a>.</p>\n'
    yield f"<p>The inputs are in {escape(str(top))}.</p>\n"
    for title in _SECTIONS:
        sources = [source for source, outcome in outcomes.items() if _section(outcome) == title]
        if sources:
            yield f"<h2>{title} ({len(sources)})</h2>\n"
        for source in sources:
            yield _entry(str(source.relative_to(top)), outcomes[source], output)
    yield "<footer><p>Research software, not a medical device.</p></footer>\n</html>\n"


def _section(outcome: Outcome) -> str:
    return "Done, with warnings" if outcome.warnings else outcome.status.capitalize()


def _entry(name: str, outcome: Outcome, output: Path) -> str:
    title, picture = escape(name), ""
    if outcome.output is None:
        lines = [f'<p class="{outcome.status}">{escape(outcome.message)}</p>']
    else:
        folder = "./" + quote(os.fsencode(outcome.output.relative_to(output)))
        link = f'<a href="{folder}/{outcome.page}">'
        title = f"{link}{title}</a>"
        if outcome.thumbnail:
            image = f'<img src="{folder}/{THUMBNAIL}" alt="{escape(name)}" loading="lazy">'
            picture = f"{link}{image}</a>"
        lines = [f"<p>{_figures(outcome)}</p>"]
        lines += [
            f'<p class="{one.kind}">{LABELS[one.kind]}: {escape(str(one))}</p>'
            for one in outcome.findings
            if one.kind != "note"
        ]
    return f'<article>{picture}<div><p class="name">{title}</p>{"".join(lines)}</div></article>\n'


def _figures(outcome: Outcome) -> str:
    labels = {"sampled": "Sampled", "estimated_error": "estimated error", "error": "true error"}
    values = {label: outcome.figures.get(name) for name, label in labels.items()}
    return ", ".join(f"{label} {x:.1%}" for label, x in values.items() if x is not None)
