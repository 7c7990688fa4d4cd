"""What run.json and objective.csv say about a reconstruction."""

import csv
import math
import shlex
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from cspf.findings import findings_record
from cspf.formats.read import input_files
from cspf.mri.result import Reconstruction
from cspf.optim.solution import Record
from cspf.pipeline.fingerprint import hash_array, hash_files
from cspf.pipeline.folder import record_header
from cspf.pipeline.privacy import public_settings
from cspf.pipeline.settings import Settings

# When a scan's solves end in different ways, the first of these speaks for all.
_STOP_REASONS = ("limit", "callback", "iterations", "converged")
# The settings that may be a file or an array.
_BROUGHT = ("mask", "trajectory", "sequence", "noise")


def build_record(
    result: Reconstruction, settings: Settings, origin: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    """The content of run.json, but for the list of files."""
    chosen = settings_record(settings)
    reasons = {trace.stopped for trace in result.traces if trace.history}
    return {
        **record_header(),
        "input": dict(origin),
        "settings": chosen,
        **setting_hashes(settings),
        "command": _command(origin["name"], chosen),
        "axes": list(result.axes),
        "shape": [length for length in _user_shape(result) if length > 1],
        "sampled": _finite(result.sampled),
        "stopped": next((r for r in (*_STOP_REASONS, *reasons) if r in reasons), "fully sampled"),
        "iterations": max((len(trace.history) for trace in result.traces), default=0),
        "seconds": round(seconds, 3),
        "estimated_error": _finite(result.estimated_error),
        "error": _finite(result.error),
        "ssim": _finite(result.ssim),
        "coils": int(result.coils),
        "coils_used": int(result.coils_used),
        "checked": list(result.checked),
        **findings_record(result.findings),
    }


def settings_record(settings: Settings) -> dict[str, Any]:
    """Every setting as JSON can hold it, without names if the run is anonymous."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    values |= {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
    values |= {name: "array" for name in _BROUGHT if not isinstance(values[name], str | None)}
    return values | public_settings(settings) if settings.anonymize else values


def setting_hashes(settings: Settings) -> dict[str, str | None]:
    """The hashes of the files and arrays that the settings bring, by their keys."""
    hashes = {}
    for name in _BROUGHT:
        value, path = getattr(settings, name), settings.files.get(name)
        of_array = None if isinstance(value, str | None) else hash_array(np.asarray(value))
        hashes[f"{name}_sha256"] = hash_files(input_files(Path(path))) if path else of_array
    return hashes


def write_objective(result: Reconstruction, path: Path) -> None:
    """One row for each iteration of each solve."""
    with path.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("image", *Record._fields))
        for image, trace in enumerate(result.traces):
            writer.writerows((image, *(f"{x:.10g}" for x in row)) for row in trace.history)


def _user_shape(result: Reconstruction) -> tuple[int, ...]:
    """Without the copy that `result.image` may make."""
    *counts, z, y, x = result.images.magnitude.shape
    lengths = {"z": z, "y": y, "x": x}
    return (*counts, *(lengths[axis] for axis in result.images.spatial_order))


def _command(name: str, chosen: Mapping[str, Any]) -> str:
    """A command line that repeats the run, whether it came from flags, a config or Python."""
    words = ["cspf", "recon", f"./{name}" if name.startswith("-") else name]
    defaults = settings_record(Settings())
    for setting, value in chosen.items():
        if value != defaults[setting] and setting != "threads":
            words.append(f"--{setting.replace('_', '-')}")
            if value is not True:
                words.append(",".join(value) if isinstance(value, list) else str(value))
    return shlex.join(words)


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None
