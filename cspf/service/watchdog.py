"""Tells systemd that a service is up and still at work, by the protocol of sd_notify(3)."""

import math
import os
import socket
import time
from contextlib import suppress


class Watchdog:
    """It does nothing unless systemd has set NOTIFY_SOCKET.

    Feed it from the loop that does the work, never from a thread of its own: it must starve when
    that loop hangs.
    """

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        limit = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        # Four times within the limit, so that one slow step doesn't pass it.
        self._pause = int(limit) / 4e6 if ours and limit.isdecimal() else math.inf
        self._fed = time.monotonic()

    def ready(self) -> None:
        """Say that the start is over."""
        self._send("READY=1")

    def feed(self) -> None:
        """Say that the work goes on. It is cheap enough to call for every file."""
        if (now := time.monotonic()) - self._fed >= self._pause:
            self._fed = now
            self._send("WATCHDOG=1")

    def _send(self, message: str) -> None:
        if self._address and hasattr(socket, "AF_UNIX"):
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(message.encode(), self._address)
