"""Header values made fit to write: a file's may be of any length, and any number."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.formats.write.sequence import is_inversion_recovery
from cspf.mri.result import Images, Reconstruction
from cspf.mri.scan import COUNTERS

RESEARCH_MARK = "cspf RESEARCH, not for diagnosis"
# The most bytes in a DICOM value of the types LO and SH.
LONG_STRING, SHORT_STRING = 64, 16

# Control characters, halves of surrogate pairs, and line and paragraph separators.
_UNPRINTABLE = {"Cc", "Cs", "Zl", "Zp"}
_NOT_IN_XML = "\ufffe\uffff"


class Timing(NamedTuple):
    """The sequence parameters of one volume, in ms and degrees. None where unknown."""

    repetition_time: float | None
    echo_time: float | None
    inversion_time: float | None
    flip_angle: float | None


def one_line(text: str, most: int = 256) -> str:
    """The text with spaces for what can't be printed, cut to `most` characters."""
    return "".join(
        " " if unicodedata.category(letter) in _UNPRINTABLE or letter in _NOT_IN_XML else letter
        for letter in text.strip()[:most]
    ).strip()


def string(text: str, most: int = LONG_STRING) -> str:
    """The text as one DICOM value. A backslash would part two, and archives count bytes."""
    return one_line(text).replace("\\", "/").encode()[:most].decode(errors="ignore").strip()


def positive(value: float | None) -> float | None:
    """The value if it can be a measurement. Headers put 0, -1 or NaN for 'not set'."""
    return float(value) if value is not None and 1e-9 < value < 1e12 else None


def parse_date(text: str) -> date | None:
    try:
        parsed = date.fromisoformat(text)
    except ValueError:
        return None
    return parsed if 1000 <= parsed.year < 3000 else None


def parse_time(text: str) -> time | None:
    try:
        return time.fromisoformat(text)
    except ValueError:
        return None


def description(images: Images, mark: str = "") -> str:
    """The series' name. The marks come first, so that no format or viewer cuts them off."""
    metadata = images.metadata
    state = ", WARNING" if metadata.warning_codes else ", MENDED" * metadata.mended
    marks = RESEARCH_MARK + state + mark
    name = one_line(metadata.series_description or metadata.protocol_name)
    return f"{marks}: {name}" if name else marks


def remarks(images: Images) -> list[str]:
    """What every image's comment says: what it is not for, and the codes of any warnings."""
    codes = images.metadata.warning_codes
    return ["Research use only", "not for diagnosis", *(f"WARNING {code}" for code in codes)]


def with_warnings(result: Reconstruction) -> Reconstruction:
    """The result with its warnings' codes in its images' header, where the writers find them."""
    codes = dict.fromkeys(one.code for one in result.findings if one.kind == "warning")
    mended = result.unmended is not None
    metadata = replace(result.images.metadata, warning_codes=tuple(codes), mended=mended)
    return replace(result, images=replace(result.images, metadata=metadata))


def time_offsets(images: Images) -> NDArray[np.float64]:
    """(volume, slice): each image's time after the first's in ms, and NaN where it is unknown."""
    times, shape = images.metadata.times, images.magnitude.shape[:5]
    offsets = np.reshape(times.offsets_ms, shape) if times else np.full(shape, np.nan)
    return offsets.reshape(-1, shape[4])


def timings(images: Images) -> list[Timing]:
    """One for each volume, in the order of repetition, set, phase and contrast."""
    metadata = images.metadata
    inversions = metadata.inversion_times_ms if is_inversion_recovery(metadata) else ()
    columns = (
        _by_volume(images, metadata.repetition_times_ms, "set", "contrast"),
        _by_volume(images, metadata.echo_times_ms, "contrast"),
        _by_volume(images, inversions, "set", "contrast"),
        _by_volume(images, metadata.flip_angles_deg, "set", "contrast"),
    )
    return [Timing(*row) for row in zip(*columns, strict=True)]


def _by_volume(images: Images, values: Sequence[float], *names: str) -> list[float | None]:
    """Spread a header's list over the volumes. It goes by one of the named counters.

    One value holds for all volumes. Of several, but too few, none can be assigned.
    """
    shape = images.magnitude.shape[:4]
    volumes = list(np.ndindex(*shape))
    if len(values) <= 1:
        return [positive(values[0]) if values else None] * len(volumes)
    axes = [COUNTERS.index(name) for name in names]
    varying = [axis for axis in axes if shape[axis] > 1]
    # The axis that is as long as the list is the likeliest.
    axis = min(varying or axes, key=lambda axis: shape[axis] != len(values))
    recorded = images.metadata.counter_values
    counters: Sequence[int] = recorded[axis] if recorded else ()
    if len(counters) != shape[axis] or max(counters) >= len(values):
        # Counters may start above 0, and then only the order ties them to a list of their length.
        if recorded and shape[axis] not in (1, len(values)):
            return [None] * len(volumes)
        counters = range(shape[axis])
    if max(counters) >= len(values):
        return [None] * len(volumes)
    return [positive(values[counters[volume[axis]]]) for volume in volumes]
