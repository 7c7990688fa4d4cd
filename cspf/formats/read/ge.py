"""GE P-files of Cartesian scans, 2D or 3D.

The samples are pairs of integers, in the order (pass, coil, slice, echo, view, sample). The first
view of each echo is a baseline, and no image data. Averages are summed already.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError, damaged, printable
from cspf.findings import Findings
from cspf.formats.read.arrays.stored import in_file
from cspf.formats.read.files import OWN_READER, Request, SharedFile
from cspf.formats.read.ge_header import Header
from cspf.formats.read.ge_volumes import with_partitions
from cspf.formats.read.phase_encoding import check_phase_encoded, middle_plane
from cspf.formats.read.zero_tail import check_end_of_array, stalled_copy
from cspf.mri.arrays import Complex
from cspf.raw import limits
from cspf.raw.array import Stored, as_complex
from cspf.raw.measurement import (
    READOUT,
    Encoding,
    Measurement,
    Origin,
    Readouts,
    Role,
    Space,
    grouped,
)

_FORMAT = "GE P-file"
_EPI_ADVICE = "ge_to_ismrmrd converts EPI from the scan's ScanArchive, though not from a P-file."

# Bits of data_collect_type.
_UNCHOPPED, _VOLUME, _NO_WRAP, _PARTIAL_ECHO, _THREE_QUARTERS = 0x1, 0x40, 0x300, 0x800, 0x2000
# A bit of data_collect_type1: a fast spin echo ends with one echo train of reference views.
_REFERENCE_VIEWS = 0x20000
# Bits of dacq_ctrl, for even and for odd echoes.
_PHASE_FLIPS, _READOUT_FLIPS = (0x2, 0x4), (0x8, 0x10)
_ASSET_CALIBRATION = 1

# What is refused: the field and the bits that mark it, its name, and its trajectory.
_REFUSED = (
    ("data_format", 0xA0, "spectroscopy", None),
    ("data_collect_type1", 0x400, "a spiral scan", "spiral"),
    ("recon_ctrl", 0x20, "a scan that needs gridding", "not Cartesian"),
    ("data_collect_type1", 0x200000, "a diffusion EPI scan", "epi"),
    ("vrgf", -1, "a ramp-sampled scan, such as EPI", "epi"),
    ("data_collect_type", 0x2, "a cine scan", "cartesian"),
    ("dacq_ctrl", 0x600, "a cine scan", "cartesian"),
    ("data_collect_type", 0x4000, "a POMP scan", "cartesian"),
)
_REFUSED_SEQUENCES = (
    (r"epi|^mux", "an EPI scan", "epi"),
    (r"spiral|sprl", "a spiral scan", "spiral"),
    (r"^prop", "a PROPELLER scan", "not Cartesian"),
    (r"probe|press|steam|csi|slaser", "spectroscopy", None),
)


def read_ge(path: Path, request: Request) -> Measurement:
    """The scan in a P-file. Its orientation in the patient is left unknown."""
    opened = request.stack.enter_context(path.open("rb", buffering=0))
    file = SharedFile(opened)
    header = Header(file)
    _check_kind(header)
    coils, samples = header["stop_rcv"] - header["start_rcv"] + 1, header["frame_size"]
    echoes, views, word = header["nechoes"], _image_views(header), header["point_size"]
    if min(coils, samples, echoes, views, header["nslices"]) < 1 or word not in (2, 4):
        raise damaged("its header states no samples")
    if header["da_xres"] not in (0, samples):
        raise damaged("its header states two lengths of a readout")
    limits.check_sizes(header["nslices"] * echoes, coils, [views, samples])
    limits.check("readouts", header["nslices"] * echoes * views, limits.READOUTS)

    view_bytes = 2 * word * samples
    echo_bytes = header["da_yres"] * view_bytes
    per_pass = _slices_per_pass(header, file, coils * echoes * echo_bytes)
    coil_bytes = per_pass * echoes * echo_bytes
    passes, places, slices, repetitions = _slices(header, per_pass, request.findings)
    if coils > 1:
        _check_short_passes(header, file, passes, per_pass, coils, coil_bytes)

    last = int(passes.max())
    shape = (coils, per_pass, echoes, header["da_yres"], samples)
    start = header["off_data"] + last * coils * coil_bytes
    _check_end(
        in_file(opened, start, shape, np.dtype([(part, f"<i{word}") for part in "ri"])),
        int(places[passes == last].max()) + 1,
    )

    image, echo, view = np.indices((len(slices), echoes, views)).reshape(3, -1)
    rows = np.zeros(len(view), READOUT)
    rows["record"] = header["off_data"] + passes[image] * coils * coil_bytes
    rows["record"] += (places[image] * echoes + echo) * echo_bytes + (view + 1) * view_bytes
    rows["role"], rows["coils"], rows["samples"] = Role.IMAGE, coils, samples
    rows["slice"], rows["repetition"], rows["contrast"] = slices[image], repetitions[image], echo
    rows["step"][:, 1], rows["position"][:, 2] = view, _heights(header, slices)[image]
    chopped = not header["data_collect_type"] & _UNCHOPPED

    def read(block: Readouts) -> Complex:
        stored = np.empty((len(block) * coils, 2 * samples), f"<i{word}")
        offsets = block["record"][:, None] + coil_bytes * np.arange(coils)
        file.read_rows(offsets.ravel().tolist(), stored)
        lines = stored.astype(np.float32).view(np.complex64).reshape(len(block), coils, samples)
        if chopped:  # The RF pulse of every second view has the opposite sign.
            stored_views = (block["record"] - header["off_data"]) % echo_bytes // view_bytes
            lines[stored_views % 2 == 0] *= -1
        return lines

    encodings = (_encoding(header, views),)
    measurement = Measurement(_FORMAT, rows, read, encodings, header.metadata(), Origin("ge"))
    if header["data_collect_type"] & _VOLUME and per_pass > 1:
        measurement = with_partitions(measurement, passes[image], places[image], request.findings)
    _check_asset(header, measurement)
    check_phase_encoded(measurement)
    return _with_echo_directions(header, measurement)


def _check_kind(header: Header) -> None:
    """Refuse, by name, all but Cartesian imaging."""
    sequence = header.text("psdname")
    found = [kind for field, bits, *kind in _REFUSED if header[field] & bits]
    name = sequence.lower().rpartition("/")[2]
    found += [kind for pattern, *kind in _REFUSED_SEQUENCES if re.search(pattern, name)]
    if found:
        what, trajectory = found[0]
        named = f" (sequence {printable(sequence)})" if sequence else ""
        advice = {None: "It holds no image.", "epi": _EPI_ADVICE}.get(trajectory, OWN_READER)
        raise UnsuitableError(
            f"it is {what}{named}, and from a GE P-file cspf reads only plain Cartesian images. "
            + advice,
            format=_FORMAT,
            trajectory=trajectory,
        )


def _advice(header: Header) -> str:
    """For a layout that only GE's own library knows. The converter that uses it handles no 3D."""
    volume = header["data_collect_type"] & _VOLUME
    return OWN_READER if volume else "Convert it to ISMRMRD with ge_to_ismrmrd."


def _image_views(header: Header) -> int:
    """The views of one echo, without the baseline and the reference views."""
    views, encoded = header["da_yres"] - 1, header["nframes"] + header["hnover"]
    if header["data_collect_type1"] & _REFERENCE_VIEWS and views - header["etl"] >= encoded:
        views -= header["etl"]
    # ARC leaves room for the views that it skips.
    if views > encoded > 0 and not header["asset"]:
        raise UnsuitableError(
            f"it stores {views} views for {encoded} phase encodings, and cspf can't tell what the "
            f"others are. {_advice(header)}",
            format=_FORMAT,
        )
    return views


def _slices_per_pass(header: Header, file: SharedFile, slice_bytes: int) -> int:
    """The slices that each pass has room for. The file's size must bear it out."""
    passes, stated = max(header["npasses"], 1), header["raw_pass_size"]
    per_pass = -(-header["nslices"] // passes)
    stored = file.size - header["off_data"]
    if passes > 1 and stored == per_pass * slice_bytes:
        raise UnsuitableError(
            f"it holds one of the scan's {passes} passes, and cspf can't tell which. "
            "Save all passes in one P-file.",
            format=_FORMAT,
        )
    file.require(header["off_data"] + passes * per_pass * slice_bytes)
    if stored != passes * per_pass * slice_bytes and stated != per_pass * slice_bytes:
        raise damaged("it holds more samples than its header describes")
    return per_pass


def _check_short_passes(
    header: Header, file: SharedFile, passes: NDArray[np.int64], room: int, coils: int, size: int
) -> None:
    """A pass with fewer slices than it has `room` for must leave the rest empty for each coil.

    If the coils followed each other without those gaps, they would be read as other slices.

    Args:
        passes: the pass of each slice.
        size: the bytes of one coil's part of a pass.
    """
    last_echo = (header["da_yres"] - 1) * 2 * header["point_size"] * header["frame_size"]
    for short in np.flatnonzero(np.bincount(passes) < room).tolist():
        end = header["off_data"] + (short * coils + 1) * size
        if file.read(end - last_echo, last_echo).strip(b"\0"):
            raise UnsuitableError(
                "its passes differ in their number of slices, and cspf can't tell how the shorter "
                f"ones are stored. {_advice(header)}",
                format=_FORMAT,
            )


def _slices(header: Header, per_pass: int, findings: Findings) -> list[NDArray[np.int64]]:
    """For each entry of the slice table: its pass, its place in that, its slice and repetition.

    Slices are stored in the order of their excitation, which is usually interleaved.
    """
    count, table = header["nslices"], header.slice_table()
    slices, repetitions = np.arange(count), np.zeros(count, np.int64)
    if table is not None:
        passes, places = table["pass"].astype(np.int64), table["place"].astype(np.int64) - 1
        inside = (passes >= 0) & (passes < max(header["npasses"], 1))
        inside &= (places >= 0) & (places < per_pass)
        if inside.all() and len(np.unique(passes * per_pass + places)) == count:
            if table["corners"].any():
                for entries in grouped(table["corners"]).values():
                    slices[entries], repetitions[entries] = entries[0], np.arange(len(entries))
            return [passes, places, slices, repetitions]
    if header["npasses"] > 1:
        raise CspfError(
            f"its table of slices doesn't say which slice is in which of its {header['npasses']} "
            f"passes. {_advice(header)}"
        )
    if count > 1:
        findings.note(
            "orientation-unknown",
            "The file has no usable table of slices, so they are in the order of acquisition.",
        )
    return [repetitions, slices, slices, repetitions]


def _heights(header: Header, slices: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each table entry's distance in mm from the first, along their normal.

    Zeros unless the slices are parallel and follow each other in their order.
    """
    table, unknown = header.slice_table(), np.zeros(len(slices))
    if table is None:
        return unknown
    corners = table["corners"].copy().view("<f4").reshape(-1, 3, 3).astype(float)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.abs((corners[:, 0] - corners[0, 0]) @ normals[0])
    ordered = (np.diff(heights[np.unique(slices)]) > 0).all()
    return heights if ordered and (np.abs(normals @ normals[0]) > 0.999).all() else unknown


def _check_end(last_pass: Stored, slices: int) -> None:
    """Refuse a stalled copy. The pass is (coil, slice, echo, view, sample), with `slices` used."""
    coils, _, *rest = last_pass.shape
    used = replace(last_pass, shape=(coils, slices, *rest))
    check_end_of_array(used, coil_axis=0)
    # A 3D scan may skip its last partitions but not its middle one, and every coil has noise.
    middle = used.read((slice(coils - 1, coils), slice(slices // 2, slices // 2 + 1)))
    if not as_complex(middle[..., 1:, :]).any():
        raise stalled_copy()


def _encoding(header: Header, views: int) -> Encoding:
    """The acquired matrix, with room for the side that partial Fourier leaves out."""
    kind, columns = header["data_collect_type"], header["frame_size"]
    lines = views
    if 0 < header["hnover"] < views / 2:
        lines = 2 * (views - header["hnover"])
    elif kind & _THREE_QUARTERS:
        lines = 2 * round(views * 2 / 3)
    if kind & _PARTIAL_ECHO:
        columns = round(header.positive("dim_X"))
        if not header["frame_size"] <= columns <= 2 * header["frame_size"]:
            raise damaged("it has a partial echo that doesn't fit its matrix")
    # It isn't known how a header states the oversampling of No Phase Wrap and No Frequency Wrap.
    scaled = kind & _NO_WRAP or header.positive("freq_scale") not in (0, 1)
    width = 0 if scaled else header.positive("dfov")
    height = width * (header.positive("phase_scale") or 1)
    space = Space((1, lines, columns), (header.positive("slthick"), height, width))
    return Encoding(space, space, centre=(0, views // 2 if lines == views else 0, 0))


def _check_asset(header: Header, measurement: Measurement) -> None:
    """ARC stores zeros for the views that it skips. ASSET stores k-space of a folded image."""
    if header["asset"] in (0, _ASSET_CALIBRATION):
        return
    rows = middle_plane(measurement)
    if all(measurement.read(rows[place : place + 1]).any() for place in range(len(rows))):
        raise UnsuitableError(
            "it is accelerated with ASSET, whose calibration scan is not in the file, so its image "
            "can't be unfolded. Scan with ARC, or without acceleration.",
            format=_FORMAT,
        )


def _with_echo_directions(header: Header, measurement: Measurement) -> Measurement:
    """Mark the even echoes of a bipolar readout as reversed, if they are stored that way."""

    def differ(bits: tuple[int, int]) -> bool:
        even, odd = (bool(header["dacq_ctrl"] & bit) for bit in bits)
        return header["nechoes"] > 1 and even != odd

    if not differ(_PHASE_FLIPS) and not differ(_READOUT_FLIPS):
        return measurement
    rows, first = measurement.readouts.copy(), middle_plane(measurement)
    first = first[np.abs(first["step"][:, 1] - measurement.encoding.encoded.matrix[1] // 2) < 16]
    second = first.copy()
    second["record"] += header["da_yres"] * 2 * header["point_size"] * header["frame_size"]

    def profile(lines: Complex) -> NDArray[np.float64]:
        """Each coil's projection onto the readout, of norm 1."""
        level = np.linalg.norm(np.fft.ifft(lines.astype(complex)), axis=0)
        return np.asarray(level / np.linalg.norm(level))

    wanted, lines = profile(measurement.read(first)), measurement.read(second)
    forward, backward = (np.linalg.norm(profile(one) - wanted) for one in (lines, lines[..., ::-1]))
    clear = min(forward, backward) < max(forward, backward) / 2
    if differ(_PHASE_FLIPS) or header["data_collect_type"] & _PARTIAL_ECHO or not clear:
        raise UnsuitableError(
            "its even echoes were acquired in the opposite direction, and cspf can't tell which "
            f"way round they are stored. {OWN_READER}",
            format=_FORMAT,
        )
    rows["reversed"] = (rows["contrast"] % 2 == 1) & (backward < forward)
    return replace(measurement, readouts=rows)
