"""Each slice of a multiband scan has its own position and its group's time, in every output."""

import json

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest

import cspf
from cspf.formats.read import open_scan
from tests.raw.files import write
from tests.raw.multiband_scans import Protocol

PROTOCOL, ORDER = Protocol(2, 3, 1 / 2), [0, 2, 1]
SECONDS = np.tile([0, 0.6, 0.3], 2)
TIMING = "<sequenceParameters><TR>900</TR><sequence_type>EPI</sequence_type></sequenceParameters>"


def save(path, tick_ms=2.5, start_ms=36e6, repetitions=2):
    """The groups are interleaved, 300 ms apart."""
    rows = PROTOCOL.reference_rows()
    for repetition, turn in np.ndindex(repetitions, 3):
        stamp = (
            round((start_ms + 900 * repetition + 300 * turn) % 864e5 / tick_ms) if tick_ms else 0
        )
        frames = PROTOCOL.frame_rows(repetition=repetition, acquisition_time_stamp=stamp)
        rows += [row for row in frames if row["slice"] == ORDER[turn]]
    return write(path, PROTOCOL.xml(more=TIMING), rows)


def test_every_output_has_the_places_and_the_times(path, tmp_path):
    out = tmp_path / "out"
    cspf.reconstruct(save(path), output=out, format="nifti,dicom,ismrmrd", iterations=1)
    sidecar = json.loads((out / "image.json").read_text())
    assert (
        sidecar["SliceTiming"] == SECONDS.tolist() and sidecar["MultibandAccelerationFactor"] == 2
    )
    affine = nibabel.load(out / "image.nii.gz").affine
    np.testing.assert_allclose(
        affine[2, 3] + affine[2, 2] * np.arange(6), PROTOCOL.heights, atol=1e-4
    )

    times, heights = np.append(SECONDS, SECONDS + 0.9), np.tile(PROTOCOL.heights, 2)
    files = [pydicom.dcmread(file) for file in sorted((out / "dicom").iterdir())]
    np.testing.assert_allclose(
        [float(one.AcquisitionTime) - 100000 for one in files], times, atol=1e-6
    )
    np.testing.assert_allclose([one.ImagePositionPatient[2] for one in files], heights, atol=1e-4)
    with ismrmrd.Dataset(str(out / "image.h5"), mode="r") as dataset:
        images = [dataset.read_image("image_0", number) for number in range(12)]
    np.testing.assert_allclose(
        [one.acquisition_time_stamp / 400 - 36e3 for one in images], times, atol=1e-6
    )
    np.testing.assert_allclose([one.position[2] for one in images], heights, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "assumed"),
    [
        ({"tick_ms": 1, "start_ms": 864e5 - 400}, False),
        ({"tick_ms": 1, "repetitions": 1}, True),
        ({"tick_ms": 0}, True),
    ],
    ids=["milliseconds past midnight", "one volume", "no stamps"],
)
def test_the_repetition_time_gives_the_unit_of_the_stamps(path, options, assumed):
    scan = open_scan(save(path, **options))
    scan.close()
    np.testing.assert_allclose(scan.metadata.times.offsets_ms[:6], 1000 * SECONDS)
    assert any(one.code == "slice-timing" for one in scan.findings) == assumed
