"""Messages and progress, on standard error."""

import shutil
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

import click

from cspf.findings import KINDS, LABELS, Finding

_BAR_WIDTH = 24
_REDRAW_SECONDS = 0.1


def printable(text: str) -> str:
    """Text from a file name or a header must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def duration(seconds: float) -> str:
    """A time as people say it."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


class Console:
    """Lines of text, above a progress bar that only a terminal gets. Threads may share it."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._animated = not quiet and sys.stderr.isatty()
        self._lock = threading.Lock()
        self._started = time.monotonic()
        self._drawn: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._quiet = True  # The callback for compiling outlives the command.
        with self._lock:
            self._erase()

    def say(self, text: str, always: bool = False) -> None:
        """Print a line. `always` is for what --quiet must not hide."""
        if always or not self._quiet:
            with self._lock:
                self._erase()
                click.echo(printable(text), err=True)

    def log(self, text: str, always: bool = False) -> None:
        """Print a line with the time. A log that can't be written stops nothing."""
        with suppress(OSError):
            self.say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}", always)

    def say_findings(self, findings: Iterable[Finding]) -> None:
        """Print the notes, the repairs, and last the warnings, which even --quiet shows."""
        for finding in sorted(findings, key=lambda finding: -KINDS.index(finding.kind)):
            self.say(f"{LABELS[finding.kind]}: {finding}", always=finding.kind == "warning")

    def announce_compiling(self) -> None:
        """From now on, explain the wait if kernels have to be compiled."""
        from cspf.jit import on_compile

        on_compile(
            lambda: self.say("Compiling for this computer. Only the first run waits for it.")
        )

    def progress(self, fraction: float, label: str | None = None) -> None:
        """Draw the bar. Without a label, it tells the time left at the pace so far."""
        now = time.monotonic()
        if not self._animated or now - (self._drawn or 0) < _REDRAW_SECONDS:
            return
        if label is None:
            spent = now - self._started
            known = fraction > 0.02 and spent > 2
            label = f"{duration(spent * (1 - fraction) / fraction)} left" if known else ""
        line = f"[{'#' * round(fraction * _BAR_WIDTH):-<{_BAR_WIDTH}}] {fraction:4.0%}  {label}"
        with self._lock:
            width = shutil.get_terminal_size().columns - 1
            click.echo(f"\r{line[:width]}\x1b[K", err=True, nl=False)
            self._drawn = now

    def _erase(self) -> None:
        if self._drawn is not None:
            click.echo("\r\x1b[K", err=True, nl=False)
            self._drawn = None
