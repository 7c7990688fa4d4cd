"""`cspf status`: whether a watched or batch folder is healthy."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from cspf.cli import options
from cspf.cli.terminal import duration, printable
from cspf.pipeline.failure import EXPECTED_FAILURES, explain

_MOST_LISTED = 5


@click.command(cls=options.Command, short_help="Say whether a watched folder is healthy.")
@click.argument("folder", metavar="DIR", type=options.INPUT_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(folder: Path, as_json: bool) -> None:
    """Say whether cspf is running on a folder of results, and what waits, failed or is unsent.

    DIR is the folder that cspf watch or cspf batch was given with -o. The exit status is 0 if all
    is well, 1 if a scan failed or could not be sent, 2 if cspf watch is not running or can't do its
    work, and 3 if DIR can't be read.

    \b
    Example:
      cspf status results
    """
    from cspf.service.health import FORMAT_VERSION, HEALTH, folder_health

    try:
        facts = folder_health(folder)
    except EXPECTED_FAILURES as error:
        facts = {"format_version": FORMAT_VERSION, "health": "unknown"}
        facts["problems"] = [explain(error)]
    if as_json:
        click.echo(json.dumps(facts, indent=2))
    else:
        verdict = " ".join(facts["problems"]) or "Nothing needs attention."
        click.echo(_one_line(f"{facts['health'].upper()}: {verdict}"))
        for label, text in _rows(facts) if "running" in facts else ():
            click.echo(f"{label:<11}{_one_line(text)}")
    raise SystemExit(HEALTH[facts["health"]])


def _rows(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    kind = "watch" if facts["watched"] else "batch"
    yield "Running", f"{'yes' if facts['running'] else 'no'} (cspf {kind})"
    yield "Written", _when(facts["written"])
    last = facts["last_scan"]
    yield "Last scan", f"{last['input']}, {_when(last['finished'])}" if last else "none"
    yield "Done", str(facts["done"])
    for name in ("waiting", "failed", "unsent"):
        entries = facts[name]
        yield name.capitalize(), str(len(entries))
        yield from (("", f"{one['input']}: {one['message']}") for one in entries[:_MOST_LISTED])
        if len(entries) > _MOST_LISTED:
            yield "", f"and {len(entries) - _MOST_LISTED} more, which --json lists"


def _when(text: str) -> str:
    moment = datetime.fromisoformat(text)
    age = max((datetime.now().astimezone() - moment).total_seconds(), 0)
    return f"{moment:%Y-%m-%d %H:%M:%S} ({duration(age)} ago)"


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))
