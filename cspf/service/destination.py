"""A DICOM archive's address, and how cspf presents itself to it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cspf.errors import CspfError

if TYPE_CHECKING:
    import ssl

OWN_TITLE = "CSPF"


@dataclass(frozen=True)
class Tls:
    """Files in PEM format.

    Attributes:
        authority: the certificates that vouch for the archive, in place of the system's.
        certificate: cspf's own, for an archive that asks for one. It may hold the key too.
    """

    authority: Path | None = None
    certificate: Path | None = None
    key: Path | None = None

    def context(self) -> "ssl.SSLContext":
        """TLS 1.2 or later. The archive's certificate must be valid, and name its host."""
        import ssl

        loading = self.authority
        try:
            context = ssl.create_default_context(cafile=self.authority)
            if loading := self.certificate:
                # Without a password of its own, OpenSSL would ask for one at the terminal.
                context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise CspfError(
                f"{loading} can't be used for TLS ({error.strerror}). Certificates and keys must"
                " be PEM files that belong together, and a key must have no password."
            ) from None
        return context


@dataclass(frozen=True)
class Destination:
    """`title` is the archive's AE title, and `calling_title` is cspf's."""

    title: str
    host: str
    port: int
    calling_title: str = OWN_TITLE
    tls: Tls | None = None

    def __str__(self) -> str:
        return f"{self.title}@{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def parse_destination(text: str) -> Destination:
    """AET@HOST:PORT, with an IPv6 address in brackets. Anything else is a ValueError."""
    title, _, place = text.rpartition("@")
    host, _, port = place.rpartition(":")
    bracketed = re.fullmatch(r"\[([0-9A-Fa-f:.]+)\]", host)
    named = all(re.fullmatch(r"[\w-]{1,63}", part, re.ASCII) for part in host.split("."))
    if not (title and (bracketed or named) and re.fullmatch("[0-9]{1,5}", port)):
        raise ValueError(f"{text!r} is not AET@HOST:PORT, such as PACS@pacs.example.org:104.")
    if not 0 < int(port) < 65536:
        raise ValueError(f"{port} is no port. A port is a number from 1 to 65535.")
    return Destination(parse_title(title), bracketed[1] if bracketed else host, int(port))


def parse_title(text: str) -> str:
    """An AE title as DICOM allows it, or a ValueError."""
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title := text.strip()):
        raise ValueError(
            f"{text!r} is no AE title, which has 1 to 16 ASCII characters and no backslash."
        )
    return title
