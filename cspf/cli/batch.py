"""`cspf batch`: folders of scans, unattended."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspf.cli import options, sending
from cspf.cli.terminal import Console, duration
from cspf.pipeline.settings import OF_ONE_PATIENT

if TYPE_CHECKING:
    from cspf.batch.outcome import Outcome
    from cspf.batch.run import BatchProgress

redo_older_option = click.option(
    "--redo-older", is_flag=True, help="Redo the results that an earlier release of cspf made."
)
key_option = click.option(
    "--key",
    type=options.INPUT_PATH,
    metavar="FILE",
    help="With --anonymize, the table of which input is which.  [default: DIR_key.csv]",
)


@click.command(cls=options.Command, short_help="Reconstruct folders of scans, unattended.")
@click.argument(
    "inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(readable=False)
)
@options.output_option("The folder for all results, summary.csv and index.html.", required=True)
@options.setting_options(without=OF_ONE_PATIENT)
@options.config_option
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@sending.send_option
@sending.connection_options
@sending.wait_option
@click.option("--overwrite", is_flag=True, help="Redo every scan, in place of its earlier result.")
@redo_older_option
@key_option
@options.quiet_option
def batch(
    inputs: tuple[str, ...],
    output: Path,
    config: Path | None,
    scheduler: str | None,
    send_wait: int,
    overwrite: bool,
    redo_older: bool,
    key: Path | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct every scan in some files, folders or patterns.

    Each scan ends up done, or listed with the reason why not. Run the same command again to do
    only what is new, changed or missing. The exit status is 1 if any scan failed or wasn't sent.

    \b
    Examples:
      cspf batch exports -o results
      cspf batch "exports/**/*.dat" -o results --format dicom,html
    """
    from cspf.batch.run import BatchOptions, run_batch
    from cspf.batch.summary import INDEX, tally
    from cspf.pipeline.config import load_settings

    destination = sending.take_destination(given)
    settings = sending.with_dicom(load_settings(config, given), destination)
    keeping = BatchOptions(overwrite, redo_older, key)
    with _BatchConsole(quiet) as console:
        console.announce_compiling()
        sender = sending.Sender(destination, send_wait, console) if destination else None
        deliver = sender.send if sender else None
        catalogue = run_batch(inputs, output, settings, console, keeping, scheduler, deliver)
        for remark in catalogue.remarks():
            console.say(remark, always=True)
        outcomes = catalogue.outcomes.values()
        failed = any(outcome.status == "failed" for outcome in outcomes)
        console.say(f"{tally(outcomes)} Open {output / INDEX} first.", always=failed)
        unsent = sender is not None and not sender.close(output)
    if failed or unsent:
        raise SystemExit(1)


class _BatchConsole(Console):
    """A line for each scan, so that a log shows the progress as well as a terminal does."""

    def advanced(self, state: "BatchProgress") -> None:
        self.progress(state.fraction, _describe(state))

    def finished(self, source: Path, outcome: "Outcome", state: "BatchProgress | None") -> None:
        line = f"{outcome.status:<6} {source}"
        if state:
            line += f" ({_describe(state)})"
        if outcome.status == "failed":
            line += f"\n       {outcome.message}"
        elif outcome.set_aside:
            line += f"\n       The earlier result is now in {outcome.set_aside}."
        self.say(line, always=outcome.status == "failed")
        if state:
            self.advanced(state)


def _describe(state: "BatchProgress") -> str:
    seconds = state.seconds_left or 0
    left = f", about {duration(seconds)} left" if seconds >= 1 else ""
    return f"{state.finished} of {state.total}{left}"
