"""The repairs of what scanners and converters get wrong, in the order in which they run.

A repair takes a `Measurement` and a `Findings`, and tests for its own symptom. Without the symptom
it returns the same object. With it, it records what it does, and returns a measurement whose table
is edited or whose `read` is wrapped. So it sees raw readouts, and reads only those that it needs.
"""

from collections.abc import Collection
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from cspf.findings import Findings

if TYPE_CHECKING:
    from cspf.raw.array import NamedArray
    from cspf.raw.measurement import Measurement

# The code for --skip-repair: "module:function", so that the command line needn't import numpy.
REPAIRS = {
    "raw-data-correction": "cspf.raw.repairs.gain:correct_raw_data",
    "chopping": "cspf.raw.repairs.gain:undo_chopping",
    "epi-readouts": "cspf.raw.repairs.epi_readouts:regrid_readouts",
    "epi-ghost": "cspf.raw.repairs.epi_ghost:correct_ghost",
    "frequency-drift": "cspf.raw.repairs.navigators:correct_drift",
    "shot-navigators": "cspf.raw.repairs.navigators:correct_shots",
    "echo-train": "cspf.raw.repairs.navigators:correct_echo_train",
    "gradient-delay": "cspf.raw.repairs.delays:correct_delays",
    "extra-lines": "cspf.raw.repairs.matrix:drop_extra_lines",
    "running-counter": "cspf.raw.repairs.counters:split_interleaved_echoes",
    "placeholder-matrix": "cspf.raw.repairs.matrix:drop_placeholder_matrix",
    "partitions-as-slices": "cspf.raw.repairs.counters:join_partitions",
    "diffusion-counter": "cspf.raw.repairs.counters:separate_diffusion_weightings",
    "pilot-tone": "cspf.raw.repairs.pilot_tone:remove_pilot_tone",
    "kspace-centre": "cspf.raw.repairs.centre:find_true_centre",
    "bipolar-echoes": "cspf.raw.repairs.bipolar:flip_bipolar_echoes",
    "retrospective-gating": "cspf.raw.repairs.gating:resample_heartbeats",
    "slice-thickness": "cspf.raw.repairs.geometry:correct_thickness",
    "table-position": "cspf.raw.repairs.geometry:add_table_position",
    "siemens-sign": "cspf.raw.repairs.geometry:apply_siemens_sign",
}

# The others take the counters for places on a grid, and run only where they are.
_ANY_TRAJECTORY = (
    *("epi-readouts", "gradient-delay", "diffusion-counter"),
    *("slice-thickness", "table-position", "siemens-sign"),
)

# The same for a `NamedArray`, which has no table of readouts.
ARRAY_REPAIRS = {
    "coil-images": "cspf.raw.repairs.arrays:transform_coil_images",
    "unshifted-kspace": "cspf.raw.repairs.arrays:centre_unshifted",
    "partial-array": "cspf.raw.repairs.arrays:pad_partial_fourier",
    "half-fov-shift": "cspf.raw.repairs.arrays:centre_object",
}


def repair(
    measurement: "Measurement", findings: Findings, skipped: Collection[str] = ()
) -> "Measurement":
    """Run every repair of readouts whose code is not skipped."""
    for code, function in REPAIRS.items():
        if code not in skipped and (measurement.on_grid or code in _ANY_TRAJECTORY):
            measurement = resolve_name(function)(measurement, findings)
    return measurement


def repair_array(
    array: "NamedArray", findings: Findings, skipped: Collection[str] = ()
) -> "NamedArray":
    """Run every repair of arrays whose code is not skipped."""
    for code, function in ARRAY_REPAIRS.items():
        if code not in skipped:
            array = resolve_name(function)(array, findings)
    return array
