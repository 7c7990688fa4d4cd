"""Headers whose matrix is not that of the readouts, and readouts that lie beyond the matrix."""

import re
from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.raw.measurement import Measurement, Role, Space, kept_samples
from cspf.raw.probe import central_partition, energies, middle_image, read_lines


def drop_extra_lines(measurement: Measurement, findings: Findings) -> Measurement:
    """Leave out an unflagged echo train without phase encoding, counted on past the last line.

    Such lines are as strong as the centre of k-space, where the outermost ones should be weakest.
    """
    encoding, steps = measurement.encoding, measurement.image_rows["step"][:, 1]
    last = encoding.last_step or encoding.encoded.matrix[1] - 1
    if last < 1 or not 0 < np.count_nonzero(steps > last) <= len(steps) / 3:
        return measurement
    rows = central_partition(middle_image(measurement.image_rows))
    rows = rows[np.argsort(rows["step"][:, 1], kind="stable")]
    extra = rows["step"][:, 1] > last
    if extra.all() or not extra.any():
        return measurement
    energy = energies(read_lines(measurement, rows)).sum(axis=1)
    strength, inside = np.median(energy[extra]), energy[~extra]
    if not strength > max(10 * np.median(inside), inside.max() / 20, 5 * inside[-1]):
        return measurement
    table = measurement.readouts.copy()
    table["role"][measurement.is_encoded & (table["step"][:, 1] > last)] = Role.PHASE_CORRECTION
    findings.repair(
        "extra-lines",
        f"{np.count_nonzero(extra)} lines after the last one of the matrix have no phase encoding, "
        "and were left out.",
    )
    return replace(measurement, readouts=table)


def is_placeholder(measurement: Measurement) -> bool:
    """Whether the header's matrix can't be that of the readouts, as with a Pulseq sequence."""
    rows, encoding = measurement.image_rows, measurement.encoding
    acquired = np.append(np.ptp(rows["step"], axis=0) + 1, kept_samples(rows).max())
    encoded = np.array(encoding.encoded.matrix)
    # A .dat always states its matrix, and elsewhere 1 may stand for "not stated".
    stated = encoded > (0 if measurement.origin.native else 1)
    # A turbo spin echo rounds its lines up to whole echo trains.
    outgrown = (stated & (acquired > 1.15 * encoded)).any()
    return bool(outgrown or (encoding.last_step == 0 < encoding.centre[1] and acquired[1] > 1))


def drop_placeholder_matrix(measurement: Measurement, findings: Findings) -> Measurement:
    """Disregard a placeholder's matrix, field of view and centre, and go by the readouts."""
    if not is_placeholder(measurement):
        return measurement
    if (oversampled := _with_readout_oversampling(measurement)) is not None:
        findings.repair(
            "placeholder-matrix",
            "The readouts are twice as long as the header's matrix, which leaves out their "
            "oversampling, as Siemens' OpenRecon does. The oversampling was removed.",
        )
        return oversampled
    findings.repair(
        "placeholder-matrix",
        "The readouts don't fit the protocol's matrix, as happens with Pulseq and other custom "
        "sequences. The image shows all that was encoded, and its pixel size is unknown.",
    )
    unknown = replace(measurement.encoding, encoded=Space(), recon=Space(), centre=(0, 0, 0))
    return measurement.with_encoding(unknown)


def _with_readout_oversampling(measurement: Measurement) -> Measurement | None:
    """With an encoded space twice as wide, if that is all that a Siemens header lacks.

    Siemens' receivers oversample twofold, and a Pulseq sequence's don't unless it says so.
    """
    rows, encoding = measurement.image_rows, measurement.encoding
    (nz, ny, nx), (z, y, x) = encoding.encoded.matrix, encoding.encoded.field_of_view
    if measurement.origin.vendor != "siemens" or is_pulseq(measurement):
        return None
    length = int(kept_samples(rows).max())
    echo = int(np.median(rows["centre_sample"] - rows["discard_before"])) or length // 2
    whole = 2 * max(echo, length - echo)  # A partial echo has one of its halves in full.
    if abs(whole - 2 * nx) > 0.04 * whole or abs(x - encoding.recon.field_of_view[2]) > 0.02 * x:
        return None
    wide = replace(encoding, encoded=Space((nz, ny, 2 * nx), (z, y, 2 * x)))
    widened = measurement.with_encoding(wide)
    return None if is_placeholder(widened) or not x else widened


def is_pulseq(measurement: Measurement) -> bool:
    """Whether the header names Pulseq's interpreter, or has the signature of a .seq file."""
    parameters = measurement.origin.parameters
    names = (measurement.metadata.protocol_name, parameters.get("SequenceFileName", ""))
    return bool(pulseq_signature(measurement)) or any("pulseq" in name.lower() for name in names)


def pulseq_signature(measurement: Measurement) -> str:
    """The MD5 hash of the .seq file, which Siemens' interpreter puts into the protocol, or ""."""
    values = (
        value.lower()
        for name, value in measurement.origin.parameters.items()
        if "seq" in name.lower()
    )
    return next((value for value in values if re.fullmatch("[0-9a-f]{32}", value)), "")
