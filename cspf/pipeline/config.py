"""Settings from a TOML file, with flags on top."""

import codecs
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cspf.errors import CspfError
from cspf.pipeline.settings import SettingError, Settings, parse_setting
from cspf.recon.options import MASKS, SCHEMES

# The settings that name a file, unless they are one of these words.
_WORDS = {"mask": MASKS, "trajectory": SCHEMES, "sequence": (), "noise": (), "like": ()}


def load_settings(config: str | os.PathLike[str] | None, given: Mapping[str, Any]) -> Settings:
    """The defaults, under the config, under each given value that is not None."""
    values = {} if config is None else read_config(Path(config))
    for name, value in given.items():
        if value is not None:
            values[name] = parse_setting(name, value)
    return Settings(**values)


def read_config(path: Path) -> dict[str, Any]:
    """The checked values of a config. A file that it names is looked for beside it."""
    import tomllib

    try:
        table = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise CspfError(
            f"{path} is not valid TOML: {error}. Each line reads like burden = 0.3, with words"
            ' and fractions in straight quotes: pf = "5/8".'
        ) from None
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if isinstance(value, dict):
            raise CspfError(f"{path}: a config has no sections. Remove the line [{name}].")
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise CspfError(f"{path}: {name} has letters in an unknown encoding. Save it as UTF-8.")
        if isinstance(value, str) and name in _WORDS and value.strip().lower() not in _WORDS[name]:
            beside = path.parent / Path(value).expanduser()
            there = beside.exists() if name == "like" else beside.is_file()
            value = beside if there or Path(f"{beside}.cfl").is_file() else value
        try:
            values[name] = parse_setting(name, value)
        except SettingError as error:
            raise CspfError(f"{path}: {error}") from None
    return values


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise CspfError(f"{path}: the config can't be read ({error.strerror}).") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # A comment may be in any code page.
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
