"""dicom/: one series of magnitude images, and one of phase images if the phase was kept.

Viewers show pixels in the order in which they are stored, so each plane is turned to the usual
view first. An MR image must state an orientation; without one it becomes a secondary capture.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from cspf.formats.write import dicom_header as header
from cspf.formats.write.dicom_header import decimal
from cspf.formats.write.display import View, pixel_size, views, white_level
from cspf.formats.write.fields import (
    LONG_STRING,
    SHORT_STRING,
    Timing,
    description,
    remarks,
    string,
    time_offsets,
    timings,
)
from cspf.formats.write.identifiers import new_uid
from cspf.formats.write.sequence import scanning_sequence
from cspf.formats.write.space import Pose, as_volumes, poses, stacks, unplaced_spacing, voxel_size
from cspf.mri.arrays import Real
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS

BRIGHTEST = 32767  # the top of 16 bits for the programs that read them as signed, too
HALF_TURN = 3142  # milliradians


@dataclass(frozen=True)
class Series:
    """A stored value times `step` is the value in `array`. `window` is in stored values."""

    stem: str
    array: Real
    step: float
    window: tuple[int, int]
    attributes: dict[str, Any]


def write(images: Images, folder: Path) -> None:
    (folder / "dicom").mkdir(exist_ok=True)
    filed = replace(images.metadata, filing=header.filing_of(images.metadata))
    images = replace(images, metadata=filed)
    planes, turns, timing = poses(images), views(images), timings(images)
    offsets, depth = time_offsets(images), images.magnitude.shape[5]
    shared = header.shared_attributes(images.metadata) | _kind(images, planes is not None)
    for series in _series(images):
        attributes = shared | series.attributes | _pixel_format(series)
        attributes["SpecificCharacterSet"] = header.character_set(attributes)
        volumes = as_volumes(series.array)
        for number, (volume, plane) in enumerate(np.ndindex(*volumes.shape[:2]), 1):
            pixels = turns[plane].turn(volumes[volume, plane])
            own = _counters(images, volume, planes is None)
            own |= header.acquisition_time(images.metadata, offsets[volume, plane // depth])
            if planes is not None:
                own |= _sequence(images, volume, timing[volume])
                own |= _place(images, planes[plane], turns[plane], pixels.shape)
            dataset = _dataset(attributes | own)
            dataset.Rows, dataset.Columns = pixels.shape
            dataset.PixelData = np.rint(pixels.astype(float) / series.step).astype("<i2").tobytes()
            dataset.InstanceNumber = number
            dataset.SOPInstanceUID = new_uid()
            dataset.file_meta = FileMetaDataset()
            dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
            path = folder / "dicom" / f"{series.stem}_{number:05d}.dcm"
            dataset.save_as(path, enforce_file_format=True)


def _dataset(attributes: dict[str, Any]) -> Dataset:
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def _series(images: Images) -> list[Series]:
    metadata, filing = images.metadata, header.filing_of(images.metadata)

    def named(first: int, kind: tuple[str, str], suffix: str) -> dict[str, Any]:
        replaced = filing.replaces and header.series_number(metadata, filing.replaces, first)
        whole = description(images, f", REPLACES {replaced}" if replaced else "")
        marks = whole.partition(":")[0]
        name = string(whole, max(LONG_STRING - len(suffix), len(marks)))
        return {
            "SeriesInstanceUID": new_uid(),
            "SeriesNumber": header.series_number(metadata, filing.edition, first),
            "SeriesDescription": name + suffix * (len(name + suffix) <= LONG_STRING),
            "ImageType": ["ORIGINAL", "SECONDARY", "OTHER", *kind],
        }

    step = (float(images.magnitude.max()) or 1.0) / BRIGHTEST
    window = (0, max(round(white_level(images.magnitude) / step), 1))
    attributes = named(header.MAGNITUDE_SERIES, ("M", "MAGNITUDE"), "")
    found = [Series("image", images.magnitude, step, window, attributes)]
    if images.phase is not None:
        attributes = named(header.PHASE_SERIES, ("P", "PHASE"), " (phase)")
        found.append(Series("phase", images.phase, 1e-3, (-HALF_TURN, HALF_TURN), attributes))
    return found


def _pixel_format(series: Series) -> dict[str, Any]:
    """The data's scale is a real-world mapping. As a rescale slope it would take the window below
    1 for faint data, which DICOM forbids and viewers show as black."""
    black, white = series.window
    signed = black < 0
    value, meaning = ("rad", "radian") if signed else ("[arb'U]", "arbitrary unit")
    unit = {"CodeValue": value, "CodingSchemeDesignator": "UCUM", "CodeMeaning": meaning}
    mapping = _dataset(
        {
            "LUTLabel": "CSPF",
            "LUTExplanation": "Phase" if signed else "Magnitude in the scale of the raw data",
            "MeasurementUnitsCodeSequence": [_dataset(unit)],
            "RealWorldValueIntercept": 0.0,
            "RealWorldValueSlope": series.step,
        }
    )
    kind = "SS" if signed else "US"
    mapping.add_new("RealWorldValueFirstValueMapped", kind, black)
    mapping.add_new("RealWorldValueLastValueMapped", kind, white if signed else BRIGHTEST)
    return {
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(signed),
        "WindowCenter": decimal((black + white) / 2),
        "WindowWidth": decimal(white - black),
        "RealWorldValueMappingSequence": [mapping],
    }


def _kind(images: Images, placed: bool) -> dict[str, Any]:
    """What makes the files MR images, or secondary captures."""
    metadata, size = images.metadata, voxel_size(images)
    if not placed:
        capture = {
            "SOPClassUID": uid.SecondaryCaptureImageStorage,
            "ConversionType": "WSD",
            "PatientOrientation": "",
        }
        if between := unplaced_spacing(images):
            capture["SpacingBetweenSlices"] = decimal(between)
        spacing = [decimal(length) for length in pixel_size(images, views(images)[0])]
        return capture | ({"PixelSpacing": spacing} if size else {})
    assert size is not None
    position = metadata.patient_position
    attributes = {
        "SOPClassUID": uid.MRImageStorage,
        "FrameOfReferenceUID": header.filing_of(metadata).frame_of_reference_uid,
        "PositionReferenceIndicator": "",
        "PatientPosition": position if position in header.PATIENT_POSITIONS else "",
        "SliceThickness": decimal(size[0]),
    }
    found = stacks(images)
    if len(found) == 1:
        attributes["SpacingBetweenSlices"] = decimal(float(np.linalg.norm(found[0].affine[:3, 2])))
    return attributes


def _counters(images: Images, volume: int, unplaced: bool) -> dict[str, Any]:
    counts = images.magnitude.shape[:4]
    places = zip(COUNTERS, np.unravel_index(volume, counts), counts, strict=False)
    comments = remarks(images) + ["orientation unknown"] * unplaced
    comments += [f"{name} {index + 1} of {count}" for name, index, count in places if count > 1]
    return {"ImageComments": ", ".join(comments), "AcquisitionNumber": volume // counts[3] + 1}


def _sequence(images: Images, volume: int, timing: Timing) -> dict[str, Any]:
    """Repetitions, sets and cardiac phases together count as time, and contrasts as echoes."""
    shape, name = images.magnitude.shape, images.metadata.sequence_type
    moment, contrast = divmod(volume, shape[3])
    kinds = scanning_sequence(images.metadata)
    attributes = {
        "ScanningSequence": kinds,
        "SequenceVariant": "NONE",
        "SequenceName": string(name, SHORT_STRING),
        "ScanOptions": "",
        "EchoTrainLength": "",
        "MRAcquisitionType": "3D" if shape[5] > 1 else "2D",
        "TemporalPositionIdentifier": moment + 1,
        "NumberOfTemporalPositions": shape[0] * shape[1] * shape[2],
        "EchoNumbers": contrast + 1,
        "RepetitionTime": decimal(timing.repetition_time),
        "EchoTime": decimal(timing.echo_time),
        "FlipAngle": decimal(timing.flip_angle),
    }
    if "IR" in kinds:
        attributes["InversionTime"] = decimal(timing.inversion_time)
    return attributes


def _place(images: Images, pose: Pose, view: View, shape: tuple[int, ...]) -> dict[str, Any]:
    right, down = view.screen(pose.directions)
    height, width = pixel_size(images, view)
    # A flip moves the centre pixel of an even axis from n // 2 to the place before it.
    row, column = (
        length // 2 if step > 0 else length - 1 - length // 2
        for length, step in zip(shape, (view.row_step, view.column_step), strict=True)
    )
    corner = pose.centre - row * height * down - column * width * right
    return {
        "ImagePositionPatient": [decimal(value) for value in corner.round(6)],
        "ImageOrientationPatient": [decimal(value) for value in (*right, *down)],
        "PixelSpacing": [decimal(height), decimal(width)],
        "SliceLocation": decimal(round(float(pose.centre @ np.cross(right, down)), 6)),
        "InPlanePhaseEncodingDirection": "ROW" if view.transposed else "COL",
    }
