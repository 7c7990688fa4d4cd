"""`cspf watch`: a folder that scans are exported to."""

import math
from pathlib import Path
from typing import Any

import click

from cspf.cli import options, sending
from cspf.cli.batch import key_option, redo_older_option
from cspf.cli.moments import parse_moment
from cspf.cli.numbers import POSITIVE
from cspf.cli.terminal import Console
from cspf.pipeline.settings import OF_ONE_PATIENT


@click.command(cls=options.Command, short_help="Reconstruct each scan that arrives in a folder.")
@click.argument("inbox", type=options.INPUT_PATH)
@options.output_option("The folder for all results, summary.csv and index.html.", required=True)
@options.setting_options(without=OF_ONE_PATIENT)
@options.config_option
@click.option(
    "--settle",
    type=POSITIVE,
    default=10,
    metavar="SECONDS",
    help="How long a scan must stay unchanged to count as complete.  [default: 10]",
)
@click.option(
    "--since",
    metavar="WHEN",
    callback=sending.checked_by(parse_moment),
    help="Skip the files already there that are older: a date, an age such as 7d, or now.",
)
@click.option(
    "--pair-wait",
    type=click.IntRange(0),
    default=30,
    metavar="SECONDS",
    help="How long a scan waits for its noise file, or for its match in --like.  [default: 30]",
)
@sending.send_option
@sending.connection_options
@redo_older_option
@key_option
@options.quiet_option
def watch(
    inbox: Path,
    output: Path,
    config: Path | None,
    settle: float,
    since: float | None,
    pair_wait: int,
    redo_older: bool,
    key: Path | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct each scan that arrives in a folder, until stopped with Ctrl-C.

    INBOX is only read, and may be a network share. Started again, cspf goes on where it was.

    \b
    Examples:
      cspf watch exports -o results
      cspf watch exports -o results --send PACS@pacs.example.org:104
    """
    from cspf.batch.run import BatchOptions
    from cspf.pipeline.config import load_settings
    from cspf.service.watch import Timing, watch_folder

    destination = sending.take_destination(given)
    settings = sending.with_dicom(load_settings(config, given), destination)
    keeping = BatchOptions(redo_older=redo_older, key=key)
    timing = Timing(settle, pair_wait, -math.inf if since is None else since)
    watch_folder(inbox, output, settings, keeping, timing, destination, Console(quiet).log)
