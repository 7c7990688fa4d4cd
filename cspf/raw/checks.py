"""What the table of readouts shows to be unsuitable or doubtful, and no repair can mend."""

import numpy as np

from cspf.errors import CspfError, UnsuitableError, printable
from cspf.findings import Findings
from cspf.mri.faults.clipping import check_clipping
from cspf.mri.scan import COUNTERS, SPATIAL_AXES, Scan
from cspf.raw.acquisitions import Acquisitions
from cspf.raw.measurement import (
    Encoding,
    Readouts,
    blocks,
    columns_of,
    grouped,
    read_trimmed,
    repeats,
)
from cspf.raw.probe import usual_size

GIVE_TRAJECTORY = "Give them with --trajectory: a file, radial-180, radial-360 or golden."

_PROBED_IMAGES = 16
_LEAST_MOVE_MM = 2.0
_SMALLEST_VIEW_MM = 1.05
_LEAST_TURN = np.cos(np.radians(3))


def check_encoding(encoding: Encoding, format_name: str, coils: int, placed: bool) -> None:
    """Refuse readouts that nothing has `placed` in k-space, and slices that nothing separates."""
    trajectory = printable(encoding.trajectory)
    if not placed:
        reason = (
            f"the trajectory is {trajectory}, and the file has no coordinates. {GIVE_TRAJECTORY}"
        )
    elif encoding.multiband.factor > 1:
        reason = (
            f"the scan is simultaneous multi-slice (multiband factor {encoding.multiband.factor}), "
            + why_inseparable(encoding.encoded.matrix[0] > 1, trajectory in ("cartesian", "epi"))
        )
    else:
        return
    matrix = dict(zip(SPATIAL_AXES, encoding.recon.matrix, strict=True))
    raise UnsuitableError(
        reason, format=format_name, coils=coils, matrix=matrix, trajectory=trajectory
    )


def why_inseparable(slabs: bool, on_grid: bool) -> str:
    """The end of a sentence that has called a scan simultaneous multi-slice, and what to do."""
    if slabs:
        reason = "and has partitions along kz too. cspf doesn't separate 3D slabs."
    elif on_grid:
        reason = (
            "but has no single-band reference with all the slices of its groups, which cspf needs "
            "to separate them. Export the scan with its reference."
        )
    else:
        reason = (
            "and off the grid cspf separates slices only if a counter tells their encodings apart. "
            "Name it, as in --slice-encoding fourier:set."
        )
    return f"{reason} If each image is one slice after all, use --slice-encoding none."


def check_positions(rows: Readouts, findings: Findings) -> None:
    """Warn of a slice that lies elsewhere in a later image, since only its first place is kept."""
    _, firsts, slices = np.unique(rows["slice"], return_index=True, return_inverse=True)
    first = rows[firsts[slices]]
    moves = np.linalg.norm((rows["position"] - first["position"]).astype(float), axis=1)
    products = (rows["directions"] * first["directions"]).astype(float).sum(axis=2)
    lengths = (first["directions"].astype(float) ** 2).sum(axis=2)
    moved, turned = (moves > _LEAST_MOVE_MM) & (moves < 1e4), products < _LEAST_TURN * lengths
    # Within one image, a change of position is motion correction following the patient.
    images = grouped(columns_of(rows, *COUNTERS)).values() if moved.any() or turned.any() else ()
    starts = [places[0] for places in images]
    if moved[starts].any() or turned[starts].any():
        distance = float(moves[starts][moved[starts]].max(initial=0))
        change = f"moves by up to {distance:.0f} mm" if distance else "turns"
        findings.warn(
            "slice-moves",
            f"A slice {change} from one of its images to another. Every output gives the first "
            "image's position for all of them, so the others lie elsewhere than they seem to.",
            millimetres=distance,
        )


def check_pixel_size(scan: Scan, findings: Findings) -> None:
    """Warn of a field of view that no scanner has, and that is plausible in metres."""
    if scan.geometry.voxel_size is None:
        return
    _, height, width = np.multiply(scan.geometry.voxel_size, scan.matrix).tolist()
    if max(height, width) < _SMALLEST_VIEW_MM:
        findings.warn(
            "header-in-metres",
            f"The header gives a field of view of {width:.3g} × {height:.3g} mm, which was "
            "probably meant in metres. Sizes in the outputs are then 1000 times too small. "
            "Write the header in mm.",
        )


def check_receiver_range(image: Acquisitions, findings: Findings) -> None:
    """Look for clipping in the central lines of a few images, before averaging and cropping."""
    rows = usual_size(image.central(8).rows)
    images = list(grouped(columns_of(rows, *COUNTERS)).values())
    for places in images[:: len(images) // _PROBED_IMAGES + 1]:
        lines = rows[places]
        samples = [read_trimmed(image.measurement, lines[block]) for block in blocks(lines)[:2]]
        check_clipping(np.concatenate(samples), findings)


def check_counters(image: Acquisitions, findings: Findings) -> None:
    """Look for signs of a sequence whose image needs more than its counters say."""
    rows = image.rows
    counters = columns_of(rows, *COUNTERS)
    mixed = len(repeats(np.column_stack([counters, rows["reversed"]]))) > len(repeats(counters))
    if mixed and not image.measurement.phase_corrected:
        findings.warn(
            "mixed-directions",
            "Readouts of both directions make up one image. The reversed ones were flipped, but "
            "not phase-corrected: if the sequence is EPI or GRASE, expect ghosts.",
        )
    keys = np.column_stack([counters, image.indices, rows["average"]])
    images = grouped(counters).values() if repeats(keys).max() > 1 else ()
    if any(np.median(repeats(keys[image])) > 1 for image in images):
        places = next(one for one in grouped(keys).values() if len(one) > 1)
        if not np.allclose(rows["position"][places], rows["position"][places[0]], atol=1):
            raise CspfError(
                "readouts from different positions have the same counters, so its slices can't be "
                "told apart. The sequence or the converter must set the slice counter."
            )
        findings.warn(
            "repeated-lines",
            "Most lines of an image occur several times with the same counters, and were averaged. "
            "If they belong to different images, such as a multiband scan and its unflagged "
            "reference, this image is a mix of them.",
        )
