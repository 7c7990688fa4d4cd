"""Finds the single-band reference of a multiband scan in its table of readouts.

The reference has every slice, and the image lines only one for each group. Converters may flag it
as calibration, or leave it among the image lines, before or after them.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.raw.measurement import (
    IMAGE_ROLES,
    Measurement,
    Readouts,
    Role,
    columns_of,
    grouped,
    kept_samples,
)

MOST_BANDS = 16
REFERENCE_LINES = 48
"""The most lines about the centre of k-space that are kept of a slice's reference."""

Places = NDArray[np.intp]
_OF_ONE_PASS = ("encoding", "samples", "contrast", "set", "phase", "repetition", "average")


def with_reference_flagged(measurement: Measurement) -> Measurement | None:
    """A copy whose calibration lines are one single-band reference for each slice.

    None unless the table has some multiple of the imaged slices in lines that could be one.
    """
    table = measurement.readouts
    filled = (table["coils"] > 0) & (kept_samples(table) > 0)
    role = table["role"]
    imaged = filled & np.isin(role, IMAGE_ROLES) & (table["encoding"] == measurement.space)
    if not imaged.any() or np.ptp(table["step"][imaged, 0]):
        return None
    single = filled & (role == Role.CALIBRATION)
    single[_unflagged(table, np.flatnonzero(imaged))] = True
    imaged &= ~single
    single &= table["coils"] == table["coils"][imaged][0]
    slices, groups = (len(np.unique(table["slice"][rows])) for rows in (single, imaged))
    if slices % groups or not 2 <= slices // groups <= MOST_BANDS:
        return None

    table, places = table.copy(), np.flatnonzero(single)
    table["role"][imaged], table["role"][single] = Role.IMAGE, Role.OTHER
    for own in grouped(table["slice"][places, None]).values():
        best = max(_passes(table, places[own]), key=lambda one: _longest_run(table[one]))
        table["role"][best] = Role.CALIBRATION
    _drop_idle_navigators(table, single | imaged)
    # A reference in an encoding of its own gets the image's repairs if it has the image's matrix.
    for number, encoding in enumerate(measurement.encodings):
        if encoding.encoded == measurement.encoding.encoded:
            chosen = np.isin(table["role"], (Role.CALIBRATION, Role.PHASE_CORRECTION))
            table["encoding"][chosen & (table["encoding"] == number)] = measurement.space
    encoding = replace(measurement.encoding, calibration="separate")
    return replace(measurement, readouts=table, single_band_reference=True).with_encoding(encoding)


def _unflagged(table: Readouts, imaged: Places) -> Places:
    """The image rows that are a reference: some slices have only those, and the others more."""
    counters, counts = np.unique(table["slice"][imaged], return_counts=True)
    fewest = int(counts.min())
    if not 0 < np.count_nonzero(counts > fewest) <= len(counters) / 2:
        return imaged[:0]
    by_slice = [imaged[own] for own in grouped(table["slice"][imaged, None]).values()]
    for part in (slice(None, fewest), slice(-fewest, None)):
        single = np.concatenate([own[part] for own in by_slice])
        rest = np.setdiff1d(imaged, single, assume_unique=True)
        apart = single.max() < rest.min() or rest.max() < single.min()
        if apart and np.isin(table["step"][rest, 1], table["step"][single, 1]).any():
            return single
    return imaged[:0]


def _passes(table: Readouts, places: Places) -> list[Places]:
    """One slice's single-band rows, split wherever they start on k-space anew.

    A scan that is accelerated in-plane has two passes: the full centre, and the lines of an image.
    """
    passes: list[list[int]] = []
    for own in grouped(columns_of(table[places], *_OF_ONE_PASS)).values():
        seen: set[int] = set()
        passes.append([])
        # Lines that follow each other in the file stay together, unless they repeat themselves.
        for train in np.split(places[own], np.flatnonzero(np.diff(places[own]) > 1) + 1):
            lines = table["step"][train, 1].tolist()
            whole = len(set(lines)) == len(lines)
            for number, (place, line) in enumerate(zip(train.tolist(), lines, strict=True)):
                if line in seen or (whole and number == 0 and seen.intersection(lines)):
                    seen = set()
                    passes.append([])
                seen.add(line)
                passes[-1].append(place)
    return [np.array(one) for one in sorted(passes)]


def _longest_run(rows: Readouts) -> int:
    """The most neighbouring lines without a gap, up to as many as are of use."""
    lines = np.unique(rows["step"][:, 1])
    ends = np.flatnonzero(np.diff(lines, prepend=-np.inf, append=np.inf) > 1)
    return min(int(np.diff(ends).max()), REFERENCE_LINES)


def _drop_idle_navigators(table: Readouts, lines: NDArray[np.bool_]) -> None:
    """Leave out, in place, the phase-correction lines that go before lines which were left out."""
    navigators, places = (
        np.flatnonzero(one) for one in (table["role"] == Role.PHASE_CORRECTION, lines)
    )
    following = places[np.searchsorted(places, navigators).clip(max=len(places) - 1)]
    idle = table["role"][following] == Role.OTHER
    table["role"][navigators[idle]] = Role.OTHER
