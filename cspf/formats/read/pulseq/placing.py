"""Gives a scan's readouts the places, roles and counters that its sequence shows.

Pulseq plays any sequence under one protocol, so the scan's own counters, matrix and field of view
are disregarded. The image's x axis is the readout's, or off the grid the first in its plane.
"""

from dataclasses import replace

import numpy as np

from cspf.errors import UnsuitableError
from cspf.formats.read.files import Request
from cspf.formats.read.pulseq.axes import image_space, levels
from cspf.formats.read.pulseq.counters import set_labels
from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.extents import Extent
from cspf.formats.read.pulseq.matching import check_signal, check_signature, is_noise, matched
from cspf.formats.read.pulseq.off_grid import off_grid
from cspf.formats.read.pulseq.on_grid import on_grid
from cspf.formats.read.pulseq.playout import Playout
from cspf.formats.read.pulseq.selection import selection_of, slice_thickness
from cspf.mri.header import Metadata
from cspf.raw.measurement import IMAGE_ROLES, Measurement, Readouts, Role, StatedMultiband, grouped

_TICK_SECONDS = 2.5e-3


def with_sequence(measurement: Measurement, playout: Playout, request: Request) -> Measurement:
    """The measurement as its .seq file describes it. Refuses a sequence that isn't the scan's."""
    measurement, playout = matched(measurement, playout)
    check_signature(measurement, playout, request.findings)
    table = measurement.readouts.copy()
    table["encoding"] = table["discard_before"] = table["discard_after"] = 0
    rows = table[len(table) - len(playout.readouts) :]
    _set_roles(rows, playout)
    imaged = np.isin(rows["role"], IMAGE_ROLES)
    if not imaged.any():
        raise UnsuitableError(
            f"its sequence {playout.name} has no readouts that encode an image. It may be "
            "spectroscopy or an adjustment.",
            format=measurement.format,
        )

    images = playout.only(np.flatnonzero(imaged))
    selection = selection_of(images, measurement.format)
    space = image_space(images, selection.direction, selection.thickness)
    offsets = selection.offsets(playout)
    heights, slices = levels(offsets, 1e-5)
    if np.ptp(slices[imaged]):
        rows["slice"] = slices
    # UTE's half pulses select a slice only in the sum of two, which have opposite gradients.
    if selection.halved:
        against = playout.readouts["selection"] @ selection.direction < 0
        rows["average"] = 2 * rows["average"] + against
    thickness = slice_thickness(
        playout, selection, space.view[2], len(np.unique(rows["slice"][imaged]))
    )
    measurement = replace(measurement, readouts=table, space=0, coordinates=None, given=False)
    flat = Extent(1, 1000 * thickness, 1)
    placed = on_grid(measurement, rows, playout, space, flat, request) if space.straight else None
    placed = placed or off_grid(measurement, rows, playout, space, flat, request)

    kept = np.flatnonzero(np.isin(rows["role"], IMAGE_ROLES))
    check_signal(measurement, rows[kept], playout.only(kept), request.findings)
    request.findings.note(
        "sequence-used",
        "The readouts were placed by the scan's Pulseq sequence, and not by its header.",
    )
    return replace(
        placed,
        readouts=_positioned(placed, 1000 * heights[slices], space.axes, selection.direction),
        encodings=(replace(placed.encoding, multiband=StatedMultiband(selection.bands)),),
        metadata=_timing(measurement.metadata, rows[kept], playout.only(kept)),
    )


def _set_roles(rows: Readouts, playout: Playout) -> None:
    """Replace, in place, all that the file says of these readouts but their samples and times."""
    played = playout.readouts
    set_labels(rows, playout)
    moves = np.ptp(played["probes"], axis=1).max(axis=1)
    rows["role"][moves <= 1e-3 * moves.max()] = Role.NAVIGATOR
    rows["role"][is_noise(playout)] = Role.NOISE
    rows["role_if_low_gain"], rows["dwell_time"] = rows["role"], 1e6 * played["dwell"]
    rows["reversed"] = rows["step"] = rows["centre_step"] = rows["centre_sample"] = rows["user"] = 0
    if not np.ptp(rows["time"]):
        rows["time"] = played["time"] / _TICK_SECONDS


def _positioned(
    measurement: Measurement, heights: Floats, axes: Floats, selected: Floats
) -> Readouts:
    """The table with each slice at its height in mm, and with the directions of the image's axes.

    A file's directions are taken for those of the gradients x, y and z. On a Siemens scanner a
    setting of the interpreter may swap or reverse those, and so they count as unknown.
    """
    table = measurement.readouts.copy()
    rows = table[len(table) - len(heights) :]
    known = measurement.origin.vendor != "siemens" and rows["directions"].any()
    gradients = rows["directions"] if known else np.eye(3)
    if not (known and np.ptp(rows["position"], axis=0).any()):
        rows["position"] = rows["position"] * known + heights[:, None] * (selected @ gradients)
    rows["directions"] = axes @ gradients * known
    return table


def _timing(metadata: Metadata, rows: Readouts, images: Playout) -> Metadata:
    """With the sequence's echo times, repetition time and flip angle in place of the protocol's."""
    played = images.readouts
    distances = np.linalg.norm(played["probes"], axis=2).min(axis=1)
    echo_times = np.zeros(min(int(rows["contrast"].max()) + 1, 1024))
    for (contrast,), places in grouped(rows["contrast"][:, None]).items():
        if contrast < len(echo_times):
            one = played[places[distances[places].argmin()]]
            radii = np.linalg.norm(images.path(int(one["block"])), axis=1)
            sample = np.flatnonzero(radii <= 1.01 * radii.min())[:2].mean()
            echo_times[contrast] = one["time"] + sample * one["dwell"] - one["excited"]
    excited = np.unique(played["excited"][rows["slice"] == rows["slice"][0]])
    intervals = [np.median(np.diff(excited))] if len(excited) > 1 else []
    flip = images.pulses[int(played["pulse"][distances.argmin()])].flip_degrees
    return replace(
        metadata,
        echo_times_ms=tuple(round(1000 * float(one), 3) for one in echo_times),
        repetition_times_ms=tuple(round(1000 * float(one), 3) for one in intervals),
        flip_angles_deg=(round(flip, 1),),
        inversion_times_ms=(),
        inversion_recovery=None,
    )
