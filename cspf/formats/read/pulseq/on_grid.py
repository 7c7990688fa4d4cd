"""Puts the straight, parallel readouts of a sequence on the Cartesian grid."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import UnsuitableError
from cspf.formats.read.files import Request
from cspf.formats.read.pulseq.axes import ImageSpace, lattice, levels
from cspf.formats.read.pulseq.counters import count_repeats, numbered, occurrences, unencoded_echoes
from cspf.formats.read.pulseq.events import Floats
from cspf.formats.read.pulseq.extents import (
    Extent,
    encoding_of,
    even_readouts,
    phase_extent,
    uneven_readouts,
)
from cspf.formats.read.pulseq.playout import Playout
from cspf.raw.measurement import IMAGE_ROLES, Measurement, Readouts, Role
from cspf.raw.repairs.epi_readouts import resampled

_MOST_PATHS = 64
_MATRIX_NAMES = ("ReconMatrix", "ReconMatrixSize", "MatrixSize", "Matrix", "matrix")


def on_grid(
    measurement: Measurement,
    rows: Readouts,
    playout: Playout,
    space: ImageSpace,
    flat: Extent,
    request: Request,
) -> Measurement | None:
    """With the lines on a Cartesian grid, or None if they lie on none. `rows` are in its table."""
    k = playout.readouts["probes"] @ space.axes.T
    middles, shots = k[:, k.shape[1] // 2], playout.readouts["shot"]
    parallel = np.ptp(k[:, 1:-1, 1:], axis=1).max(axis=1) < 2 * space.tolerances.max()
    parallel &= np.ptp(k[..., 0], axis=1) > 10 * space.tolerances[0]
    rows["role"][~parallel & (rows["role"] == Role.CALIBRATION)] = Role.OTHER
    _find_navigators(rows, shots, k, parallel, space)
    encoded = np.isin(rows["role"], (*IMAGE_ROLES, Role.CALIBRATION))
    y, z = (lattice(middles[encoded, a], space.tolerances[a], space.view[a]) for a in (1, 2))
    if y is None or z is None:
        return None
    if not y.cell:
        raise UnsuitableError(
            f"its sequence {playout.name} has no phase encoding, so it gives no image.",
            format=measurement.format,
        )

    lines = np.flatnonzero(encoded | (rows["role"] == Role.PHASE_CORRECTION))
    own, kx = rows[lines], k[lines, :, 0]
    own["reversed"] = kx[:, -1] < kx[:, 0]
    kx = np.sort(kx, axis=1)
    if (kx[:, 0] > 0.1 * kx[:, -1]).any() or (kx[:, -1] < 0.1 * kx[:, 0]).any():
        raise UnsuitableError(
            f"some readouts of its sequence {playout.name} don't pass through kx = 0. cspf can't "
            "join the segments of a readout. If the sequence has refocusing pulses of 90° or "
            "less, write it as version 1.5, which states each pulse's use.",
            format=measurement.format,
        )
    x = even_readouts(own, kx, space.view[0], "epi-readouts" in request.skipped)
    if uneven := x is None:
        found = uneven_readouts(playout.only(lines), kx, space.axes[0], space.view[0], _MOST_PATHS)
        if found is None:
            return None
        x, paths, kinds = found
    assert x is not None
    rows[lines] = own

    named = _named_matrix(playout, space)
    along_y = phase_extent(y, space.view[1], x.view / x.encoded, named[1])
    along_z = phase_extent(z, space.view[2], x.view / x.encoded, named[2]) if z.cell else flat
    centre = np.array([along_z.encoded // 2, along_y.encoded // 2])
    rows["step"] = centre
    rows["step"][encoded] += np.column_stack([z.steps, y.steps])
    numbers = numbered(rows["step"])
    count_repeats(rows, shots, numbers, numbers, request.findings)
    if "SEG" not in playout.labels:
        rows["segment"] = occurrences(
            shots, rows["role"] == Role.PHASE_CORRECTION, rows["contrast"]
        )

    first = rows[encoded & (rows["contrast"] == rows["contrast"][encoded][0])]
    trajectory = "epi" if np.ptp(first["reversed"].astype(int)) else "cartesian"
    measurement = replace(measurement, encodings=(encoding_of(along_z, along_y, x, trajectory),))
    if not uneven:
        return measurement
    request.findings.repair(
        "epi-readouts", "The sequence's readouts don't share one even grid, and were regridded."
    )
    places = len(measurement.readouts) - len(rows) + lines
    return resampled(measurement, places, [path / x.encoded for path in paths], kinds, x.encoded)


def _find_navigators(
    rows: Readouts,
    shots: NDArray[np.int64],
    k: Floats,
    parallel: NDArray[np.bool_],
    space: ImageSpace,
) -> None:
    """Give their role, in place, to the echoes without phase encoding that are no image line."""
    middles = k[:, k.shape[1] // 2]
    central = np.asarray((np.abs(middles[:, 1:]) < 2 * space.tolerances[1:]).all(axis=1))
    imaged = np.flatnonzero(np.isin(rows["role"], IMAGE_ROLES))
    ky, kz = (levels(middles[imaged, axis], space.tolerances[axis])[1] for axis in (1, 2))
    roles = unencoded_echoes(shots[imaged], kz * (ky.max() + 1) + ky, central[imaged])
    rows["role"][imaged[roles > 0]] = roles[roles > 0]
    # Those of both directions measure EPI's ghost.
    echoes = (rows["role"] == Role.NAVIGATOR) & parallel & central
    echoes &= np.isin(rows["samples"], rows["samples"][imaged])
    if len(np.unique(k[echoes, -1, 0] > k[echoes, 0, 0])) > 1:
        rows["role"][echoes] = Role.PHASE_CORRECTION


def _named_matrix(playout: Playout, space: ImageSpace) -> Floats:
    """The image's matrix along (x, y, z) by the definitions, where it has no standard name."""
    named = [(playout.numbers(name) or [0.0])[0] for name in ("Nx", "Ny", "Nz")]
    named = [*(playout.numbers(*_MATRIX_NAMES) or named), 0, 0][:3]
    return np.array(named if np.allclose(space.axes, np.eye(3), atol=0.01) else [0.0] * 3)
