"""What kind of pulse sequence a header describes."""

import re

from cspf.mri.header import Metadata

# DICOM's terms for Scanning Sequence, with the names that headers use for each.
_KINDS = {
    "SE": r"\b[tf]?se\b|spin.?echo|haste|\brare\b",
    "GR": r"flash|\bgre?\b|gradient.?echo|fisp|ssfp|spgr|\b[ft]fe\b|\btfl\b|mp.?rage",
    "EP": r"\bepi?\b|\bep[23]d\b|echo.?planar",
}
_INVERSION = r"mp.?rage|flair|stir\b|tirm?\b|molli|bravo|inversion|\b(ps|d)?ir\b"
# What a Siemens gradient echo protocol holds while its inversion is off.
_IDLE_INVERSION_MS = 300


def scanning_sequence(metadata: Metadata) -> list[str]:
    """DICOM's terms for the sequence. RM, for research mode, stands for an unknown one."""
    kinds = _kinds(metadata)
    if "SE" in kinds and "GR" in kinds:  # DICOM doesn't allow both.
        kinds.remove("GR")
    return [*kinds, *["IR"] * is_inversion_recovery(metadata)] or ["RM"]


def is_inversion_recovery(metadata: Metadata) -> bool:
    """Whether the header's inversion times were used.

    A Siemens protocol holds one even with the inversion off, and its ISMRMRD conversion leaves out
    the switch. There, the name of the sequence or protocol has to show it, or else a gradient
    echo's time has to differ from the idle one.
    """
    if metadata.inversion_recovery is not None:
        return metadata.inversion_recovery
    times = [time for time in metadata.inversion_times_ms if time > 0]
    if not times or "siemens" not in metadata.vendor.lower():
        return bool(times)
    names = f"{metadata.sequence_type} {metadata.protocol_name} {metadata.series_description}"
    return bool(re.search(_INVERSION, _words(names))) or (
        _kinds(metadata) == ["GR"] and times[0] != _IDLE_INVERSION_MS
    )


def _kinds(metadata: Metadata) -> list[str]:
    name = _words(metadata.sequence_type)
    return [kind for kind, names in _KINDS.items() if re.search(names, name)]


def _words(text: str) -> str:
    return text.lower().replace("_", " ")
