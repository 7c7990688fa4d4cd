"""`cspf send`: results to a PACS."""

from pathlib import Path
from typing import Any

import click

from cspf.cli import options, sending
from cspf.cli.terminal import Console
from cspf.service.destination import parse_destination


@click.command(cls=options.Command, short_help="Send results to a PACS.")
@click.argument("result", type=options.INPUT_PATH)
@click.argument("send", metavar=sending.ADDRESS, callback=sending.checked_by(parse_destination))
@sending.connection_options
@sending.wait_option
@click.option("--again", is_flag=True, help="Send the images that were sent before, too.")
@options.quiet_option
def send(result: Path, send_wait: int, again: bool, quiet: bool, **given: Any) -> None:
    """Send the DICOM files of a result to a PACS.

    RESULT is the folder of one result, or of a batch. Images that this PACS has taken before are
    left out. The exit status is 1 if any image was not sent.

    \b
    Example:
      cspf recon scan.h5 --format dicom,html
      cspf send scan_cspf PACS@pacs.example.org:104
    """
    from cspf.batch.places import result_folders

    destination = sending.take_destination(given)
    assert destination is not None
    folders = result_folders(result)
    with Console(quiet) as console:
        sender = sending.Sender(destination, send_wait, console)
        list(sender.send(folders, again))
        if not sender.close(result):
            raise SystemExit(1)
