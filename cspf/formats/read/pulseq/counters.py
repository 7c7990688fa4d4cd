"""Sorts a sequence's readouts into images: by its labels, and else by what the readouts repeat."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.formats.read.pulseq.extensions import COUNTER_LABELS
from cspf.formats.read.pulseq.playout import Playout
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import IMAGE_ROLES, Readouts, Role, columns_of, grouped, repeats

Integers = NDArray[np.integer]


def occurrences(*keys: Integers) -> NDArray[np.intp]:
    """For each readout, how many earlier ones have the same keys."""
    table = np.column_stack(keys)
    order = np.lexsort(table.T)
    places = np.arange(len(order))
    starts = np.append(True, np.diff(table[order], axis=0).any(axis=1))
    counts = np.empty_like(places)
    counts[order] = places - np.maximum.accumulate(places * starts)
    return counts


def numbered(*keys: Integers) -> NDArray[np.intp]:
    """The same number for readouts with the same keys, from 0 in the order of first appearance."""
    table = np.column_stack(keys)
    _, firsts, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return np.asarray(firsts.argsort().argsort()[inverse.ravel()])


def set_labels(rows: Readouts, playout: Playout) -> None:
    """Put the sequence's labels into the counters and the roles, in place."""
    for label, name in COUNTER_LABELS.items():
        rows[name] = playout.label(label) - min(playout.label(label).min(), 0)
    reference = playout.label("REF") != 0
    rows["role"] = np.where(reference, Role.CALIBRATION, Role.IMAGE)
    rows["role"][reference & (playout.label("IMA") != 0)] = Role.CALIBRATION_AND_IMAGE
    rows["role"][playout.label("NAV") != 0] = Role.NAVIGATOR


def unencoded_echoes(shots: Integers, lines: Integers, central: NDArray[np.bool_]) -> Integers:
    """The role of each readout of a Cartesian scan that is no image line, and else 0.

    These are echoes without phase encoding that no label marks: before or after an echo train, or
    as a whole train of their own.

    Args:
        shots: the excitation of each readout, in rising order.
        lines: a number for each readout's line of k-space.
        central: whether that line passes through k = 0.
    """
    roles = np.zeros(len(shots), np.int8)
    trains = [places for places in grouped(shots[:, None]).values() if len(places) > 1]
    encoded = [places for places in trains if not central[places].all()]
    if not encoded or not central.any():
        return roles

    # The same echoes of every train, although the trains differ.
    length = int(np.median([len(places) for places in encoded]))
    usual = np.array([places for places in encoded if len(places) == length] or encoded[:1])
    if len(np.unique(lines[usual], axis=0)) > 1:
        always = central[usual].all(axis=0)
        ends = np.logical_and.accumulate(always) | np.logical_and.accumulate(always[::-1])[::-1]
        if np.count_nonzero(central) > len(usual) or not always.any():
            for places in trains:
                if len(places) == len(ends):
                    roles[places[ends & central[places]]] = Role.NAVIGATOR

    # A run at the start of one train, which is longer than a line's echoes are.
    for places in encoded:
        if not roles[places].any() and (run := int(np.argmin(central[places]))) > 1:
            echoes = np.count_nonzero(lines[places] == lines[places[run]])
            outwards = _starts_at_centre(lines[places], central[places], run, int(echoes))
            if run > echoes:
                roles[places[: run - echoes * outwards]] = Role.NAVIGATOR

    left = [places[roles[places] == 0] for places in encoded]
    if any(len(places) and np.ptp(lines[places]) for places in left):
        for places in trains:
            if central[places].all():
                roles[places] = Role.PHASE_CORRECTION
    return roles


def _starts_at_centre(lines: Integers, central: NDArray[np.bool_], run: int, echoes: int) -> bool:
    """Whether a train goes on from its first, central lines in the steps that it then keeps."""
    steps = np.diff(lines[run - 1 :: echoes][:3])
    return len(steps) == 2 and steps[0] == steps[1] and not central[run:].any()


def count_repeats(
    rows: Readouts, shots: Integers, lines: Integers, paths: Integers, findings: Findings
) -> None:
    """Tell apart, in place, the image readouts that cover the same part of k-space.

    Echoes of one excitation become contrasts. If every readout comes again with later excitations,
    those become repetitions.

    Args:
        lines, paths: a number for each part of k-space, without and with regard to the direction
            in which it is read, where that matters.
    """
    imaged = np.isin(rows["role"], IMAGE_ROLES)

    def keys(*more: Integers) -> Sequence[Integers]:
        return [key[imaged] for key in (columns_of(rows, *COUNTERS, "average"), *more)]

    echoes = occurrences(*keys(shots, lines))
    # A train that passes twice through a few lines has no second image.
    if np.count_nonzero(echoes == 1) > np.count_nonzero(echoes == 0) / 2:
        rows["contrast"][imaged] = rows["contrast"][imaged] * (echoes.max() + 1) + echoes
        reference = rows["role"] == Role.CALIBRATION
        if reference.any():
            own = (key[reference] for key in (columns_of(rows, *COUNTERS, "average"), shots, lines))
            rows["contrast"][reference] *= echoes.max() + 1
            rows["contrast"][reference] += occurrences(*own)

    counts = repeats(np.column_stack(keys(paths)))
    if counts.min() == counts.max() > 1:
        again = occurrences(*keys(paths))
        rows["repetition"][imaged] = rows["repetition"][imaged] * counts[0] + again
        findings.note(
            "sequence-repeats",
            f"The sequence acquires all its readouts {counts[0]} times, and no label says why. "
            "Each time is one image along the axis 'repetition'. To have them averaged, let the "
            "sequence count them with the label AVG.",
        )
    elif counts.max() > 1:
        findings.note(
            "sequence-repeats",
            f"The sequence acquires {np.count_nonzero(counts > 1)} of its readouts more than once, "
            "and they all went into one image. If they belong to different images, let the "
            "sequence count those with a label such as REP.",
        )
