"""Tiny ISMRMRD scans of simulated exams, each with an image of its own."""

from html import escape

import h5py
import numpy as np
import pydicom
from ismrmrd.hdf5 import acquisition_dtype

from cspf.mri.phantom import simulate_kspace
from tests.formats.read.mrd_writer import encoding_xml, flag

SHAPE, COILS = (1, 16, 16), 2
_ELEMENTS = {
    "subjectInformation": {"name": "patientName", "id": "patientID", "born": "patientBirthdate"},
    "studyInformation": {
        "date": "studyDate",
        "time": "studyTime",
        "accession": "accessionNumber",
        "study": "studyInstanceUID",
    },
    "measurementInformation": {
        "measurement": "measurementID",
        "protocol": "protocolName",
        "frame": "frameOfReferenceUID",
    },
}


def header_xml(noise=None, **fields):
    """The keys of `fields` are those of _ELEMENTS. `noise` is the ID of a noise measurement."""
    sections = {
        section: "".join(
            f"<{tag}>{escape(fields.pop(key))}</{tag}>"
            for key, tag in tags.items()
            if key in fields
        )
        for section, tags in _ELEMENTS.items()
    }
    assert not fields
    if noise:
        sections["measurementInformation"] += (
            "<measurementDependency><dependencyType>Noise</dependencyType>"
            f"<measurementID>{noise}</measurementID></measurementDependency>"
        )
    view = (4, 160, 160)
    body = "".join(f"<{section}>{text}</{section}>" for section, text in sections.items())
    return f"<ismrmrdHeader>{body}{encoding_xml(SHAPE, view, SHAPE, view, (0, 8))}</ismrmrdHeader>"


def write_scan(path, seed=0, slices=1, **header):
    """With fewer slices, it is the start of the same scan."""
    lines = [simulate_kspace(SHAPE, COILS, seed=1000 * seed + n)[:, 0] for n in range(slices)]
    records = _records(np.concatenate(lines, axis=1).transpose(1, 0, 2) * (1 + seed / 100))
    head = records["head"]
    places = np.divmod(np.arange(len(records)), SHAPE[1])
    head["idx"]["slice"], head["idx"]["kspace_encode_step_1"] = places
    head["position"][:, 2], head["center_sample"] = 5 * places[0], SHAPE[2] // 2
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
    return _save(path, records, header_xml(**header))


def write_noise(path, measurement, seed=0):
    """A file with nothing but noise, which is much stronger in the second coil."""
    white = np.random.default_rng(seed).normal(size=(4, COILS, 64, 2)) @ (1, 1j)
    records = _records(white * np.array([[1e-3], [5e-3]]))
    records["head"]["flags"] = flag(19)
    return _save(path, records, header_xml(measurement=measurement))


def write_dicom(path, **attributes):
    """The header of one of the scanner's own images."""
    image = pydicom.Dataset()
    image.SpecificCharacterSet = "ISO_IR 100"
    image.SOPClassUID, image.SOPInstanceUID = pydicom.uid.MRImageStorage, pydicom.uid.generate_uid()
    image.SeriesInstanceUID, image.Modality = pydicom.uid.generate_uid(), "MR"
    image.update(attributes)
    image.file_meta = pydicom.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save_as(path, enforce_file_format=True)
    return path


def uid(number):
    return f"1.2.826.0.1.3680043.8.498.{number}"


def _records(readouts):
    records = np.zeros(len(readouts), acquisition_dtype)
    for place, readout in enumerate(readouts):
        records["data"][place] = np.ascontiguousarray(readout, np.complex64).view("f4").ravel()
        records["traj"][place] = np.zeros(0, np.float32)
    head = records["head"]
    head["active_channels"], head["number_of_samples"] = readouts.shape[1:]
    head["sample_time_us"] = 5
    return records


def _save(path, records, header):
    """The file appears whole, so that a watched folder never sees a part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".cspf-{path.name}")
    with h5py.File(draft, "w") as file:
        file.create_dataset("dataset/data", data=records)
        file.create_dataset("dataset/xml", data=[header.encode()], dtype=h5py.string_dtype("ascii"))
    return draft.replace(path)
