"""`cspf recon`: one scan."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from cspf.cli import options, sending
from cspf.cli.terminal import Console, duration

_ENDINGS = {
    "converged": "The image settled within {iterations} iterations.",
    "iterations": "Stopped after the {iterations} iterations that were asked for.",
    "limit": "Stopped at the limit of {iterations} iterations.",
    "fully sampled": "Nothing was missing, so no solver was needed.",
}


@click.command(cls=options.Command, short_help="Reconstruct the images of one scan.")
@options.input_argument
@options.output_option("The folder for the results.  [default: INPUT's name, with _cspf]")
@options.setting_options()
@options.config_option
@sending.send_option
@sending.connection_options
@sending.wait_option
@options.overwrite_option
@options.quiet_option
def recon(
    source: Path,
    output: Path | None,
    config: Path | None,
    send_wait: int,
    overwrite: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct the images of one scan.

    INPUT is raw data, such as an ISMRMRD file, a scanner's own export or an array. cspf finds out
    which samples were acquired, and needs no other option.

    \b
    Examples:
      cspf recon scan.h5
      cspf recon scan.h5 -o images --format dicom,html
      cspf recon scan.h5 --send PACS@pacs.example.org:104
      cspf recon full_scan.h5 --mask poisson --pf 5/8
    """
    from cspf.pipeline.config import load_settings
    from cspf.pipeline.folder import default_folder
    from cspf.pipeline.run import run_to_folder

    destination = sending.take_destination(given)
    settings = sending.with_dicom(load_settings(config, given), destination)
    output = output or default_folder(source)
    with Console(quiet) as console:
        console.announce_compiling()
        run = run_to_folder(source, settings, output, overwrite, console.progress)
        for line in _summary(run.record):
            console.say(line)
        console.say_findings(run.result.findings)
        first = f" Open {output / 'report.html'} first." if "html" in settings.format else ""
        console.say(f"The results are in {output}.{first}")
        if destination:
            sender = sending.Sender(destination, send_wait, console)
            list(sender.send([output]))
            if not sender.close(output):
                raise SystemExit(1)


def _summary(record: Mapping[str, Any]) -> Iterator[str]:
    shape, axes = " × ".join(map(str, record["shape"])), ", ".join(record["axes"])
    coils = f"{record['coils']} coil{'s' if record['coils'] > 1 else ''}"
    yield (
        f"Reconstructed {shape} ({axes}) from {coils} and {record['sampled']:.1%} of k-space,"
        f" in {duration(record['seconds'])}."
    )
    yield _ENDINGS.get(record["stopped"], "Stopped after {iterations} iterations.").format(**record)
    if record["estimated_error"] is not None:
        yield f"Estimated image error: {record['estimated_error']:.1%}."
    if record["error"] is not None:
        similarity = "" if record["ssim"] is None else f" (SSIM {record['ssim']:.3f})"
        yield f"True error, against all of the file's samples: {record['error']:.1%}{similarity}."
