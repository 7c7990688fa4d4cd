import tracemalloc
from contextlib import closing

import ismrmrd
import numpy as np
import pytest

from cspf.errors import CspfError
from cspf.formats.read import is_scan, open_scan
from tests.formats.read.mrd_writer import Writer, random_ways
from tests.formats.read.reference import first_frame, zero_filled


@pytest.mark.parametrize("seed", range(6))
def test_a_stream_gives_the_images_of_its_hdf5_twin(tmp_path, seed):
    writer = Writer(*random_ways(seed))
    stream, twin = writer.save_stream(tmp_path / "stream"), writer.save(tmp_path / "twin.h5")
    assert np.array_equal(zero_filled(stream), zero_filled(twin))
    assert first_frame(stream)[0].geometry == first_frame(twin)[0].geometry


@pytest.mark.parametrize(
    "first", [ismrmrd.ConfigFile("default.xml"), ismrmrd.ConfigText("<config/>"), "a line of text"]
)
def test_a_configuration_and_a_noise_measurement_may_come_first(path, first):
    Writer("noise in an earlier measurement").save_stream(path, [first])
    scan, _ = first_frame(path)
    assert (is_scan(path), scan.format, scan.noise.shape) == (True, "MRD stream", (4, 4))


def test_a_stored_trajectory_is_read(tmp_path, scans):
    with ismrmrd.Dataset(scans / "as_found/jemris_spiral.h5", mode="r") as source:
        xml = source.read_xml_header()
        with (tmp_path / "a").open("wb") as file, ismrmrd.ProtocolSerializer(file) as stream:
            file.write(b"\3\0" + len(xml).to_bytes(4, "little") + xml)
            for number in range(source.number_of_acquisitions()):
                stream.serialize(source.read_acquisition(number))
    shots = []
    for path in (tmp_path / "a", scans / "as_found/jemris_spiral.h5"):
        with closing(open_scan(path)) as scan:
            shots.append(scan.shots((0,) * 5))
    assert np.array_equal(shots[0].points, shots[1].points)
    assert np.array_equal(shots[0].samples, shots[1].samples)


def test_a_stream_that_stops_between_two_messages_is_refused(path):
    path.write_bytes(Writer().save_stream(path).read_bytes()[:-2])
    with pytest.raises(CspfError, match="lacks its closing message"):
        open_scan(path)


def test_only_the_heads_are_held(path):
    writer = Writer("volume", "oversampled x", "slices", "contrasts", "repetitions")
    open_scan(writer.save_stream(path)).close()
    tracemalloc.start()
    open_scan(path).close()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * path.stat().st_size
