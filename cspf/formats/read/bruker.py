"""A Bruker scan's folder, of ParaVision 5, 6, 7 or 360: Cartesian imaging in 2D or 3D.

acqp and method describe the readouts in fid or rawdata.job0. Each readout is one block, with its
channels one after another. reco and visu_pars belong to the scanner's own image, under pdata/1.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged, printable
from cspf.formats.read.bruker_geometry import slice_geometry
from cspf.formats.read.bruker_metadata import metadata_of
from cspf.formats.read.bruker_order import FORMAT, loops, objects, phase_encodings, unsuitable
from cspf.formats.read.bruker_parameters import Parameters
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.phase_encoding import check_phase_encoded
from cspf.formats.read.vendor_files import bruker_samples, scan_folder
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.measurement import READOUT, Encoding, Measurement, Origin, Readouts, Role, Space

_VERSIONS = ("5", "6", "7", "360")
_WORDS = {
    "GO_32BIT_SGN_INT": "i4",
    "GO_16BIT_SGN_INT": "i2",
    "GO_32BIT_FLOAT": "f4",
    "STORE_32bit_signed": "i4",
    "STORE_64bit_float": "f8",
    "_32_BIT": "i4",
    "_16_BIT": "i2",
}
# What is refused: a pattern of the method's name, its name in words, and its trajectory.
_REFUSED = (
    (r"(?i)epi|epsi|grase", "an EPI scan", "epi"),
    (r"(?i)spiral", "a spiral scan", "spiral"),
    (r"UTE|ZTE|(?i:radial|\b(mic_)?[uz]te)", "a radial scan (UTE or ZTE)", "radial"),
    (r"(?i)propeller", "a PROPELLER scan", "not Cartesian"),
    (r"(?i)igflash|intragate", "a self-gated scan", "cartesian"),
)


def read_bruker(path: Path, request: Request) -> Measurement:
    """The scan in a folder, given the folder or one of its files."""
    folder = scan_folder(path)
    acqp, method = Parameters(folder / "acqp"), Parameters(folder / "method")
    version, dimensions = _version(acqp), _check_kind(acqp, method)
    source = bruker_samples(folder)
    if not source.is_file():
        raise CspfError(
            "it is a Bruker scan without its raw data (fid or rawdata.job0). Copy the whole "
            "folder, or export the scan again with its raw data."
        )
    file = SharedFile(request.stack.enter_context(source.open("rb", buffering=0)))
    reco, visu = (Parameters(folder / "pdata/1" / name, False) for name in ("reco", "visu_pars"))

    coils = method.count("PVM_EncNReceivers")
    word, samples, block_bytes = _block(acqp, source.name != "fid", coils)
    steps, counters = phase_encodings(acqp, method, dimensions == 3), objects(acqp, visu)
    images = acqp.count("NR") * acqp.count("NI")
    limits.check_sizes(images, coils, [samples])
    limits.check("readouts", images * steps.shape[1], limits.READOUTS)
    file.require(images * steps.shape[1] * block_bytes)
    if file.size > images * steps.shape[1] * block_bytes:
        raise unsuitable(f"a scan whose {source.name} holds more than its images' readouts")

    repetition, line, image = loops(acqp, steps.shape[1])
    kzy = steps[repetition % len(steps), line]
    encoding = _encoding(method, dimensions, -kzy.min(axis=0))
    rows = np.zeros(len(line), READOUT)
    rows["record"], rows["role"], rows["repetition"] = np.arange(len(line)), Role.IMAGE, repetition
    rows["coils"], rows["samples"] = coils, samples
    rows["step"], rows["centre_sample"] = kzy + encoding.centre[:2], _echo(method, samples)
    for name, values in counters.items():
        rows[name] = values[image]
    if method.text("EchoAcqMode") == "allEchoes":
        rows["reversed"] = rows["contrast"] % 2 == 1
    elif reco.text("RECO_inp_order") == "REV_ALT_ROWS":
        raise unsuitable("a scan with readouts in both directions")
    _, firsts = np.unique(rows["slice"], return_index=True)
    slices = slice_geometry(acqp, visu, version, encoding, np.argsort(firsts))
    rows["position"] = slices.positions[rows["slice"]]
    rows["directions"] = slices.directions[rows["slice"]]

    cycles = (slices.shifts[rows["slice"]] * kzy).sum(axis=1)
    phases = np.exp(-2j * np.pi * cycles).astype(np.complex64)
    gains = method.numbers("PVM_EncChanScaling").astype(np.float32)
    if len(gains) != coils or not (gains > 0).all():
        gains = np.ones(coils, np.float32)

    def read(block: Readouts) -> Complex:
        stored = np.empty((len(block), coils * 2 * samples), word)
        file.read_rows((block["record"] * block_bytes).tolist(), stored)
        lines = stored.astype(np.float32).view(np.complex64).reshape(len(block), coils, samples)
        lines *= phases[block["record"], None, None] * gains[:, None]
        return lines

    metadata = metadata_of(acqp, method, visu)
    measurement = Measurement(FORMAT, rows, read, (encoding,), metadata, Origin())
    check_phase_encoded(measurement)
    return measurement


def _version(acqp: Parameters) -> int:
    """ParaVision's major version. An unknown one is refused."""
    software = acqp.text("ACQ_sw_version")
    version = re.search(r"\d+", software)
    if not version or version[0] not in _VERSIONS:
        raise CspfError(
            f"it is a Bruker scan of the software '{printable(software)}', and cspf knows "
            "ParaVision 5, 6, 7 and 360. Convert the scan to ISMRMRD."
        )
    return int(version[0])


def _check_kind(acqp: Parameters, method: Parameters) -> int:
    """The number of encoded axes. Anything but Cartesian imaging is refused by name."""
    name, dimensions = method.text("Method"), acqp.count("ACQ_dim")
    named = f" (method {printable(name)})"
    if dimensions not in (2, 3) or "Spectroscopic" in acqp.words("ACQ_dim_desc"):
        raise UnsuitableError(
            f"it is spectroscopy or an adjustment{named}, and holds no image.", format=FORMAT
        )
    for pattern, what, trajectory in _REFUSED:
        if re.search(pattern, f"{name} {acqp.text('PULPROG')}"):
            raise unsuitable(what + named, trajectory)
    encoded = acqp.words("ACQ_phase_encoding_mode")
    signs = (
        (acqp.text("ACQ_scan_size") not in ("", "One_scan"), "an EPI scan", "epi"),
        (method.text("PVM_IsEpiScan") == "Yes", "an EPI scan", "epi"),
        ("NPro" in method, "a radial scan", "radial"),
        ("PVM_SpiralNbOfInterleaves" in method, "a spiral scan", "spiral"),
        (encoded[:1] not in ([], ["Read"]), "a scan without a readout gradient", None),
        (method.number("PVM_MbEncNBands") > 1, "a simultaneous multi-slice scan", "cartesian"),
        (acqp.text("AQ_mod") in ("qf", "qseq"), "a scan without quadrature samples", None),
    )
    for present, what, found in signs:
        if present:
            raise unsuitable(what + named, found)
    return dimensions


def _block(acqp: Parameters, job: bool, coils: int) -> tuple[np.dtype[Any], int, int]:
    """The type of a number, the samples of one channel's readout, and the bytes of a block."""
    settings = acqp.structures("ACQ_ScanPipeJobSettings") if job else []
    stored = str(settings[0][1]) if settings and len(settings[0]) > 1 else ""
    kind = _WORDS.get(stored or acqp.text("GO_raw_data_format") or acqp.text("ACQ_word_size"))
    order = {"little": "<", "big": ">"}.get(acqp.text("BYTORDA"))
    if not kind or not order:
        raise damaged("its acqp file names no known type of sample")
    word = np.dtype(order + kind)
    jobs = acqp.structures("ACQ_jobs") if job else []
    numbers = jobs[0][0] if jobs and jobs[0] else acqp.count("ACQ_size")
    if not isinstance(numbers, int) or not 0 < numbers < 2**31 or numbers % 2:
        raise acqp.unusable("ACQ_jobs" if job else "ACQ_size")
    length = numbers * coils * word.itemsize
    if not job and acqp.text("GO_block_size") != "continuous":
        length += -length % 1024
    return word, numbers // 2, length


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
