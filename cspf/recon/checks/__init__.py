"""What is checked before and after a solve, and the table of checks on each frame's samples.

Such a check takes a `Frame`, or `Shots` off the grid, and a `Findings`. It returns the samples,
which only a repair changes, or None if their sampling doesn't let it tell.
"""

from typing import NamedTuple


class Check(NamedTuple):
    """Attributes:
    function: "module:function" for a `Frame`, so that the command line needn't import numpy.
    looks_for: the fault in a few words, for the report.
    repairs: whether it changes samples, and so can be turned off by --skip-repair.
    off_grid: the function for `Shots`, if there is one.
    """

    function: str
    looks_for: str
    repairs: bool = False
    off_grid: str = ""


# By their codes, in the order in which they run.
CHECKS = {
    "spikes": Check("cspf.mri.faults.spikes:remove_spikes", "spikes", repairs=True),
    "clipping": Check(
        "cspf.mri.faults.clipping:check_frame",
        "a clipped peak",
        off_grid="cspf.mri.faults.clipping:check_shots",
    ),
    "motion": Check(
        "cspf.mri.faults.motion:check_lines",
        "sudden motion, and ghosts from shots that differ in phase",
    ),
}
