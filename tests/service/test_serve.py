import json
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import ismrmrd
import numpy as np
import psutil
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText

import cspf
from tests.formats.read.mrd_writer import Writer
from tests.formats.write.others import ismrmrd_content, misplacement
from tests.formats.write.patient import DIRECTIONS, Plan
from tests.formats.write.raw import write_raw
from tests.program import invoke, read_run, wait_for
from tests.raw import files
from tests.raw.multiband_scans import Protocol
from tests.service.client import (
    CLOSE,
    connect,
    content_of,
    exchange,
    messages,
    reply_on,
    serving,
    stream_of,
)
from tests.service.exams import write_noise, write_scan

SETTINGS = ("--iterations", "5", "--threads", "1")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="module")
def server(home):
    with serving(home, *SETTINGS, cwd=home) as running:
        yield running
    assert "Traceback" not in (home / "log").read_text()


@pytest.fixture
def address(server):
    return server[1]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return Writer("embedded", "noise").save(tmp_path_factory.mktemp("scan") / "scan.h5")


def assert_as_recon(reply, path, folder):
    """Pixels, places and findings are those that `recon` gives for the file."""
    invoke("recon", path, "-o", folder, "--format", "ismrmrd", "--overwrite", *SETTINGS)
    (texts, images), expected = reply, ismrmrd_content(folder)[1]
    assert len(images) == len(expected), texts
    for image, stored in zip(images, expected, strict=True):
        np.testing.assert_array_equal(image.data, stored.data)
        for name in ("position", "field_of_view"):
            assert getattr(image, name)[:] == getattr(stored, name)[:]
        axes = [image.meta[f"Image{name}Dir"] for name in ("Row", "Column", "Slice")]
        expected_axes = [stored.read_dir[:], stored.phase_dir[:], stored.slice_dir[:]]
        np.testing.assert_allclose(np.array(axes, float), expected_axes, atol=1e-6)
        assert "not for diagnosis" in image.meta["SeriesDescription"]
    warnings = [text.removeprefix("WARNING ") for text in texts if text.startswith("WARNING")]
    assert warnings == read_run(folder)["warnings"]


def test_a_multiband_stream_gives_each_slice_with_its_groups_time(address, path):
    protocol = Protocol(2, 2, 1 / 2)
    frames = [row | {"acquisition_time_stamp": 40 + row["slice"]} for row in protocol.frame_rows()]
    files.write(path, protocol.xml(), protocol.reference_rows() + frames)
    texts, images = exchange(address, stream_of(path))
    assert [(one.slice, one.acquisition_time_stamp) for one in images] == [
        (0, 40),
        (1, 41),
        (2, 40),
        (3, 41),
    ], texts
    np.testing.assert_allclose([one.position[2] for one in images], protocol.heights, atol=1e-4)


def test_it_listens_on_this_computer_alone(server):
    listening = psutil.Process(server[0].pid).net_connections()
    assert {one.laddr.ip for one in listening if one.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    "ways",
    [
        ("embedded", "noise", "slices", "contrasts", "oversampled x"),
        ("volume", "partial y low", "navigators", "sloppy header"),
    ],
)
def test_a_streamed_scan_comes_back_as_its_image(address, tmp_path, ways):
    path = Writer(*ways).save(tmp_path / "scan.h5")
    header, first, *rest = content_of(path)
    pulse = ismrmrd.Waveform.from_array(np.ones((4, 20), np.uint32))
    content = messages(ConfigText("<configuration/>"), header, "{}", first, pulse, *rest, pulse)
    assert_as_recon(exchange(address, content + CLOSE), path, tmp_path / "out")


def test_a_real_scan_does_too(address, scans, tmp_path):
    path = scans / "as_found/siemens_r3_14ch.h5"
    assert_as_recon(exchange(address, stream_of(path)), path, tmp_path / "out")


def test_noise_that_was_sent_ahead_is_used_by_the_scan_that_names_it(address, tmp_path):
    path = Writer("embedded", "noise in an earlier measurement").save(tmp_path / "scan.h5")
    named = "<measurementID>41</measurementID>"
    kind = "<dependencyType>Noise</dependencyType>"

    def send(group, information):
        header, *readouts = content_of(path, group)
        section = f"<measurementInformation>{information}</measurementInformation><encoding>"
        header = header.replace(b"<encoding>", section.encode(), 1)
        return exchange(address, messages(header, *readouts) + CLOSE)

    assert send("dataset_1", named)[1] == []
    whitened = send("dataset_2", f"<measurementDependency>{kind}{named}</measurementDependency>")
    assert_as_recon(whitened, path, tmp_path / "out")
    assert not np.array_equal(send("dataset_2", "")[1][0].data, whitened[1][0].data)


def test_a_config_is_neither_a_path_nor_code(address, home, scan, tmp_path):
    (home / "mine.toml").write_text("complex = true")
    (home / "mine.py").write_text("open('ran', 'w')")
    configs = [ConfigFile("mine.toml"), ConfigFile("mine"), ConfigText("complex = true")]
    reply = exchange(address, messages(*configs, *content_of(scan)) + CLOSE)
    assert_as_recon(reply, scan, tmp_path / "out")
    assert not (home / "ran").exists()


def test_gadgetrons_query_is_answered(address):
    question = b"gadgetron::info"
    with connect(address) as client, client.makefile("rb") as file:
        client.sendall(struct.pack("<HQQQ", 6, 0, 77, len(question)) + question)
        kind, number, length = struct.unpack("<HQQ", file.read(18))
        assert (kind, number, file.read(length)[:4]) == (7, 77, b"cspf")


def test_each_image_has_its_own_times_and_a_window_in_whole_numbers(address, tmp_path):
    header, *readouts = content_of(Writer("phases", "contrasts", "tiny").save(tmp_path / "a.h5"))
    times = "<sequenceParameters><TE>2.5</TE><TE>7</TE></sequenceParameters><encoding>"
    for number, readout in enumerate(readouts):
        readout.acquisition_time_stamp = 9000 + number
        readout.physiology_time_stamp[:] = 20 + 160 * readout.idx.phase, 5, number
    content = messages(header.replace(b"<encoding>", times.encode()), *readouts) + CLOSE
    images = exchange(address, content)[1]
    centres = [one for one in readouts if one.idx.kspace_encode_step_1 == 16]
    for image, centre in zip(images, centres, strict=True):
        assert (image.phase, image.contrast) == (centre.idx.phase, centre.idx.contrast)
        assert image.acquisition_time_stamp == centre.acquisition_time_stamp
        assert image.physiology_time_stamp[:] == centre.physiology_time_stamp[:]
        assert float(image.meta["EchoTime"]) == (2.5, 7)[image.contrast]
        white = int(image.meta["WindowCenter"]) + int(image.meta["WindowWidth"]) / 2
        assert 0.5 < image.data.max() * float(image.meta["RescaleSlope"]) / white < 2


def test_a_retrospectively_gated_cine_has_even_trigger_times(address, tmp_path):
    header, *lines = content_of(Writer().save(tmp_path / "a.h5"))
    wanted = "<userParameterLong><name>RetroGatedImages</name><value>4</value></userParameterLong>"
    header = header.replace(
        b"<encoding>", f"<userParameters>{wanted}</userParameters><encoding>".encode()
    )
    parts = []
    for beat, line in enumerate(lines):  # Each takes 400 ticks, and has five readouts.
        for phase in range(5):
            line.idx.phase, line.physiology_time_stamp[0] = phase, 80 * phase
            line.acquisition_time_stamp = 400 * beat + 80 * phase
            parts.append(messages(line))
    images = exchange(address, messages(header) + b"".join(parts) + CLOSE)[1]
    assert [image.physiology_time_stamp[0] for image in images] == [0, 100, 200, 300]
    assert all(image.acquisition_time_stamp // 400 == 16 for image in images)


def test_a_siemens_volume_can_come_as_slices_with_the_flip_in_their_attributes(address, tmp_path):
    write_raw(tmp_path / "a.h5", Plan(DIRECTIONS["oblique"], shape=(7, 21, 25), offsets=(0.0,)))
    header, *readouts = content_of(tmp_path / "a.h5")
    vendor = b"<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor>"
    header = header.replace(b"<encoding>", vendor + b"</acquisitionSystemInformation><encoding>")
    for readout in readouts:  # Siemens' signal has the other sign in its exponent.
        readout.data[:] = readout.data.conj()
    config = json.dumps({"parameters": {"per_slice": "true", "config": "other"}})
    images = exchange(address, messages(header, config, *readouts) + CLOSE)[1]
    assert [(one.slice, one.image_index) for one in images] == [(n, n + 1) for n in range(7)]
    points = []
    for image in images:
        for name in ("read_dir", "phase_dir", "slice_dir"):
            assert getattr(image, name)[:] == getattr(readouts[0], name)[:]
        axes = np.array([image.meta["ImageRowDir"], image.meta["ImageColumnDir"]], float)
        steps = np.moveaxis(np.indices((21, 25))[::-1], 0, -1) - (12, 10)
        points.append(image.position[:] + steps * image.field_of_view[:2] / (25, 21) @ axes)
    assert misplacement(np.array(points), np.array([one.data[0, 0] for one in images])) < 0.01


def test_a_json_config_chooses_only_among_harmless_settings(address, scan, tmp_path):
    def reply(config):
        return exchange(address, messages(ConfigText(config), *content_of(scan)) + CLOSE)

    np.save(tmp_path / "mask.npy", np.arange(32) % 2 == 0)
    paths = dict.fromkeys(("mask", "noise", "like", "sequence"), str(tmp_path / "mask.npy"))
    texts, (image,) = reply(json.dumps({"effort": "quick", "complex": True, **paths}))
    expected = cspf.reconstruct(scan, effort="quick", iterations=5).image
    np.testing.assert_allclose(np.abs(image.data[0, 0]), expected, rtol=1e-5)
    assert image.data.dtype == np.complex64
    assert not np.allclose(expected, reply("{}")[1][0].data[0, 0], rtol=1e-4)
    assert sum(text.startswith("WARNING The config's") for text in texts) == len(paths)
    assert "not valid JSON" in reply('{"effort": ' + "[" * 100_000)[0][0]
    for config, said in (
        ('{"effort": "../quick"}', "effort"),
        ('{"couple": {"a": 1}}', "couple"),
        ('{"integers": true, "complex": true}', "only the magnitude"),
    ):
        texts, images = reply(config)
        assert not images and texts[-1].startswith("ERROR") and said in texts[-1]


def test_gadgetrons_dependency_query_is_told_of_the_noise_that_is_here(address, tmp_path):
    def ask():
        query = (
            "<gadgetronStreamConfiguration><gadget><classname>NoiseSummaryGadget</classname>"
            "<property>\n <name>noise_file</name>\n <value>GadgetronNoiseCovarianceMatrix_1_2_3_4"
            "</value></property></gadget></gadgetronStreamConfiguration>"
        )
        with connect(address) as client, client.makefile("rb") as file:
            client.sendall(messages(ConfigText(query)) + CLOSE)
            kind, length = struct.unpack("<HQ", file.read(10))
            answer = ismrmrd.Meta.deserialize(file.read(length).decode())
            assert (kind, file.read()) == (1019, CLOSE)
        return answer

    assert ask()["status"] != "success"
    header, *readouts = content_of(write_noise(tmp_path / "noise.h5", "1_2_3_4"))
    exchange(address, messages(header, *readouts) + CLOSE)
    answer, sigmas = ask(), np.hstack([one.data for one in readouts]).std(axis=1)
    assert (answer["status"], int(answer["channels"])) == ("success", 2)
    names = ("min_sigma", "mean_sigma", "max_sigma", "noise_dwell_time_us")
    expected = sigmas.min(), sigmas.mean(), sigmas.max(), 5
    np.testing.assert_allclose([float(answer[name]) for name in names], expected, rtol=0.02)
    scan = write_scan(tmp_path / "a.h5", noise="1_2_3_5")
    assert "names a separate noise" in exchange(address, stream_of(scan))[0][0]


def test_a_bare_check_of_the_port_is_no_failed_scan(address, home):
    before = (home / "log").read_text()
    with connect(address) as resetting:
        resetting.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert exchange(address, b"") == ([], [])
    exchange(address, b"?")
    (line,) = (home / "log").read_text().removeprefix(before).splitlines()
    assert "failed" in line


def test_bad_clients_are_told_why_and_harm_no_other(address, home, scan, tmp_path):
    good, (header, *readouts) = stream_of(scan), content_of(scan)
    bystander = connect(address)
    bystander.sendall(good[:50_000])
    picture = ismrmrd.Image.from_array(np.ones((4, 4), np.float32), transpose=False)
    for content, cause in (
        (b"GET / HTTP/1.1\r\n\r\n", "no MRD"),
        (good[:30_000], "without its closing message"),
        (messages(readouts[0]), "before its header"),
        (messages(header, header), "second header"),
        (messages(header) + CLOSE, "no acquisitions"),
        (messages(b"<no"), "header"),
        (messages(header, picture), "needs raw data"),
        (messages(header, *readouts[:17]) + CLOSE, ""),
    ):
        texts, images = exchange(address, content)
        assert (images, texts[-1][:5]) == ([], "ERROR") and cause in texts[-1]
        assert "fault in cspf" not in texts[-1]
    with connect(address) as impatient:
        impatient.sendall(good)
    bystander.sendall(good[50_000:])
    assert_as_recon(reply_on(bystander), scan, tmp_path / "out")
    wait_for(lambda: not list(home.glob("spool/*/tmp*")))


def test_fuzzed_scans_get_an_image_or_a_cause(address, scan):
    header, *readouts = content_of(scan)
    parts, rng = [messages(one) for one in (header, *readouts[15:])], np.random.default_rng(0)

    def spoiled():
        pieces = list(map(bytearray, parts))
        for piece in (pieces[number] for number in rng.integers(len(pieces), size=3)):
            piece[rng.integers(2, 342)] = rng.integers(256)
        return b"".join(pieces) + CLOSE

    with ThreadPoolExecutor(3) as clients:
        replies = list(clients.map(exchange, [address] * 60, [spoiled() for _ in range(60)]))
    for texts, images in replies:
        assert images or texts[-1].startswith("ERROR")
        assert not any("fault in cspf" in text or "worker" in text for text in texts)
    assert {bool(images) for _, images in replies} == {True, False}


def test_limits_integers_and_a_clean_end(tmp_path, scan):
    left = tmp_path / "spool/cspf-spool-killed"
    left.mkdir(parents=True)
    (left / ".cspf-lock").touch()
    limits = ("--max-connections", "1", "--idle", "2", "--max-size", "0.001")
    with serving(tmp_path, *limits, "--integers", *SETTINGS) as (process, address):
        silent = connect(address)
        assert "busy" in exchange(address, b"")[0][0]
        assert "silent for too long" in reply_on(silent)[0][0]
        assert "--max-size" in exchange(address, messages(*["x" * 600_000] * 2))[0][0]
        assert "Address already in use" in invoke("serve", "--port", address[1]).stderr

        (image,) = exchange(address, stream_of(scan))[1]
        invoke("recon", scan, "-o", tmp_path / "out", "--format", "npy", *SETTINGS)
        expected = np.load(tmp_path / "out/image.npy")
        assert image.data.dtype == np.uint16
        np.testing.assert_allclose(image.data[0, 0], expected / expected.max() * 4095, atol=0.51)

        process.send_signal(signal.SIGTERM)
        assert process.wait() == 143
    assert list((tmp_path / "spool").iterdir()) == []
