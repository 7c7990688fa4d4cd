"""What the report says, in plain words. Nothing here is markup."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cspf.findings import Finding
from cspf.formats.write.fields import one_line, positive, timings
from cspf.formats.write.space import poses, voxel_size
from cspf.mri.result import Images, Reconstruction
from cspf.recon.checks import CHECKS

PLANE_NAMES = ("sagittal", "coronal", "axial")
COUNTER_PLURALS = ("repetitions", "sets", "phases", "echoes")
UPRIGHT = 0.996  # the cosine of 5°: a plane tilted further is called oblique


class Status(NamedTuple):
    """The answer to whether the image can be trusted. `mood` is good, caution or bad."""

    mood: str
    sentence: str


def status(result: Reconstruction, findings: Iterable[Finding]) -> Status:
    """From the findings and from how the solves ended."""
    kinds, solver = Counter(finding.kind for finding in findings), solver_state(result)
    if kinds["warning"] or solver == "Not converged":
        cause = "the warning below" if kinds["warning"] == 1 else "the warnings below"
        cause = f"read {cause}" if kinds["warning"] else "the solver did not converge"
        return Status("bad", f"Don't trust this image: {cause}.")
    if solver == "Fixed count":
        return Status(
            "caution",
            "This image may be unfinished: the solver ran a fixed number of iterations.",
        )
    error = result.estimated_error
    near = (
        "" if error is None else f" It should be about {max(error, 0.01):.0%} from a full scan's."
    )
    if result.unmended is not None:
        return Status(
            "caution",
            "This scan was damaged, and cspf mended it. Read the repairs below, and compare the "
            f"result with the unmended image.{near}",
        )
    if result.coils == 1 and "consistency" not in result.checked:
        return Status(
            "caution",
            "The checks found nothing, but with one coil they can tell little: most motion and "
            f"ghosts would go unnoticed.{near}",
        )
    repaired = f" after {_count(kinds['repair'], 'repair')}" if kinds["repair"] else ""
    sentence = f"The checks found no reason to distrust this image{repaired}.{near}"
    if "consistency" not in result.checked:
        sentence += " Its sampling doesn't allow the full test for motion and ghosts."
    return Status("good", sentence)


def solver_state(result: Reconstruction) -> str:
    """How the solves ended, in a word or two. The worst speaks for all."""
    reasons = {trace.stopped for trace in result.traces if trace.history and trace.stopped}
    if reasons - {"converged", "iterations"}:
        return "Not converged"
    return "Fixed count" if "iterations" in reasons else "Converged" if reasons else "Not needed"


def checks_sentence(result: Reconstruction) -> str:
    """What was looked for, and what couldn't be."""
    done = ["a header or layout that the samples contradict"]
    done += [check.looks_for for code, check in CHECKS.items() if code in result.checked]
    if any(trace.history for trace in result.traces):
        done += ["too few samples", "a poor calibration", "an unfinished solve"]
    missed = [check.looks_for for code, check in CHECKS.items() if code not in result.checked]
    sentence = f"Checked for: {'; '.join(done)}."
    return f"{sentence} Not checked for: {'; '.join(missed)}." if missed else sentence


def scan_sentence(result: Reconstruction) -> str:
    images = result.images
    *counts, slices, depth, rows, columns = images.magnitude.shape
    size = voxel_size(images)
    if depth > 1:
        parts = [f"{slices} slabs"] * (slices > 1) + [f"{columns} × {rows} × {depth} voxels"]
    else:
        parts = [_count(slices, "slice"), f"{columns} × {rows} pixels"]
    if size:
        parts[-1] += f" of {size[2]:.3g} × {size[1]:.3g} × {size[0]:.3g} mm"
    parts += [f"{n} {name}" for n, name in zip(counts, COUNTER_PLURALS, strict=True) if n > 1]
    parts.append(_count(result.coils, "coil"))
    if result.coils_used < result.coils:
        parts[-1] += f" (compressed to {result.coils_used})"
    trajectory = {"cartesian": "", "epi": " EPI", "other": " non-Cartesian"}
    kind = (
        f"{3 if depth > 1 else 2}D{trajectory.get(result.trajectory, ' ' + result.trajectory)} scan"
    )
    return f"{kind}, {_orientation(images)}: {', '.join(parts)}."


def _orientation(images: Images) -> str:
    planes = poses(images)
    if planes is None:
        return "orientation unknown"
    normals = np.abs([plane.directions[2] for plane in planes])
    names = " and ".join(PLANE_NAMES[axis] for axis in sorted(set(normals.argmax(axis=1))))
    return f"oblique {names}" if normals.max(axis=1).min() < UPRIGHT else names


def figures(result: Reconstruction) -> list[tuple[str, str, str]]:
    """The headline numbers, as (label, value, remark)."""
    sampled = "of k-space"
    if 0 < result.sampled < 0.95:
        sampled += f", {1 / result.sampled:.1f}× fewer samples"
    if result.simulated:
        sampled += " (simulated)"
    counts = sorted(len(trace.history) for trace in result.traces if trace.history)
    iterations = ""
    if counts:
        iterations = (f"{counts[0]} to " if counts[0] < counts[-1] else "") + _count(
            counts[-1], "iteration"
        )
    found = [
        ("Sampled", f"{result.sampled:.1%}", sampled),
        ("Solver", solver_state(result), iterations),
    ]
    if result.estimated_error is not None:
        found.append(("Estimated error", f"{result.estimated_error:.1%}", "from the samples used"))
    else:
        found.append(("Estimated error", "Not estimated", "" if counts else "nothing was missing"))
    if result.error is not None:
        found.append(("Measured error", f"{result.error:.1%}", "against the full scan"))
    if result.ssim is not None:
        found.append(("SSIM", f"{result.ssim:.3f}", "1 is a perfect match"))
    return found


def details(result: Reconstruction, run: Mapping[str, Any]) -> dict[str, str]:
    """Header fields and settings by label, without the empty ones."""
    metadata, settings = result.images.metadata, run["settings"]
    field = positive(metadata.field_strength_t)
    repetition, echo, inversion, flip = zip(*timings(result.images), strict=True)
    rows = {
        "Patient": [metadata.patient_name.replace("^", " ")],
        "Patient ID": [metadata.patient_id],
        "Born": [metadata.patient_birth_date],
        "Study": [metadata.study_description, f"{metadata.study_date} {metadata.study_time}"],
        "Series": [metadata.series_description or metadata.protocol_name, metadata.body_part],
        "Institution": [metadata.institution],
        "Scanner": [
            f"{metadata.vendor} {metadata.scanner_model}",
            f"{field:.3g} T" if field else "",
        ],
        "Sequence": [
            metadata.sequence_type,
            _values("TR {} ms", repetition),
            _values("TE {} ms", echo),
            _values("TI {} ms", inversion),
            _values("flip angle {}°", flip),
        ],
        "Input": [run["input"]["format"]],
        "Method": [f"{settings['model']} model", f"{settings['solver']} solver"],
    }
    joined = {label: ", ".join(filter(None, map(one_line, row))) for label, row in rows.items()}
    return {label: value for label, value in joined.items() if value}


def _values(form: str, values: Iterable[float | None]) -> str:
    distinct = [f"{value:.4g}" for value in dict.fromkeys(values) if value is not None]
    return form.format(" / ".join(distinct)) if distinct else ""


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
