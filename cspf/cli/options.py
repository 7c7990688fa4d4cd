"""The options that several commands share.

Each setting's option gives None when it is absent, so that a config's value can show through:

    @click.command(cls=Command)
    @setting_options("mask", "burden", "pf")
    @config_option
    def example(config, **given):
        settings = load_settings(config, given)
"""

from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

from cspf.formats.outputs import OUTPUTS
from cspf.mri.tuning import EFFORTS
from cspf.pipeline import settings
from cspf.raw.multiband.option import KINDS
from cspf.recon.options import COUPLINGS, MASKS, MODELS, SCHEMES

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

_GENERAL = "Options"
_FILING = "To file the images under the right patient"
_SIMULATION = "To simulate a faster scan, by dropping samples"
_STUDY = "For study (a reconstruction never needs these)"

# name: (section of --help, the value's placeholder or None for a switch, help)
_OPTIONS: dict[str, tuple[str, str | None, str]] = {
    "format": (_GENERAL, "LIST", f"Files to write, with commas: {', '.join(OUTPUTS)}."),
    "effort": (_GENERAL, "LEVEL", "Time to spend on the image: quick, normal or thorough."),
    "couple": (_GENERAL, "AXES", "What to solve together: auto, none, or axes such as repetition."),
    "complex": (_GENERAL, None, "Write the phase as well as the magnitude."),
    "anonymize": (_GENERAL, None, "Leave the patient's details out of the results."),
    "dataset": (_GENERAL, "NAME", "The measurement or array to use, if the file has several."),
    "axes": (_GENERAL, "LIST", "The axes of a bare array, such as coil,ky,kx."),
    "trajectory": (
        _GENERAL,
        "KIND",
        "If the file has none: radial-180, radial-360, golden or FILE.",
    ),
    "slice_encoding": (
        _GENERAL,
        "KIND",
        "Of slices excited at once: fourier[:AXIS], hadamard[:AXIS], caipi[:SHIFT] or none.",
    ),
    "sequence": (_GENERAL, "FILE", "The scan's Pulseq file.  [default: a .seq of the same name]"),
    "noise": (_GENERAL, "FILE", "A raw file with the noise measurement, if that is separate."),
    "matrix": (_GENERAL, "N", "The size of a radial or spiral image, if the file has none."),
    "skip_repair": (_GENERAL, "CODE", "Leave out a repair, or all. It may be given several times."),
    "coils": (_GENERAL, "N", "Compress the coils to N channels.  [default: automatic]"),
    "threads": (_GENERAL, "N", "Processor cores to use.  [default: all]"),
    "like": (_FILING, "DICOM", "Take patient and study from the scanner's image, or folder."),
    "patient_id": (_FILING, "ID", "The patient's ID. With --anonymize, a pseudonym."),
    "patient_name": (_FILING, "NAME", "The patient's name, as Family^Given."),
    "accession": (_FILING, "NUMBER", "The accession number of the exam."),
    "mask": (_SIMULATION, "KIND", "Samples to keep: acquired, poisson, lines or FILE.npy."),
    "burden": (_SIMULATION, "FRACTION", "How much of k-space poisson or lines keeps."),
    "pf": (_SIMULATION, "FRACTION", "Partial Fourier, such as 5/8 or 0.625."),
    "seed": (_SIMULATION, "N", "Another number gives another random mask."),
    "vary_mask": (_SIMULATION, None, "Draw another mask for each frame of a series."),
    "model": (_STUDY, "NAME", "joint, or the paper's homodyne."),
    "solver": (_STUDY, "NAME", f"One of {', '.join(settings.SOLVERS)}."),
    "iterations": (_STUDY, "N", "Run exactly N iterations."),
    "tau": (_STUDY, "T", "The first primal step, or the fixed one of pdhg."),
    "epsilon": (_STUDY, "E", "How far the image may depart from the samples."),
    "wavelet": (_STUDY, "NAME", "The wavelet of homodyne: haar, dbN, symN or coifN."),
}
_WORDS: dict[str, Iterable[str]] = {
    "format": OUTPUTS,
    "effort": EFFORTS,
    "couple": COUPLINGS,
    "mask": MASKS,
    "trajectory": SCHEMES,
    "slice_encoding": KINDS,
    "model": MODELS,
    "solver": settings.SOLVERS,
    "skip_repair": settings.REPAIR_CODES,
}


class Command(click.Command):
    """A command whose --help has a section for each kind of option."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = (_GENERAL, _FILING, _SIMULATION, _STUDY)
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in titles}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[_OPTIONS.get(parameter.name or "", (_GENERAL,))[0]].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


class _Setting(click.ParamType):  # type: ignore[type-arg]  # generic only in newer click
    """Checks a value as `Settings` would, so that a bad one is a wrong command line."""

    def __init__(self, name: str) -> None:
        self.name = name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return settings.parse_setting(self.name, value)
        except settings.SettingError as error:
            self.fail(error.reason, param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        before, comma, last = incomplete.rpartition(",")
        words = [before + comma + w for w in _WORDS.get(self.name, ()) if w.startswith(last)]
        if self.name in ("mask", "trajectory", "sequence", "noise", "like") and not words:
            return [CompletionItem(incomplete, type="file")]
        return [CompletionItem(word) for word in words]


def setting_options(*names: str, without: Collection[str] = ()) -> Callable[[Decorated], Decorated]:
    """Add the options of the named settings, or else of all but those in `without`."""

    def decorate(function: Decorated) -> Decorated:
        for name in reversed(names or [name for name in _OPTIONS if name not in without]):
            function = _setting_option(name)(function)
        return function

    return decorate


def _setting_option(name: str) -> Callable[[Decorated], Decorated]:
    (_, placeholder, text), flag = _OPTIONS[name], name.replace("_", "-")
    if placeholder is None:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=text)
    if name == "skip_repair":
        return click.option(
            "--skip-repair",
            type=_Setting(name),
            metavar=placeholder,
            help=text,
            multiple=True,
            callback=_joined,
        )
    default = getattr(settings.Settings, name)
    if default is not None:
        text += f"  [default: {','.join(default) if isinstance(default, tuple) else default}]"
    return click.option(f"--{flag}", type=_Setting(name), metavar=placeholder, help=text)


def _joined(_ctx: click.Context, _param: click.Parameter, values: Any) -> tuple[str, ...] | None:
    """The codes of every occurrence of an option, or None if there is none."""
    return sum(values, ()) if values else None


def output_option(text: str, required: bool = False) -> Callable[[Decorated], Decorated]:
    """-o DIR, given to the command as `output`."""
    folder = click.Path(path_type=Path, readable=False)
    return click.option("-o", "--output", type=folder, metavar="DIR", required=required, help=text)


# The readers say better than click what is wrong with a file, and with status 1.
INPUT_PATH = click.Path(path_type=Path, readable=False)

input_argument = click.argument("source", metavar="INPUT", type=INPUT_PATH)
config_option = click.option(
    "--config", type=INPUT_PATH, metavar="FILE.toml", help="Saved settings. A flag beats them."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
