"""image.nii.gz with a BIDS-style sidecar, and one more pair for each stack if there are several."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cspf.formats.write.display import white_level
from cspf.formats.write.fields import (
    RESEARCH_MARK,
    description,
    one_line,
    positive,
    time_offsets,
    timings,
)
from cspf.formats.write.nifti_file import save_nifti
from cspf.formats.write.space import Coordinates, as_volumes, stacks, unplaced_spacing, voxel_size
from cspf.mri.result import Images
from cspf.mri.scan import COUNTERS
from cspf.version import __version__

PI = 3.1415927


def write(images: Images, folder: Path) -> None:
    found = stacks(images)
    _write_stack(images, slice(None), found[0].affine if len(found) == 1 else None, folder, "image")
    if len(found) > 1:
        for number, stack in enumerate(found, 1):
            _write_stack(images, list(stack.planes), stack.affine, folder, f"image_stack-{number}")


def _write_stack(
    images: Images, planes: slice | list[int], affine: Coordinates | None, folder: Path, stem: str
) -> None:
    sidecar = _sidecar(images) | _slice_timing(images, planes)
    sidecar["OrientationKnown"] = affine is not None
    note = RESEARCH_MARK + ("" if affine is not None else "; orientation unknown")
    if size := voxel_size(images):
        size = (unplaced_spacing(images) or size[0], size[1], size[2])
    parts = [(stem, images.magnitude, (0.0, white_level(images.magnitude)), "arbitrary")]
    if images.phase is not None:
        parts.append((f"{stem}_part-phase", images.phase, (-PI, PI), "rad"))
    for name, array, window, units in parts:
        volumes = as_volumes(array)[:, planes]
        save_nifti(folder / f"{name}.nii.gz", volumes, affine, size, window, note)
        text = json.dumps(sidecar | {"Units": units}, indent=2, ensure_ascii=False)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def _sidecar(images: Images) -> dict[str, Any]:
    """As in BIDS: times in seconds, and nothing about the patient."""
    metadata, shape, size = images.metadata, images.magnitude.shape, voxel_size(images)
    frequency = positive(metadata.resonance_frequency_hz)
    repetition, echo, inversion, flip = zip(*timings(images), strict=True)
    counters = {name: count for name, count in zip(COUNTERS[:4], shape, strict=False) if count > 1}
    fields = {
        "Modality": "MR",
        "MagneticFieldStrength": positive(metadata.field_strength_t),
        "ImagingFrequency": frequency and frequency / 1e6,
        "Manufacturer": one_line(metadata.vendor),
        "ManufacturersModelName": one_line(metadata.scanner_model),
        "InstitutionName": one_line(metadata.institution),
        "StationName": one_line(metadata.station_name),
        "BodyPart": one_line(metadata.body_part),
        "PatientPosition": one_line(metadata.patient_position),
        "SeriesDescription": description(images),
        "ProtocolName": one_line(metadata.protocol_name),
        "PulseSequenceType": one_line(metadata.sequence_type),
        "MRAcquisitionType": "3D" if shape[5] > 1 else "2D",
        "SliceThickness": size and size[0],
        "SpacingBetweenSlices": unplaced_spacing(images),
        "RepetitionTime": _by_volume(repetition, 1e-3),
        "EchoTime": _by_volume(echo, 1e-3),
        "InversionTime": _by_volume(inversion, 1e-3),
        "FlipAngle": _by_volume(flip, 1),
        "MultibandAccelerationFactor": metadata.multiband_factor > 1 and metadata.multiband_factor,
        "VolumeAxes": list(counters),
        "VolumeShape": list(counters.values()),
        "ConversionSoftware": "cspf",
        "ConversionSoftwareVersion": __version__,
    }
    return {name: value for name, value in fields.items() if value}


def _slice_timing(images: Images, planes: slice | list[int]) -> dict[str, Any]:
    """Each slice's time within the first volume, in the order of the file's third axis."""
    first = time_offsets(images)[0]
    if np.isnan(first).any():
        return {}
    seconds = np.round((first - first.min())[planes] / 1000, 6)
    return {"SliceEncodingDirection": "k", "SliceTiming": seconds.tolist()}


def _by_volume(given: tuple[float | None, ...], scale: float) -> float | list[float] | None:
    """One number if all volumes share it, or else one for each."""
    values = [float(f"{value * scale:.7g}") for value in given if value is not None]
    if len(values) < len(given):
        return None
    return values[0] if len(set(values)) == 1 else values
