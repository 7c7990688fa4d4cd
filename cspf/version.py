"""The version of cspf."""

__version__ = "0.4.0"


def precedes(version: object, other: str = __version__) -> bool:
    """Whether a recorded version is of an earlier release than `other`, or else than this one."""
    return _numbers(str(version)) < _numbers(other)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in version.split(".")[:3] if part.isdecimal()]
