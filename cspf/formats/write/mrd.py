"""image.h5: ISMRMRD images, in the group dataset/image_0, with an XML header."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd import xsd
from numpy.typing import NDArray

from cspf.formats.write.fields import (
    description,
    one_line,
    parse_date,
    parse_time,
    positive,
    remarks,
    time_offsets,
)
from cspf.formats.write.space import Pose, image_at, poses, voxel_size
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS


def write(images: Images, folder: Path) -> None:
    # In memory first: HDF5 doesn't report a full disk as the plain OSError that it is.
    buffer = io.BytesIO()
    with ismrmrd.Dataset(buffer, "dataset") as dataset:
        dataset.write_xml_header(xsd.ToXML(_header(images), "utf-8").encode())
        for image in mrd_images(images):
            dataset.append_image("image_0", image)
    (folder / "image.h5").write_bytes(buffer.getbuffer())


def mrd_images(images: Images, per_slice: bool = False) -> Iterator[Any]:
    """An `ismrmrd.Image` for each slice or slab of each volume.

    With `per_slice` a slab gives one for each of its z positions, which count as slices.
    """
    planes, depth = poses(images), images.magnitude.shape[5]
    step, numbers = 1 if per_slice else depth, itertools.count(1)
    times, offsets = images.metadata.times, time_offsets(images).ravel().tolist()
    for index, offset in zip(np.ndindex(*images.magnitude.shape[:5]), offsets, strict=True):
        slab = image_at(images, index)
        for z in range(0, depth, step):
            first = index[4] * depth + z
            middle = planes[first + step // 2] if planes else None
            counters = (*index[:4], first // step)
            image = _image(images, slab[z : z + step], counters, next(numbers), middle)
            if times and np.isfinite(offset):
                stamp = round((times.start_ms + offset) / times.tick_ms)
                image.acquisition_time_stamp = stamp % 2**32
            yield image


def _field_of_view(images: Images, shape: tuple[int, ...]) -> tuple[float, ...]:
    """mm along (x, y, z) of so many (z, y, x) pixels, or zeros."""
    return tuple(np.multiply(voxel_size(images) or 0.0, shape)[::-1].tolist())


def _image(
    images: Images,
    pixels: NDArray[Any],
    counters: tuple[int, ...],
    number: int,
    middle: Pose | None,
) -> Any:
    image = ismrmrd.Image.from_array(
        pixels[None],
        transpose=False,
        image_type=ismrmrd.IMTYPE_MAGNITUDE if images.phase is None else ismrmrd.IMTYPE_COMPLEX,
        image_index=number % 2**16,
        field_of_view=_field_of_view(images, pixels.shape),
        **dict(zip(COUNTERS, counters, strict=True)),
    )
    meta = {"DataRole": "Image", "SeriesDescription": description(images)}
    meta["ImageComments"] = ", ".join(["Orientation unknown"] * (middle is None) + remarks(images))
    if middle is not None:
        image.position = tuple(middle.centre)
        image.read_dir, image.phase_dir, image.slice_dir = map(tuple, middle.directions)
    image.attribute_string = ismrmrd.Meta(meta).serialize()
    return image


def _header(images: Images) -> Any:
    """The fields that cspf knows. Both spaces are the image's, since no raw data are kept."""
    metadata, shape = images.metadata, images.magnitude.shape[5:]
    view = _field_of_view(images, shape)
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("zyx", shape, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", view, strict=True))),
    )
    limits = {
        name: xsd.limitType(minimum=0, maximum=count - 1, center=0)
        for name, count in zip(COUNTERS, images.magnitude.shape, strict=False)
    }
    return xsd.ismrmrdHeader(
        subjectInformation=xsd.subjectInformationType(
            patientName=_text(metadata.patient_name),
            patientID=_text(metadata.patient_id),
            patientBirthdate=_iso(parse_date(metadata.patient_birth_date)),
            patientGender=metadata.patient_sex if metadata.patient_sex in ("M", "F", "O") else None,
            patientWeight_kg=positive(metadata.patient_weight_kg),
        ),
        studyInformation=xsd.studyInformationType(
            studyDate=_iso(parse_date(metadata.study_date)),
            studyTime=_iso(parse_time(metadata.study_time)),
            studyID=_text(metadata.study_id),
            studyDescription=_text(metadata.study_description),
            studyInstanceUID=_text(metadata.study_uid),
            referringPhysicianName=_text(metadata.referring_physician),
        ),
        measurementInformation=_measurement(images),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor=_text(metadata.vendor),
            systemModel=_text(metadata.scanner_model),
            systemFieldStrength_T=positive(metadata.field_strength_t),
            institutionName=_text(metadata.institution),
            stationName=_text(metadata.station_name),
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(positive(metadata.resonance_frequency_hz) or 0)
        ),
        encoding=[
            xsd.encodingType(
                encodedSpace=space,
                reconSpace=space,
                encodingLimits=xsd.encodingLimitsType(**limits),
                trajectory=xsd.trajectoryType.CARTESIAN,
            )
        ],
        sequenceParameters=xsd.sequenceParametersType(
            TR=list(metadata.repetition_times_ms),
            TE=list(metadata.echo_times_ms),
            TI=list(metadata.inversion_times_ms),
            flipAngle_deg=list(metadata.flip_angles_deg),
            sequence_type=_text(metadata.sequence_type),
        ),
    )


def _measurement(images: Images) -> Any:
    """None without the patient's position, which the schema requires of this section."""
    metadata = images.metadata
    if metadata.patient_position not in [position.value for position in xsd.patientPositionType]:
        return None
    return xsd.measurementInformationType(
        patientPosition=xsd.patientPositionType(metadata.patient_position),
        seriesDate=_iso(parse_date(metadata.series_date)),
        seriesTime=_iso(parse_time(metadata.series_time)),
        protocolName=_text(metadata.protocol_name),
        seriesDescription=description(images),
        frameOfReferenceUID=_text(metadata.frame_of_reference_uid),
    )


def _text(text: str) -> str | None:
    return one_line(text) or None


def _iso(moment: object) -> str | None:
    return None if moment is None else str(moment)
