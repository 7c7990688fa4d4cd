"""One client of the MRD server: its messages in, and the reply out."""

import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from cspf.batch.outcome import Outcome
from cspf.errors import CspfError
from cspf.formats.mrd_stream import Kind, Message, read_message, response_message, text_message
from cspf.formats.read.mrd_header import Header, parse_header
from cspf.raw import limits
from cspf.service.reply import NOISE, REPLY, SCAN
from cspf.version import __version__

CLOSE = bytes(Message(Kind.CLOSE))

_BLOCK_BYTES = 1 << 16
# A client says what it wants as soon as it has connected.
_FIRST_MESSAGE_SECONDS = 20.0
_LINGER_SECONDS = 5.0
_KEPT_NOISE_SCANS, _NOISE_BYTES = 32, 1 << 28
# Flags as the specification numbers them, from 1.
_NOISE = 1 << (19 - 1)
_NO_IMAGE = _NOISE | sum(1 << (flag - 1) for flag in (23, 24, 26, 27, 28, 29, 30, 31))


@dataclass(frozen=True)
class Limits:
    """What clients may take: at once, for any one message, and in one scan."""

    connections: int
    idle_seconds: float
    scan_bytes: int


class NoiseScans:
    """The latest noise measurements, which a scanner sends ahead on connections of their own.

    A client's host is part of the key, so that no other can replace its noise.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock, self._count = folder, threading.Lock(), 0
        self._spools: dict[tuple[str, str], Path] = {}

    def keep(self, host: str, identifier: str, spool: Path) -> None:
        """Take over a spool, and drop the oldest if there are too many."""
        with self._lock:
            self._count += 1
            kept = spool.replace(self._folder / f"noise-{self._count}")
            if replaced := self._spools.pop((host, identifier), None):
                replaced.unlink()
            self._spools[host, identifier] = kept
            if len(self._spools) > _KEPT_NOISE_SCANS:
                self._spools.pop(next(iter(self._spools))).unlink()

    def fetch(self, host: str, identifiers: tuple[str, ...], target: Path) -> None:
        """Copy the first of these measurements that is here, if any is."""
        with self._lock:
            found = (self._spools[host, one] for one in identifiers if (host, one) in self._spools)
            if spool := next(found, None):
                shutil.copyfile(spool, target)


class Session:
    """A config's name and text are read and dropped: the server's own settings hold.

    Args:
        folder: an empty one, for this session's spools.
    """

    def __init__(
        self, client: socket.socket, host: str, folder: Path, allowed: Limits, noise: NoiseScans
    ) -> None:
        self._client, self._host, self._folder = client, host, folder
        self._limits, self._noise = allowed, noise
        self._deadline, self._received = 0.0, 0
        self._header: Header | None = None
        self._readouts = self._image_readouts = self._noise_readouts = 0

    def run(self, reconstruct: Callable[[Path], Outcome]) -> Outcome:
        """Receive a scan and send its images, but not yet the closing message."""
        try:
            self._receive()
        except TimeoutError:
            raise CspfError("The client was silent for too long. --idle sets the time.") from None
        except CspfError as error:
            raise CspfError(f"The stream is refused: {error}") from None
        if self._header is None:  # A query, or a test of the link.
            return Outcome("skipped", "It sent no scan.")
        self._client.settimeout(self._limits.idle_seconds)
        if self._noise_readouts and not self._image_readouts:
            self._noise.keep(self._host, self._header.identifier, self._folder / NOISE)
            kept = "The noise measurement is kept for the scans that name it."
            self._client.sendall(text_message(f"INFO {kept}"))
            return Outcome("skipped", kept)
        if not self._readouts:
            raise CspfError("The stream is refused: it has a header, but no acquisitions.")
        (self._folder / NOISE).unlink()
        self._noise.fetch(
            self._host, tuple(filter(None, self._header.depends_on)), self._folder / NOISE
        )
        outcome = reconstruct(self._folder)
        if outcome.status != "done":
            raise CspfError(outcome.message)
        with (self._folder / REPLY).open("rb") as reply:
            while block := reply.read(_BLOCK_BYTES):
                self._client.sendall(block)
        return outcome

    def _receive(self) -> None:
        patience = min(self._limits.idle_seconds, _FIRST_MESSAGE_SECONDS)
        with ExitStack() as stack:
            scan, noise = (
                stack.enter_context((self._folder / n).open("wb")) for n in (SCAN, NOISE)
            )
            kind = None
            while kind != Kind.CLOSE:
                self._deadline, patience = time.monotonic() + patience, self._limits.idle_seconds
                message = read_message(self._read)
                kind = message.kind
                if kind == Kind.QUERY:
                    self._client.sendall(response_message(message, f"cspf {__version__}"))
                elif kind == Kind.ACQUISITION:
                    scan.write(content := bytes(message))
                    if self._count(message) and noise.tell() < _NOISE_BYTES:
                        noise.write(content)
                elif kind in (Kind.HEADER, Kind.CLOSE):
                    if kind == Kind.HEADER:
                        if self._header:
                            raise CspfError("it has a second header. Send each scan by itself.")
                        self._header = parse_header(message.text)
                    scan.write(bytes(message))
                    noise.write(bytes(message))

    def _count(self, acquisition: Message) -> bool:
        """Whether it is a noise readout."""
        if self._header is None:
            raise CspfError("it has an acquisition before its header.")
        flags = int(acquisition.acquisition["flags"][0])
        self._readouts += 1
        self._image_readouts += not flags & _NO_IMAGE
        self._noise_readouts += bool(flags & _NOISE)
        limits.check("readouts", self._readouts, limits.READOUTS)
        return bool(flags & _NOISE)

    def _read(self, count: int) -> bytes:
        """The deadline is for the whole message, so that a trickle holds no place for ever."""
        self._received += count
        if self._received > self._limits.scan_bytes:
            most = f"{self._limits.scan_bytes / 1e9:g} GB"
            raise CspfError(f"it is longer than {most}. --max-size sets the limit.")
        content = bytearray()
        while len(content) < count:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError
            self._client.settimeout(left)
            if not (block := self._client.recv(min(count - len(content), _BLOCK_BYTES))):
                break
            content += block
        return bytes(content)


def hang_up(client: socket.socket, error: str = "", linger: float = _LINGER_SECONDS) -> None:
    """Send the cause of a failure and the closing message, and close the connection.

    What the client still sends is dropped for a while, since closing on unread bytes resets the
    connection, and the client would lose the cause.
    """
    deadline = time.monotonic() + linger
    with client, suppress(OSError):
        client.settimeout(linger)
        client.sendall((text_message(f"ERROR {error}") if error else b"") + CLOSE)
        client.shutdown(socket.SHUT_WR)
        while (left := deadline - time.monotonic()) > 0:
            client.settimeout(left)
            if not client.recv(_BLOCK_BYTES):
                break
