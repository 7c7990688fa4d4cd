"""Compressed copies, and which files count as scans."""

import gzip
import tempfile

import numpy as np
import pytest

from cspf.errors import CspfError
from cspf.formats.read import gzip_files, input_files, is_scan, open_scan
from tests.formats.read import array_writers, test_damage
from tests.formats.read.reference import simulated_kspace, zero_filled
from tests.program import invoke, read_summary

KSPACE = simulated_kspace((1, 16, 20), coils=2)[:, 0]
SEVERAL_FILES = (array_writers.cfl, test_damage.philips, test_damage.bruker, test_damage.bruker_360)
NOISE = np.random.default_rng(0).bytes(20_000)


def packed(path):
    copy = path.with_name(path.name + ".gz")
    copy.write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return copy


@pytest.fixture
def temporary(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize(
    "write",
    [writer for writer in test_damage.WRITERS if writer not in SEVERAL_FILES],
    ids=lambda writer: writer.__name__,
)
def test_a_compressed_copy_gives_the_same_image_and_leaves_nothing(tmp_path, temporary, write):
    path = write(tmp_path, KSPACE)
    wanted, copy = zero_filled(path), packed(path)
    assert is_scan(copy)
    assert input_files(copy) == [copy]
    assert np.array_equal(zero_filled(copy), wanted)
    assert not any(temporary.iterdir())


def test_the_unpacked_size_is_limited(tmp_path, temporary, monkeypatch):
    bomb = tmp_path / "bomb.npy.gz"
    start = gzip.compress(array_writers.npy(tmp_path, KSPACE).read_bytes())
    bomb.write_bytes(start + gzip.compress(bytes(2**20)) * 80)
    with pytest.raises(CspfError, match=r"more than 67,108,864 bytes\. The limit is 256 times"):
        open_scan(bomb)
    monkeypatch.setattr(gzip_files, "MOST_BYTES", 1000)
    with pytest.raises(CspfError, match="more than 1,000 bytes"):
        open_scan(packed(tmp_path / "scan.npy"))
    assert not any(temporary.iterdir())


def test_a_compressed_part_of_a_pair_is_one_scan_to_unpack(tmp_path):
    for write in (array_writers.cfl, test_damage.philips):
        copies = [packed(file) for file in input_files(write(tmp_path, KSPACE))]
        assert [is_scan(copy) for copy in copies] == [True, False]
        with pytest.raises(CspfError, match="Unpack them first"):
            open_scan(copies[0])


@pytest.mark.parametrize(
    ("name", "content", "wanted"),
    [
        ("scan.dat", NOISE, True),
        ("scan.dat", bytes(9000), True),
        ("scan.dat", b"", True),
        ("scan.dat", b"text " * 2000 + NOISE, True),
        ("meas_MID00012_FID3_t1.dat", b"<html>Not found</html>", True),
        ("scan.dat.gz", gzip.compress(NOISE), True),
        ("scan.dat.gz", gzip.compress(NOISE)[:100], True),
        ("P00512.7", NOISE, True),
        ("scan.raw", NOISE, True),
        ("scan.cpx", NOISE, True),
        ("scan.SDAT", NOISE, True),
        ("table.dat", b"1.0\t2.0\r\n3.0\t4.0\r\n", False),
        ("table.dat", "größe 2\n".encode("utf-16"), False),
        ("manual.7", b".TH MANUAL 7\n", False),
        ("packages.list", b"numpy\nscipy\n", False),
        ("iris.data", b"5.1,3.5,setosa\n", False),
        ("backup.tar.gz", gzip.compress(NOISE), False),
        ("image.nii.gz", gzip.compress(bytes(344) + b"n+1\0" + NOISE), False),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_what_looks_like_raw_data_is_a_scan_even_if_unreadable(tmp_path, name, content, wanted):
    (tmp_path / name).write_bytes(content)
    assert is_scan(tmp_path / name) == wanted
    with pytest.raises(CspfError, match=name):
        open_scan(tmp_path / name)


def test_batch_counts_each_scan_once_and_fails_the_unreadable(tmp_path):
    inbox = tmp_path / "inbox"
    (inbox / "varian").mkdir(parents=True)
    packed(test_damage.ge(inbox, KSPACE))
    test_damage.philips(inbox, KSPACE)
    test_damage.bruker(inbox / "study", KSPACE)
    for name in ("cut.dat", "other.raw", "other.lab", "varian/fid", "varian/procpar"):
        (inbox / name).write_bytes(NOISE)
    ran = invoke("batch", inbox, "-o", tmp_path / "out", "--format", "npy")
    assert ran.exit_code == 1
    rows = read_summary(tmp_path / "out", inbox)
    assert {name: row["status"] for name, row in rows.items() if row["status"] != "skipped"} == {
        **dict.fromkeys(["P01024.7.gz", "raw_001.data", "study/5"], "done"),
        **dict.fromkeys(["cut.dat", "other.raw", "varian"], "failed"),
    }
    assert "Varian" in " ".join(rows["varian"].values())
