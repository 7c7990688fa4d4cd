"""A Bruker scan's folder, of ParaVision 5, 6, 7 or 360: Cartesian, EPI, radial or spiral.

acqp and method describe the readouts in fid or rawdata.job0. reco and visu_pars belong to the
scanner's own image, under pdata/1.
"""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged, printable
from cspf.formats.read.bruker.epi import EchoTrains
from cspf.formats.read.bruker.geometry import slice_geometry
from cspf.formats.read.bruker.metadata import metadata_of
from cspf.formats.read.bruker.order import (
    FORMAT,
    echo_train,
    loops,
    objects,
    phase_encodings,
    unsuitable,
)
from cspf.formats.read.bruker.own_image import compare_with_own_image
from cspf.formats.read.bruker.parameters import Folder, Parameters
from cspf.formats.read.bruker.reference import reference_folder
from cspf.formats.read.bruker.samples import Samples
from cspf.formats.read.bruker.trajectory import read_trajectory
from cspf.formats.read.files import OWN_READER, Request
from cspf.formats.read.phase_encoding import check_phase_encoded
from cspf.formats.read.vendor_files import scan_folder
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.measurement import (
    READOUT,
    Encoding,
    Measurement,
    Readouts,
    Role,
    Space,
    StatedMultiband,
)

_VERSIONS = ("5", "6", "7", "360")
# What is refused: a pattern of the method's name, its name in words, and its trajectory.
_REFUSED = (
    (r"(?i)epsi", "an echo-planar spectroscopic scan", "epi"),
    (r"(?i)grase", "a GRASE scan", "epi"),
    (r"(?i)propeller", "a PROPELLER scan", "not Cartesian"),
    (r"(?i)igflash|igute|intragate", "a self-gated scan", "cartesian"),
)


def read_bruker(path: Path, request: Request) -> Measurement:
    """The scan in a folder, given the folder or one of its files."""
    folder = Folder.at(scan_folder(path))
    bands = folder.method.count("PVM_MbEncNBands")
    if bands == 1:
        request.checks.append(partial(compare_with_own_image, folder, request.findings))
        return _measurement(folder, request)
    if not (beside := reference_folder(folder.path)):
        raise UnsuitableError(
            f"it is simultaneous multi-slice (multiband factor {bands}), and no scan beside it has "
            "its slices one by one. ParaVision keeps that single-band reference as a GRAPPA "
            "adjustment, in another numbered folder of the study. Copy that one too.",
            format=FORMAT,
        )
    message = f"The single-band reference is the scan in the folder {int(beside.name)}."
    request.findings.note("multiband-reference", message)
    measurement, divisor = (
        _measurement(folder, request),
        folder.method.number("PVM_MbEncBlipFactor"),
    )
    stated = StatedMultiband(bands, 1 / divisor if divisor > 1 else 0)
    measurement = measurement.with_encoding(replace(measurement.encoding, multiband=stated))
    return replace(measurement, others=(_measurement(Folder.at(beside), request),))


def _measurement(folder: Folder, request: Request) -> Measurement:
    version, kind = _version(folder.acqp), _kind(folder)
    samples = Samples(folder.path, folder.acqp, folder.method, request)
    if kind in ("radial", "spiral"):
        return _off_grid(folder, version, kind, samples)

    steps = phase_encodings(folder.acqp, folder.method, folder.dimensions == 3)
    trains = EchoTrains(folder, samples, steps.shape[1]) if kind == "epi" else None
    train = trains.lines if trains else echo_train(folder, version)
    blocks = steps.shape[1] // train if trains else steps.shape[1]
    rows, line = _table(folder, samples, steps.shape[1], train, blocks)
    kzy = steps[rows["repetition"] % len(steps), line]
    encoding = _encoding(folder.method, folder.dimensions, -kzy.min(axis=0))
    rows["step"] = kzy + encoding.centre[:2]
    shifts = _place_slices(rows, folder, version, encoding)
    phases = np.exp(-2j * np.pi * (shifts[rows["slice"], :2] * kzy).sum(axis=1), dtype="D").astype(
        "F"
    )

    def read(block: Readouts) -> Complex:
        lines = samples.read(block["record"], 0, samples.length)
        lines *= phases[block["record"], None, None]
        return lines

    metadata = metadata_of(folder.acqp, folder.method, folder.visu)
    measurement = Measurement(FORMAT, rows, read, (encoding,), metadata)
    if trains:
        return trains.measurement(measurement, phases, request)
    continuous = folder.acqp.text("ACQ_scan_size") not in ("", "One_scan")
    if continuous and samples.length >= 2 * encoding.encoded.matrix[2]:
        raise unsuitable("a scan with many lines in each readout, and no EPI parameters", "epi")
    limits.check_sizes(1, 1, [samples.length])
    rows["centre_sample"] = _echo(folder.method, samples.length)
    if folder.method.text("EchoAcqMode") == "allEchoes":
        rows["reversed"] = rows["contrast"] % 2 == 1
    elif folder.reco.text("RECO_inp_order") == "REV_ALT_ROWS":
        raise unsuitable("a scan with readouts in both directions")
    check_phase_encoded(measurement)
    return measurement


def _off_grid(folder: Folder, version: int, kind: str, samples: Samples) -> Measurement:
    """Spokes or spiral arms, with their coordinates from the traj file."""
    trajectory = read_trajectory(folder, kind, samples.length)
    shots, length, _ = trajectory.points.shape
    train = folder.acqp.count("ACQ_phase_factor")
    rows, line = _table(folder, samples, shots, train, shots)
    rows["samples"], rows["step"][:, 1] = length, line
    encoding = replace(
        _encoding(folder.method, folder.dimensions, np.zeros(2, int)), trajectory=kind
    )
    axes = slice(folder.dimensions)
    shifts = _place_slices(rows, folder, version, encoding, kind)[rows["slice"], ::-1][:, axes]
    matrix, view = np.array(encoding.recon.matrix), np.array(encoding.recon.field_of_view)
    per_metre = (1000 * matrix / np.maximum(view, 1e-3))[::-1][axes]

    def read(block: Readouts) -> Complex:
        records = block["record"]
        lines = samples.read(records, trajectory.first, length)
        cells = trajectory.points[line[records]] * encoding.encoded.matrix[::-1][axes]
        factors = np.exp(-2j * np.pi * np.einsum("rsa,ra->rs", cells, shifts[records]))
        lines *= (factors * trajectory.corrections[line[records]]).astype(np.complex64)[:, None]
        return lines

    def coordinates(block: Readouts) -> NDArray[np.float64]:
        return np.asarray(trajectory.points[line[block["record"]]] * per_metre)

    metadata = metadata_of(folder.acqp, folder.method, folder.visu)
    encodings = (replace(encoding, centre=(0, 0, 0)),)
    return Measurement(FORMAT, rows, read, encodings, metadata, coordinates=coordinates)


def _table(
    folder: Folder, samples: Samples, lines: int, train: int, blocks: int
) -> tuple[Readouts, NDArray[np.int64]]:
    """A row for each readout in the order of the file, and its place among its image's `lines`.

    An image has `train` lines for each excitation, and takes `blocks` of the file.
    """
    counters = objects(folder)
    images = folder.acqp.count("NR") * folder.acqp.count("NI")
    limits.check("images", images, limits.IMAGES)
    limits.check("readouts", images * lines, limits.READOUTS)
    samples.require(images * blocks)
    repetition, line, image = loops(folder.acqp, lines, train)
    rows = np.zeros(len(line), READOUT)
    rows["record"], rows["role"], rows["repetition"] = np.arange(len(line)), Role.IMAGE, repetition
    rows["coils"], rows["samples"], rows["segment"] = samples.coils, samples.length, line % train
    for name, values in counters.items():
        rows[name] = values[image]
    return rows, line


def _place_slices(
    rows: Readouts, folder: Folder, version: int, encoding: Encoding, kind: str = "cartesian"
) -> NDArray[np.float64]:
    """Fill in the rows' positions and directions, and give each slice's `Slices.shifts`."""
    _, firsts = np.unique(rows["slice"], return_index=True)
    slices = slice_geometry(folder, version, encoding, np.argsort(firsts), kind)
    rows["position"] = slices.positions[rows["slice"]]
    rows["directions"] = slices.directions[rows["slice"]]
    return slices.shifts


def _version(acqp: Parameters) -> int:
    """ParaVision's major version. An unknown one is refused."""
    software = acqp.text("ACQ_sw_version")
    version = re.search(r"\d+", software)
    if not version or version[0] not in _VERSIONS:
        raise CspfError(
            f"it is a Bruker scan of the software '{printable(software)}', and cspf knows "
            "ParaVision 5, 6, 7 and 360. " + OWN_READER
        )
    return int(version[0])


def _kind(folder: Folder) -> str:
    """One of cartesian, epi, radial and spiral. Anything else is refused by name."""
    acqp, method, name = folder.acqp, folder.method, folder.method.text("Method")
    named, names = f" (method {printable(name)})", f"{name} {acqp.text('PULPROG')}"
    if folder.dimensions not in (2, 3) or "Spectroscopic" in acqp.words("ACQ_dim_desc"):
        raise UnsuitableError(
            f"it is spectroscopy or an adjustment{named}, and holds no image.", format=FORMAT
        )
    for pattern, what, trajectory in _REFUSED:
        if re.search(pattern, names):
            raise unsuitable(what + named, trajectory)
    if re.search(r"ZTE|(?i:\b(mic_)?zte)", names):
        raise UnsuitableError(
            f"it is a ZTE scan{named}, whose spokes lack the centre of k-space. {OWN_READER}",
            format=FORMAT,
            trajectory="3D",
        )
    if acqp.text("AQ_mod") in ("qf", "qseq"):
        raise unsuitable(f"a scan without quadrature samples{named}")
    if "PVM_SpiralNbOfInterleaves" in method or "spiral" in names.lower():
        return "spiral"
    if "NPro" in method or re.search(r"UTE|(?i:radial|\b(mic_)?ute)", names):
        return "radial"
    if acqp.words("ACQ_phase_encoding_mode")[:1] not in ([], ["Read"]):
        raise unsuitable(f"a scan without a readout gradient{named}")
    # PVM_IsEpiScan doesn't tell, since a FieldMap sets it too.
    return "epi" if "PVM_EpiNShots" in method or "PVM_EpiNEchoes" in method else "cartesian"


def _encoding(method: Parameters, dimensions: int, least: NDArray[np.int64]) -> Encoding:
    """The matrix and the field of view. `least` is the lowest centre (z, y) that steps allow."""
    matrix, view = (method.numbers(name, dimensions) for name in ("PVM_Matrix", "PVM_Fov"))
    oversampling = np.ones(dimensions)
    if "PVM_AntiAlias" in method:
        oversampling = method.numbers("PVM_AntiAlias", dimensions)
    if (matrix < 1).any() or (oversampling < 1).any() or (view < 1e-3).any():
        raise damaged("its method file states no matrix or field of view")

    def space(factor: NDArray[np.float64]) -> Space:
        nx, ny, nz = (*np.rint(matrix * factor).tolist(), 1)[:3]
        x, y, z = (*(view * factor).tolist(), max(method.number("PVM_SliceThick"), 0))[:3]
        limits.check_sizes(1, 1, [nx, ny, nz])
        return Space((int(nz), int(ny), int(nx)), (z, y, x))

    encoded = space(oversampling)
    z, y = np.maximum(np.array(encoded.matrix[:2]) // 2, least).tolist()
    return Encoding(encoded, space(np.ones(dimensions)), centre=(z, y, 0))


def _echo(method: Parameters, samples: int) -> int:
    """The sample at the centre of k-space."""
    if method.number("PVM_EncPft") > 1 and "PVM_EncPftOverscans" in method:
        echo = round(method.number("PVM_EncPftOverscans"))
    else:
        echo = int(samples * method.number("PVM_EchoPosition", 50) / 100 + 0.25)
    if not 0 <= echo < samples:
        raise method.unusable("PVM_EchoPosition")
    return echo
