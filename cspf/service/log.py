"""Where a program that runs unattended says what it does."""

from typing import Protocol


class Log(Protocol):
    """Takes one message from any thread. `always` is for what --quiet must not hide."""

    def __call__(self, text: str, always: bool = False) -> None: ...
