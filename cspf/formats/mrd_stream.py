"""The messages of the MRD streaming protocol, version 1 (ISMRMRD's "MRD Streaming Protocol").

A message is a 16-bit identifier and a body whose length follows from its start, all little-endian.
Each claimed length is checked before that many bytes are asked for.
"""

import struct
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype, waveform_header_dtype
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.raw import limits

TEXT_BYTES = 2**20
READOUT_BYTES = 2**26
"""The samples and trajectory of one acquisition, or the samples of one waveform."""

ACQUISITION_HEAD: np.dtype[Any] = acquisition_header_dtype
_CONFIG_NAME_BYTES = 1024
_COMPRESSION_FLAGS = 0b1111 << 52


class Kind(IntEnum):
    """The identifiers. The two queries and the response are Gadgetron's own."""

    CONFIG_FILE = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = 1008
    DEPENDENCY_QUERY = 1019
    IMAGE = 1022
    WAVEFORM = 1026


class Message(NamedTuple):
    """`head` is the part of fixed length, and `body` is the text or the samples."""

    kind: Kind
    head: bytes = b""
    body: bytes = b""

    def __bytes__(self) -> bytes:
        return struct.pack("<H", self.kind) + self.head + self.body

    @property
    def text(self) -> bytes:
        """The body up to the zero byte that some clients end it with."""
        return self.body.partition(b"\0")[0]

    @property
    def acquisition(self) -> NDArray[Any]:
        """The head of an acquisition, as an array of one record."""
        return np.frombuffer(self.head, ACQUISITION_HEAD)


def read_message(read: Callable[[int], bytes]) -> Message:
    """The next message from a client. `read` gives fewer bytes than asked for only at the end."""

    def take(count: int, what: str = "", most: int = READOUT_BYTES) -> bytes:
        limits.check(f"bytes for {what}", count, most)
        if len(content := read(count)) != count:
            raise CspfError("the stream ends without its closing message.")
        return content

    (number,) = struct.unpack("<H", take(2))
    if number == Kind.CLOSE:
        return Message(Kind.CLOSE)
    if number == Kind.CONFIG_FILE:
        return Message(Kind.CONFIG_FILE, body=take(_CONFIG_NAME_BYTES))
    if number in (Kind.CONFIG_TEXT, Kind.HEADER, Kind.TEXT):
        most = limits.HEADER_BYTES if number == Kind.HEADER else TEXT_BYTES
        head = take(4)
        return Message(Kind(number), head, take(int.from_bytes(head, "little"), "a text", most))
    if number == Kind.QUERY:
        head = take(24)
        length = int.from_bytes(head[16:], "little")
        return Message(Kind.QUERY, head, take(length, "a query", TEXT_BYTES))
    if number == Kind.WAVEFORM:
        head = take(waveform_header_dtype.itemsize)
        (fields,) = np.frombuffer(head, waveform_header_dtype)
        length = 4 * int(fields["channels"]) * int(fields["number_of_samples"])
        return Message(Kind.WAVEFORM, head, take(length, "one waveform"))
    if number == Kind.ACQUISITION:
        head = take(ACQUISITION_HEAD.itemsize)
        return Message(Kind.ACQUISITION, head, take(acquisition_bytes(head), "one acquisition"))
    if number == Kind.IMAGE:
        raise CspfError("it holds images, which are reconstructed already. cspf needs raw data.")
    raise CspfError(f"it holds a message of type {number}, which is no MRD that cspf reads.")


def text_message(text: str) -> bytes:
    """A line for the client's log. Gadgetron's client prints it as it is, so it ends the line."""
    body = f"{text}\n".encode(errors="replace")
    return bytes(Message(Kind.TEXT, struct.pack("<I", len(body)), body))


def response_message(query: Message, text: str) -> bytes:
    """The answer to a query, under the query's number."""
    body = text.encode()
    return bytes(Message(Kind.RESPONSE, query.head[8:16] + struct.pack("<Q", len(body)), body))


def dependency_message(answer: Mapping[str, object]) -> bytes:
    """The answer to Gadgetron's dependency query: names and values as MRD attributes."""
    from ismrmrd import Meta

    body = Meta({name: str(value) for name, value in answer.items()}).serialize().encode()
    return bytes(Message(Kind.DEPENDENCY_QUERY, struct.pack("<Q", len(body)), body))


def acquisition_bytes(head: bytes) -> int:
    """The length of the trajectory and the samples that follow an acquisition's head."""
    (fields,) = np.frombuffer(head, ACQUISITION_HEAD)
    if int(fields["flags"]) & _COMPRESSION_FLAGS:
        raise CspfError("its samples are compressed. Turn the client's compression off.")
    coils, dimensions = int(fields["active_channels"]), int(fields["trajectory_dimensions"])
    limits.check("coils", coils, limits.COILS)
    return int(fields["number_of_samples"]) * (4 * dimensions + 8 * coils)
