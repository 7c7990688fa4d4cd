"""Simultaneous multi-slice scans, from the file to the frames and references that a solve gets."""

import json
import re
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from cspf import CspfError
from cspf.formats.read import input_files, open_scan
from cspf.pipeline.settings import Settings
from cspf.raw.multiband.fit import fit_groups
from tests.formats.read import twix_writer
from tests.formats.read.bruker_writer import write_bruker
from tests.formats.read.mrd_writer import flag
from tests.formats.read.reference import dft
from tests.mri.off_grid import exact_samples, spokes
from tests.program import invoke
from tests.raw.files import header, oversampled, readout, write
from tests.raw.multiband_scans import COLUMNS, GAP, Protocol
from tests.raw.test_epi import TIMING, ramped

USUAL = Protocol()


def misfit(found, wanted):
    """After the best complex scale."""
    scale = np.vdot(found, wanted) / np.vdot(found, found)
    return np.linalg.norm(scale * found - wanted) / np.linalg.norm(wanted)


def check(source, protocol=USUAL, most=0.01, placed=True, **options):
    """Hold every group's samples, factors and references against the simulation. Gives the scan."""
    groups = [tuple(range(g, protocol.count, protocol.groups)) for g in range(protocol.groups)]
    with closing(open_scan(source, **options)) as scan:
        assert scan.counts[-1] == protocol.count and list(scan.slice_groups) == groups
        frames = [scan.frame((0, 0, 0, 0, group[-1])) for group in groups]
    for frame, group, wanted in zip(frames, groups, protocol.frames, strict=True):
        assert misfit(frame.to_grid()[:, 0, protocol.lines], wanted[:, protocol.lines]) < most
        parts = zip(group, frame.multiband.factors[0], frame.multiband.references, strict=True)
        for place, factors, reference in parts:
            assert misfit(factors[protocol.lines], protocol.factors[place, protocol.lines]) < 0.1
            found, plain = reference.to_grid()[:, 0], protocol.plain_reference[place]
            assert misfit(found[:, protocol.centre], plain[:, protocol.centre]) < most
    if placed:
        heights = [one.position[2] for one in scan.geometry.placements]
        np.testing.assert_allclose(heights, protocol.heights, atol=1e-4)
    return scan


def codes(scan, kind=None):
    return {one.code for one in scan.findings if kind in (None, one.kind)}


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol(2, 3, 1 / 2, step=2, contrast=True),
        Protocol(3, 1, -1 / 3, rows=33, first=5),
        Protocol(4, 2, 1 / 4, shifted_reference=True, contrast=True),
        Protocol(2, 2, 1 / 2, step=2, shifted_reference=True),
        Protocol(2, 2, 0),
        Protocol(2, 2, 1 / 2, offset=0.15),
        Protocol(2, 3, 1 / 3, offset="isocentre", blips=True),
        Protocol(2, 3, 1 / 3, offset="isocentre", shifted_reference=True),
        Protocol(3, 2, 1 / 3, offset=-1 / 3, shifted_reference=True),
        Protocol(2, 2, 1 / 3, step=2, shifted_reference=True, blips=True),
    ],
    ids=lambda one: "-".join(
        f"{value:.2}" if isinstance(value, float) else str(value) for value in vars(one).values()
    ),
)
def test_the_samples_alone_give_the_groups_and_the_shift(path, protocol):
    scan = check(protocol.write(path, factor=1, kz_step=0), protocol)
    assert codes(scan) >= {"multiband-factor", "multiband-shift"} and not codes(scan, "warning")


@pytest.mark.parametrize("kz_step", [-1000 / 5 / (2 * GAP), 5], ids=["turns a metre", "divisor"])
def test_the_header_settles_a_rare_shift_in_any_unit(path, kz_step):
    protocol = Protocol(2, 2, 1 / 5, shifted_reference=True)
    assert "multiband-factor" not in codes(check(protocol.write(path, kz_step=kz_step), protocol))


def test_a_wrong_shift_in_the_header_is_overruled_and_named(path):
    scan = check(USUAL.write(path, kz_step=np.pi / (2 * GAP)))
    assert any("shift of 1/3, and not the header's 1/2" in one.message for one in scan.findings)


@pytest.mark.parametrize("doubt", [{"passed_over": 0.05}, {"margin": 0.04}])
def test_a_close_fit_that_the_header_does_not_back_warns(path, monkeypatch, doubt):
    def doubtful(*given):
        return replace(fit_groups(*given), **doubt)

    monkeypatch.setattr("cspf.raw.multiband.groups.fit_groups", doubtful)
    assert codes(check(USUAL.write(path, kz_step=0)), "warning") == {"multiband-doubt"}
    assert bool(codes(check(USUAL.write(path)), "warning")) == ("passed_over" in doubt)


def test_an_unclear_shift_in_the_reference_is_refused_until_it_is_declared(path):
    protocol = Protocol(2, 2, 1 / 12, shifted_reference=True)
    with pytest.raises(CspfError, match=r"could come out rolled.*--slice-encoding caipi"):
        open_scan(protocol.write(path, kz_step=0))
    check(path, protocol, slice_encoding="caipi:1/12")


def test_a_reference_that_may_be_rolled_warns_until_its_place_is_declared(path):
    protocol = Protocol(2, 2, 1 / 2, offset=-0.125, shifted_reference=True)
    with closing(open_scan(protocol.write(path))) as scan:
        assert "multiband-position" in codes(scan, "warning")
    assert not codes(check(path, protocol, slice_encoding="caipi:1/2:1/4"), "warning")


@pytest.mark.parametrize(
    ("counters", "heights", "overruled"),
    [
        ([4, 2, 3], [0, 0, 0], True),
        ([1, 2, 0], [0, 0, 0], True),
        ([2, 0, 1], GAP * (np.arange(3) - 0.2), False),
    ],
)
def test_frames_find_their_groups_whatever_their_counters(path, counters, heights, overruled):
    protocol = Protocol(2, 3, 1 / 2)
    rows = protocol.reference_rows() + protocol.frame_rows(counters, heights)
    scan = check(write(path, protocol.xml(), rows), protocol)
    assert ("multiband-groups" in codes(scan)) == overruled


@pytest.mark.parametrize("repetitions", [(0, 0), (0, 1)])
def test_an_unflagged_reference_is_no_image(path, repetitions):
    rows = USUAL.reference_rows(range(32), 0, repetition=repetitions[0])
    rows += USUAL.frame_rows(repetition=repetitions[1])
    scan = check(write(path, header((1, 32, COLUMNS)), rows))
    assert scan.counts[0] == 1 and not codes(scan, "warning")


def test_a_reference_with_the_frames_partial_fourier_keeps_its_centre(path):
    protocol = Protocol(2, 2, 1 / 2, rows=64, first=22)
    rows = protocol.reference_rows(protocol.lines) + protocol.frame_rows()
    check(write(path, protocol.xml(), rows), protocol)


def test_a_reference_in_an_encoding_of_its_own(path):
    xml = USUAL.xml().replace(
        "</multiband>", "<calibration_encoding>1</calibration_encoding></multiband>"
    )
    plain = re.search("<encoding>.*</encoding>", header((1, 32, COLUMNS)))[0]
    rows = USUAL.frame_rows() + USUAL.reference_rows(flags=0, encoding_space_ref=1)
    check(write(path, xml.replace("</encoding>", "</encoding>" + plain), rows))


@pytest.mark.parametrize("flags", [0, flag(20)])
def test_an_accelerated_reference_needs_its_full_centre(path, flags):
    protocol, shifted = (Protocol(2, 2, 1 / 2, 2, shifted_reference=one) for one in (False, True))
    rows = shifted.reference_rows(protocol.lines, flags) + protocol.frame_rows()
    check(write(path, protocol.xml(), protocol.reference_rows() + rows), protocol)
    with pytest.raises(CspfError, match="no fully sampled centre"):
        open_scan(write(path, protocol.xml(), rows))


def test_single_band_scans_with_fewer_slices_than_they_began_with_stay_so(path):
    again = [row for row in USUAL.reference_rows(range(32), 0, repetition=1) if row["slice"] < 3]
    for first, counts in ((0, (2, 6)), (flag(20), (1, 3))):
        rows = USUAL.reference_rows(
            USUAL.centre if first else range(32), first, repetition=int(bool(first))
        )
        rows += again
        with closing(open_scan(write(path, header((1, 32, COLUMNS)), rows))) as scan:
            assert scan.counts[::4] == counts and not scan.slice_groups
            assert not any(code.startswith("multiband") for code in codes(scan))


def test_what_can_not_be_separated_is_refused_by_name(path):
    frames, reference = USUAL.frame_rows(), USUAL.reference_rows()

    def spoke(row):
        return spokes(1, COLUMNS // 2, first=row["kspace_encode_step_1"]).view(float).reshape(-1, 2)

    causes = {
        "no single-band reference": frames,
        "3D slabs": reference + frames + [row | {"kspace_encode_step_2": 1} for row in frames],
        "simultaneous multi-slice.*reference": [
            row | {"data": row["data"][::-1]} for row in reference
        ]
        + frames,
        "no fully sampled centre": [row | {"data": 0 * row["data"]} for row in reference] + frames,
        "off the grid": [row | {"traj": spoke(row)} for row in reference + frames],
        "2 coils can't": [row | {"data": row["data"][:2]} for row in reference + frames],
    }
    for cause, rows in causes.items():
        with pytest.raises(CspfError, match=cause):
            open_scan(write(path, USUAL.xml(factor=1 if "3D" in cause else 3), rows))
    with closing(open_scan(write(path, USUAL.xml(), frames), slice_encoding="none")) as scan:
        assert scan.counts[-1] == 2 and not scan.slice_groups


@pytest.mark.parametrize("navigators", [3, 0])
def test_epi_has_no_ghost_in_its_frames_or_its_reference(path, navigators):
    protocol = Protocol(2, 2, 1 / 3)

    def train(images, factors, lines, ghost, **fields):
        turn = np.exp(0.5j * (ghost + 3 * np.linspace(-0.5, 0.5, COLUMNS, endpoint=False)))
        rows = []
        for number, y in enumerate([16] * navigators + list(lines)):
            backward = (number + navigators * (number >= navigators)) % 2
            points = ramped()[:: -1 if backward else 1] + 1j * (y - 16) / 32
            summed = np.tensordot(factors[:, y], images, 1)
            samples = exact_samples(summed * (turn.conj() if backward else turn), points)
            flags = flag(22) * backward | flag(24) * (number < navigators)
            rows.append(readout(samples, y, flags=flags, **fields))
        return rows

    rows = []
    for place, height in enumerate(protocol.heights):
        own = protocol.images[place : place + 1], np.ones((1, 32)), range(32), 0.8
        rows += train(*own, slice=place, position=(0, 0, height))
    for group in range(2):
        own = protocol.images[group::2], protocol.factors[group::2], range(32), -0.4
        rows += train(*own, slice=group, position=(0, 0, protocol.heights[group]))
    values = "".join(
        f"<p><name>{name}</name><value>{value}</value></p>" for name, value in TIMING.items()
    )
    description = (
        f"<trajectoryDescription><identifier>EPI</identifier>{values}</trajectoryDescription>"
    )
    xml = protocol.xml().replace("</trajectory>", "</trajectory>" + description)
    scan = check(write(path, xml, rows), protocol, most=0.05)
    assert codes(scan, "repair") == {"epi-readouts", "epi-ghost"}


@pytest.mark.parametrize("cmrr", [False, True])
def test_siemens_own_sequence_and_cmrrs(path, cmrr):
    protocol = Protocol(2, 2, 1 / 5, shifted_reference=cmrr)
    fields = {"sSliceAcceleration.lMultiBandFactor": 2, "sSliceAcceleration.lFOVShiftFactor": 5}
    meas = f'<ParamLong."alICEProgramPara"> {{ {"0 " * 11}2 0 0 5 }}\n' * cmrr
    fields = {"tSequenceFileName": '"cmrr_mbep2d_bold"'} if cmrr else fields
    order = [1, 3, 0, 2]  # Its slice counter goes by time.

    def lines(kspace, places, rows, flags):
        wide = oversampled(kspace[..., None, :, :])[..., 0, :, :]
        return [
            twix_writer.readout(
                wide[s, :, y],
                False,
                flags,
                (0, 16, COLUMNS),
                protocol.heights[s],
                Lin=y,
                Sli=order.index(s),
            )
            for s in places
            for y in rows
        ]

    stored = lines(protocol.reference, order, protocol.centre, ["PATREFSCAN"])
    stored += lines(protocol.frames, [1, 0], protocol.lines, [])
    twix_writer.write_twix(
        path, (twix_writer.protocol((1, 32, COLUMNS), meas=meas, **fields), stored)
    )
    assert "multiband-factor" not in codes(check(path, protocol))


def test_bruker_takes_the_reference_from_the_adjustment_beside_it(tmp_path):
    stated = {"PVM_MbEncNBands": 3, "PVM_MbEncBlipFactor": 3}
    offsets = {"ACQ_slice_offset": USUAL.heights, "NSLICES": 6}
    write_bruker(
        tmp_path / "7", USUAL.frames[None, :, None, :, None], 360, acqp=offsets, method=stated
    )
    with pytest.raises(CspfError, match=r"multiband factor 3.*another numbered folder"):
        open_scan(tmp_path / "7")
    for name, kspace in (("6", USUAL.reference[::-1]), ("9", USUAL.reference)):
        method = {"IsGrappaAdj": "Yes" if name == "9" else "No"}
        kspace = kspace[None, :, None, :, None]
        write_bruker(tmp_path / name, kspace, 360, np.arange(-10, 10), acqp=offsets, method=method)
    scan = check(tmp_path / "7", placed=False)
    assert np.allclose(np.abs(np.diff([one.position[2] for one in scan.geometry.placements])), GAP)
    assert tmp_path / "9/rawdata.job0" in input_files(tmp_path / "7")


def test_an_array_with_its_reference_beside_it(tmp_path):
    frames, reference = USUAL.frames, USUAL.reference[:, :, USUAL.centre]
    np.savez(path := tmp_path / "scan.npz", kspace=frames, reference=reference)
    check(path, placed=False, axes="slice,coil,ky,kx", slice_encoding="caipi")
    one = Protocol(3, 1)
    scipy.io.savemat(
        path := tmp_path / "scan.mat", {"data": one.frames[0].T, "sbref": one.reference.T}
    )
    check(path, one, placed=False, slice_encoding="caipi")
    with pytest.raises(CspfError, match="array called 'reference'"):
        open_scan(frames, slice_encoding="caipi")


@pytest.mark.parametrize(
    ("kind", "matrix"),
    [("fourier:set", np.fft.fft(np.eye(3))), ("hadamard:set", scipy.linalg.hadamard(4))],
)
def test_declared_encodings_lie_along_the_frame_or_follow_each_other(kind, matrix):
    bands = len(matrix)
    images = Protocol(bands, 2).images[..., 6:26, :]
    encoded = np.tensordot(matrix, images.reshape(bands, 2, *images.shape[1:]), 1)
    options = {"axes": "set,slice,coil,ky,kx", "slice_encoding": kind}
    scan = open_scan(dft(encoded, (-2, -1)), **options)
    assert scan.counts == (1, 1, 1, 1, 2 * bands) and scan.slice_groups[1][:2] == (1, 3)
    frame = scan.frame((0, 0, 0, 0, 3))
    wanted = np.einsum("esy,scyx->ceyx", frame.multiband.factors, dft(images[1::2], (-2, -1)))
    assert misfit(frame.to_grid(), wanted) < 1e-5
    scan = open_scan(
        exact_samples(encoded, spokes(9, 20)), trajectory="golden", matrix=20, **options
    )
    shots = scan.shots((0, 0, 0, 0, 3))
    wanted = np.einsum("sp,scp->cp", shots.slice_factors, exact_samples(images[1::2], shots.points))
    assert misfit(shots.samples[0], wanted) < 1e-5 and len(shots.starts) == 9 * bands


def test_the_real_radial_scan_has_aligned_spokes_and_turned_ones_warn(scans):
    kspace = np.fromfile(scans / "labs/radial_sms.cfl", np.complex64).reshape(2, 16, 29, 384)
    options = {"axes": "slice,coil,ky,kx", "trajectory": "radial-360", "slice_encoding": "fourier"}
    scan = open_scan(kspace, **options)
    assert scan.slice_groups == ((0, 1),) and not codes(scan, "warning")
    kspace[1] = np.roll(kspace[1], 1, axis=1)
    assert codes(open_scan(kspace, **options), "warning") == {"trajectory-mismatch"}


def test_a_declaration_that_does_not_fit_is_refused():
    kspace = USUAL.reference
    for text, cause in {"hadamard": "there are 6", "fourier:set": "'set', and it has 1"}.items():
        with pytest.raises(CspfError, match=cause):
            open_scan(kspace, axes="slice,coil,ky,kx", slice_encoding=text)
    for text in ("fourrier", "fourier:kx", "caipi:3", "caipi:1/0", "none:1"):
        with pytest.raises(CspfError, match="slice_encoding"):
            Settings(slice_encoding=text)
    assert Settings(slice_encoding="CAIPI: 0.25").slice_encoding == "caipi:1/4"


def test_info_describes_the_groups_and_plan_and_compare_refuse_them(path, tmp_path):
    facts = json.loads(invoke("info", USUAL.write(path), "--json").stdout)
    assert facts["multiband"] == {"factor": 3, "groups": [[0, 2, 4], [1, 3, 5]], "shift": 0.333333}
    assert facts["reconstructable"] and facts["images"] == 6
    for command, *more in (("plan", "--acceleration", 2), ("compare",)):
        refusal = invoke(command, path, "-o", tmp_path / command, *more)
        assert "simultaneous multi-slice" in refusal.stderr
