"""cspf mask"""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from cspf.cli.options import Command, quiet_option, setting_options
from cspf.cli.terminal import Console
from cspf.pipeline.config import load_settings
from cspf.recon.options import MASKS

_SUFFIXES = (".npy", ".png", ".csv", ".txt")
_LONGEST_AXIS = 2048


def _shape(ctx: click.Context, param: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*[xX×,]\s*(\d{1,9})\s*", text)
    if not match or not all(1 <= int(length) <= _LONGEST_AXIS for length in match.groups()):
        raise click.BadParameter(
            f"{text!r} is not a matrix. Give two lengths from 1 to {_LONGEST_AXIS}, like 256x192."
        )
    return int(match[1]), int(match[2])


def _files(ctx: click.Context, param: click.Parameter, paths: tuple[Path, ...]) -> tuple[Path, ...]:
    for path in paths:
        if path.suffix.lower() not in _SUFFIXES:
            raise click.BadParameter(f"{str(path)!r} must end in one of {', '.join(_SUFFIXES)}.")
    return paths


@click.command(cls=Command)
@click.option(
    "--shape",
    required=True,
    metavar="NYxNX",
    callback=_shape,
    help="Phase-encoding lines by readout samples, or by partitions for a 3D scan.",
)
@click.option(
    "-o",
    "--output",
    "files",
    required=True,
    multiple=True,
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    callback=_files,
    help="A file to write. Repeat it for several.",
)
@click.option(
    "--mask",
    type=click.Choice(MASKS, case_sensitive=False),
    default="poisson",
    metavar="KIND",
    show_default=True,
    help="poisson for a 3D scan, lines for a 2D one, or acquired for partial Fourier alone.",
)
@setting_options("burden", "pf", "seed")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@quiet_option
def mask(
    shape: tuple[int, int], files: tuple[Path, ...], overwrite: bool, quiet: bool, **given: Any
) -> None:
    """Make a sampling pattern for a faster scan.

    It is the pattern that `cspf recon` simulates with the same options. FILE's ending chooses
    its form:

    \b
      .npy  an array of true and false, for `cspf recon --mask FILE.npy`
      .png  a picture, white where sampled
      .csv  a row for each readout to acquire: its line (and partition), counted
            from 0, and its steps from the centre of k-space, ky (and kz)
      .txt  the lines (and partitions) alone, without a heading

    \b
    Example:
      cspf mask --shape 256x256 --mask lines --pf 6/8 -o lines.csv -o lines.png
    """
    from cspf.formats.mask import write_mask
    from cspf.mri.masks import simulate_mask
    from cspf.pipeline.file import claim_file

    settings = load_settings(None, given)
    with ExitStack() as stack:
        staged = [stack.enter_context(claim_file(path, overwrite)) for path in files]
        pattern = simulate_mask(given["mask"], shape, settings.burden, settings.pf, settings.seed)
        for path in staged:
            write_mask(pattern, path)

    console = Console(quiet)
    sampled = pattern.mean()
    console.say(f"{sampled:.1%} of k-space is sampled: an acceleration of {1 / sampled:.1f}.")
    if given["mask"] == "poisson":
        console.say("A Poisson disc needs a 3D scan's two phase axes. For 2D, use --mask lines.")
    console.say(f"Wrote {', '.join(map(str, files))}.")
