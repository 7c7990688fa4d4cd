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


def find_reference(measurement: Measurement) -> tuple[Measurement, Measurement] | None:
    """The measurement of the frames, and that of their reference. None if there seems to be none.

    A reference in the same table is flagged as calibration, and both are then the same object. One
    in another measurement is that one's image, and is sought only if the header states a factor.
    """
    if flagged := _with_reference_flagged(measurement):
        return flagged, flagged
    rows = measurement.image_rows
    if measurement.encoding.multiband.factor == 1:
        return None
    for other in reversed(measurement.others):
        if (
            other.encodings
            and other.encoding.multiband.factor <= measurement.encoding.multiband.factor
        ):
            single = other.is_encoded & (other.readouts["coils"] == rows["coils"][0])
            if _is_multiple(other.readouts[single], rows):
                table = _with_best_passes(other.readouts, single, Role.IMAGE)
                frames = replace(measurement, single_band_reference=True)
                return frames, replace(other, readouts=table)
    return None


def _is_multiple(single: Readouts, imaged: Readouts) -> bool:
    slices, groups = (len(np.unique(rows["slice"])) for rows in (single, imaged))
    return not slices % groups and 2 <= slices // groups <= MOST_BANDS


def _with_reference_flagged(measurement: Measurement) -> Measurement | None:
    """A copy whose calibration lines are one single-band reference for each slice.

    None unless the table has some multiple of the imaged slices in lines that could be one.
    """
    table = measurement.readouts
    filled = (table["coils"] > 0) & (kept_samples(table) > 0)
    role = table["role"]
    imaged = filled & np.isin(role, IMAGE_ROLES) & (table["encoding"] == measurement.space)
    if not (imaged.any() and np.ptp(table["slice"])):
        return None
    single = filled & (role == Role.CALIBRATION)
    stated = measurement.encoding.multiband
    if stated.reference not in (None, measurement.space):
        single |= filled & np.isin(role, IMAGE_ROLES) & (table["encoding"] == stated.reference)
    if not np.ptp(table["step"][imaged, 0]):
        single[_unflagged(table, np.flatnonzero(imaged), stated.factor > 1)] = True
    imaged &= ~single
    single &= table["coils"] == table["coils"][imaged][0]
    if not (single.any() and _is_multiple(table[single], table[imaged])):
        return None
    table = _with_best_passes(table, single, Role.CALIBRATION)
    table["role"][imaged] = Role.IMAGE
    # A reference in an encoding of its own gets the image's repairs if it has the image's matrix.
    for number, encoding in enumerate(measurement.encodings):
        if encoding.encoded == measurement.encoding.encoded:
            chosen = np.isin(table["role"], (Role.CALIBRATION, Role.PHASE_CORRECTION))
            table["encoding"][chosen & (table["encoding"] == number)] = measurement.space
    encoding = replace(measurement.encoding, calibration="separate")
    return replace(measurement, readouts=table, single_band_reference=True).with_encoding(encoding)


def _unflagged(table: Readouts, imaged: Places, expected: bool) -> Places:
    """The image rows that are a reference: some slices have only those, and the others more.

    Unless one is `expected`, it must lie wholly before or after the rest, and be no series.
    """
    counters, counts = np.unique(table["slice"][imaged], return_counts=True)
    fewest = int(counts.min())
    if not 0 < np.count_nonzero(counts > fewest) <= len(counters) / 2:
        return imaged[:0]
    by_slice = [imaged[own] for own in grouped(table["slice"][imaged, None]).values()]
    first, last = (
        np.concatenate([own[part] for own in by_slice])
        for part in (slice(None, fewest), slice(-fewest, None))
    )
    for single in (first, last):
        rest, rows = np.setdiff1d(imaged, single, assume_unique=True), table[single]
        apart = single.max() < rest.min() or rest.max() < single.min()
        series = np.ptp(rows["phase"]) > 0 or np.ptp(rows["repetition"]) > 1
        repeated = np.isin(table["step"][rest, 1], rows["step"][:, 1]).any()
        if apart and repeated and (expected or not series):
            return single
    return first if expected else imaged[:0]


def _with_best_passes(table: Readouts, single: NDArray[np.bool_], role: Role) -> Readouts:
    """A table in which each slice's pass with the widest centre has a role. The other single-band
    rows are left out, and so are the phase-correction lines that go before them."""
    table, places = table.copy(), np.flatnonzero(single)
    lines = np.flatnonzero(single | np.isin(table["role"], IMAGE_ROLES))
    table["role"][single] = Role.OTHER
    for own in grouped(table["slice"][places, None]).values():
        best = max(_passes(table, places[own]), key=lambda one: _longest_run(table[one]))
        table["role"][best] = role
    navigators = np.flatnonzero(table["role"] == Role.PHASE_CORRECTION)
    following = lines[np.searchsorted(lines, navigators).clip(max=len(lines) - 1)]
    table["role"][navigators[table["role"][following] == Role.OTHER]] = Role.OTHER
    return table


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
