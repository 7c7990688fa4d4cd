"""The command line: parsing and printing only. Each command is in the file of its name."""

import importlib
from typing import Any

import click

from cspf.cli.process import run_as_program
from cspf.cli.terminal import printable
from cspf.pipeline.failure import EXPECTED_FAILURES, explain
from cspf.version import __version__

COMMANDS = (
    *("recon", "batch", "watch", "status", "send", "serve"),
    *("info", "sample", "mask", "plan", "compare"),
)


class _Commands(click.Group):
    """Imports a command when it is asked for, and turns its failure into one message."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"cspf.cli.{cmd_name}"), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `cspf info scan.h5 | head` expects.
        except EXPECTED_FAILURES as error:
            raise click.ClickException(printable(explain(error))) from error


@click.group(
    "cspf",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="cspf", message="%(prog)s %(version)s")
def cli() -> None:
    """Make images from raw, undersampled MRI scans, with nothing to tune.

    Research software, not a medical device.

    \b
    Example:
      cspf sample scan.h5
      cspf recon scan.h5 --mask poisson --pf 5/8
    """


def main() -> None:
    """The `cspf` program. It ends the process: tests invoke `cli` instead."""
    run_as_program(lambda: cli(prog_name="cspf"))
