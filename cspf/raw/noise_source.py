"""Where a scan's noise measurement comes from: its own file, another file, or nowhere."""

from dataclasses import replace

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.raw.measurement import Measurement, Role

NOISE_MISSING = "noise-missing"


def noise_holders(measurement: Measurement) -> list[Measurement]:
    """The measurements of a file that have noise readouts. The likeliest to be wanted is last."""
    return [one for one in (*measurement.others, measurement) if len(one.having(Role.NOISE))]


def held_noise_ids(measurement: Measurement) -> tuple[str, ...]:
    """The identifiers by which other scans can name the noise in this measurement's file."""
    return tuple(filter(None, (one.metadata.measurement_id for one in noise_holders(measurement))))


def with_noise(
    measurement: Measurement, noise_file: Measurement | None, findings: Findings
) -> Measurement:
    """Put the noise of another file in place of the scan's own, or record that noise is missing."""
    metadata = replace(measurement.metadata, held_noise_ids=held_noise_ids(measurement))
    measurement = replace(measurement, metadata=metadata)
    if noise_file is not None:
        return _with_noise_from(measurement, noise_file, findings)
    if metadata.noise_id and not noise_holders(measurement):
        findings.note(
            "noise-missing",
            "The scan names a separate noise measurement, which cspf doesn't have, so the noise "
            "was estimated from the image's samples. Give its file with --noise, put it among the "
            "inputs of a batch or watched folder, or stream it ahead of the scan.",
        )
    return measurement


def _with_noise_from(
    measurement: Measurement, noise_file: Measurement, findings: Findings
) -> Measurement:
    holders, wanted = noise_holders(noise_file), measurement.metadata.noise_id
    if not holders:
        raise CspfError("the file given with --noise holds no noise readouts.")
    named = [one for one in holders if wanted and one.metadata.measurement_id == wanted]
    source = (named or holders)[-1]
    rows = source.having(Role.NOISE)
    coils = measurement.image_rows["coils"][:1].tolist()
    if not named and coils and coils[0] not in rows["coils"]:
        raise CspfError(
            f"it has {coils[0]} coils, and the noise given with --noise has {rows['coils'][0]}. "
            "Give the noise that was measured with this scan."
        )
    if wanted and not named:
        findings.note(
            "noise-differs",
            "The scan names another noise measurement than the one given with --noise, which was "
            "used all the same.",
        )
    table = measurement.readouts.copy()
    table["role"][table["role"] == Role.NOISE] = Role.OTHER
    others = (*measurement.others, replace(source, readouts=rows, others=()))
    return replace(measurement, readouts=table, others=others)
