"""One line for a user about why a job failed."""

import os
import re

from cspf.errors import CspfError

EXPECTED_FAILURES = (CspfError, OSError, MemoryError)


def explain(error: BaseException) -> str:
    """The cause, without Python's wrapping. Anything unexpected is named as cspf's own fault."""
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or lower --threads or --coils."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, EXPECTED_FAILURES):
        return str(error)
    return f"A fault in cspf itself: {type(error).__name__}: {error}"


def may_pass(error: BaseException) -> bool:
    """Whether the system was at fault, as with a full disk, so that a later try may succeed."""
    starved = isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError)
    return starved or system_cause(error) is not None


def system_cause(error: BaseException | None) -> str | None:
    """What the system said, such as "No space left on device", under a library's own errors."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return os.strerror(error.errno)
        if quoted := re.search(r"errno = (\d+)", str(error)):  # as HDF5 puts it
            return os.strerror(int(quoted[1]))
        error = error.__context__
    return None
