"""What an MRD client's config may ask of the server. Nothing in it is ever taken as a path."""

import json
import re
from dataclasses import dataclass, fields, replace
from typing import Any

from cspf.errors import CspfError
from cspf.pipeline.settings import SettingError, Settings, parse_setting

# None of these names a file, turns a repair off, or can make a scan cost without bound.
_SETTINGS = ("effort", "couple", "complex")
_NOISE_QUERY = re.compile(rb"<name>\s*noise_file\s*</name>\s*<value>([^<]{0,256})</value>")


@dataclass(frozen=True)
class Style:
    """The form of the images that are sent back.

    Attributes:
        integers: 12-bit, and not floating point.
        per_slice: one image for each slice of a 3D scan, and not one for each slab.
    """

    integers: bool = False
    per_slice: bool = False


@dataclass(frozen=True)
class Choices:
    """The server's settings with a client's on top, and why any of the client's were not taken."""

    settings: Settings
    style: Style
    ignored: tuple[str, ...] = ()

    def check(self) -> None:
        """Refuse choices that exclude each other."""
        if self.style.integers and self.settings.complex:
            raise CspfError(
                "--integers holds only the magnitude. Leave it out, or leave out --complex."
            )

    def with_config(self, text: bytes) -> "Choices":
        """Apply a JSON object, or its member "parameters". Any other text changes nothing."""
        content = text.decode("utf-8-sig", errors="replace").strip()
        if not content.startswith("{"):
            return self
        try:
            config = json.loads(content)
        except (ValueError, RecursionError):
            return self._ignoring("The config is not valid JSON, and was ignored.")
        inner, choices = config.get("parameters"), self
        for key, value in (config | (inner if isinstance(inner, dict) else {})).items():
            if value not in (None, ""):  # A scanner's form sends its empty fields too.
                choices = choices._with(key.replace("-", "_"), value)
        return choices

    def _with(self, name: str, value: Any) -> "Choices":
        """A key that cspf doesn't know is meant for another server, and is passed over."""
        styles = [field.name for field in fields(Style)]
        try:
            if name in _SETTINGS:
                return replace(self, settings=replace(self.settings, **{name: value}))
            if name in styles:
                switch = parse_setting("complex", value)
                return replace(self, style=replace(self.style, **{name: switch}))
        except SettingError as error:
            raise CspfError(f"its config can't be used: {name}: {error.reason[:200]}") from None
        if name in (field.name for field in fields(Settings)):
            allowed = ", ".join((*_SETTINGS, *styles))
            return self._ignoring(f"The config's {name} was ignored. A client may set {allowed}.")
        return self

    def _ignoring(self, why: str) -> "Choices":
        return replace(self, ignored=tuple(dict.fromkeys((*self.ignored, why))))


def queried_noise(config: bytes) -> str | None:
    """The ID of the noise measurement that Gadgetron's client asks after, if it is that query."""
    if b"NoiseSummaryGadget" not in config or not (found := _NOISE_QUERY.search(config)):
        return None
    name = found[1].decode(errors="replace").strip()
    return name.removeprefix("GadgetronNoiseCovarianceMatrix_")
