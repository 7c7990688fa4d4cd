"""What a file holds, and whether it can be reconstructed: the content of `cspf info --json`."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cspf.errors import CspfError, UnsuitableError
from cspf.findings import findings_record
from cspf.mri import pattern
from cspf.mri.calibration import calibration_source
from cspf.mri.scan import COUNTERS, SPATIAL_AXES, Frame, Scan
from cspf.pipeline.run import open_source
from cspf.pipeline.settings import Settings
from cspf.recon.frames import FrameReader

FORMAT_VERSION = 1

_KEYS = (
    *("format_version", "name", "format", "reconstructable", "reason", "trajectory", "matrix"),
    *("encoded_matrix", "voxel_size_mm", "coils", "images", "empty_images", "counters", "sampling"),
    *("sampled", "acceleration", "steps", "partial_fourier", "missing_side", "resolution"),
    *("elliptical", "calibration", "calibration_source", "noise_scan", "orientation_known"),
    *("shots", "multiband", "sequence", "notes", "warnings", "findings"),
)
_SEQUENCE_FIELDS = (
    *("vendor", "scanner_model", "field_strength_t", "protocol_name", "sequence_type"),
    *("repetition_times_ms", "echo_times_ms", "flip_angles_deg"),
)


def describe_file(path: Path, settings: Settings) -> dict[str, Any]:
    """Every key is always there, with None for what couldn't be found. Nothing names the patient.

    Raises:
        CspfError: for a file that can't be read at all.
    """
    facts: dict[str, Any] = dict.fromkeys(_KEYS)
    facts |= {"format_version": FORMAT_VERSION, "name": path.absolute().name, **findings_record(())}
    try:
        scan = open_source(path, settings)
    except UnsuitableError as error:
        return facts | error.facts | {"reconstructable": False, "reason": str(error)}
    try:
        facts |= _from_header(scan)
        _add_frames(scan, facts, settings.skip_repair)
    except CspfError as error:
        facts["reason"] = str(error)
    finally:
        scan.close()
    return facts | findings_record(scan.findings) | {"reconstructable": facts["reason"] is None}


def _by_axis(values: Any) -> dict[str, Any]:
    rounded = (round(value, 4) if isinstance(value, float) else value for value in values)
    return dict(zip(SPATIAL_AXES, rounded, strict=True))


def _from_header(scan: Scan) -> dict[str, Any]:
    metadata = asdict(scan.metadata)
    return {
        "format": scan.format,
        "trajectory": scan.trajectory,
        "matrix": _by_axis(scan.matrix),
        "encoded_matrix": _by_axis(scan.grid),
        "voxel_size_mm": scan.geometry.voxel_size and _by_axis(scan.geometry.voxel_size),
        "coils": scan.coils,
        "images": math.prod(scan.counts),
        "counters": dict(zip(COUNTERS, scan.counts, strict=True)),
        "multiband": _multiband(scan),
        "noise_scan": scan.noise is not None,
        "orientation_known": scan.geometry.placements is not None,
        "sequence": {name: metadata[name] for name in _SEQUENCE_FIELDS if metadata[name]},
    }


def _multiband(scan: Scan) -> dict[str, Any] | None:
    if not scan.slice_groups:
        return None
    shifts = (one.values["shift"] for one in scan.findings if one.code == "multiband-shift")
    groups = [list(group) for group in scan.slice_groups]
    return {"factor": len(groups[0]), "groups": groups, "shift": next(shifts, None)}


def _add_frames(scan: Scan, facts: dict[str, Any], skip_repair: tuple[str, ...]) -> None:
    """Reads and checks every frame, since any one may be refused. The first gives the pattern."""

    def noting_the_first(index: tuple[int, ...]) -> Frame:
        frame = scan.frame(index)
        if facts["sampling"] is None and frame.lines.any():
            facts.update(_sampling(frame))
        return frame

    frames = FrameReader(replace(scan, frame=noting_the_first), None, skip_repair)
    read = frames.read_shots if scan.shots else frames.read
    together = sorted({tuple(scan.excited_with(index)) for index in np.ndindex(scan.counts)})
    facts["empty_images"] = sum(len(indices) for indices in together if read(indices[0]) is None)
    if scan.shots and frames.statistics:
        index, first = min(frames.statistics.items())
        facts |= {"sampling": "shots", "shots": len(scan.shots(index).starts)}
        facts["sampled"] = round(first.used / first.wanted, 4)
        facts["acceleration"] = round(first.wanted / max(first.used, 1), 2)
    found = frames.statistics.items()
    scan.findings.gather([(scan.place(index), frame.findings) for index, frame in found])


def _sampling(frame: Frame) -> dict[str, Any]:
    source = calibration_source(frame)
    if frame.multiband:  # Its encodings lie along z.
        references = frame.multiband.references
        frame = replace(frame, mask=np.asarray(frame.mask.any(axis=0, keepdims=True)))
        source = references[0] if references else frame
    found = pattern.describe(frame.mask)
    block = found if source is frame else pattern.describe(source.mask)
    return {
        "sampling": found.kind,
        "sampled": round(found.sampled, 4),
        "acceleration": round(found.acceleration, 2),
        "steps": _by_axis(found.steps),
        "partial_fourier": _by_axis(found.partial_fourier),
        "missing_side": _by_axis(side or None for side in found.missing_side),
        "resolution": _by_axis(found.resolution),
        "elliptical": found.elliptical,
        "calibration": _by_axis(block.calibration),
        "calibration_source": "own centre" if source is frame else "other lines",
    }
