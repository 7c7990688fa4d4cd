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
    from cspf.raw.measurement import Measurement

# The code for --skip-repair: "module:function", so that the command line needn't import numpy.
REPAIRS = {
    "placeholder-matrix": "cspf.raw.repairs.matrix:drop_placeholder_matrix",
}


def repair(
    measurement: "Measurement", findings: Findings, skipped: Collection[str] = ()
) -> "Measurement":
    """Run every repair whose code is not skipped."""
    for code, function in REPAIRS.items():
        if code not in skipped:
            measurement = resolve_name(function)(measurement, findings)
    return measurement
