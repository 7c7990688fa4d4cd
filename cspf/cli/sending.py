"""What the commands that send to a PACS share: the options, and the messages."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspf.cli.options import INPUT_PATH, Decorated
from cspf.cli.terminal import Console, duration
from cspf.pipeline.settings import Settings
from cspf.service.destination import OWN_TITLE, Destination, Tls, parse_destination, parse_title

if TYPE_CHECKING:
    from cspf.batch.outcome import Delivery

ADDRESS = "AET@HOST:PORT"


def checked_by(parse: Callable[[str], Any]) -> Callable[..., Any]:
    """A callback that turns the parser's ValueError into a wrong command line."""

    def callback(_ctx: click.Context, _param: click.Parameter, value: str | None) -> Any:
        try:
            return None if value is None else parse(value)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


send_option = click.option(
    "--send",
    metavar=ADDRESS,
    callback=checked_by(parse_destination),
    help="Send the DICOM files to this PACS. It adds dicom to --format.",
)
wait_option = click.option(
    "--send-wait",
    type=click.IntRange(0),
    default=60,
    metavar="SECONDS",
    help="How long to keep trying while the PACS is down.  [default: 60]",
)


def connection_options(function: Decorated) -> Decorated:
    """Add the options that `take_destination` reads."""
    files = {
        "ca": "The certificate that vouches for the PACS.  [default: the system's]",
        "cert": "cspf's certificate, if the PACS asks for one.",
        "key": "The private key of --tls-cert.",
    }
    for name, text in reversed(files.items()):
        function = click.option(f"--tls-{name}", type=INPUT_PATH, metavar="FILE", help=text)(
            function
        )
    tls = click.option("--tls", is_flag=True, help="Encrypt. Any --tls-... option does so too.")
    title = click.option(
        "--calling-aet",
        metavar="AET",
        callback=checked_by(parse_title),
        help=f"The AE title that the PACS knows cspf by.  [default: {OWN_TITLE}]",
    )
    return title(tls(function))


def take_destination(given: dict[str, Any]) -> Destination | None:
    """Remove the options on sending from those of a command, and check them."""
    destination: Destination | None = given.pop("send")
    title, encrypted = given.pop("calling_aet"), given.pop("tls")
    tls = Tls(*(given.pop(f"tls_{name}") for name in ("ca", "cert", "key")))
    encrypted = encrypted or tls != Tls()
    if destination is None:
        if title or encrypted:
            raise click.UsageError("--calling-aet and the TLS options have no use without --send.")
        return None
    if tls.key and not tls.certificate:
        raise click.UsageError("--tls-key needs --tls-cert.")
    if encrypted:
        tls.context()  # A bad file is refused now, and not after the reconstruction.
    return replace(destination, calling_title=title or OWN_TITLE, tls=tls if encrypted else None)


def with_dicom(settings: Settings, destination: Destination | None) -> Settings:
    """The settings, with the format that sending needs."""
    return replace(settings, format=(*settings.format, "dicom")) if destination else settings


class Sender:
    """Sends results for a command that ends, and says what becomes of each."""

    def __init__(self, destination: Destination, patience: int, console: Console) -> None:
        self._destination, self._patience, self._console = destination, patience, console
        self._deliveries: dict[Path, Delivery] = {}

    def send(
        self, folders: Sequence[Path], again: bool = False
    ) -> Iterator[tuple[Path, "Delivery"]]:
        """Give each change of a result's state. A cause that many share is printed once."""
        from cspf.service.courier import deliver

        causes = set()
        for folder, delivery in deliver(folders, self._destination, self._patience, again):
            self._deliveries[folder] = delivery
            if delivery.state != "waiting":
                self._console.say(f"{folder}: {delivery.message}", always=not delivery.settled)
            elif delivery.message not in causes:
                causes.add(delivery.message)
                retry = f" Trying again for {duration(self._patience)}." * bool(self._patience)
                self._console.say(f"{folder}: {delivery.message}{retry}", always=True)
            yield folder, delivery

    def close(self, output: Path) -> bool:
        """Say how to finish, if anything is left. Gives whether everything arrived."""
        left = sum(not delivery.settled for delivery in self._deliveries.values())
        if left:
            self._console.say(
                f"{left} result{'s were' if left > 1 else ' was'} not sent, and nothing is lost."
                f" To try again, run cspf send on {output} with the same PACS and options.",
                always=True,
            )
        return not left
