"""What the viewer shows: the pictures of each layer, and how to label and step through them."""

import math
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.formats.write.display import spread, views, white_level
from cspf.formats.write.space import poses, voxel_size
from cspf.mri.arrays import Real
from cspf.mri.result import Reconstruction
from cspf.report.pictures import Packing, pack
from cspf.report.planes import slice_pane, volumes

AXIS_LABELS = ("Repetition", "Set", "Phase", "Echo", "Slice")
AXIS_PLURALS = ("repetitions", "sets", "phases", "echoes", "slices")
REPETITION, SET, PHASE, ECHO = range(4)
LAYER_LABELS = {
    "result": "Result",
    "zero-filled": "Zero-filled",
    "unmended": "Unmended",
    "full": "Full scan",
    "difference": "Difference × 4",
    "phase": "Phase",
}
DIFFERENCE_GAIN = 4
MOST_PICTURES = 4000
HEADROOM = 3  # how far above the first white level the window can be moved before values clip


def viewer_content(result: Reconstruction) -> dict[str, Any]:
    """Pictures are in C order over `axes`. Their grey level g stands for (g / 255)² `top`, in units
    of the first white level, so that dark tissue keeps its shades under a narrow window."""
    images = result.images
    layers = ["result", "zero-filled"]
    layers += ["unmended"] * (result.unmended is not None)
    layers += ["full", "difference"] * (result.reference is not None)
    layers += ["phase"] * (images.phase is not None)
    shape = images.magnitude.shape
    counts = (*shape[:4], shape[4] * shape[5])
    shown = _shown(counts, MOST_PICTURES // len(layers), _cine_axis(result))
    white, turns, planes = white_level(images.magnitude), views(images), poses(images)
    top = min(max(float(images.magnitude.max()) / white, 1.0), HEADROOM)

    pictures = [
        turns[plane].turn(_levels(result, layer, (*volume, *divmod(plane, shape[5])), top * white))
        for layer in layers
        for *volume, plane in product(*shown)
    ]
    urls, packing = pack(pictures)
    each = len(urls) // len(layers)
    return {
        "axes": [
            {"label": label, "count": count, "shown": indices}
            for label, count, indices in zip(AXIS_LABELS, counts, shown, strict=True)
        ],
        "layers": [
            {"name": layer, "label": LAYER_LABELS[layer], "urls": urls[place * each :][:each]}
            for place, layer in enumerate(layers)
        ],
        "panes": [
            slice_pane(images, turns[plane], planes[plane] if planes else None)
            for plane in shown[-1]
        ],
        "volumes": volumes(images, turns, planes),
        "films": _films(shown),
        "top": top,
        "subset": _subset(counts, shown),
        "remark": _remark(packing, shape[5] > 1 and voxel_size(images) is None),
    }


def _cine_axis(result: Reconstruction) -> int | None:
    """The axis whose frames show motion: the cardiac phases, or a real-time scan's repetitions.

    The repetitions of EPI or of a 3D scan are seconds apart, and matter less than the slices.
    """
    shape = result.images.magnitude.shape
    if shape[PHASE] > 1:
        return PHASE
    return REPETITION if shape[5] == 1 and result.trajectory != "epi" else None


def _shown(counts: tuple[int, ...], most: int, cine_axis: int | None) -> list[list[int]]:
    """The indices to show on each axis. The longest gives way first, and a cine's frames last."""
    kept = list(counts)
    while math.prod(kept) > most:
        longest = max(
            (axis for axis, length in enumerate(kept) if length > 1),
            key=lambda axis: (axis != cine_axis, kept[axis]),
        )
        kept[longest] -= 1
    return [spread(count, length) for count, length in zip(counts, kept, strict=True)]


def _films(shown: list[list[int]]) -> list[dict[str, Any]]:
    """The axes that can be played, and their frames a second: the phases first, else the longest.

    A loop takes about a second, like a heartbeat, unless that is too fast to follow. Echoes and
    sets differ in contrast, and go slowly.
    """
    fastest = {PHASE: 50, REPETITION: 10, ECHO: 3, SET: 3}
    return [
        {
            "axis": axis,
            "label": AXIS_PLURALS[axis].capitalize(),
            "rate": min(len(shown[axis]), fastest[axis]),
        }
        for axis in sorted(fastest, key=lambda axis: (axis != PHASE, -len(shown[axis])))
        if len(shown[axis]) > 1
    ]


def _levels(
    result: Reconstruction, layer: str, index: tuple[int, ...], top: float
) -> NDArray[np.uint8]:
    if layer == "phase" and result.images.phase is not None:
        fraction = result.images.phase[index] / np.float32(2 * np.pi) + 0.5
    else:
        fraction = np.sqrt(_magnitude(result, layer, index) / np.float32(top))
    return np.asarray(np.minimum(fraction, 1) * 255 + 0.5, np.uint8)


def _magnitude(result: Reconstruction, layer: str, index: tuple[int, ...]) -> Real:
    plane: Real = result.images.magnitude[index]
    if layer == "zero-filled":
        plane = result.zero_filled[index]
    elif layer == "unmended" and result.unmended is not None:
        plane = result.unmended[index]
    elif layer != "result" and result.reference is not None:
        full = result.reference[index]
        plane = full if layer == "full" else DIFFERENCE_GAIN * np.abs(plane - full)
    return plane


def _subset(counts: tuple[int, ...], shown: list[list[int]]) -> str:
    """Which images the page leaves out, if any."""
    parts = [
        f"{len(indices)} of {count} {plural}"
        for plural, count, indices in zip(AXIS_PLURALS, counts, shown, strict=True)
        if len(indices) < count
    ]
    if not parts:
        return ""
    return f"This page shows only {' and '.join(parts)}. The image files have them all."


def _remark(packing: Packing, unknown_voxels: bool) -> str:
    """What the page's pictures lack, beside the image files."""
    losses = ["compressed as JPEG"] * (packing.quality is not None)
    losses += [f"shrunk to {1 / packing.shrink:.0%}"] * (packing.shrink > 1)
    sentences = []
    if losses:
        sentences.append(
            f"These pictures are {' and '.join(losses)}: judge fine detail in the image files."
        )
    if unknown_voxels:
        sentences.append("The voxel size is unknown, so the voxels are drawn as cubes.")
    return " ".join(sentences)
