"""The .seq file itself: its trajectory against pypulseq's, its variants, and its refusals."""

import re

import numpy as np
import pypulseq as pp
import pytest
from scipy.spatial.transform import Rotation

from cspf.errors import CspfError, InternalError
from cspf.formats.read import check_sequence, is_scan, open_scan
from cspf.formats.read.pulseq.playout import read_playout
from tests.formats.read.pulseq_writer import SYSTEM, Scanner

# Written out, since pypulseq writes neither version.
OLD = """[VERSION]\nmajor 1\nminor {minor}\nrevision 1\n
[BLOCKS]\n1 0 1 0 0 0 0{more}\n2 1 0 0 1 0 0{more}\n3 0 0 1 0 0 1{more}\n
[RF]\n1 250 1 2 0 0 0\n
[TRAP]\n1 10000 100 400 100 0\n
[ADC]\n1 4 100000 100 0 0\n
[DELAYS]\n1 2000\n
[SHAPES]\n\nshape_id 1\nnum_samples 100\n1\n0\n0\n97\n\nshape_id 2\nnum_samples 100\n0\n0\n98"""


def trajectory(path):
    playout = read_playout(path)
    return np.concatenate([playout.path(block) for block in playout.readouts["block"]])


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A sequence with every kind of gradient and pulse, as text, and its trajectory."""
    scanner = Scanner()
    scanner.label(SLC=2, REP=1)
    scanner.excite()
    scanner.arm(0.3, turns=2, samples=200)
    scanner.refocus()
    scanner.label("INC", SLC=3)
    scanner.line(3, ramps=True)
    scanner.sequence.add_block(pp.make_block_pulse(0.2, duration=1e-4, use="excitation"))
    corners = {"times": np.array([0, 1e-4, 3e-4, 5e-4]), "amplitudes": np.array([0, 4e5, -1e5, 0])}
    wave = pp.make_extended_trapezoid("z", system=SYSTEM, **corners)
    scanner.sequence.add_block(wave, pp.make_adc(40, dwell=1e-5, delay=3e-5))
    path = tmp_path_factory.mktemp("pulseq") / "mixed.seq"
    scanner.sequence.write(str(path), check_timing=False)
    return path.read_text(), scanner.sequence.calculate_kspace()[0].T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.seq"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(" ", " \t").strip().encode("utf-16"),
        lambda text: text.replace("# Pulseq", "# Größe").replace(" REP", " OFF").encode("latin-1"),
    ],
)
def test_the_trajectory_and_labels_are_pypulseqs_however_the_file_is_saved(path, mixed, saved):
    path.write_bytes(saved(mixed[0]))
    assert trajectory(path) == pytest.approx(mixed[1], abs=0.1)
    assert read_playout(path).label("SLC").tolist() == [2, 5, 5]
    assert not is_scan(path)


def test_a_sequence_in_place_of_a_scan_is_named(path, mixed):
    path.write_text(mixed[0])
    with pytest.raises(CspfError, match=r"Pulseq sequence, which holds no samples.*--sequence"):
        open_scan(path)


@pytest.mark.parametrize(("minor", "more"), [(2, ""), (3, " 0")])
def test_early_versions(path, minor, more):
    path.write_text(OLD.format(minor=minor, more=more))
    assert trajectory(path) == pytest.approx(np.array([[kx, 5, 0] for kx in (1, 2, 3, 4)]))
    (row,) = read_playout(path).readouts
    assert row["time"] - row["excited"] == pytest.approx(50e-6 + 2e-3 + 150e-6)


def test_the_rotation_extension_turns_a_blocks_gradients(path):
    turn = Rotation.from_rotvec([0.3, -0.5, 0.9])
    quaternion = " ".join(map(str, np.roll(turn.as_quat(), 1)))
    text = OLD.format(minor=3, more=" 1")
    path.write_text(f"{text}\n[EXTENSIONS]\n1 7 1 0\nextension ROTATIONS 7\n1 {quaternion}")
    assert trajectory(path) == pytest.approx(turn.apply([[kx, 5, 0] for kx in (1, 2, 3, 4)]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (r"num_samples \d+", "num_samples 9000000000", "samples in its shapes"),
        (r"(?m)^(\d+) 40 10000", r"\1 4000000000 10000", "samples in one readout"),
        (r"(?s)(\[EXTENSIONS\]\n1 \d+ \d+) 0", r"\1 1", "extensions doesn't end"),
        (r"minor 5", "minor 9", "version 1.9"),
        (r"\[VERSION\]", "", "no Pulseq file"),
        (r"(?s)\[SHAPES\].*", "", "lacks the event or shape"),
        (r"\[DEFINITIONS\]", "[DEFINITIONS]\nRequiredExtensions WARP", "extension WARP"),
        (r"(?s).*", "", "empty"),
    ],
)
def test_an_oversized_or_damaged_file_is_refused_by_name(path, mixed, old, new, cause):
    path.write_text(re.sub(old, new, mixed[0], count=1))
    with pytest.raises(CspfError, match=f"the sequence a.seq: .*{cause}"):
        check_sequence(path)


def test_random_damage_is_never_a_fault_in_cspf(path, mixed):
    rng, refused = np.random.default_rng(0), 0
    lines = [line for line in mixed[0].splitlines() if line[:1] != "#"]
    tables = [at for at, line in enumerate(lines) if " " in line or "[" in line]
    for _ in range(150):
        at, changed = rng.choice(tables), lines.copy()
        words = changed[at].split()
        words[rng.integers(len(words))] = rng.choice(["", "-1", "0", "x", "nan", "1e99", "77"])
        changed[at] = " ".join(words)
        path.write_text("\n".join(changed))
        try:
            check_sequence(path)
        except CspfError as error:
            assert not isinstance(error, InternalError), changed[at]
            refused += 1
    assert refused > 50
