"""Every setting of a reconstruction, checked in one place for flags, configs and Python."""

import difflib
import math
import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from cspf.errors import CspfError
from cspf.formats.outputs import OUTPUTS
from cspf.mri.tuning import EFFORTS
from cspf.raw.multiband.option import SliceEncoding
from cspf.raw.repairs import ARRAY_REPAIRS, REPAIRS
from cspf.recon.checks import CHECK_REPAIRS
from cspf.recon.options import COUPLINGS, MASKS, MODELS, SCHEMES, Options

# `cspf.optim` has the same names, and imports numpy.
SOLVERS = ("rpdhg", "rpdhg-paper", "pdhg", "malitsky", "aoi")
REPAIR_CODES = (
    *REPAIRS,
    *ARRAY_REPAIRS,
    *CHECK_REPAIRS,
)
# The settings that can be true of only one exam, so that only a single scan takes them.
OF_ONE_PATIENT = ("patient_id", "patient_name", "accession")
_AXIS_NAMES = {"echo": "contrast", "x": "volume", "z": "volume"}
# PyWavelets' orthogonal families, with the orders that each has.
WAVELETS = {"db": range(1, 39), "sym": range(2, 21), "coif": range(1, 18)}


@dataclass(frozen=True)
class Settings(Options):
    """A reconstruction's options, and those of its input and output.

    Values may be given as a user types them: pf="5/8". `mask` may also be the path of a .npy file.
    """

    dataset: str | None = None
    axes: str | None = None
    trajectory: Any = None
    sequence: str | None = None
    matrix: int | None = None
    format: tuple[str, ...] = ("npy", "png", "nifti", "html")
    anonymize: bool = False
    noise: str | None = None
    like: str | None = None
    patient_id: str | None = None
    patient_name: str | None = None
    accession: str | None = None
    slice_encoding: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, parse_setting(field.name, value))
        if self.like and self.anonymize:
            raise CspfError("--like names the patient, and --anonymize doesn't. Leave one out.")

    @property
    def mask_file(self) -> str | None:
        """The path of the mask, if it is a file."""
        return self.mask if isinstance(self.mask, str) and self.mask not in MASKS else None

    @property
    def trajectory_file(self) -> str | None:
        """The path of the trajectory, if it is a file."""
        is_text = isinstance(self.trajectory, str)
        return self.trajectory if is_text and self.trajectory not in SCHEMES else None

    @property
    def files(self) -> dict[str, str]:
        """The settings that name a file, with its path."""
        paths = {"mask": self.mask_file, "trajectory": self.trajectory_file}
        paths |= {"sequence": self.sequence, "noise": self.noise}
        return {name: path for name, path in paths.items() if path}


class SettingError(CspfError):
    """A value that a setting can't take. `reason` doesn't name the setting."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.name, self.reason = name, reason

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


def parse_setting(name: str, value: Any) -> Any:
    """The value in the form that `Settings` holds."""
    if name not in _PARSERS:
        raise SettingError(name, f"there is no such setting. {_suggest(name, _PARSERS)}")
    try:
        return _PARSERS[name](value)
    except ValueError as error:
        raise SettingError(name, str(error)) from None


def _suggest(word: str, choices: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices)}."


def _choice(choices: Collection[str], value: Any) -> str:
    word = str(value).strip().lower()
    if word not in choices:
        raise ValueError(f"{value!r} is unknown. {_suggest(word, choices)}")
    return word


def _number(value: Any) -> float:
    """Reads 0.625, "5/8" and "62.5%". True and None fail, since their text is no number."""
    text = str(value).strip()
    numerator, slash, denominator = text.removesuffix("%").partition("/")
    try:
        number = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{value!r} is not a number. Write it like 0.625 or 5/8.")
    return number / 100 if text.endswith("%") else number


def _within(accepts: Callable[[float], bool], rule: str, value: Any) -> float:
    number = _number(value)
    if not accepts(number):
        raise ValueError(f"{value} is out of range. {rule}")
    return number


def _whole(least: int, value: Any) -> int:
    text = str(value).strip().removesuffix(".0")
    if not text.isdecimal() or int(text) < least:
        raise ValueError(f"{value!r} is not a whole number of {least} or more.")
    return int(text)


def _switch(value: Any) -> bool:
    return _choice(("true", "false"), value) == "true"


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{value!r} is not a name.")
    return value


def _identifier(most: int, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f'{value!r} is not text. Put it in quotes: "{value}".')
    text = value.strip()
    if not 0 < len(text) <= most or "\\" in text or not text.isprintable():
        raise ValueError(f"DICOM holds 1 to {most} printable characters here, and no backslash.")
    return text


def _words(value: Any) -> list[str]:
    items = value if isinstance(value, list | tuple) else str(value).split(",")
    return [word for item in items if (word := str(item).strip())]


def _axes(value: Any) -> str:
    return _text(",".join(_words(value)) if isinstance(value, list | tuple) else value)


def _formats(value: Any) -> tuple[str, ...]:
    chosen = {_choice(OUTPUTS, word) for word in _words(value)}
    if not chosen:
        raise ValueError(f"name at least one of {', '.join(OUTPUTS)}.")
    return tuple(name for name in OUTPUTS if name in chosen)


def _repairs(value: Any) -> tuple[str, ...]:
    words = [word for item in _words(value) for word in _words(item)]
    chosen = {_choice((*REPAIR_CODES, "all"), word) for word in words}
    return tuple(code for code in REPAIR_CODES if chosen & {code, "all"})


def _couple(value: Any) -> tuple[str, ...]:
    chosen = {_choice(COUPLINGS, _AXIS_NAMES.get(word.lower(), word)) for word in _words(value)}
    if not chosen or (len(chosen) > 1 and chosen & {"auto", "none"}):
        raise ValueError(f"give auto, none, or some of {', '.join(COUPLINGS[2:])}.")
    return tuple(name for name in COUPLINGS if name in chosen)


def _wavelet(value: Any) -> str:
    word = str(value).strip().lower()
    names = (f"{family}{order}" for family, orders in WAVELETS.items() for order in orders)
    if word not in ("haar", *names):
        ranges = (f"{name}{orders[0]} to {name}{orders[-1]}" for name, orders in WAVELETS.items())
        raise ValueError(f"{value!r} is no orthogonal wavelet. Choose haar, {', '.join(ranges)}.")
    return word


def _mask(value: Any) -> Any:
    if hasattr(value, "__array__"):
        return value
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    word = _text(value).strip().lower()
    if word in MASKS:
        return word
    if word.endswith(".npy") or Path(value).is_file():
        return value
    raise ValueError(f"{value!r} is neither a kind of mask nor a file. {_suggest(word, MASKS)}")


def _path(value: Any) -> str:
    return _text(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _trajectory(value: Any) -> Any:
    if hasattr(value, "__array__"):
        return value
    value = _path(value)
    if (word := value.strip().lower()) in SCHEMES:
        return word
    if Path(value).suffix or any(Path(value + ending).is_file() for ending in ("", ".cfl")):
        return value
    raise ValueError(f"{value!r} is neither a scheme nor a file. {_suggest(word, SCHEMES)}")


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "mask": _mask,
    "burden": partial(
        _within, lambda x: 0 < x <= 1, "It is the fraction of k-space to keep, such as 0.3."
    ),
    "pf": partial(
        _within,
        lambda x: 0.5 < x <= 1,
        "Partial Fourier keeps more than half of k-space and at most all, such as 5/8.",
    ),
    "vary_mask": _switch,
    "couple": _couple,
    "seed": partial(_whole, 0),
    "model": partial(_choice, MODELS),
    "solver": partial(_choice, SOLVERS),
    "effort": partial(_choice, EFFORTS),
    "iterations": partial(_whole, 1),
    "tau": partial(_within, lambda x: x > 0, "A step is greater than 0."),
    "epsilon": partial(_within, lambda x: x >= 0, "A distance is 0 or more."),
    "wavelet": _wavelet,
    "coils": partial(_whole, 1),
    "skip_repair": _repairs,
    "dataset": _text,
    "axes": _axes,
    "trajectory": _trajectory,
    "sequence": _path,
    "slice_encoding": lambda value: str(SliceEncoding.parse(_text(value))),
    "noise": _path,
    "like": _path,
    "patient_id": partial(_identifier, 64),
    "patient_name": partial(_identifier, 64),
    "accession": partial(_identifier, 16),
    "matrix": partial(_whole, 1),
    "format": _formats,
    "complex": _switch,
    "anonymize": _switch,
    "threads": partial(_whole, 1),
}
