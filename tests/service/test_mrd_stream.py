"""The message parser, against the `ismrmrd` package's serializer, and fuzzed."""

import io
import struct
from collections import Counter

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolSerializer

from cspf.errors import CspfError
from cspf.formats.mrd_stream import READOUT_BYTES, Kind, read_message

SAMPLES = np.arange(12).reshape(2, 6).astype(np.complex64) * (1 + 2j)
TRAJECTORY = np.arange(18, dtype=np.float32).reshape(6, 3)


def serialized():
    with ProtocolSerializer(stream := io.BytesIO()) as serializer:
        for item in (
            ConfigText("<config/>"),
            "a remark",
            ismrmrd.Acquisition.from_array(SAMPLES, TRAJECTORY, scan_counter=7),
            ismrmrd.Waveform.from_array(np.ones((3, 5), np.uint32)),
            ConfigFile("default.xml"),
        ):
            serializer.serialize(item)
    return stream.getvalue()


def parse(content):
    """Every message up to the closing one. No read may ask for more than the limit."""
    stream, messages = io.BytesIO(content), []

    def read(count):
        assert 0 <= count <= READOUT_BYTES
        return stream.read(count)

    while not messages or messages[-1].kind != Kind.CLOSE:
        messages.append(read_message(read))
    return messages


def test_each_kind_of_message_is_read_as_it_was_written():
    config, remark, acquisition, waveform, name, _ = parse(serialized())
    assert [one.text for one in (config, remark, name)] == [
        b"<config/>",
        b"a remark",
        b"default.xml",
    ]
    assert acquisition.acquisition["scan_counter"] == 7
    assert acquisition.body == TRAJECTORY.tobytes() + SAMPLES.tobytes()
    assert waveform.body == np.ones(15, "<u4").tobytes()


def test_a_stream_that_ends_anywhere_is_refused():
    content = serialized()
    for length in range(len(content)):
        with pytest.raises(CspfError, match="without its closing message"):
            parse(content[:length])


def test_fuzzed_streams_are_read_exactly_or_refused():
    rng, original, endings = np.random.default_rng(0), serialized(), Counter()
    starts = np.cumsum([0, *(len(bytes(one)) for one in parse(original))])[:-1]
    words = [struct.pack("<H", kind) for kind in Kind] + [b"\xff" * n for n in (1, 2, 4, 8)]
    for _ in range(20_000):
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            # Mostly near the start of a message, where its type and lengths are.
            place = rng.choice(starts) + rng.choice([0, 2, rng.integers(45), rng.integers(400)])
            new = words[rng.integers(len(words))] if rng.random() < 0.5 else rng.bytes(3)
            content[place : place + rng.choice([len(new), len(new), 0, 9])] = new
        try:
            messages = parse(content)
        except CspfError as error:
            endings[" ".join(str(error).split()[:3])] += 1
        else:
            assert content.startswith(b"".join(map(bytes, messages)))
            endings["read"] += 1
    assert len(endings) > 5 and endings["read"] > 1000


@pytest.mark.parametrize(
    "start",
    [
        struct.pack("<HI", 3, 2**32 - 1),
        struct.pack("<HI", 2, 2**20 + 1),
        struct.pack("<HQQQ", 6, 0, 0, 2**63),
        struct.pack("<H", 1008)
        + bytes(ismrmrd.AcquisitionHeader(number_of_samples=65535, active_channels=200)),
        struct.pack("<H", 1026)
        + bytes(ismrmrd.WaveformHeader(number_of_samples=65535, channels=65535)),
    ],
    ids=["header", "config", "query", "acquisition", "waveform"],
)
def test_a_length_past_the_limit_is_refused_before_it_is_read(start):
    with pytest.raises(CspfError, match="bytes for"):
        parse(start)
