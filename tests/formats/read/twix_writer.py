"""Writes small Siemens .dat files, in the layouts of VB and of later software."""

import struct

import numpy as np
from twixtools import hdr_def, mdh_def

# A transverse slice with anterior-posterior phase encoding; the scalar part comes first.
QUATERNION = (0.5**0.5, 0, 0, 0.5**0.5)


def protocol(shape, config="", meas="", **more):
    """For an image of (z, y, x) with 2 mm pixels. `config` and `meas` add to those sections."""
    nz, ny, nx = shape
    values = {
        "sKSpace.lBaseResolution": nx,
        "sKSpace.lImagesPerSlab": nz,
        "sKSpace.ucDimension": "0x4" if nz > 1 else "0x2",
        "sSliceArray.asSlice[0].dThickness": 5.0 * nz,
        "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * ny,
        "sSliceArray.asSlice[0].dReadoutFOV": 2.0 * nx,
        "sRXSPEC.alDwellTime[0]": 5000,
        "alTE[0]": 3500,
    } | more
    lines = "".join(f"{name}\t = \t{value}\n" for name, value in values.items())
    buffers = {
        "Config": '<ParamString."tPatientName"> { "Test^Object" }\n'
        '<ParamString."PatientBirthDay"> { "19800229" }\n' + config,
        "Meas": meas,
        "Dicom": '<ParamString."Manufacturer"> { "SIEMENS" }\n',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}\n### ASCCONV END ###\n",
    }
    body = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode()
        for name, text in buffers.items()
    )
    return struct.pack("<II", 8 + len(body), len(buffers)) + body


def readout(samples, old=False, flags=(), centre=(0, 0, 0), height=0, **counters):
    """`samples` is (coil, sample), and `centre` is along (z, y, x)."""
    head = mdh_def.VB17_header() if old else mdh_def.Scan_header()
    head.UsedChannels, head.SamplesInScan = samples.shape
    head.CenterPar, head.CenterLin, head.CenterCol = centre
    head.SliceData.SlicePos.Tra = height
    head.SliceData.Quaternion[:] = QUATERNION
    for name, value in counters.items():
        setattr(head.Counter, name, value)
    mdh_def.set_flags(head, list(flags))
    between = bytes(head if old else mdh_def.Channel_header())
    stored = b"".join(between + line.astype(np.complex64).tobytes() for line in samples)
    stored = stored if old else bytes(head) + stored
    return struct.pack("<I", len(stored)) + stored[4:]


def readouts(kspace, old=False, **fields):
    """Every line of (coil, z, y, x)."""
    centre = [length // 2 for length in kspace.shape[1:]]
    return [
        readout(kspace[:, z, y], old, centre=centre, Par=z, Lin=y, **fields)
        for z, y in np.ndindex(kspace.shape[1:3])
    ]


def write_twix(path, *measurements, old=False):
    """Each measurement is a protocol and a list of readouts."""
    end = readout(np.zeros((1, 16)), old, ["ACQEND"])
    table = np.zeros((), hdr_def.MultiRaidFileHeader)
    table["hdr"]["count_"] = len(measurements)
    content = b"" if old else bytes(10240)
    for entry, (header, lines) in zip(table["entry"], measurements, strict=False):
        stored = header + b"".join(lines) + end
        entry["off_"], entry["len_"] = len(content), len(stored)
        content += stored + bytes(-len(stored) % 512)
    path.write_bytes(content if old else table.tobytes() + content[table.nbytes :])
    return path
