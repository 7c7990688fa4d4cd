"""The errors that users see as a message, without a traceback."""

from collections.abc import Iterable
from typing import Any


class CspfError(Exception):
    """Says what was found, why it can't be used, and what to do."""


class UnsuitableError(CspfError):
    """Refuses a sound file for what it holds. `facts` says what that is, as `cspf info` would."""

    def __init__(self, message: str, **facts: Any) -> None:
        super().__init__(message)
        self.facts = facts


class InternalError(CspfError):
    """A bug in cspf, which must not be blamed on the file that brought it out."""


def damaged(symptom: str) -> CspfError:
    """The refusal of a file that is not what its first bytes promise."""
    return CspfError(f"the file is cut off or damaged ({symptom}). Copy or export it again.")


def printable(text: object, most: int = 80) -> str:
    """Text from a file, made safe and short enough for a message on a terminal."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in str(text)[: most + 1])
    return shown if len(shown) <= most else shown[:most] + "..."


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names from a file, for a message."""
    shown = [printable(name) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
