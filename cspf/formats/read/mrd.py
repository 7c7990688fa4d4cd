"""ISMRMRD files: MRD version 1 in HDF5."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged, listed, printable
from cspf.formats.read.files import Request, SharedFile
from cspf.formats.read.hdf5 import read_text
from cspf.formats.read.mrd_header import Header, parse_header
from cspf.formats.read.mrd_records import Records, holds_acquisitions
from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import (
    IMAGE_ROLES,
    READOUT,
    Measurement,
    Origin,
    Readouts,
    Role,
    kept_samples,
)

_FORMAT = "ISMRMRD"

# Flags as the specification numbers them, from 1. Of two roles, the later one here holds.
_ROLES = (
    (Role.CALIBRATION, (20,)),
    (Role.CALIBRATION_AND_IMAGE, (21,)),
    (Role.OTHER, (26, 27, 28, 30, 31)),
    (Role.NAVIGATOR, (23,)),
    (Role.PHASE_CORRECTION, (24,)),
    (Role.NOISE, (19,)),
)
_REVERSED, _COIL_CORRECTION = 22, 29

# The header of a measurement that holds only noise may be missing.
_NO_HEADER = b"<ismrmrdHeader/>"


@dataclass(frozen=True)
class Group:
    """One measurement of a file, with its header."""

    header: Header
    measurement: Measurement


class Acquisitions(Protocol):
    """A measurement's acquisitions, however they are stored."""

    heads: NDArray[Any]

    def samples(self, records: NDArray[np.integer], coils: int, length: int) -> Complex:
        """(record, coil, sample) for records of one size."""

    def trajectories(self, records: NDArray[np.integer]) -> NDArray[Any]:
        """(record, sample, dimension); without dimensions unless all have a usable one alike."""


def measurement_names(datasets: Mapping[str, Any]) -> dict[str, str]:
    """The path of each list of acquisitions, by the name of its group."""
    paths = (path for path, dataset in datasets.items() if holds_acquisitions(dataset))
    return {posixpath.dirname(path) or "/": path for path in paths}


def read_mrd(datasets: Mapping[str, Any], file: SharedFile, request: Request) -> Measurement:
    """The file's one scan, or the one that --dataset names: GROUP, or GROUP:ENCODING."""
    paths, groups = measurement_names(datasets), {}
    for name in sorted(paths, key=lambda name: (len(name), name)):
        xml = datasets.get(posixpath.join(posixpath.dirname(paths[name]), "xml"))
        text = _NO_HEADER if xml is None else read_text(xml, file)
        groups[name] = group_of(_FORMAT, text, Records(datasets[paths[name]], file))
    return choose_scan(groups, request)


def choose_scan(groups: Mapping[str, Group], request: Request) -> Measurement:
    """The scan among a file's measurements, which are given by name in their order."""
    wanted = request.dataset
    if request.for_noise:
        *earlier, last = (group.measurement for group in groups.values())
        return replace(last, others=tuple(earlier))
    name, space = _named(groups, wanted) if wanted else (_only_scan(groups), None)
    group = groups[name]
    rows = group.measurement.having(*IMAGE_ROLES)
    if len(rows) == 0:
        raise _no_image({name: group})
    if request.sequence and not group.header.encodings:
        return replace(group.measurement, others=_others(groups, name))
    if not group.header.encodings:
        raise CspfError("its XML header is missing or has no encoding, so the matrix is unknown.")

    sizes = np.bincount(rows["encoding"], kept_samples(rows))
    if len(sizes) > len(group.header.encodings):
        raise damaged(f"readouts name encoding {len(sizes) - 1}, which the header doesn't have")
    for number, encoding in enumerate(group.header.encodings[: len(sizes)]):
        named = encoding.multiband.reference if encoding.multiband.factor > 1 else None
        if space is None and sizes[number] and named is not None and number != named < len(sizes):
            sizes[named] = 0  # It holds the single-band reference.
    spaces = np.flatnonzero(sizes).tolist()
    if space is None:
        space = int(sizes.argmax())
        if len(spaces) > 1:
            request.findings.note(
                "several-encodings",
                f"Encodings {', '.join(map(str, spaces))} all hold image lines. Only the largest, "
                f"{space}, was read. Choose another with --dataset {printable(name)}:NUMBER.",
            )
    elif space not in spaces:
        raise CspfError(f"encoding {space} holds no image lines. These do: {spaces}.")

    if len(groups) > 1:
        request.findings.note("dataset-chosen", f"The scan is in the group '{printable(name)}'.")
    return replace(group.measurement, space=space, others=_others(groups, name))


def _others(groups: Mapping[str, Group], name: str) -> tuple[Measurement, ...]:
    """What went just before a scan is the likeliest to hold its noise, and so comes last."""
    names = list(groups)
    place = names.index(name)
    return tuple(groups[other].measurement for other in names[:place:-1] + names[:place])


def group_of(format_name: str, xml: bytes, records: Acquisitions) -> Group:
    """The measurement that a header and its acquisitions make up."""
    header = parse_header(xml)

    def read(rows: Readouts) -> Complex:
        return records.samples(rows["record"], int(rows["coils"][0]), int(rows["samples"][0]))

    measurement = Measurement(
        format_name,
        _table(records.heads, siemens=header.vendor == "siemens"),
        read,
        header.encodings,
        header.metadata,
        Origin(header.vendor, bool(header.vendor), header.parameters, header.table_position),
        noise_bandwidth=header.noise_bandwidth,
        coordinates=lambda rows: records.trajectories(rows["record"]),
    )
    return Group(header, measurement)


def _table(heads: NDArray[Any], siemens: bool) -> Readouts:
    def flagged(*flags: int) -> NDArray[np.bool_]:
        bits = np.uint64(sum(1 << (flag - 1) for flag in flags))
        return np.asarray(heads["flags"].astype(np.uint64) & bits != 0)

    rows = np.zeros(len(heads), READOUT)
    rows["record"] = np.arange(len(heads))
    rows["role"] = Role.IMAGE
    for role, flags in _ROLES:
        rows["role"][flagged(*flags)] = role
    rows["low_gain"], rows["role_if_low_gain"] = flagged(_COIL_CORRECTION), rows["role"]
    rows["role"][rows["low_gain"] & (rows["role"] != Role.NOISE)] = Role.COIL_CORRECTION
    rows["reversed"] = flagged(_REVERSED)
    counters = heads["idx"]
    for name in (*COUNTERS, "average", "segment", "user"):
        rows[name] = counters[name]
    rows["step"] = np.column_stack([counters[f"kspace_encode_step_{step}"] for step in "21"])
    if siemens:  # Its converter keeps the central partition and line here.
        rows["centre_step"] = counters["user"][:, [6, 5]]
    rows["since_trigger"] = heads["physiology_time_stamp"][:, 0]
    rows["directions"] = np.stack([heads[f"{name}_dir"] for name in ("read", "phase", "slice")], 1)
    for ours, theirs in (
        ("encoding", "encoding_space_ref"),
        ("coils", "active_channels"),
        ("samples", "number_of_samples"),
        ("discard_before", "discard_pre"),
        ("discard_after", "discard_post"),
        ("centre_sample", "center_sample"),
        ("dwell_time", "sample_time_us"),
        ("time", "acquisition_time_stamp"),
        ("position", "position"),
    ):
        rows[ours] = heads[theirs]
    return rows


def _named(groups: Mapping[str, Group], wanted: str) -> tuple[str, int | None]:
    name, space = wanted.strip("/") or "/", None
    if name not in groups and (match := re.fullmatch(r"(.+):(\d{1,5})", name)):
        name, space = match[1], int(match[2])
    if name not in groups:
        raise CspfError(
            f"it has no measurement '{printable(wanted)}'. "
            f"--dataset takes one of: {listed(groups)}."
        )
    return name, space


def _only_scan(groups: Mapping[str, Group]) -> str:
    imaging = [name for name, one in groups.items() if len(one.measurement.having(*IMAGE_ROLES))]
    if not imaging:
        raise _no_image(groups)
    needed = {identifier for one in groups.values() for identifier in one.header.depends_on} - {""}
    scans = [
        name
        for name in imaging
        if groups[name].header.identifier not in needed
        and not groups[name].header.metadata.protocol_name.startswith("Adj")
    ] or imaging
    if len(scans) > 1:
        raise UnsuitableError(
            f"it holds {len(scans)} measurements with image data ({listed(scans)}). "
            "Choose one with --dataset.",
            format=next(iter(groups.values())).measurement.format,
        )
    return scans[0]


def _no_image(groups: Mapping[str, Group]) -> CspfError:
    words = {Role.NOISE: "noise", Role.CALIBRATION: "calibration"}
    roles = (role for role in Role if any(len(g.measurement.having(role)) for g in groups.values()))
    held = sorted({words.get(role, "navigator or other") for role in roles}, reverse=True)
    if not held:
        return CspfError("it holds no readouts.")
    return UnsuitableError(
        f"it holds only {' and '.join(held)} readouts, and no image data. "
        "The scan itself may be in another file or group.",
        format=next(iter(groups.values())).measurement.format,
        noise_scan="noise" in held,
    )
