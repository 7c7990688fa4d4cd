"""The noise covariance of the coils, from the noise scan."""

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.raw.measurement import (
    Measurement,
    Readouts,
    Role,
    blocks,
    kept_samples,
    read_trimmed,
)

_ENOUGH_SAMPLES = 2**17


def noise_covariance(
    measurement: Measurement, image: Readouts, findings: Findings, averaging: float = 1
) -> Complex | None:
    """E[n nᴴ] for one sample of the image's readouts, whose variance `averaging` will lower.

    The measurement's own noise scan is used, or else the last of the others that has these coils.
    """
    coils = image["coils"][0]
    found = [(one, one.having(Role.NOISE)) for one in (measurement, *measurement.others[::-1])]
    matching = [
        (one, rows[rows["coils"] == coils]) for one, rows in found if coils in rows["coils"]
    ]
    if not matching:
        if any(len(rows) for _, rows in found):
            findings.note(
                "noise-unused", "The noise scan has other coils than the image, and wasn't used."
            )
        return None
    source, rows = matching[0]
    rows = rows[: np.searchsorted(kept_samples(rows).cumsum(), _ENOUGH_SAMPLES) + 1]

    total, count = np.zeros((coils, coils), complex), 0
    dwell_time = float(np.median(image["dwell_time"]))
    with np.errstate(all="ignore"):
        for block in blocks(rows):
            samples = read_trimmed(source, rows[block]).astype(complex)
            # Noise power grows with the sampling rate.
            ratio = rows["dwell_time"][block].astype(float) / dwell_time
            samples *= np.sqrt(np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1))[:, None, None]
            samples = samples.transpose(1, 0, 2).reshape(coils, -1)
            total += samples @ samples.conj().T
            count += samples.shape[1]
        # The receiver's filter damps the edges of the band, and the image lies in its flat middle.
        scale = averaging / (count * measurement.noise_bandwidth)
        covariance: Complex = (total * scale).astype(np.complex64)
    if count < 2 * coils or not np.isfinite(covariance).all() or np.abs(covariance).max() < 1e-35:
        findings.note(
            "noise-unused", "The noise scan is too short, zero or out of range, and wasn't used."
        )
        return None
    return covariance
