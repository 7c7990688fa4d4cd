"""An MRD client, made of the `ismrmrd` package's serializer."""

import io
import re
import socket
import struct
from contextlib import contextmanager

import ismrmrd
from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer

from tests.program import PROGRAM, background, wait_for

CLOSE = struct.pack("<H", 4)
DEFAULT_CONFIG = ConfigFile("default.xml")


@contextmanager
def serving(folder, *words, **options):
    """`cspf serve` on a free port. Gives the process and its address."""
    log = folder / "log"
    command = (*PROGRAM, "serve", "--port", "0", "--spool", folder / "spool", *words)
    with log.open("w") as file, background(*command, stderr=file, **options) as process:
        wait_for(lambda: "port" in log.read_text() or process.poll() is not None)
        host, port = re.search(r"streams on (\S+), port (\d+)", log.read_text()).groups()
        yield process, (host, int(port))


def messages(*items):
    """Without the closing one. Bytes are a header, which goes as it is."""
    serializer = ProtocolSerializer(stream := io.BytesIO())
    for item in items:
        if isinstance(item, bytes):
            stream.write(struct.pack("<HI", 3, len(item) + 1) + item + b"\0")
        else:
            serializer.serialize(item)
    return stream.getvalue()


def content_of(path, group="dataset"):
    """The header and the acquisitions of an ISMRMRD file."""
    with ismrmrd.Dataset(str(path), group, mode="r") as dataset:
        count = dataset.number_of_acquisitions()
        return [dataset.read_xml_header(), *map(dataset.read_acquisition, range(count))]


def stream_of(path, group="dataset"):
    return messages(DEFAULT_CONFIG, *content_of(path, group)) + CLOSE


def connect(address):
    return socket.create_connection(address, timeout=180)


def reply_on(client):
    """The texts and the images, up to the server's closing message."""
    with client, client.makefile("rb") as file:
        items = list(ProtocolDeserializer(io.BytesIO(file.read())).deserialize())
    texts = [item for item in items if isinstance(item, str)]
    assert all(text.endswith("\n") for text in texts)
    return [text[:-1] for text in texts], [item for item in items if not isinstance(item, str)]


def exchange(address, content):
    client = connect(address)
    client.sendall(content)
    client.shutdown(socket.SHUT_WR)
    return reply_on(client)
