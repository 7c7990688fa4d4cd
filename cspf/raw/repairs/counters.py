"""Counters that say something else than the sequence did."""

from dataclasses import replace

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import to_image
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, Space, columns_of
from cspf.raw.probe import energies, middle_image, nearest, read_lines, usual_size
from cspf.raw.repairs.matrix import is_placeholder
from cspf.raw.slices import slice_spacing

_MOST_ECHOES = 32
_MOST_LINES = 8192


def split_interleaved_echoes(measurement: Measurement, findings: Findings) -> Measurement:
    """Sort the echoes of a sequence without labels, whose every readout got the next line number.

    The echoes of one line are more alike than neighbouring lines are, so the likeness of
    successive readouts drops once in every echo train.
    """
    rows = measurement.image_rows
    running = (np.diff(rows["step"][:, 1]) == 1).all() and len(usual_size(rows)) == len(rows)
    if not running or np.ptp(columns_of(rows, *COUNTERS), axis=0).any():
        return measurement
    if not (16 <= len(rows) <= _MOST_LINES and is_placeholder(measurement)):
        return measurement
    lines = read_lines(measurement, rows)
    if not (echoes := _train_length(lines)):
        if _has_several_centres(lines):
            findings.warn(
                "running-counter",
                "The line counter runs on through several images, which were reconstructed as "
                "one. Have the sequence set its labels (LIN, SLC, ECO, REP).",
            )
        return measurement
    table, chosen = measurement.readouts.copy(), measurement.is_encoded
    count = table["step"][chosen, 1] - rows["step"][0, 1]
    table["step"][chosen, 1], table["contrast"][chosen] = np.divmod(count, echoes)
    table["centre_step"] = 0
    findings.repair(
        "running-counter",
        f"The sequence set no labels, and its line counter ran on through {echoes} echoes of each "
        "line. They were sorted into separate images.",
        echoes=echoes,
    )
    encoding = replace(measurement.encoding, last_step=0, centre=(0, len(rows) // echoes // 2, 0))
    return replace(measurement, readouts=table).with_encoding(encoding)


def _train_length(lines: Complex) -> int:
    """The number of successive readouts that share a line, or 0 if there is no clear one."""
    profiles = np.abs(to_image(lines, [-1])).reshape(len(lines), -1)
    # Without what all lines have in common, two profiles agree only if their ky is the same.
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-30)
    profiles -= profiles.mean(axis=0)
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-30)
    likeness = np.append((profiles[1:] * profiles[:-1]).sum(axis=1), 0)
    best, length = 6.0, 0
    for echoes in range(2, min(_MOST_ECHOES, len(lines) // 8) + 1):
        if len(lines) % echoes == 0:
            trains = likeness.reshape(-1, echoes)[:-1]
            drops = trains[:, :-1].min(axis=1) - trains[:, -1]
            certainty = drops.mean() / (drops.std() / len(drops) ** 0.5 + 1e-9)
            if certainty > best and drops.mean() > 0.1:
                best, length = certainty, echoes
    return length


def _has_several_centres(lines: Complex) -> bool:
    """Whether lines of about the greatest energy lie far apart, or between much weaker ones."""
    energy = energies(lines).sum(axis=1)
    strong = np.flatnonzero(energy > energy.max() / 3)
    peaked = energy.max() > 20 * np.median(energy)
    return bool(peaked and np.diff(strong).max(initial=0) > 12) or len(lines) > 2 * lines.shape[2]


def join_partitions(measurement: Measurement, findings: Findings) -> Measurement:
    """Make one slab of a 3D scan's partitions, which a converter has put in the slice counter.

    They may also be real slices, which the scanner has transformed along z already. The energy is
    concentrated in a few of them in k-space, and spread out in image space.
    """
    rows, encoding = measurement.image_rows, measurement.encoding
    counters = np.unique(rows["slice"])
    depth = encoding.encoded.matrix[0]
    if np.ptp(rows["step"][:, 0]) or not 4 <= len(counters) <= depth < 2 * np.ptp(counters) + 2:
        return measurement
    probed = middle_image(rows, "slice")
    probed = nearest(probed, 1, encoding.centre[1] or float(np.median(probed["step"][:, 1])), 4)
    lines = read_lines(measurement, probed)
    _, across = np.unique(probed["step"][:, 1], return_inverse=True)
    stack = np.zeros((np.ptp(counters) + 1, 4, *lines.shape[1:]), np.complex64)
    stack[probed["slice"] - counters[0], across] = lines
    stored, transformed = (_spread(one) for one in (stack, to_image(stack, [0])))
    if stored > transformed / 1.5:
        if stored < transformed and stored < len(counters) / 2:
            findings.warn(
                "partitions-as-slices",
                f"The header says 3D, yet the {len(counters)} partitions are counted as slices. "
                "They were taken for slices, but may still be k-space along z. Convert the scan "
                "with its partitions in kspace_encode_step_2.",
            )
        return measurement

    spacing, table, chosen = (
        slice_spacing(rows),
        measurement.readouts.copy(),
        measurement.is_encoded,
    )
    middle = counters[0] + int(energies(stack.reshape(len(stack), 1, -1)).sum(axis=1).argmax())
    table["position"][chosen] = rows["position"][rows["slice"] == counters[len(counters) // 2]][0]
    table["step"][chosen, 0], table["slice"][chosen] = table["slice"][chosen], 0

    def whole_slab(space: Space) -> Space:
        """GE's converter gives the thickness of one partition as the field of view."""
        (view, *plane), count = space.field_of_view, space.matrix[0]
        single = abs(view - spacing) < 0.05 * view if spacing else measurement.origin.vendor == "ge"
        return replace(space, field_of_view=(view * count if single else view, plane[0], plane[1]))

    findings.repair(
        "partitions-as-slices",
        f"The {len(counters)} partitions of this 3D scan were counted as slices, and are still "
        "k-space along z. They were joined into one slab.",
    )
    centre = counters[0] + depth // 2 if len(counters) == depth else middle
    return replace(measurement, readouts=table).with_encoding(
        replace(
            encoding,
            encoded=whole_slab(encoding.encoded),
            recon=whole_slab(encoding.recon),
            centre=(int(centre), *encoding.centre[1:]),
        )
    )


def _spread(stack: Complex) -> float:
    """About how many positions along the first axis hold the energy."""
    energy = energies(stack.reshape(len(stack), 1, -1)).sum(axis=1)
    return float(energy.sum() ** 2 / max((energy**2).sum(), 1e-300))


def separate_diffusion_weightings(measurement: Measurement, findings: Findings) -> Measurement:
    """Give each diffusion weighting an image, where the header counts them as something else."""
    name = measurement.encoding.diffusion_counter
    table, chosen = measurement.readouts, measurement.is_encoded
    if name in ("average", "segment"):
        weightings = table[name]
    elif name[:-1] == "user_" and name[-1] in "01234567":
        weightings = table["user"][:, int(name[-1])]
    else:
        return measurement
    values = np.unique(weightings[chosen])
    if len(values) < 2:
        return measurement
    table = table.copy()
    table["set"] = table["set"].astype(np.int64) * len(values) + np.searchsorted(values, weightings)
    findings.repair(
        "diffusion-counter",
        f"The header says that the counter '{name}' tells {len(values)} diffusion weightings "
        "apart. They were not averaged, and each is one image along the axis 'set'.",
    )
    return replace(measurement, readouts=table)
