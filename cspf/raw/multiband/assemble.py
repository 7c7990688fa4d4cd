"""Makes a scan of a table that holds multiband frames and their single-band reference."""

from dataclasses import replace

import numpy as np

from cspf.errors import UnsuitableError
from cspf.findings import Findings
from cspf.mri.scan import Frame, Scan
from cspf.raw.acquisitions import Acquisitions
from cspf.raw.assemble import geometry_of, place_images
from cspf.raw.calibration import calibration_lines
from cspf.raw.checks import why_inseparable
from cspf.raw.measurement import Measurement, Readouts, Role
from cspf.raw.multiband.caipi import Floats, stated_shifts
from cspf.raw.multiband.groups import Claims, with_slice_groups
from cspf.raw.multiband.option import SliceEncoding
from cspf.raw.multiband.references import REFERENCE_LINES
from cspf.raw.multiband.timing import image_times
from cspf.raw.slices import order_slices, slice_spacing


def assemble_multiband(
    measurement: Measurement, reference: Measurement, declared: SliceEncoding, findings: Findings
) -> Scan | None:
    """The scan of a pair from `find_reference`, once repaired. None if it proves single-band."""
    rows = measurement.image_rows
    slabs = bool(np.ptp(rows["step"][:, 0]))
    if slabs or not (measurement.on_grid and reference.on_grid):
        raise UnsuitableError(
            "its reference has more slices than its images, so it is simultaneous multi-slice, "
            + why_inseparable(slabs, on_grid=False),
            format=measurement.format,
            trajectory=measurement.encoding.trajectory,
        )
    single = (
        measurement.having(Role.CALIBRATION) if reference is measurement else reference.image_rows
    )
    scan, image, centre = place_images(measurement, rows, findings)
    lines = calibration_lines(reference, single, image, measurement.encoding, centre)
    if lines is None:
        raise UnsuitableError(
            "it is simultaneous multi-slice, and its single-band reference has another field of "
            "view than its images."
        )
    slices, frames = order_slices(single)[0], scan.metadata.counter_values[-1]
    references = [_reference(lines, counter, scan.coils) for counter in slices]
    claims = _claims(measurement, _firsts(rows, list(frames)), _firsts(single, slices))
    if not (found := with_slice_groups(scan, references, claims, declared, findings)):
        return None
    scan, groups = found

    # Each slice has its own place, and the time of its group.
    geometry = geometry_of(
        measurement, single, scan.geometry.voxel_size or (0, 0, 0), False, findings
    )
    if geometry.placements is None:
        geometry = replace(geometry, slice_spacing=slice_spacing(single) or None)
    held = dict(zip(frames, groups, strict=True))
    moments = tuple(
        moment._replace(counters=(*moment.counters[:-1], slices[place]))
        for moment in scan.metadata.moments
        for place in held[moment.counters[-1]]
    )
    counter_values = (*scan.metadata.counter_values[:-1], tuple(slices))
    metadata = replace(scan.metadata, counter_values=counter_values, moments=moments)
    metadata = replace(metadata, times=image_times(measurement, metadata, findings))
    return replace(scan, geometry=geometry, metadata=metadata)


def _reference(lines: Acquisitions, counter: int, coils: int) -> Frame:
    """One slice's central lines, on the image's grid."""
    distances = lines.indices[:, 1] - lines.shape[1] // 2 + REFERENCE_LINES // 2
    central = (distances >= 0) & (distances < REFERENCE_LINES)
    return (
        lines.only(np.flatnonzero(central & (lines.rows["slice"] == counter))).on_grid().read(coils)
    )


def _firsts(rows: Readouts, counters: list[int]) -> Readouts:
    """The first row of each of these slices."""
    values, places = np.unique(rows["slice"], return_index=True)
    return np.asarray(rows[places[np.searchsorted(values, counters)]])


def _claims(measurement: Measurement, frames: Readouts, slices: Readouts) -> Claims:
    """From the header, and from one row for each frame and for each slice of the reference."""
    members, heights = [], _heights(slices)
    if heights is not None:
        positions = slices["position"].astype(float)
        # A frame has the position of one of its slices, or of their middle.
        bands = len(slices) // len(frames)
        middles = positions.reshape(bands, -1, 3).mean(axis=0)
        for places in (positions, middles):
            distances = np.linalg.norm(frames["position"][:, None] - places, axis=2)
            if distances.min(axis=1).max() < 0.25 * np.diff(heights).min():
                members.append(distances.argmin(axis=1).tolist())
    if np.isin(frames["slice"], slices["slice"]).all():
        members.append((frames["slice"][:, None] == slices["slice"]).argmax(axis=1).tolist())
    stated = measurement.encoding.multiband
    spacings = [stated.spacing] if stated.spacing else []
    spacings += [] if heights is None else [float(heights[len(frames)] - heights[0])]
    shifts = stated_shifts(stated.shift, stated.kz_step, spacings)
    return Claims(stated.factor, shifts, members, heights)


def _heights(slices: Readouts) -> Floats | None:
    """The distances from the isocentre along the normal, if they rise from slice to slice."""
    positions = slices["position"].astype(float)
    if not (np.abs(positions) < 1e4).all():
        return None
    normal = slices["directions"][0, 2].astype(float)
    if not abs(np.linalg.norm(normal) - 1) < 0.02:
        normal = np.eye(3)[np.ptp(positions, axis=0).argmax()]
    heights = positions @ normal
    return heights if (np.diff(heights) > 1e-3).all() else None
