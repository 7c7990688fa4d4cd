"""Writes ISMRMRD files readout by readout, under a header that may be wrong."""

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from cspf.mri.phantom import simulate_kspace
from tests.formats.read.mrd_writer import encoding_xml
from tests.formats.read.reference import combined, dft, padded

AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def anatomy(seed=0, shape=(1, 64, 72), coils=4):
    """K-space (coil, z, y, x) of a head with a little noise."""
    return simulate_kspace(shape, coils, seed).astype(complex)


def images_of(kspace):
    """The coil images of (..., z, y, x)."""
    return dft(kspace.conj()).conj()


def oversampled(kspace):
    """With twice the field of view along the readout."""
    return dft(padded(images_of(kspace), (2 * kspace.shape[-1],)))


def echo_train(kspace, count):
    """(echo, coil, z, y, x), with decay and an uneven field."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in kspace.shape[-2:]), indexing="ij")
    step = -0.2 + 0.5j * (y - x * y)
    return np.stack([dft(images_of(kspace) * np.exp(echo * step)) for echo in range(count)])


def right_image(kspace):
    return combined(kspace).squeeze()


def header(encoded, recon=None, centre=None, vendor="", depth=5.0, more="", **parameters):
    """For matrices (z, y, x) of 2 mm pixels. `depth` is both fields of view along z, or each."""
    recon, depths = recon or encoded, np.broadcast_to(depth, 2)
    views = [(z, 2 * y, 2 * x) for z, (_, y, x) in zip(depths, (encoded, recon), strict=True)]
    centre = (encoded[0] // 2, encoded[1] // 2) if centre is None else centre
    values = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in parameters.items()
    )
    return (
        f"<ismrmrdHeader><acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>"
        f"</acquisitionSystemInformation>{encoding_xml(encoded, views[0], recon, views[1], centre)}"
        f"{more}<userParameters>{values}</userParameters></ismrmrdHeader>"
    )


def readout(samples, y=0, z=0, **fields):
    """`samples` is (coil, sample). The other fields have ISMRMRD's names."""
    steps = {"kspace_encode_step_1": y, "kspace_encode_step_2": z}
    return {"data": samples, "center_sample": samples.shape[1] // 2, **steps, **AXIAL, **fields}


def readouts(kspace, **fields):
    """Every line of (coil, z, y, x) that isn't zero."""
    places = np.argwhere(kspace.any(axis=(0, 3))).tolist()
    return [readout(kspace[:, z, y], y, z, **fields) for z, y in places]


def write(path, xml, rows):
    records = np.zeros(len(rows), acquisition_dtype)
    head, counters = records["head"], records["head"]["idx"]
    for place, row in enumerate(rows):
        data = np.ascontiguousarray(row["data"], np.complex64)
        positions = np.asarray(row.get("traj", np.zeros((0, 0))), np.float32)
        records["data"][place] = data.view(np.float32).ravel()
        records["traj"][place] = positions.ravel()
        head["active_channels"][place], head["number_of_samples"][place] = data.shape
        head["trajectory_dimensions"][place] = positions.shape[1]
        for name in row.keys() - {"data", "traj"}:
            (counters if name in counters.dtype.names else head)[name][place] = row[name]
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/data", data=records)
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
    return path


def write_clean(path, kspace, **more):
    return write(path, header(kspace.shape[1:], **more), readouts(kspace))


def found(result):
    """Its warnings and repairs, as "kind:code"."""
    return {f"{one.kind}:{one.code}" for one in result.findings if one.kind != "note"}
