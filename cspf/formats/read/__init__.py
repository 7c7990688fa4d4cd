"""Opens any file that cspf reads as a `Scan`."""

import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read.arrays.assemble import scan_of_array
from cspf.formats.read.arrays.numpy_files import describe_npy, open_npy
from cspf.formats.read.arrays.stored import could_be_kspace, in_memory, whole
from cspf.formats.read.files import Request, refusals_naming
from cspf.formats.read.gzip_files import inner_head, unpacked_copy
from cspf.formats.read.table import NPY, detect, resolve
from cspf.mri.arrays import Mask
from cspf.mri.scan import Frame, Scan, Shots
from cspf.raw.assemble import assemble
from cspf.raw.checks import check_pixel_size
from cspf.raw.given_trajectory import coordinates_of, with_given, with_partitions_counted
from cspf.raw.measurement import Measurement, StatedMultiband
from cspf.raw.multiband.encodings import with_encodings_joined
from cspf.raw.multiband.option import MATRICES, SliceEncoding
from cspf.raw.multiband.references import find_reference
from cspf.raw.noise_source import noise_holders, with_noise
from cspf.raw.provenance import with_fingerprint, with_moments
from cspf.raw.repairs import repair
from cspf.raw.repairs.matrix import is_pulseq
from cspf.raw.shots import assemble_shots
from cspf.raw.slices import slice_spacing
from cspf.raw.trajectory import with_trajectory_named
from cspf.recon.options import SCHEMES

if TYPE_CHECKING:
    from cspf.formats.read.pulseq.playout import Playout

__all__ = [
    "check_sequence",
    "given_trajectory",
    "input_files",
    "is_scan",
    "open_scan",
    "read_mask",
    "read_noise",
    "sequence_of",
]


def open_scan(
    source: Path | NDArray[Any],
    dataset: str | None = None,
    axes: str | None = None,
    skip_repair: Iterable[str] = (),
    trajectory: str | NDArray[Any] | None = None,
    matrix: int | None = None,
    sequence: Path | str | None = None,
    noise: Path | None = None,
    slice_encoding: str | None = None,
) -> Scan:
    """Parse a file or an array, read-only, and repair it. The caller calls `close` on the scan.

    Args:
        dataset: the group, variable or measurement, in a file that has several.
        axes: the names of an array's axes, such as "coil,ky,kx".
        skip_repair: the codes of the repairs to leave out.
        trajectory: one of `SCHEMES`, a file or an array, for readouts without coordinates.
        matrix: the image's size, for a scan off the grid that doesn't state it.
        sequence: the scan's Pulseq file. Without it, a .seq file of the scan's name is used.
        noise: a raw file whose noise readouts are to be used in place of the scan's own.
        slice_encoding: how slices that were excited at once are encoded (`SliceEncoding.parse`).

    Raises:
        CspfError: here, or when a frame is read, for data that can't be used.
    """
    name = (
        "array" if isinstance(source, np.ndarray) else Path(source).absolute().name or str(source)
    )
    given = given_trajectory(trajectory)
    if sequence is not None and trajectory is not None:
        raise CspfError("--sequence and --trajectory both place the readouts. Give only one.")
    pulseq = sequence_of(source, sequence) if trajectory is None else None
    with ExitStack() as stack:
        noise_file = read_noise(noise, stack) if noise else None
        with _reading(name):
            playout = _playout(pulseq) if pulseq else None
            request = Request(stack, Findings(), dataset, axes, tuple(skip_repair), given, playout)
            if slice_encoding:
                request = replace(request, slice_encoding=SliceEncoding.parse(slice_encoding))
            parsed = _parse(source, request)
            if isinstance(parsed, Measurement):
                parsed = _with_sequence(with_fingerprint(parsed), request, sequence is not None)
                parsed = with_noise(parsed, noise_file, request.findings)
                parsed = _assemble(parsed, request, matrix)
            elif noise:
                raise CspfError("--noise can't apply to an array, which has no dwell time.")
            if matrix and not parsed.shots:
                raise CspfError(
                    "--matrix can't apply to a Cartesian scan, whose samples set its size."
                )
            if request.slice_encoding.kind in MATRICES:
                parsed = with_encodings_joined(parsed, request.slice_encoding, request.findings)
            elif request.slice_encoding.kind == "caipi" and not parsed.slice_groups:
                raise CspfError(
                    "--slice-encoding caipi needs 2D Cartesian or EPI frames, and a single-band "
                    "reference with all the slices of their groups."
                )
            check_pixel_size(parsed, request.findings)
            for check in request.checks:
                check(parsed)
        scan, close = parsed, stack.pop_all().close

    def frame(index: tuple[int, ...]) -> Frame:
        with _reading(name):
            return scan.frame(index)

    def shots(index: tuple[int, ...]) -> Shots:
        assert scan.shots
        with _reading(name):
            return scan.shots(index)

    named = replace(scan, name=name, frame=frame, shots=scan.shots and shots)
    return replace(named, findings=request.findings, close=close)


def read_noise(path: Path, stack: ExitStack) -> Measurement:
    """A raw file that holds noise readouts, with or without an image. `stack` closes it."""
    with _reading(path.name):
        parsed = _parse(path, Request(stack, Findings(), for_noise=True))
        if not isinstance(parsed, Measurement) or not noise_holders(parsed):
            raise CspfError("it holds no noise readouts, so it can't serve as --noise.")
    return parsed


def given_trajectory(trajectory: str | NDArray[Any] | None) -> str | NDArray[Any] | None:
    """A scheme's name, or the checked coordinates in a file or an array."""
    if isinstance(trajectory, str) and trajectory not in SCHEMES:
        from cspf.formats.read.trajectory_files import read_trajectory

        return read_trajectory(Path(trajectory))
    if trajectory is None or isinstance(trajectory, str):
        return trajectory
    return coordinates_of(np.asarray(trajectory))


def sequence_of(source: Path | NDArray[Any], named: Path | str | None = None) -> Path | None:
    """The Pulseq file of a scan: the one that is named, or else one beside it with its name."""
    if named is not None:
        return Path(named)
    if isinstance(source, np.ndarray) or not Path(source).name:
        return None
    path = Path(source)
    beside = path.with_name(path.name.removesuffix(".gz") or path.name).with_suffix(".seq")
    return beside if beside != path and beside.is_file() else None


def check_sequence(path: Path) -> None:
    """Refuse a Pulseq file that is missing, damaged or too large, before any scan needs it."""
    _playout(path)


def _playout(path: Path) -> "Playout":
    from cspf.formats.read.pulseq.playout import read_playout

    return read_playout(path)


def _with_sequence(measurement: Measurement, request: Request, named: bool) -> Measurement:
    """A trajectory in the file, which may be a measured one, goes before a sequence beside it."""
    if not request.sequence:
        if is_pulseq(measurement) or measurement.origin.vendor == "siemens":
            from cspf.formats.read.pulseq.matching import check_without_sequence

            check_without_sequence(measurement, request.findings)
    elif named or not (measurement.encodings and with_trajectory_named(measurement).coordinates):
        from cspf.formats.read.pulseq.placing import with_sequence

        return with_sequence(measurement, request.sequence, request)
    return measurement


def _assemble(measurement: Measurement, request: Request, matrix: int | None) -> Scan:
    """Place the readouts in k-space, repair them, and sort them into images."""
    measurement = with_partitions_counted(with_trajectory_named(measurement))
    declared = request.slice_encoding
    if declared.kind in (*MATRICES, "none"):
        encoding = replace(measurement.encoding, multiband=StatedMultiband())
        measurement = measurement.with_encoding(encoding)
    elif scan := _assemble_multiband(measurement, request):
        return scan
    measurement = with_moments(repair(measurement, request.findings, request.skipped))
    if measurement.on_grid:
        scan = assemble(measurement, request.findings)
    else:
        scan = assemble_shots(measurement, request.findings, matrix)
    geometry = scan.geometry
    if geometry.placements is None and not scan.is_volume:
        geometry = replace(geometry, slice_spacing=slice_spacing(measurement.image_rows) or None)
    return replace(scan, geometry=geometry, spatial_order=measurement.spatial_order)


def _assemble_multiband(measurement: Measurement, request: Request) -> Scan | None:
    """The same for multiband frames with a single-band reference. None for any other scan."""
    if not (found := find_reference(measurement)):
        return None
    from cspf.raw.multiband.assemble import assemble_multiband

    findings = Findings()
    frames = reference = with_moments(repair(found[0], findings, request.skipped))
    if found[1] is not found[0]:
        reference = repair(with_trajectory_named(found[1]), findings, request.skipped)
    if scan := assemble_multiband(frames, reference, request.slice_encoding, findings):
        for finding in findings:
            request.findings.add(finding)
    return scan


def _parse(source: Path | NDArray[Any], request: Request) -> Measurement | Scan:
    if isinstance(source, np.ndarray):
        return scan_of_array(in_memory(np.asarray(source)), "array", request)
    path = resolve(Path(source))
    found = detect(path)
    if not found.reader:
        raise CspfError(found.refusal)
    with unpacked_copy(path, request.stack) if found.compressed else nullcontext(path) as plain:
        parsed: Measurement | Scan = resolve_name(found.reader)(plain, request)
    if isinstance(parsed, Measurement) and not parsed.given and request.trajectory is not None:
        return with_given(parsed, request.trajectory)
    return parsed


@contextmanager
def _reading(name: str) -> Iterator[None]:
    # Samples that aren't finite are refused by name, and need no warning from numpy too.
    with refusals_naming(name), np.errstate(all="ignore"):
        yield


def is_scan(path: Path) -> bool:
    """A cheap look at whether a file or folder is raw data, sound or not.

    A scan of several files counts by its main one, or by its folder.
    """
    if not (path.is_file() or path.is_dir()):
        return False
    try:
        with refusals_naming(path.name), ExitStack() as stack:
            found = detect(path)
            if found is NPY:
                stored = open_npy(path, stack)
                return stored.dtype.kind == "c" or could_be_kspace(stored.shape, stored.dtype) > 0
            if found.compressed and found.reader == NPY.reader:
                shape, _, dtype = describe_npy(io.BytesIO(inner_head(path, 2**14) or b""))
                return dtype.kind == "c" or could_be_kspace(shape, dtype) > 0
            if path.is_dir() or found.is_folder:
                return found.is_scan and path.is_dir()
            return found.is_scan and found.files(path)[0] == path
    except CspfError:
        return path.is_file()


def input_files(path: Path) -> list[Path]:
    """The files that a scan consists of: those to hash, to size and to watch for changes."""
    path = resolve(path)
    with refusals_naming(path.name):
        found = detect(path)
        if path.is_dir() and not found.is_scan:
            raise CspfError(found.refusal)
        return found.files(path)


def read_mask(path: Path) -> Mask:
    """A user's mask from a .npy file of booleans, or of zeros and ones."""
    with refusals_naming(path.name), ExitStack() as stack:
        if detect(path) is not NPY:
            raise CspfError("a mask must be a NumPy .npy file.")
        stored = open_npy(path, stack)
        values = whole(stored)
        if stored.dtype.kind not in "biufc" or not ((values == 0) | (values == 1)).all():
            raise CspfError("a mask must hold only True and False, or 0 and 1.")
        if not values.any():
            raise CspfError("the mask keeps no samples.")
        return np.ascontiguousarray(values != 0)
