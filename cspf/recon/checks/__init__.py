"""What is checked before and after a solve, and the table of checks on each frame's samples.

Such a check takes a `Frame`, or `Shots` off the grid, a `Findings`, and if it can repair, the codes
of the repairs to leave out. It returns the samples, which only a repair changes, or None if their
sampling doesn't let it tell.
"""

from typing import NamedTuple


class Check(NamedTuple):
    """Attributes:
    function: "module:function" for a `Frame`, so that the command line needn't import numpy.
    looks_for: the fault in a few words, for the report.
    repairs: the codes of the repairs that it may make, for --skip-repair.
    off_grid: the function for `Shots`, if there is one.
    """

    function: str
    looks_for: str
    repairs: tuple[str, ...] = ()
    off_grid: str = ""


# By their codes, in the order in which they run.
CHECKS = {
    "averages": Check(
        "cspf.mri.consistency.averages:align_averages", "averages that cancel", ("averages",)
    ),
    "spikes": Check("cspf.mri.faults.spikes:remove_spikes", "spikes", ("spikes",)),
    "interference": Check(
        "cspf.mri.consistency.check:check_interference",
        "tones and bursts of noise from outside",
        ("interference", "dropped-readouts"),
        off_grid="cspf.mri.faults.drowned_shots:drop_drowned",
    ),
    "clipping": Check(
        "cspf.mri.faults.clipping:check_frame",
        "a clipped peak",
        off_grid="cspf.mri.faults.clipping:check_shots",
    ),
    "consistency": Check(
        "cspf.mri.consistency.check:check_consistency",
        "readouts that are not all views of one object",
        ("readout-errors", "shot-phases", "dropped-readouts"),
        off_grid="cspf.mri.consistency.off_grid:check_shots",
    ),
    "motion": Check(
        "cspf.mri.faults.motion:check_lines",
        "sudden motion or a regular change of phase among the central lines",
    ),
}
CHECK_REPAIRS = tuple(dict.fromkeys(code for check in CHECKS.values() for code in check.repairs))
MENDS = tuple(code for code in CHECK_REPAIRS if code != "spikes")
"""The repairs that rest on a fit to the samples. The report can show the image without them."""
