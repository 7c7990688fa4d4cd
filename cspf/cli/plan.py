"""`cspf plan`: the best sampling pattern for a scan time, or the shortest scan for an error."""

import math
from pathlib import Path
from typing import Any

import click

from cspf.cli import options
from cspf.cli.terminal import Console
from cspf.pipeline.settings import SettingError, parse_setting
from cspf.plan.goal import KINDS, LEAST_ACCELERATION, Goal

_SETTINGS = ("effort", "couple", "dataset", "axes", "sequence", "noise", "skip_repair", "coils")


def _acceleration(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and not LEAST_ACCELERATION <= value < math.inf:
        raise click.BadParameter(
            f"{value:g} is out of range. It is how many times faster the scan is to be: "
            f"{LEAST_ACCELERATION} or more, such as 4."
        )
    return value


def _error(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        error = float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        error = math.nan
    if not 0 < error < 1:
        raise click.BadParameter(f"{text!r} is no share between 0 and 100%. Write 5% or 0.05.")
    return error


def _fraction(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else float(parse_setting("pf", text))
    except SettingError as error:
        raise click.BadParameter(error.reason) from None


@click.command(cls=options.Command, short_help="Find the fastest scan that keeps the image.")
@click.argument("sources", metavar="INPUT...", nargs=-1, required=True, type=options.INPUT_PATH)
@click.option(
    "--acceleration",
    type=float,
    metavar="R",
    callback=_acceleration,
    help="Find the best pattern that is R times as fast as the full scan.",
)
@click.option(
    "--error",
    metavar="SHARE",
    callback=_error,
    help="Find the fastest pattern that stays within this image error, such as 5%.",
)
@click.option(
    "--pattern",
    type=click.Choice(KINDS, case_sensitive=False),
    metavar="KIND",
    help="lines, poisson (points of ky and kz), or regular (what a scanner's console offers)."
    "  [default: lines in 2D, poisson in 3D]",
)
@click.option(
    "--pf",
    "fraction",
    metavar="FRACTION",
    callback=_fraction,
    help="Fix partial Fourier, such as 6/8, or 1 for none.  [default: searched]",
)
@options.output_option("The folder for the plan.  [default: INPUT's name, with _plan_cspf]")
@options.setting_options(*_SETTINGS, "threads", "seed")
@options.overwrite_option
@options.quiet_option
def plan(
    sources: tuple[Path, ...],
    acceleration: float | None,
    error: float | None,
    pattern: str | None,
    fraction: float | None,
    output: Path | None,
    overwrite: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Find the sampling pattern that keeps the most of the image in the least scan time.

    Each INPUT is a fully sampled scan, and all have one matrix. cspf tries patterns on a few of
    their slices, and reports on others. Give either --acceleration or --error.

    \b
    Examples:
      cspf plan full.h5 --acceleration 4 -o plan
      cspf plan full.h5 second_full.h5 --error 5% --pattern regular
      cspf recon other_full.h5 --mask plan/mask.npy
    """
    if (acceleration is None) == (error is None):
        raise click.UsageError("Give either --acceleration or --error, such as --acceleration 4.")
    from cspf.pipeline.config import load_settings
    from cspf.pipeline.folder import default_folder
    from cspf.pipeline.plan import plan_to_folder
    from cspf.plan.progress import Progress

    goal, settings = Goal(acceleration, error, pattern, fraction), load_settings(None, given)
    output = output or default_folder(sources[0], "_plan_cspf")
    with Console(quiet) as console:
        console.announce_compiling()
        progress = Progress(console.say, console.progress)
        found = plan_to_folder(sources, goal, settings, output, overwrite, progress)
        console.say("")
        for entry in (found.chosen, *found.others, found.default):
            console.say(f"{entry.label}: {entry.description}")
            console.say(
                f"    acceleration {entry.acceleration:.2f}, error {entry.error:.2%}, "
                f"lesions keep {entry.lesion_contrast:.0%} of their contrast"
            )
        console.say(f"\n{found.basis}")
        for note in found.notes:
            console.say(f"Note: {note}")
        console.say_findings(found.findings)
        for warning in found.warnings:
            console.say(f"Warning: {warning}", always=True)
        console.say(f"The plan is in {output}. Open {output / 'report.html'} first.")
