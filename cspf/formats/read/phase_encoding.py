"""Checks by the signal that readouts are lines of Cartesian k-space.

GE, Philips and Bruker files don't always name the trajectory, and a research sequence may keep the
header of the product sequence that it was made from.
"""

import numpy as np

from cspf.errors import UnsuitableError
from cspf.formats.read.files import OWN_READER
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, Readouts, blocks, columns_of, grouped

_PROBED_READOUTS = 2048


def middle_plane(measurement: Measurement) -> Readouts:
    """The readouts of the first image's middle slice, or of its central partition in a 3D scan."""
    rows = measurement.image_rows
    slices = np.unique(rows["slice"])
    rows = rows[rows["slice"] == slices[len(slices) // 2]]
    rows = rows[next(iter(grouped(columns_of(rows, *COUNTERS, "average")).values()))]
    distance = np.abs(rows["step"][:, 0] - measurement.encoding.centre[0])
    rows = rows[distance == distance.min()]
    return np.asarray(rows[:_PROBED_READOUTS])


def check_phase_encoded(measurement: Measurement) -> None:
    """Refuse readouts whose energy is not gathered about the centre of ky.

    Every spoke or spiral arm passes through the centre of k-space, so even the weakest have a
    sharp echo, and much of the strongest's energy. Lines of noise have no echo, and pass.
    """
    rows = middle_plane(measurement)
    power = np.zeros((len(rows), rows["samples"].max()))
    for places in blocks(rows):
        level = np.abs(measurement.read(rows[places]))
        power[places, : level.shape[2]] = np.square(level, dtype=float).sum(axis=1)
    lines = power.sum(axis=1)
    if not np.isfinite(lines).all() or np.count_nonzero(lines) < 16:
        return
    steps, power, lines = rows["step"][lines > 0, 1], power[lines > 0], lines[lines > 0]
    quartile = np.quantile(lines, 0.25)
    contrast = lines.max() / quartile
    strongest, weakest = power[lines.argmax()], power[lines <= quartile].sum(axis=0)
    has_echo = weakest.max() > 10 * np.median(weakest)
    as_sharp = weakest.max() / weakest.sum() > 0.5 * strongest.max() / strongest.sum()
    if has_echo and (contrast < 5 or (as_sharp and contrast < 50)):
        raise UnsuitableError(
            "all its readouts pass through the centre of k-space, as in a radial or spiral scan, "
            "and it stores no trajectory. Save its readouts as a NumPy or MATLAB array, and give "
            "cspf that with --trajectory.",
            format=measurement.format,
            trajectory="not Cartesian",
        )
    strong = lines > lines.max() / 4
    centre = measurement.encoding.centre[1] or steps[lines.argmax()]
    distance = np.average(np.abs(steps[strong] - centre), weights=lines[strong])
    if contrast > 20 and distance > max(np.ptp(steps) / 6, 4):
        raise UnsuitableError(
            "its strongest readouts are not at the centre of k-space, so they are not in the order "
            "that its header states, as with PROPELLER or a research sequence. " + OWN_READER,
            format=measurement.format,
        )
