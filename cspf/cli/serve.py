"""`cspf serve`: scans that are streamed, as to Gadgetron."""

from pathlib import Path
from typing import Any

import click

from cspf.cli import options
from cspf.cli.numbers import POSITIVE
from cspf.cli.terminal import Console
from cspf.pipeline.settings import OF_ONE_PATIENT

# A stream is one ISMRMRD measurement, and its answer is no file.
_NO_USE = ("format", "dataset", "axes", "like", *OF_ONE_PATIENT)


@click.command(cls=options.Command, short_help="Reconstruct scans that are streamed as MRD.")
@click.option(
    "--host",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="The address to listen on.  [default: 127.0.0.1, for this computer alone]",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=9002,
    metavar="N",
    help="0 takes any free one.  [default: 9002]",
)
@click.option("--integers", is_flag=True, help="Send 12-bit images, as a scanner stores them.")
@click.option("--per-slice", is_flag=True, help="Send a 3D scan as one image for each slice.")
@click.option(
    "--spool",
    type=options.INPUT_PATH,
    metavar="DIR",
    help="Where a scan lies while it is worked on.  [default: the temporary folder]",
)
@click.option(
    "--max-connections",
    type=click.IntRange(1),
    default=8,
    metavar="N",
    help="Clients at once.  [default: 8]",
)
@click.option(
    "--max-size",
    type=POSITIVE,
    default=64,
    metavar="GB",
    help="The largest scan.  [default: 64]",
)
@click.option(
    "--idle",
    type=POSITIVE,
    default=600,
    metavar="SECONDS",
    help="The longest wait for a client's next message.  [default: 600]",
)
@options.setting_options(without=_NO_USE)
@options.config_option
@options.quiet_option
def serve(
    host: str,
    port: int,
    integers: bool,
    per_slice: bool,
    spool: Path | None,
    max_connections: int,
    max_size: float,
    idle: float,
    config: Path | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct scans that are streamed as MRD, until stopped with Ctrl-C.

    It speaks the protocol of Gadgetron and python-ismrmrd-server: raw data in, and images out. The
    options given here hold for every scan, apart from the few that a client's JSON config may set.

    \b
    Example:
      cspf serve --port 9002
    """
    from cspf.pipeline.config import load_settings
    from cspf.service.client_config import Style
    from cspf.service.server import serve_forever
    from cspf.service.session import Limits

    settings = load_settings(config, given)
    limits = Limits(max_connections, idle, round(max_size * 1e9))
    serve_forever(
        (host, port), settings, limits, spool, Style(integers, per_slice), Console(quiet).log
    )
