"""Philips raw data: complex vectors in a .data file, which a .list file describes.

A vector is one channel's readout. The image is a cut of the k-space's DFT, which the ranges
X_range, Y_range and Z_range name. The cut is taken cyclically, and backwards if its range descends.
Reading shifts and mirrors k-space so that the cut is the middle of the image.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged
from cspf.formats.read.files import OWN_READER, Request, SharedFile
from cspf.formats.read.phase_encoding import check_phase_encoded
from cspf.formats.read.philips_list import COUNTERS, Description, Place, read_list
from cspf.formats.read.vendor_files import philips_pair
from cspf.formats.read.zero_tail import check_end_of_file
from cspf.mri.arrays import Complex
from cspf.mri.header import Metadata
from cspf.raw import limits
from cspf.raw.measurement import (
    READOUT,
    Encoding,
    Measurement,
    Origin,
    Readouts,
    Role,
    Space,
    columns_of,
    grouped,
)

_FORMAT = "Philips .data and .list"
_ROW_COUNTERS = {"repetition": "dyn", "phase": "card", "contrast": "echo", "slice": "loca"}


@dataclass(frozen=True)
class _Cut:
    """The part of the DFT that is the image, along one axis.

    Attributes:
        length: of the DFT.
        middle: the position in the DFT of the image's pixel `pixels // 2`.
        direction: -1 if the image runs against the DFT.
    """

    length: int = 1
    pixels: int = 1
    middle: int = 0
    direction: int = 1


def read_philips(path: Path, request: Request) -> Measurement:
    """The scan in a pair of files, given either. The files state no geometry."""
    data, listing = philips_pair(path)
    for half in (data, listing):
        if not half.is_file():
            raise CspfError(
                f"a Philips scan is a .data and a .list file of one name, and its {half.suffix} "
                "file is missing. Copy both into one folder."
            )
    file = SharedFile(request.stack.enter_context(data.open("rb", buffering=0)))
    description = read_list(listing)
    file.require(description.end)
    if not description.finished and description.end != file.size:
        raise damaged("its .list ends early")
    axes = _spatial_axes(description)
    check_end_of_file(file, int(description.vectors["STD"]["size"].max()))
    if "Z" not in axes:
        description.vectors["STD"]["kz"] = 0
    lines, offsets = _readouts(description.vectors["STD"], COUNTERS, file.size)
    _check_directions(lines)

    rows = _table(lines, offsets.shape[1], Role.IMAGE)
    # For each readout: the first kx, the direction along x, and the shift (z, y, x) in cycles.
    starts, directions = np.zeros((2, len(rows)), np.int32)
    shifts = np.zeros((len(rows), 3))
    sizes = set()
    for (mix, echo, location), places in grouped(columns_of(lines, "mix", "echo", "loca")).items():
        place = mix, echo, location
        z, y, x = cuts = [_cut(description, a, place) if a in axes else _Cut() for a in "ZYX"]
        first, last = map(round, description.numbers("kx_range", 2, place))
        if (rows["samples"][places] != last - first + 1).any():
            raise damaged("its readouts don't have the length that its kx_range states")
        if not first < 0 < last:
            raise _unsuitable("a scan whose readouts start at the centre, such as a spiral")
        rows["centre_sample"][places] = -first if x.direction > 0 else last
        rows["step"][places] *= (z.direction, y.direction)
        starts[places], directions[places] = first, x.direction
        shifts[places] = [cut.middle / cut.length for cut in cuts]
        sizes.add(((z.length, y.length, x.length), (z.pixels, y.pixels, x.pixels)))
    if len(sizes) > 1:
        raise _unsuitable("a scan whose echoes, mixes or locations differ in their matrix")
    encoded, recon = sizes.pop()
    centre = np.maximum(np.array(encoded[:2]) // 2, np.maximum(-rows["step"].min(axis=0), (0, 1)))
    rows["step"] += centre

    noise, noise_offsets = _noise(description, offsets.shape[1], file.size)
    noise["record"] += len(rows)
    offsets = np.concatenate([offsets, noise_offsets])

    def read(block: Readouts) -> Complex:
        records = block["record"]
        length = int(lengths[records[0]])
        stored = np.empty((len(block) * offsets.shape[1], length), "<c8")
        file.read_rows(offsets[records].ravel().tolist(), stored)
        samples: Complex = stored.reshape(len(block), -1, length)
        chosen = np.flatnonzero(records < len(lines))
        records = records[chosen]
        shift = shifts[records]
        if shift.any():
            cycles = shift[:, 0] * lines["kz"][records] + shift[:, 1] * lines["ky"][records]
            cycles = cycles[:, None] + shift[:, 2:] * (starts[records, None] + np.arange(length))
            samples[chosen] *= np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
        backward = chosen[directions[records] < 0]
        samples[backward] = samples[backward, :, ::-1]
        return samples

    rows = np.concatenate([rows, noise])
    lengths = rows["samples"].copy()
    encoding = Encoding(Space(encoded), Space(recon), centre=(int(centre[0]), int(centre[1]), 0))
    name = description.scan_name.removeprefix("RawExp - ")
    metadata = Metadata(vendor="Philips", protocol_name=name)
    # The export is filtered and resampled already, so its noise is flat across the band.
    measurement = Measurement(
        _FORMAT, rows, read, (encoding,), metadata, Origin("philips"), noise_bandwidth=1
    )
    check_phase_encoded(measurement)
    return measurement


def _unsuitable(what: str, trajectory: str | None = None) -> UnsuitableError:
    return UnsuitableError(
        f"it is {what}, which cspf can't read from a Philips .data file. {OWN_READER}",
        format=_FORMAT,
        trajectory=trajectory,
    )


def _spatial_axes(description: Description) -> str:
    """The letters of the encoded axes. Anything but Cartesian imaging is refused by name."""
    if len(description.vectors["STD"]) == 0:
        raise UnsuitableError("its .list names no image data (STD vectors).", format=_FORMAT)
    if {"t_range", "F-resolution"} & description.values.keys():
        raise UnsuitableError("it is spectroscopy, and holds no image.", format=_FORMAT)
    if "PHX" in description.types:
        raise _unsuitable("an EPI or GraSE scan", "epi")
    default = 3 if "kz_range" in description.values else 2
    (count,) = description.numbers("number_of_encoding_dimensions", 1, (0, 0, 0), default)
    if count not in (2, 3):
        raise _unsuitable(f"a scan with {count:g} encoding dimensions")
    return "XYZ"[: round(count)]


def _cut(description: Description, axis: str, place: Place) -> _Cut:
    mix = place[0], 0, 0
    (resolution,) = description.numbers(f"{axis}-resolution", 1, mix)
    (oversampling,) = description.numbers(f"k{axis.lower()}_oversample_factor", 1, place, 1)
    (sense,) = description.numbers(f"{axis}-direction SENSE factor", 1, mix, 1)
    if sense > 1:
        raise UnsuitableError(
            f"it is accelerated with SENSE (factor {sense:g} along {axis}), whose reference scan "
            "is not in the file, so its image can't be unfolded. Scan without SENSE.",
            format=_FORMAT,
        )
    first, last = map(round, description.numbers(f"{axis}_range", 2, place))
    length, pixels = round(resolution * oversampling), abs(last - first) + 1
    limits.check_sizes(1, 1, [length])
    if pixels > length:
        raise damaged(f"its {axis}_range is longer than its matrix")
    direction = 1 if first <= last else -1
    return _Cut(length, pixels, first + direction * (pixels // 2), direction)


def _readouts(
    vectors: NDArray[Any], counters: tuple[str, ...], file_size: int
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Join the channels: the first vector of each readout, and the offsets (readout, channel)."""
    if ((vectors["size"] % 8 != 0) | (vectors["size"] == 0)).any():
        raise damaged("a vector's size is not that of complex numbers")
    if vectors["size"].sum(dtype=np.int64) > file_size:
        raise damaged("its vectors overlap")
    # Each location may have channels of its own.
    channels, counts = np.zeros(len(vectors), np.intp), set()
    locations = grouped(columns_of(vectors, "loca"))
    limits.check("locations", len(locations), limits.IMAGES)
    for places in locations.values():
        found, channels[places] = np.unique(vectors["chan"][places], return_inverse=True)
        counts.add(len(found))
    if len(counts) > 1:
        raise _unsuitable("a scan whose locations differ in their number of channels")
    coils = counts.pop()
    limits.check("coils", coils, limits.COILS)
    limits.check("readouts", len(vectors) // coils, limits.READOUTS)

    keys = columns_of(vectors, *(name for name in counters if name != "chan"), "size")
    order = np.lexsort((*keys.T, channels))
    if np.ptp(np.bincount(channels)) or np.ptp(keys[order.reshape(coils, -1)], axis=0).any():
        raise damaged("some readouts lack a channel")
    order = order.reshape(coils, -1).T
    order = order[np.argsort(order[:, 0])]
    return vectors[order[:, 0]], vectors["offset"][order]


def _check_directions(lines: NDArray[Any]) -> None:
    """Within one image, readouts of both signs would need a phase correction."""
    images = columns_of(lines, "mix", "extr1", "extr2", *_ROW_COUNTERS.values())
    if len(grouped(np.column_stack([images, lines["sign"]]))) > len(grouped(images)):
        raise _unsuitable("a scan with readouts in both directions, such as EPI", "epi")
    if np.abs(columns_of(lines, "kz", "ky")).max() > limits.MATRIX:
        raise damaged("a phase encoding is out of range")


def _table(lines: NDArray[Any], coils: int, role: Role) -> Readouts:
    """A row for each readout. Its steps count from the centre of k-space."""
    rows = np.zeros(len(lines), READOUT)
    rows["record"], rows["role"] = np.arange(len(lines)), role
    rows["coils"], rows["samples"] = coils, lines["size"] // 8
    if role == Role.IMAGE:
        for ours, theirs in _ROW_COUNTERS.items():
            rows[ours] = lines[theirs]
        rows["average"], rows["step"] = lines["aver"], columns_of(lines, "kz", "ky")
        for number, places in enumerate(
            grouped(columns_of(lines, "mix", "extr2", "extr1")).values()
        ):
            rows["set"][places] = number
    return rows


def _noise(
    description: Description, coils: int, file_size: int
) -> tuple[Readouts, NDArray[np.int64]]:
    """The noise readouts and their offsets, if every location has the same channels as they do."""
    vectors, image = description.vectors["NOI"], description.vectors["STD"]
    channels = np.unique(image["chan"])
    if len(channels) != coils or not np.array_equal(np.unique(vectors["chan"]), channels):
        return np.zeros(0, READOUT), np.zeros((0, coils), np.int64)
    vectors["loca"] = 0
    lines, offsets = _readouts(vectors, (), file_size)
    return _table(lines, coils, Role.NOISE), offsets
