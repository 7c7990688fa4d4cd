"""Headers whose matrix is not that of the readouts."""

from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.raw.measurement import Measurement, Space, kept_samples


def drop_placeholder_matrix(measurement: Measurement, findings: Findings) -> Measurement:
    """Disregard a Siemens protocol's matrix and field of view, if the readouts outgrow them."""
    if measurement.origin.vendor != "siemens" or measurement.origin.converted:
        return measurement
    rows, encoding = measurement.image_rows, measurement.encoding
    acquired = np.append(np.ptp(rows["step"], axis=0) + 1, kept_samples(rows).max())
    # A turbo spin echo rounds its lines up to whole echo trains.
    if (acquired <= 1.15 * np.array(encoding.encoded.matrix)).all():
        return measurement
    findings.repair(
        "placeholder-matrix",
        "The readouts don't fit the protocol's matrix, as happens with custom sequences. The "
        "image shows all that was encoded, and its pixel size is unknown.",
    )
    return measurement.with_encoding(replace(encoding, encoded=Space(), recon=Space()))
