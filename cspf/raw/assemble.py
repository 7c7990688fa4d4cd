"""Makes a scan of a table of readouts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged
from cspf.findings import Findings
from cspf.mri.header import Geometry, Vector
from cspf.mri.scan import COUNTERS, Frame, Scan
from cspf.raw import limits
from cspf.raw.acquisitions import Acquisitions
from cspf.raw.calibration import Calibration, Counters, calibration_lines
from cspf.raw.centres import find_centre_samples, image_centre
from cspf.raw.checks import (
    check_counters,
    check_encoding,
    check_positions,
    check_receiver_range,
)
from cspf.raw.layout import Axis, lay_out
from cspf.raw.measurement import (
    IMAGE_ROLES,
    Encoding,
    Measurement,
    Readouts,
    Role,
    blocks,
    columns_of,
    grouped,
    kept_samples,
    read_trimmed,
    repeats,
)
from cspf.raw.noise import noise_covariance
from cspf.raw.samples import NO_SIGNAL
from cspf.raw.slices import order_slices, reversed_axes


def assemble(measurement: Measurement, findings: Findings) -> Scan:
    """Sort a measurement's readouts into images, and place them on a Cartesian grid.

    Samples are read only when a frame is asked for. They are then averaged, and lose their readout
    oversampling.
    """
    encoding = measurement.encoding
    rows, reference = image_and_calibration(measurement)
    scan, image, centre = place_images(measurement, rows, findings)
    calibrate: Callable[[Counters], Frame | None] | None = None
    source, reference = _calibration_source(measurement, reference, scan.coils)
    if len(reference):
        if lines := calibration_lines(source, reference, image, encoding, centre):
            calibrate = Calibration(lines, scan.coils).nearest
        else:
            findings.note(
                "calibration-unused",
                "The calibration scan has another field of view, and wasn't used.",
            )
    if calibrate is None and scan.coils > 1 and math.prod(scan.counts[:-1]) > 1:
        interleaved = encoding.calibration == "interleaved"
        calibrate = partial(Calibration(image, scan.coils).shared, interleaved=interleaved)

    def frame(index: tuple[int, ...]) -> Frame:
        read = scan.frame(index)
        if calibrate is None or len(read.lines) == 0:
            return read
        return replace(
            read, calibration=calibrate(counters_at(scan.metadata.counter_values, index))
        )

    return replace(scan, frame=frame)


def place_images(
    measurement: Measurement, rows: Readouts, findings: Findings
) -> tuple[Scan, Acquisitions, NDArray[np.int64]]:
    """The scan of these image rows, whose frames have no calibration but their own centre; the
    rows on its grid; and their counters (z, y) at the centre of k-space."""
    encoding = measurement.encoding
    values, coils = counter_values(measurement, rows), int(rows["coils"][0])
    counts = tuple(map(len, values))
    centre = image_centre(measurement, rows, encoding, findings)
    image, (z, y, x) = _place(measurement, rows, encoding, centre, findings)
    padded = (z.padded, y.padded, x.padded)
    limits.check_sizes(math.prod(counts), coils, padded)
    limits.check_pixels(math.prod(counts) * math.prod(padded), int(kept_samples(rows).sum()), coils)
    require_signal(measurement, image.rows)
    check_counters(image, findings)
    check_positions(rows, findings)
    check_receiver_range(image, findings)
    images = grouped(columns_of(image.rows, *COUNTERS))

    def frame(index: tuple[int, ...]) -> Frame:
        own = image.only(images.get(counters_at(values, index), np.zeros(0, int)))
        read = own.read(coils)
        if len(own.rows) and np.ptp(own.rows["average"]):
            read = replace(read, averages=partial(own.each_average, coils))
        return read

    scan = Scan(
        name="",
        format=measurement.format,
        counts=counts,
        coils=coils,
        grid=(z.grid, y.grid, x.grid),
        padded=padded,
        matrix=(z.matrix, y.matrix, x.matrix),
        frame=frame,
        trajectory=encoding.trajectory,
        noise=noise_covariance(measurement, image.rows, findings, _averaging(image)),
        geometry=geometry_of(measurement, rows, (z.pixel, y.pixel, x.pixel), z.grid > 1, findings),
        metadata=replace(measurement.metadata, counter_values=tuple(map(tuple, values))),
    )
    return scan, image, centre


def counters_at(values: Sequence[Sequence[int]], index: tuple[int, ...]) -> Counters:
    """The file's own counters of the image at an index, given their `counter_values`."""
    return tuple(value[place] for value, place in zip(values, index, strict=True))


def counter_values(measurement: Measurement, rows: Readouts) -> list[list[int]]:
    """The values that each of `COUNTERS` takes, in the images' order. Refuses an unusable scan."""
    coils, placed = int(rows["coils"][0]), measurement.on_grid or bool(measurement.coordinates)
    if not measurement.single_band_reference:
        check_encoding(measurement.encoding, measurement.format, coils, placed)
    if (rows["coils"] != coils).any():
        raise damaged("its readouts differ in their number of coils")
    values = [*(np.unique(rows[name]).tolist() for name in COUNTERS[:-1]), order_slices(rows)[0]]
    limits.check_sizes(math.prod(map(len, values)), coils, [1])
    return values


def geometry_of(
    measurement: Measurement, rows: Readouts, pixel: Vector, volume: bool, findings: Findings
) -> Geometry:
    """Where the images lie, given their pixel's size in mm along (z, y, x); 0 where unknown."""
    size, geometries = voxel_size(*pixel), order_slices(rows)[1]
    if size and not pixel[0]:
        findings.note(
            "thickness-assumed", "The file doesn't say how thick a slice is, and 1 mm was assumed."
        )
    if geometries is None:
        findings.note(
            "orientation-unknown",
            "The file doesn't say how the images lie in the patient: orientation unknown.",
        )
    elif measurement.forward_dft:
        geometries = tuple(reversed_axes(one, volume) for one in geometries)
    return Geometry(size, geometries)


def voxel_size(z: float, y: float, x: float) -> tuple[float, float, float] | None:
    """None unless the pixel's size is known. A slice of unknown thickness counts as 1 mm."""
    z = z or 1.0
    return (z, y, x) if all(1e-6 < size < 1e4 for size in (z, y, x)) else None


def image_and_calibration(measurement: Measurement) -> tuple[Readouts, Readouts]:
    """The readouts of the image, and those of a calibration scan that is separate from it."""
    rows = measurement.having(*IMAGE_ROLES, Role.CALIBRATION)
    here, flagged = rows["encoding"] == measurement.space, rows["role"] == Role.CALIBRATION
    mode = measurement.encoding.calibration
    if not mode and (here & flagged).any():
        # Embedded lines fill gaps in the image; a separate scan also repeats its lines.
        keys = columns_of(rows, *COUNTERS, "step")
        parts = (keys[here & flagged], keys[here & ~flagged], keys[here])
        alone, imaged, together = (len(repeats(part)) for part in parts)
        sizes = np.unique(kept_samples(rows[here]))
        mode = "separate" if together < alone + imaged or len(sizes) > 1 else "embedded"
    if mode == "separate" and (here & flagged).any():
        return rows[here & ~flagged], rows[here & (rows["role"] != Role.IMAGE)]
    return rows[here], rows[~here & flagged & (mode in ("separate", ""))]


def _calibration_source(
    measurement: Measurement, reference: Readouts, coils: int
) -> tuple[Measurement, Readouts]:
    """A separate calibration scan may also be a measurement of its own."""
    reference = reference[reference["coils"] == coils]
    if len(reference) == 0 and measurement.encoding.calibration == "separate":
        for other in reversed(measurement.others):
            rows = other.having(Role.CALIBRATION)
            if coils in rows["coils"] and len(other.having(*IMAGE_ROLES)) == 0:
                return other, rows[rows["coils"] == coils]
    return measurement, reference


def _place(
    measurement: Measurement,
    rows: Readouts,
    encoding: Encoding,
    centre: NDArray[np.integer],
    findings: Findings,
) -> tuple[Acquisitions, list[Axis]]:
    offsets = rows["step"] - centre
    if not np.ptp(offsets, axis=0).any():
        raise CspfError(
            "all its readouts have the same phase-encoding counter, so they can't be placed in "
            "k-space. It may be spectroscopy, an adjustment, or a sequence that sets no counters. "
            "If it is a Pulseq scan, name its .seq file with --sequence."
        )
    centre_samples = find_centre_samples(measurement, rows, encoding)
    lowest = (*offsets.min(axis=0), -centre_samples.max())
    highest = (*offsets.max(axis=0), (kept_samples(rows) - 1 - centre_samples).max())
    z, y, x = axes = [
        lay_out(encoding, axis, int(lowest[axis]), int(highest[axis]), findings)
        for axis in range(3)
    ]
    places = np.column_stack([z.indices(offsets[:, 0]), y.indices(offsets[:, 1])])
    image = Acquisitions(
        measurement, rows, places, centre_samples, (z.oversampled, y.oversampled), x
    ).on_grid()
    if len(image.rows) == 0:
        raise CspfError("none of its lines lie within the matrix that its header states.")
    return image, axes


def _averaging(image: Acquisitions) -> float:
    """The factor by which averaging lowers the noise variance, as a mean over the lines."""
    keys = np.column_stack([columns_of(image.rows, *COUNTERS), image.indices])
    return float(np.mean(1 / repeats(keys)))


def require_signal(measurement: Measurement, rows: Readouts) -> None:
    """Refuse readouts that hold only zeros."""
    if not any(read_trimmed(measurement, rows[part]).any() for part in blocks(rows, 2**18)):
        raise CspfError(NO_SIGNAL)
