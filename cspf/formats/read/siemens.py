"""Siemens raw data (.dat), of software VB to XA.

twixtools gives the layouts, flags and protocol. The walk over the readouts is done here, because
its own keeps objects for every channel of every readout, and never ends on some damaged files.
"""

import ctypes
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from twixtools import hdr_def, mdh_def
from twixtools.quat import quaternion_to_directions

from cspf.errors import CspfError, UnsuitableError, damaged, printable
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.siemens_metadata import metadata_of
from cspf.formats.read.siemens_protocol import Protocol, encoding_of, origin_of
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.measurement import (
    IMAGE_ROLES,
    READOUT,
    Measurement,
    Readouts,
    Role,
)

_FORMAT = "Siemens .dat"

# Of two roles, the later one here holds.
_ROLES = (
    (Role.CALIBRATION, ("PATREFSCAN",)),
    (Role.CALIBRATION_AND_IMAGE, ("PATREFANDIMASCAN",)),
    (Role.OTHER, ("RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN")),
    (Role.OTHER, ("RETRO_DUMMYSCAN", "noname60")),
    (Role.PHASE_CORRECTION, ("PHASCOR",)),
    (Role.NOISE, ("NOISEADJSCAN",)),
)
# A noise scan within a measurement lasts this long, whatever the protocol's dwell time.
_NOISE_READOUT_US = 7680
_COUNTERS = {
    "repetition": "Rep",
    "set": "Set",
    "phase": "Phs",
    "contrast": "Eco",
    "slice": "Sli",
    "average": "Ave",
    "segment": "Seg",
}


def read_siemens(path: Path, request: Request) -> Measurement:
    """The last measurement, or the one that --dataset numbers from 1. Earlier ones give noise."""
    dataset = request.dataset
    file = SharedFile(request.stack.enter_context(path.open("rb", buffering=0)))
    extents, old = _extents(file)
    numbers = [str(number + 1) for number in range(len(extents))]
    if dataset is not None and dataset not in numbers:
        raise CspfError(
            f"it has no measurement '{printable(dataset)}'. "
            f"--dataset takes one of: {', '.join(numbers)}."
        )
    *earlier, chosen = extents[: int(dataset or len(extents))]
    measurement = _measurement(file, *chosen, old, is_scan=True)
    if len(measurement.having(*IMAGE_ROLES)) == 0:
        if not request.for_noise:
            raise UnsuitableError(
                "it holds only noise or adjustment readouts, and no image data.",
                format=_FORMAT,
                noise_scan=len(measurement.having(Role.NOISE)) > 0,
            )
        measurement = _measurement(file, *chosen, old, is_scan=False)
    if len(extents) > 1:
        chosen_number = f"The scan is measurement {len(earlier) + 1} of {len(extents)}."
        request.findings.note("dataset-chosen", chosen_number)
    others = tuple(_measurement(file, *extent, old, is_scan=False) for extent in earlier)
    return replace(measurement, others=others)


def _extents(file: SharedFile) -> tuple[list[tuple[int, int]], bool]:
    """The start and end of each measurement, and whether the layout is that of VB."""
    if file.read(8, 7) == b"Config\0":
        return [(0, file.size)], True
    layout = hdr_def.MultiRaidFileHeader
    (table,) = np.frombuffer(file.read(0, layout.itemsize), layout)
    entries = table["entry"][: table["hdr"]["count_"]]
    starts, lengths = entries["off_"].tolist(), entries["len_"].tolist()
    ends = [
        start + length if length else file.size
        for start, length in zip(starts, lengths, strict=True)
    ]
    return list(zip(starts, ends, strict=True)), False


def _measurement(file: SharedFile, start: int, end: int, old: bool, is_scan: bool) -> Measurement:
    (length,) = struct.unpack("<I", file.read(start, 4))
    limits.check("bytes of header", length, limits.HEADER_BYTES)
    protocol = Protocol(file.read(start, length))
    encodings = (encoding_of(protocol),) if is_scan else ()

    # VB repeats the whole header for each channel; later versions have a short one there.
    head = np.dtype(mdh_def.VB17_header if old else mdh_def.Scan_header)
    before = 0 if old else head.itemsize
    between = head.itemsize if old else ctypes.sizeof(mdh_def.Channel_header)
    heads, offsets = _walk(file, start + length, end, head, before, between)
    rows = _table(heads)
    rows["record"] = np.array(offsets) + before
    rows["dwell_time"] = protocol.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1000
    if is_scan:
        noise = rows["role"] == Role.NOISE
        rows["dwell_time"][noise] = _NOISE_READOUT_US / rows["samples"][noise]

    def read(block: Readouts) -> Complex:
        channel = between + 8 * int(block["samples"][0])
        stored = np.empty((len(block), int(block["coils"][0]) * channel), np.uint8)
        file.read_rows(block["record"].tolist(), stored)
        return stored.reshape(len(block), -1, channel)[..., between:].view(np.complex64)

    origin = origin_of(protocol)
    return Measurement(
        _FORMAT, rows, read, encodings, metadata_of(protocol), origin, forward_dft=True
    )


def _bits(*names: str) -> int:
    return sum(1 << int(mdh_def.mask_dict[name]) for name in names)


def _walk(
    file: SharedFile, offset: int, end: int, layout: np.dtype[Any], before: int, between: int
) -> tuple[NDArray[Any], list[int]]:
    """The header and the offset of each readout."""
    heads, offsets = bytearray(), []
    last, physiology = _bits("ACQEND"), _bits("SYNCDATA")
    while offset < end:
        stored = file.read(offset, layout.itemsize)
        (head,) = np.frombuffer(stored, layout)
        flags = int(head["EvalInfoMask"])
        if flags & last:
            break
        if flags & physiology:
            length = int(head["FlagsAndDMALength"]) % 2**25
        else:
            length = before + int(head["UsedChannels"]) * (between + 8 * int(head["SamplesInScan"]))
            heads += stored
            offsets.append(offset)
        if length < layout.itemsize or not (flags & physiology or head["SamplesInScan"]):
            raise damaged("a readout has no length")
        offset += length
        file.require(offset)
        limits.check("readouts", len(offsets), limits.READOUTS)
    else:
        # A VB file has no table of lengths, so only its last readout shows that it is whole.
        if before == 0:
            raise damaged("it ends before the mark of its last readout")
    return np.frombuffer(heads, layout), offsets


def _table(heads: NDArray[Any]) -> Readouts:
    rows = np.zeros(len(heads), READOUT)
    rows["role"] = Role.IMAGE
    for role, flags in _ROLES:
        rows["role"][heads["EvalInfoMask"] & np.uint64(_bits(*flags)) != 0] = role
    rows["reversed"] = heads["EvalInfoMask"] & np.uint64(_bits("REFLECT")) != 0
    rows["low_gain"] = heads["EvalInfoMask"] & np.uint64(_bits("RAWDATACORRECTION")) != 0
    for ours, theirs in _COUNTERS.items():
        rows[ours] = heads["Counter"][theirs]
    rows["step"] = np.column_stack([heads["Counter"]["Par"], heads["Counter"]["Lin"]])
    rows["centre_step"] = np.column_stack([heads["CenterPar"], heads["CenterLin"]])
    rows["coils"], rows["samples"] = heads["UsedChannels"], heads["SamplesInScan"]
    rows["discard_before"], rows["discard_after"] = heads["CutOff"]["Pre"], heads["CutOff"]["Post"]
    rows["centre_sample"] = heads["CenterCol"]
    rows["time"], rows["since_trigger"] = heads["TimeStamp"], heads["PMUTimeStamp"]

    place = heads["SliceData"]
    rows["position"] = np.column_stack([place["SlicePos"][to] for to in ("Sag", "Cor", "Tra")])
    scalar, *vector = place["Quaternion"].T
    phase, read, normal = np.array(quaternion_to_directions([*vector, scalar]))
    rows["directions"] = np.stack([read.T, phase.T, normal.T], axis=1)
    rows["directions"][~place["Quaternion"].any(axis=1)] = 0
    return rows
