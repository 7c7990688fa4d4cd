"""Makes a scan of an array."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cspf.errors import CspfError, UnsuitableError, printable
from cspf.findings import Findings
from cspf.formats.read.arrays.axes import PARTS, UNUSED, guess_axes, parse_axes, spelled
from cspf.formats.read.arrays.data_sets import Layout, layout_of, with_pairs_joined
from cspf.formats.read.arrays.doubts import check_coils_differ, check_slices_separate
from cspf.formats.read.arrays.shots import guess_shot_axes, measurement_of, stored_trajectory
from cspf.formats.read.arrays.stored import Variable, choose, with_parts_joined
from cspf.formats.read.arrays.survey import survey
from cspf.formats.read.files import Request
from cspf.formats.read.zero_tail import check_end_of_array
from cspf.mri.arrays import Real
from cspf.mri.scan import SPATIAL_AXES, Frame, Scan
from cspf.raw import limits
from cspf.raw.array import NamedArray, Stored, is_complex
from cspf.raw.checks import GIVE_TRAJECTORY
from cspf.raw.measurement import Measurement
from cspf.raw.pooled_centre import with_pooled_centre
from cspf.raw.repairs import repair_array
from cspf.raw.samples import acquired, off_centre_axes


def scan_of_variables(
    variables: Mapping[str, Variable], format_name: str, request: Request, matlab: bool = False
) -> Measurement | Scan:
    """The scan among a file's arrays, with the trajectory that lies beside it, if any does."""
    if (found := stored_trajectory(variables)) and found[0] != request.dataset:
        variables = {name: one for name, one in variables.items() if name != found[0]}
        if request.trajectory is None and not request.sequence:
            request = replace(request, trajectory=found[1])
            message = f"The trajectory is the array '{printable(found[0])}'."
            request.findings.note("dataset-chosen", message)
    reference = None
    if request.slice_encoding.kind == "caipi":
        from cspf.formats.read.arrays.multiband import reference_name

        if beside := reference_name(variables):
            reference = variables[beside].load()
            variables = {name: one for name, one in variables.items() if name != beside}
    name = choose(variables, request)
    stored = variables[name].load()
    layout = layout_of(name, stored, variables)
    return scan_of_array(
        stored, format_name, request, matlab=matlab, layout=layout, reference=reference
    )


def scan_of_array(
    stored: Stored,
    format_name: str,
    request: Request,
    *,
    known: Sequence[str] | None = None,
    matlab: bool = False,
    layout: Layout | None = None,
    reference: Stored | None = None,
) -> Measurement | Scan:
    """The scan in an array, or its readouts if the request has a trajectory or a sequence.

    Args:
        known: the format's own names, in the user's order, which serve where the user gives none.
        matlab: whether to guess by MATLAB's customs.
        layout: the public data set that it seems to be of. The user's --axes beat its names.
        reference: the single-band reference, if the array holds multiband frames.
    """
    axes, findings = request.axes, request.findings
    if request.sequence:
        from cspf.formats.read.pulseq.arrays import readouts_of_array

        return readouts_of_array(stored, format_name, request.sequence, request)
    if layout:
        stored = with_pairs_joined(stored) if layout.interleaved else stored
        known, format_name = layout.axes[: len(stored.shape)], f"{format_name} ({layout.name})"
    order = slice(None, None, -1 if stored.column_major else 1)
    shape = stored.shape[order]
    if not (is_complex(stored.dtype) or stored.dtype.kind in "fiu"):
        raise CspfError(f"the array's type is {stored.dtype.name}, and k-space is complex numbers.")
    if 0 in shape:
        raise CspfError(f"the array is empty: its shape is {shape}.")
    limits.check("samples along one axis", max(shape, default=0), limits.IMAGES)
    names = parse_axes(axes, shape) if axes else list(known or ())
    parts = _axis_of_parts(stored, shape, names)
    if parts is not None:
        stored = with_parts_joined(stored, range(len(shape))[order][parts])

    found = survey(stored)
    found = found.reversed() if stored.column_major else found
    coordinates = None if isinstance(request.trajectory, str) else request.trajectory
    off_grid = coordinates is not None or request.trajectory not in (None, "cartesian")
    shots = found.shots if request.trajectory is None else None
    if shots and (not names or names[shots.shot_axis] in SPATIAL_AXES):
        raise UnsuitableError(
            f"the array of shape {shape} is not Cartesian: all its readouts pass through the "
            f"centre of k-space, so it is {shots.kind}, and it has no coordinates. "
            f"{GIVE_TRAJECTORY}",
            format=format_name,
            trajectory=shots.kind,
        )
    if off_grid:
        names = names or guess_shot_axes(stored.shape[order], found, coordinates, findings)
    names = names or guess_axes(stored.shape[order], found.peaks, matlab, findings)
    if parts is not None:
        names[parts] = PARTS
    assumed = f"The array of shape {shape} was read as {spelled(names)}."
    if not axes:
        findings.note("axes-assumed", f"{assumed} If that is wrong, use --axes.")
    stated, names = names, _as_plane_or_volume(names, shape, 1 if off_grid else 2)
    check_end_of_array(stored, names[order].index("coil") if "coil" in names else None)
    if not request.slice_encoding.kind:
        request.checks.append(partial(check_slices_separate, findings))
    if off_grid and request.trajectory is not None:
        return measurement_of(NamedArray(stored, names[order]), format_name, request.trajectory)
    if any(new not in (old, UNUSED) for old, new in zip(stated, names, strict=True)):
        findings.note(
            "axes-renamed", f"It is one plane, so its longer axes are called {spelled(names)}."
        )
    array = NamedArray(stored, names[order], bool(layout and layout.origin_in_corner))
    limits.check_sizes(math.prod(array.counts), array.coils, array.grid)
    # A repair would have to change the reference too, and a CAIPI shift looks like a fault.
    caipi = request.slice_encoding.kind == "caipi"
    if is_complex(stored.dtype) and not caipi:
        array = repair_array(array, findings, request.skipped)
    level = array.first_level
    _check_energy(level, is_complex(stored.dtype), findings)
    if not (axes or known):
        check_coils_differ(array, findings)

    readout = _readout_axis(level)
    if readout != "x" and (array.grid[0] > 1 or not (axes or known)):
        names = [{readout: "x", "x": readout}.get(name, name) for name in names]
        array = replace(array, names=names[order])
        findings.note(
            "readout-axis",
            f"Its whole lines lie along k{readout}, so that was taken as the readout, and the axes "
            f"are now {spelled(names)}.",
        )

    def frame(index: tuple[int, ...]) -> Frame:
        level, averages = array.level(index)
        return array.frame(index, acquired(level), averages)

    spatial = [name for name in names if name in SPATIAL_AXES]
    scan = Scan(
        name="",
        format=format_name,
        counts=array.counts,
        coils=array.coils,
        grid=array.grid,
        padded=array.grid,
        matrix=array.grid,
        frame=with_pooled_centre(frame, array.counts),
        spatial_order=tuple(spatial if "z" in spatial else ["z", *spatial]),
    )
    if caipi:
        from cspf.formats.read.arrays.multiband import with_reference

        return with_reference(replace(scan, frame=frame), reference, names, matlab, request)
    return scan


def _axis_of_parts(stored: Stored, shape: Sequence[int], names: Sequence[str]) -> int | None:
    """The axis of (real, imaginary), in the user's order."""
    if is_complex(stored.dtype):
        if PARTS in names:
            raise CspfError(f"--axes calls an axis {PARTS}, but the array is complex already.")
        return None
    if names:
        return names.index(PARTS) if PARTS in names else None
    pairs = [axis for axis, length in enumerate(shape) if length == 2]
    return pairs[-1] if pairs and (len(pairs) == 1 or shape[-1] == 2) else None


def _as_plane_or_volume(names: Sequence[str], shape: Sequence[int], fewest: int) -> list[str]:
    """Two spatial axes are y and x, whatever they were called: BART's planes are 1 × ny × nz."""
    names = [name if length > 1 else UNUSED for name, length in zip(names, shape, strict=True)]
    spatial = [name for name in SPATIAL_AXES if name in names]
    if len(spatial) < fewest:
        raise CspfError(
            f"the array's shape is {tuple(shape)}, and k-space needs two of kx, ky and kz to be "
            "longer than 1. Name its axes with --axes."
        )
    renamed = dict(zip(spatial, SPATIAL_AXES[-len(spatial) :], strict=True))
    return [renamed.get(name, name) for name in names]


def _check_energy(level: Real, complex_valued: bool, findings: Findings) -> None:
    off_centre = [f"k{SPATIAL_AXES[axis]}" for axis in off_centre_axes(level)]
    if not complex_valued:
        if off_centre:
            raise CspfError(
                "the array is real, and its energy is not at the centre: it looks like an image. "
                "cspf needs complex k-space."
            )
        findings.warn(
            "real-array",
            "The array is real. Measured k-space is complex, so its phase may be lost.",
        )
    elif off_centre:
        findings.warn(
            "energy-off-centre",
            f"The energy is not at the centre of {' and '.join(off_centre)}. The array may not be "
            "Cartesian k-space, or its axes may be others than assumed (--axes).",
        )


def _readout_axis(level: Real) -> str:
    """The axis along which whole lines were acquired, without gaps; x unless another is better."""

    def flaws(axis: int) -> float:
        mask = acquired(np.moveaxis(level, axis, 2))
        columns = np.flatnonzero(mask.any(axis=(0, 1)))
        whole = np.count_nonzero(mask.any(axis=2)) * (columns[-1] - columns[0] + 1)
        return float(1 - np.count_nonzero(mask) / whole)

    if flaws(2) == 0:
        return "x"
    whole = (axis for axis in (1, 0) if level.shape[axis] > 1 and flaws(axis) == 0)
    return SPATIAL_AXES[next(whole, 2)]
