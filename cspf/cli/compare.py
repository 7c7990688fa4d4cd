"""`cspf compare`: the solvers and the models on one scan."""

from pathlib import Path
from typing import Any

import click

from cspf.cli import options
from cspf.cli.terminal import Console

_SETTINGS = (
    *("dataset", "axes", "sequence", "noise", "skip_repair", "coils", "threads"),
    *("mask", "burden", "pf", "seed"),
)
_STUDY = ("model", "iterations", "tau", "epsilon", "wavelet")


@click.command(cls=options.Command, short_help="Compare the solvers and the models on one scan.")
@options.input_argument
@options.output_option("The folder for the results.  [default: INPUT's name, with _compare_cspf]")
@options.setting_options(*_SETTINGS, *_STUDY)
@options.config_option
@options.overwrite_option
@options.quiet_option
def compare(
    source: Path,
    output: Path | None,
    config: Path | None,
    overwrite: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Compare the solvers and the models on the middle slice of one scan.

    Every solver gets the same problem and the same amount of work. The two rPDHGs run untuned, and
    the others after a search for their best step, which --tau skips. It prints a table, and draws
    each solver's progress and the zero-filled, homodyne and joint images. A fully sampled scan is
    undersampled as in the paper, unless you choose a mask.

    \b
    Examples:
      cspf compare scan.h5
      cspf compare full_scan.h5 --mask lines --pf 6/8 --model homodyne
    """
    from cspf.pipeline.compare import compare_to_folder
    from cspf.pipeline.config import load_settings
    from cspf.pipeline.folder import default_folder
    from cspf.pipeline.race import format_table

    settings = load_settings(config, given)
    output = output or default_folder(source, "_compare_cspf")
    with Console(quiet) as working:
        working.announce_compiling()
        comparison = compare_to_folder(source, settings, output, overwrite, working.progress)
    # The table goes to standard output, so the progress bar must be gone first.
    console = Console(quiet)
    if not quiet:
        click.echo(format_table(comparison.table()))
    if comparison.errors:
        errors = ", ".join(f"{name} {error:.1%}" for name, error in comparison.errors.items())
        console.say(f"Image error against all of the file's samples: {errors}.")
    console.say_findings(comparison.findings)
    console.say(f"The results are in {output}. Open images.png and gaps.png.")
