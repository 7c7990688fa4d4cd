"""One client of the MRD server: its messages in, and the reply out."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from cspf.batch.outcome import Outcome
from cspf.errors import CspfError
from cspf.formats.mrd_stream import (
    Kind,
    Message,
    dependency_message,
    read_message,
    response_message,
    text_message,
)
from cspf.formats.read.mrd_header import Header, parse_header
from cspf.raw import limits
from cspf.service.client_config import Choices, queried_noise
from cspf.service.noise_scans import NoiseScans, noise_summary
from cspf.service.reply import NOISE, REPLY, SCAN
from cspf.version import __version__

CLOSE = bytes(Message(Kind.CLOSE))

_BLOCK_BYTES = 1 << 16
# A client says what it wants as soon as it has connected.
_FIRST_MESSAGE_SECONDS = 20.0
_LINGER_SECONDS = 5.0
_NOISE_BYTES = 1 << 28
# Flags as the specification numbers them, from 1.
_NOISE = 1 << (19 - 1)
_NO_IMAGE = _NOISE | sum(1 << (flag - 1) for flag in (23, 24, 26, 27, 28, 29, 30, 31))


@dataclass(frozen=True)
class Limits:
    """What clients may take: at once, for any one message, and in one scan."""

    connections: int
    idle_seconds: float
    scan_bytes: int


class NoStreamError(CspfError):
    """The client sent not one byte, like a monitor that only checks that the port is open."""


class Session:
    """A config's name is read and dropped. Its text may make the choices that `Choices` allows.

    Args:
        folder: an empty one, for this session's spools.
        choices: the server's own.
    """

    def __init__(
        self,
        client: socket.socket,
        host: str,
        folder: Path,
        allowed: Limits,
        noise: NoiseScans,
        choices: Choices,
    ) -> None:
        self._client, self._host, self._folder = client, host, folder
        self._limits, self._noise, self._choices = allowed, noise, choices
        self._heard = False
        self._queried_noise: str | None = None
        self._deadline, self._received = 0.0, 0
        self._header: Header | None = None
        self._readouts = self._image_readouts = self._noise_readouts = 0

    def run(self, reconstruct: Callable[[Path, Choices], Outcome]) -> Outcome:
        """Receive a scan and send its images, but not yet the closing message."""
        try:
            self._receive()
        except TimeoutError:
            failure = CspfError if self._heard else NoStreamError
            raise failure("The client was silent for too long. --idle sets the time.") from None
        except (CspfError, ConnectionError) as error:
            if not self._heard:
                raise NoStreamError("") from None
            if isinstance(error, ConnectionError):
                raise
            raise CspfError(f"The stream is refused: {error}") from None
        if self._header is None:
            return self._answer_query()
        self._client.settimeout(self._limits.idle_seconds)
        if self._noise_readouts and not self._image_readouts:
            self._noise.keep(self._host, self._header.identifier, self._folder / NOISE)
            kept = "The noise measurement is kept for the scans that name it."
            self._client.sendall(text_message(f"INFO {kept}"))
            return Outcome("skipped", kept)
        if not self._readouts:
            raise CspfError("The stream is refused: it has a header, but no acquisitions.")
        (self._folder / NOISE).unlink()
        named = self._header.metadata.noise_id, *self._header.depends_on
        self._noise.fetch(self._host, named, self._folder / NOISE)
        self._choices.check()
        for why in self._choices.ignored:
            self._client.sendall(text_message(f"WARNING {why}"))
        outcome = reconstruct(self._folder, self._choices)
        if outcome.status != "done":
            raise CspfError(outcome.message)
        with (self._folder / REPLY).open("rb") as reply:
            while block := reply.read(_BLOCK_BYTES):
                self._client.sendall(block)
        return outcome

    def _answer_query(self) -> Outcome:
        """Gadgetron's client asks on a connection of its own whether a scan's noise is here."""
        if self._queried_noise is None:
            return Outcome("skipped", "It sent no scan.")
        spool = self._folder / NOISE
        here = self._noise.fetch(self._host, [self._queried_noise], spool)
        answer = noise_summary(spool) if here else {"status": "failed"}
        self._client.sendall(dependency_message(answer))
        state = "here" if here else "not here"
        return Outcome("skipped", f"It asked for a noise measurement, which is {state}.")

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
                elif kind in (Kind.CONFIG_TEXT, Kind.TEXT):
                    self._choices = self._choices.with_config(message.text)
                    self._queried_noise = self._queried_noise or queried_noise(message.text)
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
            self._heard = True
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
