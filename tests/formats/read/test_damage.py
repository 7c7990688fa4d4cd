"""A valid file that is cut or corrupted gives only a clear refusal or finite samples."""

import gzip
from contextlib import closing

import numpy as np
import pytest

from cspf.errors import CspfError, InternalError
from cspf.formats.read import input_files, is_scan, open_scan
from tests.formats.read import array_writers, philips_writer, twix_writer
from tests.formats.read.bruker_writer import write_bruker
from tests.formats.read.ge_writer import write_pfile
from tests.formats.read.mrd_writer import Writer
from tests.formats.read.reference import error, simulated_kspace, zero_filled

pytestmark = pytest.mark.filterwarnings("error")


def mrd(folder, _):
    ways = ("oversampled x", "embedded", "repetitions", "one record a chunk", "discarded")
    return Writer(*ways).save(folder / "scan.h5")


def mrd_compressed(folder, _):
    return Writer("compressed", "separate").save(folder / "scan.h5")


def mrd_stream(folder, _):
    return Writer("oversampled x", "noise", "slices").save_stream(folder / "scan.mrd")


def twix(folder, kspace, old=False):
    scan = twix_writer.protocol((1, 16, 10)), twix_writer.readouts(kspace[:, None], old)
    return twix_writer.write_twix(folder / "scan.dat", scan, old=old)


def twix_old(folder, kspace):
    return twix(folder, kspace, old=True)


def ge(folder, kspace, revision=26.002):
    return write_pfile(folder / "P01024.7", np.tile(kspace, (3, 2, 1, 1, 1)), revision, passes=2)


def ge_old(folder, kspace):
    return ge(folder, kspace, 20.007)


def philips(folder, kspace):
    noise = [("NOI", {"chan": 3 + 2 * coil}, lines[0]) for coil, lines in enumerate(kspace)]
    listed = noise + philips_writer.vectors(kspace[:, None])
    return philips_writer.write_philips(folder, philips_writer.values((1, 16, 20)), listed)


def bruker(folder, kspace, version=5):
    visu = {"VisuSubjectName": "<Mouse>", "VisuCoreOrientation": [[-1, 0, 0, 0, -1, 0, 0, 0, 1]]}
    kspace = np.tile(kspace[:, None], (1, 2, 1, 1, 1, 1, 1))
    return write_bruker(folder / "5", kspace, version, visu=visu)


def bruker_360(folder, kspace):
    return bruker(folder, kspace, 360)


def gzipped(folder, kspace):
    (folder / "scan.dat.gz").write_bytes(gzip.compress(twix(folder, kspace).read_bytes()))
    return folder / "scan.dat.gz"


VENDORS = (ge, ge_old, philips, bruker, bruker_360)
WRITERS = (mrd, mrd_compressed, mrd_stream, twix, twix_old, *VENDORS, *array_writers.WRITERS)


def cut(content, rng):
    return content[: int(len(content) * rng.random() ** 2)]


def corrupt(content, rng):
    """Headers are at the start, and wherever zero bytes are common: both get more than a share."""
    content = np.frombuffer(content, np.uint8).copy()
    structure = np.flatnonzero((content[:-1] != 0) & (content[1:] == 0))
    for _ in range(rng.choice([1, 2, 8])):
        place = int(len(content) * rng.random() ** 3)
        if len(structure) and rng.random() < 0.6:
            place = rng.choice(structure) + rng.integers(2)
        run = content[place : place + rng.choice([1, 1, 1, 4, 8, 300])]
        run[:] = rng.choice([0, 255]) if rng.random() < 0.4 else rng.integers(256, size=len(run))
    return content.tobytes()


def outcome(path):
    is_scan(path)
    try:
        with closing(open_scan(path)) as scan:
            for index in np.ndindex(scan.counts):
                frame = scan.frame(index)
                assert np.isfinite(frame.lines).all()
                assert frame.lines.shape == (frame.mask.any(2).sum(), scan.coils, scan.grid[2])
                assert frame.calibration is None or np.isfinite(frame.calibration.lines).all()
    except CspfError as refusal:
        assert not isinstance(refusal, InternalError), refusal
        assert str(refusal).startswith(f"{path.name}: ")
        assert str(refusal).isprintable()
        return "refused"
    return "read"


def outcomes(path, damage, seeds):
    files = input_files(path)
    originals = [file.read_bytes() for file in files]
    for seed in seeds:
        for place, (file, content) in enumerate(zip(files, originals, strict=True)):
            chosen = place == seed % len(files)
            file.write_bytes(damage(content, np.random.default_rng(seed)) if chosen else content)
        yield outcome(path)


@pytest.fixture(params=(*WRITERS, gzipped), ids=lambda writer: writer.__name__)
def valid(request, tmp_path):
    path = request.param(tmp_path, simulated_kspace((1, 16, 20), coils=2)[:, 0])
    assert outcome(path) == "read"
    return path


def test_a_cut_file_is_refused(valid):
    results = list(outcomes(valid, cut, range(20)))
    # A cut may fall in the padding at the end, or in the comments of BART's header.
    assert results.count("refused") >= 15
    assert is_scan(valid)


def test_a_corrupted_file_is_refused_or_finite(valid):
    assert "refused" in set(outcomes(valid, corrupt, range(40)))


def test_a_copy_that_stalled_and_ends_in_zeros_is_refused_unless_the_image_is_whole(valid):
    clean, samples = zero_filled(valid), input_files(valid)[0]
    content, results = samples.read_bytes(), []
    for share in np.random.default_rng(0).uniform(0.55, 1, 12):
        samples.write_bytes(content[: int(share * len(content))].ljust(len(content), b"\0"))
        results.append(outcome(valid))
        assert results[-1] == "refused" or error(zero_filled(valid), clean) < 0.01, share
    assert "refused" in results
