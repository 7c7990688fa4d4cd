"""The type of the options that give a point in time."""

import re
import time
from datetime import datetime

_UNIT_SECONDS = {"m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def parse_moment(text: str) -> float:
    """Seconds since 1970, from a local date such as 2026-03-01T08:00, an age such as 7d, or now."""
    word = text.strip().lower()
    if word == "now":
        return time.time()
    if age := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([mhdw])", word):
        return time.time() - float(age[1]) * _UNIT_SECONDS[age[2]]
    try:
        return datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(
            f"{text!r} is no time. Give a date such as 2026-03-01 or 2026-03-01T08:00, an age such"
            " as 12h or 7d, or now."
        ) from None
