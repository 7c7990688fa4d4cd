"""The progress of a search, whose number of solves is known only roughly."""

import threading
from collections.abc import Callable


class Progress:
    """Announces each stage, and moves a bar through it.

    Args:
        say: gets a sentence as a stage begins.
        show: gets the fraction done, from one thread at a time.
    """

    def __init__(
        self,
        say: Callable[[str], None] = lambda _: None,
        show: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._say, self._show, self._lock = say, show, threading.Lock()
        self._done, self._end, self._left = 0.0, 0.0, 0

    def stage(self, sentence: str, end: float, solves: int) -> None:
        """Begin a stage of about so many solves, after which the fraction `end` is done."""
        self._done, self._end, self._left = self._end, end, solves
        self._say(sentence)

    def solved(self) -> None:
        """Count one solve. Those beyond the expected number move the bar less and less."""
        with self._lock:
            self._done += (self._end - self._done) / max(self._left, 4)
            self._left -= 1
            self._show(self._done)
