"""EPI's readouts, which run to and fro and are sampled on the gradient's ramps, put on the grid."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import to_image
from cspf.raw import limits
from cspf.raw.measurement import Measurement, Ramps, Readouts, Role, kept_samples
from cspf.raw.probe import middle_image, read_lines, usual_size
from cspf.raw.trajectory import forward_path, pixel_scale

Positions = NDArray[np.float64]
"""Where along kx each sample of a trimmed, forward readout lies, with ±½ at the edges."""

_MOST_PATHS = 8


def regrid_readouts(measurement: Measurement, findings: Findings) -> Measurement:
    """Resample each line evenly along kx, by its stored coordinates or by the gradient's timing."""
    if measurement.encoding.trajectory != "epi":
        return measurement
    table, lines = measurement.readouts, usual_size(measurement.image_rows)
    length = int(kept_samples(lines)[0])
    limits.check("samples in a readout", length, limits.MATRIX)
    # A calibration scan without reversed lines is a plain gradient echo.
    calibration = table["role"] == Role.CALIBRATION
    plain = calibration & (lines["reversed"].any() and not table["reversed"][calibration].any())
    chosen = (measurement.is_encoded | (table["role"] == Role.PHASE_CORRECTION)) & ~plain
    chosen &= (kept_samples(table) == length) & (table["coils"] > 0)
    if measurement.coordinates:
        return _by_coordinates(measurement, chosen, findings)
    ramps, stated = measurement.encoding.ramps, measurement.encoding.encoded.matrix[2]
    if ramps is None or (forward := ramp_positions(ramps, length)) is None:
        # Siemens' converter leaves the oversampling out of an EPI scan's encoded space.
        return _with_width(measurement, length) if length > 1.15 * stated > 2 else measurement
    findings.repair("epi-readouts", "The samples on the gradient's ramps were regridded.")
    kinds = table["reversed"].astype(int)
    return _regridded(measurement, chosen, [forward, -forward[::-1]], kinds)


def ramp_positions(ramps: Ramps, length: int) -> Positions | None:
    """Those of a forward readout; None if all are on the flat top, or the times make no sense."""
    total, end = ramps.up + ramps.flat + ramps.down, ramps.delay + ramps.duration
    on_top = ramps.delay >= ramps.up and end <= ramps.up + ramps.flat
    if on_top or not (0 < ramps.duration <= total and ramps.up > 0 and end < 1.02 * total):
        return None
    # The edges and the middles of the samples, in turn.
    times = np.linspace(ramps.delay, end, 2 * length + 1).clip(max=total)
    rising, falling = times.clip(max=ramps.up), (times - ramps.up - ramps.flat).clip(0)
    area = times - rising + rising**2 / (2 * ramps.up) - falling**2 / (2 * ramps.down or 1)
    area -= (total + ramps.flat) / 4
    return np.asarray(area[1::2] / (2 * np.abs(area).max()))


def _by_coordinates(
    measurement: Measurement, chosen: NDArray[np.bool_], findings: Findings
) -> Measurement:
    """Lines at whole steps of ky get those as their counters. Any others stay off the grid."""
    table, encoding = measurement.readouts.copy(), measurement.encoding
    off_grid = measurement.with_encoding(replace(encoding, trajectory="other"))
    ky, kinds, paths = np.zeros(len(table)), np.zeros(len(table), int), list[Positions]()
    for place in np.flatnonzero(chosen):
        path = forward_path(measurement, table[place])
        if path.shape[1] < 2 or len(path) < 2 or not np.isfinite(path).all():
            chosen[place] = False
            continue
        if path[-1, 0] < path[0, 0]:
            table["reversed"][place] ^= True
            path = path[::-1]
        ky[place], kx = path[:, 1].mean(), path[:, 0]
        alike = (np.abs(kx - one).max() <= 0.02 * np.ptp(kx) / len(kx) for one in paths)
        kinds[place] = next((kind for kind, same in enumerate(alike) if same), len(paths))
        paths += [kx] if kinds[place] == len(paths) else []
        if len(paths) > _MOST_PATHS:
            return off_grid
    lines = chosen & measurement.is_encoded
    if not lines[measurement.is_encoded].all() or min(encoding.recon.matrix[1:]) < 2:
        return off_grid
    scale = pixel_scale((np.abs(ky[lines]).max(), np.abs(paths).max()), encoding)
    gaps = np.diff(np.unique(ky[lines]))
    if scale is None or not (gaps := gaps[gaps > np.ptp(ky[lines]) * 1e-5]).size:
        return off_grid

    # The lines' own spacing is exact, where a simulator's scaling to ±½ is off by a sample.
    encoded, recon = encoding.encoded, encoding.recon
    wider = [
        encoded.field_of_view[axis] / recon.field_of_view[axis] if recon.field_of_view[axis] else 0
        for axis in (1, 2)
    ]
    cells = np.multiply(scale, recon.matrix[1:]) * [one or 1 for one in wider]
    spacing = float(np.median(gaps[gaps < 1.5 * gaps.min()])) * cells[0]
    if abs(spacing / max(round(spacing), 1) - 1) > 0.05:
        return off_grid
    cells *= round(spacing) / spacing
    steps = ky * cells[0]
    steps -= np.angle(np.exp(2j * np.pi * steps[lines]).sum()) / (2 * np.pi)
    if np.abs(steps - np.rint(steps))[lines].max() > 0.05:
        return off_grid
    centre = int(np.abs(steps[lines]).max()) + 2
    table["step"][lines, 1] = np.rint(steps[lines]) + centre
    width = max(encoded.matrix[2], recon.matrix[2] * (encoded.matrix[2] < 2))
    findings.repair(
        "epi-readouts", "The lines were flipped and placed on the grid by their stored trajectory."
    )
    encoding = replace(encoding, centre=(encoding.centre[0], centre, 0), last_step=None)
    placed = replace(measurement.with_encoding(encoding), readouts=table, coordinates=None)
    return _regridded(placed, chosen, [kx * cells[1] / width for kx in paths], kinds)


def _regridded(
    measurement: Measurement,
    chosen: NDArray[np.bool_],
    paths: list[Positions],
    kinds: NDArray[np.int64],
) -> Measurement:
    """With the chosen rows resampled, on a grid that keeps any oversampling which they have."""
    length, stated = len(paths[0]), measurement.encoding.encoded.matrix[2]
    width = length if length > 1.15 * stated else stated
    regridded = resampled(measurement, np.flatnonzero(chosen), paths, kinds[chosen], width)
    return _with_width(regridded, width) if stated > 1 else regridded


def resampled(
    measurement: Measurement,
    places: NDArray[np.intp],
    paths: list[Positions],
    kinds: NDArray[np.int64],
    width: int,
) -> Measurement:
    """With some rows of the table interpolated onto `width` even samples across the encoded kx.

    `kinds` says, for each of those rows, which of the paths it takes.
    """
    limits.check("samples along one axis of the matrix", width, limits.MATRIX)
    limits.check("samples in a readout", max(map(len, paths)), limits.MATRIX)
    table, stated = measurement.readouts.copy(), measurement.encoding.encoded.matrix[2]
    chosen = np.isin(np.arange(len(table)), places)
    by_record = dict(zip(table["record"][places].tolist(), kinds.tolist(), strict=True))
    table["samples"][chosen], table["centre_sample"][chosen] = width, width // 2
    table["discard_before"][chosen] = table["discard_after"][chosen] = 0
    view = measurement.encoding.encoded.field_of_view[2]

    def regrid(rows: Readouts, lines: Complex, sign: int) -> Complex:
        kind = np.array([by_record[record] for record in rows["record"].tolist()])
        shifts = sign * np.einsum("lx,lx->l", rows["position"], rows["directions"][:, 0])
        regridded = np.empty((*lines.shape[:2], width), np.complex64)
        for one in np.unique(kind).tolist():
            ahead = _ahead_of_even(paths[one]) * stated / (view or np.inf)
            turns = np.exp(2j * np.pi * np.outer(shifts[kind == one], ahead)).astype(np.complex64)
            regridded[kind == one] = (lines[kind == one] * turns[:, None]) @ matrix(one)
        return regridded

    @cache
    def matrix(kind: int) -> Complex:
        return _interpolation(paths[kind] * width, width)

    def with_sign(sign: int) -> Measurement:
        return measurement.processed(chosen, table, lambda rows, lines: regrid(rows, lines, sign))

    # The receiver moves the field of view by a constant frequency, which is wrong on the ramps.
    # Whether a file still has that error, and with which sign, shows in the sharpest profile.
    trials = [with_sign(0)]
    if np.abs(table["position"][chosen]).max() < 1e4 and table["position"][chosen].any():
        trials += [with_sign(1), with_sign(-1)]
    blur = [_blur(trial) * (1.002 if sign else 1) for sign, trial in enumerate(trials)]
    return trials[int(np.argmin(blur))]


def _ahead_of_even(positions: Positions) -> Positions:
    """By how much each sample is beyond where the middle's speed would have taken it."""
    middle = len(positions) // 2
    speed = positions[middle] - positions[middle - 1]
    return np.asarray(positions - positions[middle] - speed * (np.arange(len(positions)) - middle))


def _blur(measurement: Measurement) -> float:
    """The 1-norm of the lines' profiles over their 2-norm."""
    profiles = np.abs(to_image(read_lines(measurement, middle_image(measurement.image_rows)), [-1]))
    return float(profiles.sum() / max(np.linalg.norm(profiles), 1e-30))


def _interpolation(positions: Positions, width: int) -> Complex:
    """The matrix (sample, width) of least-squares sinc interpolation onto a centred grid.

    It assumes no wider a field of view than the sparsest samples resolve. What the readout doesn't
    reach stays zero.
    """
    grid = np.arange(width) - width // 2
    distances = np.subtract.outer(positions, grid)
    gap = max(float(np.abs(np.diff(positions)).max()), 1)
    if gap < 1.02 and len(positions) <= width and np.abs(distances).min(axis=1).max() < 0.02:
        return np.asarray(np.abs(distances) < 0.02, np.complex64)
    gram = np.sinc(np.subtract.outer(positions, positions) / gap) + 1e-3 * np.eye(len(positions))
    reached = (grid > positions.min() - 1) & (grid < positions.max() + 1)
    return np.asarray(np.linalg.solve(gram, np.sinc(distances / gap)) * reached, np.complex64)


def _with_width(measurement: Measurement, width: int) -> Measurement:
    """With this many samples across the encoded k-space, and so a wider encoded field of view."""
    encoded = measurement.encoding.encoded
    view = (*encoded.field_of_view[:2], encoded.field_of_view[2] * width / encoded.matrix[2])
    wide = replace(encoded, matrix=(*encoded.matrix[:2], width), field_of_view=view)
    return measurement.with_encoding(replace(measurement.encoding, encoded=wide))
