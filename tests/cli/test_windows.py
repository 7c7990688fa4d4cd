"""The main path, in processes that lack what Windows lacks. This is no test on Windows itself."""

import os
import subprocess
import sys

import numpy as np
import pytest

import cspf
from tests.formats.read import twix_writer
from tests.formats.read.mrd_writer import Writer
from tests.program import (
    PROGRAM,
    ROOT,
    background,
    execute,
    kspace,
    read_summary,
    read_table,
    save_scan,
    wait_for,
)
from tests.service.archives import scripted
from tests.service.client import exchange, serving, stream_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitation needs /proc")
WINDOWS = {"env": {**os.environ, "PYTHONPATH": str(ROOT / "tests/cli/like_windows")}}
FEW = ("--iterations", "3", "--threads", "1")


@pytest.mark.parametrize(
    "code",
    [
        "import fcntl",
        "os.fork",
        "os.pread",
        "signal.SIGHUP",
        "os.mkdir('a:b')",
        "file = open('a', 'w'); os.remove('a')",
    ],
)
def test_the_imitation_refuses(tmp_path, code):
    command = [sys.executable, "-c", f"import os, signal; {code}"]
    ran = subprocess.run(command, capture_output=True, cwd=tmp_path, **WINDOWS)
    assert ran.returncode == 1 and b"sitecustomize;" not in ran.stderr


def test_a_batch_of_each_reader_and_then_a_watch(tmp_path):
    exports, out = tmp_path / "exports", tmp_path / "out"
    scans = [save_scan(exports / "aux/10:30 <a>?.npy"), Writer("embedded").save(exports / "b.h5")]
    measurement = twix_writer.protocol((1, 40, 36)), twix_writer.readouts(kspace()[:, None])
    scans.append(twix_writer.write_twix(exports / "c.dat", measurement))
    words = ("-o", out, *FEW, "--format", "npy,png,nifti,dicom,ismrmrd,cfl,html")
    ran = execute("batch", exports, *words, **WINDOWS)
    assert ran.returncode == 0, ran.stderr
    for scan, row in zip(scans, read_table(out / "summary.csv"), strict=True):
        expected = cspf.reconstruct(scan, iterations=3).image
        np.testing.assert_array_equal(np.load(f"{row['output']}/image.npy"), expected)
    assert not list(out.rglob("*lock"))

    save_scan(scans[0], seed=1)
    with scripted() as (address, offered):
        words = (exports, "-o", out, *FEW, "--format", "npy", "--settle", "0.1", "--send", address)
        with background(*PROGRAM, "watch", *words, **WINDOWS) as process:
            wait_for(lambda: len(offered) == 4 or process.poll() is not None)
            assert "Another cspf" in execute("batch", exports, "-o", out, **WINDOWS).stderr
            process.terminate()
            assert process.wait() == 143 and "Traceback" not in process.stderr.read()
    assert {row["status"] for row in read_summary(out, exports).values()} == {"done"}


def test_a_streamed_scan(tmp_path):
    scan = Writer("embedded").save(tmp_path / "scan.h5")
    with serving(tmp_path, *FEW, **WINDOWS) as (_, address):
        texts, images = exchange(address, stream_of(scan))
    assert images, texts
    np.testing.assert_array_equal(images[0].data[0, 0], cspf.reconstruct(scan, iterations=3).image)
