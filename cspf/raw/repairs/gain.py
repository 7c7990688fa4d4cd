"""Readouts that were stored with another gain or sign than the rest."""

from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import IMAGE_ROLES, Measurement, Role, columns_of, grouped
from cspf.raw.probe import central_partition, energies, middle_image, read_lines

_COMPARED_LINES = 3
_NO_STEP = 0.78, 1.7
"""What `_gain_step` gives for scans of one gain. It leans upwards, as the centre is stronger."""


def undo_chopping(measurement: Measurement, findings: Findings) -> Measurement:
    """Undo GE's RF chopping, which negates odd lines and so moves the image by half its size.

    Only the header can tell: two limbs at the edges of the field of view look just the same.
    """
    origin, rows = measurement.origin, measurement.image_rows
    axes = [
        axis
        for axis, name in enumerate(("ChopZ", "ChopY"))
        if origin.number(name) == 0 and np.ptp(rows["step"][:, axis])
    ]
    if origin.vendor != "ge" or not axes:
        return measurement
    findings.repair(
        "chopping",
        f"The scanner negated every second line along {' and '.join('k' + 'zy'[a] for a in axes)} "
        "(RF chopping), which moves the image by half the field of view. That was undone.",
    )
    odd = measurement.readouts["step"][:, axes].sum(axis=1) % 2 == 1
    return measurement.scaled(odd & (measurement.readouts["role"] != Role.NOISE), -1)


def correct_raw_data(measurement: Measurement, findings: Findings) -> Measurement:
    """Siemens' raw data correction: strong lines are received at a lower gain, and flagged.

    A .dat has the factor of each coil. The converter to ISMRMRD drops the factors, and turns the
    flag into that of a surface coil correction scan, so that the lines seem to be no image data.
    """
    origin = measurement.origin
    if origin.vendor != "siemens" or not measurement.readouts["low_gain"].any():
        return measurement
    if origin.native:
        low = measurement.readouts["low_gain"]
        if (measurement.readouts["coils"][low] == len(origin.gain_factors)).all():
            findings.repair(
                "raw-data-correction",
                f"{np.count_nonzero(low)} lines were received at a lower gain, and were scaled by "
                "the protocol's factors (raw data correction).",
            )
            return measurement.scaled(low, np.array(origin.gain_factors)[:, None])
    else:
        measurement = _restore_image_lines(measurement, findings)
    if not _NO_STEP[0] < (step := _gain_step(measurement)) < _NO_STEP[1]:
        findings.warn(
            "raw-data-correction",
            f"The central lines were received at about {step:.1f} times the receiver gain of the "
            "rest, and the file lacks the factors of Siemens' raw data correction. The contrast is "
            "wrong. Reconstruct the original .dat file, if this is a converted one.",
            gain=step,
        )
    return measurement


def _restore_image_lines(measurement: Measurement, findings: Findings) -> Measurement:
    """Flagged lines are image data if they are like the image's lines, and repeat none."""
    table = measurement.readouts.copy()
    flagged = (table["role"] == Role.COIL_CORRECTION) & (table["encoding"] == measurement.space)
    imaging = np.isin(np.where(flagged, table["role_if_low_gain"], table["role"]), IMAGE_ROLES)
    keys = columns_of(table, *COUNTERS, "average", "step")
    known = grouped(keys[imaging & ~flagged]).keys()
    if not flagged.any() or known & grouped(keys[imaging & flagged]).keys():
        return measurement
    # A real coil correction scan has readouts of its own size.
    sizes = columns_of(table, "coils", "samples")
    if (
        known
        and grouped(sizes[imaging & flagged]).keys() - grouped(sizes[imaging & ~flagged]).keys()
    ):
        return measurement
    table["role"][flagged] = table["role_if_low_gain"][flagged]
    findings.repair(
        "raw-data-correction",
        f"{np.count_nonzero(flagged)} lines are flagged as a coil correction scan, which is how "
        "Siemens' converter marks a raw data correction. They were used for the image.",
    )
    return replace(measurement, readouts=table)


def _gain_step(measurement: Measurement) -> float:
    """The amplitude of the flagged lines over that of their neighbours; 1 if it can't be told.

    Far out along the readout, the energy changes slowly from line to line.
    """
    rows = central_partition(middle_image(measurement.image_rows))
    rows = rows[np.argsort(rows["step"][:, 1], kind="stable")]
    low, count = np.flatnonzero(rows["low_gain"]), _COMPARED_LINES
    if len(low) < count:
        return 1.0
    energy = energies(read_lines(measurement, rows))
    centre = energy.sum(axis=0).argmax()
    outer = energy[:, np.abs(np.arange(energy.shape[1]) - centre) > energy.shape[1] / 5].sum(axis=1)
    pairs = [
        (outer[low[:count]], outer[: low[0]][-count:]),
        (outer[low[-count:]], outer[low[-1] + 1 :][:count]),
    ]
    ratios = [inside.mean() / beside.mean() for inside, beside in pairs if beside.any()]
    return float(np.prod(ratios) ** (0.5 / len(ratios))) if ratios else 1.0
