"""The pilot tone: a steady signal beside the image's band, that follows breath and heartbeat."""

from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import dft, frequencies
from cspf.raw.layout import zero_filled_length
from cspf.raw.measurement import Measurement, Readouts, kept_samples
from cspf.raw.probe import middle_image, read_lines

_SPOILED = (3, 1)
_PROBED_LINES = 12
_FINER = 8
_PROMINENCE = 100
"""How many times the power of the frequencies about it a tone has."""


def remove_pilot_tone(measurement: Measurement, findings: Findings) -> Measurement:
    """Drop the samples that the scanner's own tone spoils, or subtract a separate transmitter's."""
    if measurement.origin.number("PilotTone") == 1:
        measurement = _trim_ends(measurement, findings)
    return _subtract_tone(measurement, findings)


def _trim_ends(measurement: Measurement, findings: Findings) -> Measurement:
    """The scanner takes its own tone out, and leaves the filter's transients at both ends."""
    table = measurement.readouts.copy()
    chosen = measurement.is_encoded & (kept_samples(table) > 4 * sum(_SPOILED))
    for name, count in zip(("discard_before", "discard_after"), _SPOILED, strict=True):
        table[name][chosen] = np.maximum(table[name][chosen], count)
    if np.array_equal(kept_samples(table), kept_samples(measurement.readouts)):
        return measurement
    findings.repair(
        "pilot-tone",
        f"The header says that a pilot tone was on, which spoils the first {_SPOILED[0]} samples "
        "and the last one of each readout. They were left out.",
    )
    return replace(measurement, readouts=table)


def _subtract_tone(measurement: Measurement, findings: Findings) -> Measurement:
    """A tone in the readout's oversampling has skirts that reach the image when it is cropped."""
    encoding, rows = measurement.encoding, middle_image(measurement.image_rows)
    band = encoding.recon.matrix[2] / max(zero_filled_length(encoding, 2), 1) / 2
    rows = rows[rows["reversed"] == rows["reversed"][0]]
    if not 0 < band < 0.45 or kept_samples(rows)[0] < 32 or len(rows) < _PROBED_LINES:
        return measurement
    probed = rows[np.linspace(0, len(rows) - 1, _PROBED_LINES).astype(int)]
    frequency = _tone_frequency(read_lines(measurement, probed), band)
    if frequency is None:
        return measurement
    findings.repair(
        "pilot-tone",
        "A pilot tone or other steady interference lies beside the image, in the readout's "
        "oversampling. It was subtracted from every line.",
        cycles_per_sample=frequency,
    )
    # It has one frequency in stored order, whichever way the gradient runs.
    stored = -frequency if rows["reversed"][0] else frequency
    dwell_time = rows["dwell_time"][0]

    def read(block: Readouts) -> Complex:
        samples, first = measurement.read(block), block[0]
        if first["dwell_time"] != dwell_time or kept_samples(block)[0] < 32:
            return samples
        tone = np.exp(2j * np.pi * stored * np.arange(samples.shape[2])).astype(np.complex64)
        # The window keeps the object, which lies at other frequencies, out of the fit.
        ends = (first["discard_before"], first["discard_after"])
        window = np.pad(np.blackman(kept_samples(block)[0]), ends).astype(np.float32)
        return np.asarray(
            samples - (samples @ (tone.conj() * window / window.sum()))[..., None] * tone
        )

    return replace(measurement, read=read)


def _tone_frequency(lines: Complex, band: float) -> float | None:
    """The cycles a sample of a line in the spectrum beyond ±band that every readout has alike."""
    length = lines.shape[2]
    windowed = lines * np.blackman(length).astype(np.float32)
    power = (np.abs(dft(windowed, -1)) ** 2).sum(axis=1)
    cycles = frequencies(length) / length
    steady = np.quantile(power, 0.1, axis=0)
    peak = int(np.where(np.abs(cycles) > band + 3 / length, steady, 0).argmax())
    around = np.roll(steady, -peak)[np.r_[4:10, -9:-3]]
    if not steady[peak] > max(
        _PROMINENCE * np.median(around), power[:, peak].max() / 4, 1e-8 * power.max()
    ):
        return None
    if abs(cycles[peak]) <= band:
        return None
    # Refine it to a small part of a bin, since an error grows towards the ends of the line.
    frequency, width, times = float(cycles[peak]), 1 / length, np.arange(length)
    for _ in range(4):
        trials = frequency + np.linspace(-width, width, 2 * _FINER + 1)
        waves = np.exp(-2j * np.pi * np.outer(times, trials)).astype(np.complex64)
        strength = np.median((np.abs(windowed @ waves).astype(float) ** 2).sum(axis=1), axis=0)
        frequency, width = float(trials[strength.argmax()]), width / _FINER
    return frequency
