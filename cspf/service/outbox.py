"""A courier on a thread of its own, so that a slow archive holds up no scan."""

import queue
import threading
from collections.abc import Iterator
from pathlib import Path

from cspf.batch.outcome import Delivery
from cspf.service.destination import Destination

_TICK_SECONDS = 0.1


class Outbox:
    """Without a destination it takes nothing."""

    def __init__(self, destination: Destination | None, ledger: Path) -> None:
        self._folders: queue.SimpleQueue[tuple[list[Path], bool]] = queue.SimpleQueue()
        self._news: queue.SimpleQueue[tuple[Path, Delivery]] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._thread = None
        if destination:
            from cspf.service.courier import Courier

            self._courier = Courier(destination, ledger)
            self._thread = threading.Thread(target=self._carry, daemon=True)
            self._thread.start()

    def add(self, folders: list[Path], backlog: bool) -> list[Path]:
        """Take on result folders, and give those that were taken. A backlog goes last."""
        if not (self._thread and folders):
            return []
        self._folders.put((folders, backlog))
        return folders

    def news(self) -> Iterator[tuple[Path, Delivery]]:
        """Each change of a result's state since the last call."""
        while not self._news.empty():
            yield self._news.get()

    def close(self) -> None:
        """Give a result that is on its way a moment. The next start sends the rest."""
        self._closed.set()
        if self._thread:
            self._thread.join(0.5)

    def _carry(self) -> None:
        while not self._closed.wait(0 if not self._folders.empty() else _TICK_SECONDS):
            while not self._folders.empty():
                self._courier.add(*self._folders.get())
            for news in self._courier.attempt():
                self._news.put(news)
                if self._closed.is_set() or not self._folders.empty():
                    break
