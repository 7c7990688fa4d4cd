"""Test a frame, mend it if it fails and a mend proves itself, test it again, and say so."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from cspf.findings import Findings, Place
from cspf.mri.consistency.dropping import MOST_DROPPED, without_lines
from cspf.mri.consistency.interference import drowned_lines, remove_tones
from cspf.mri.consistency.misfit import Misfit, measure
from cspf.mri.scan import Frame

if TYPE_CHECKING:
    from cspf.mri.consistency.mends import Mend

LARGE_ERROR = 0.08
"""A mended image that may still be this far off keeps its warning."""
_MARKED_LINES = 8

# By a mend's form: what was found, with its likely cause.
_FOUND = {
    "motion": "The readouts are shifted against each other, as when the patient has moved",
    "phase": "The readouts differ in phase, as with an unstable field, an echo train that lacks "
    "its phase correction, or motion along the phase encoding",
    "gain": "The readouts differ in strength, as with an unsteady receiver or heartbeat",
    "coils": "Some coils' signal comes and goes, as with a loose plug",
    "shots": "Interleaved shots differ in phase, which gives ghosts",
    "dropped": "Some readouts fit none of their neighbours",
}


def check_consistency(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """The frame, mended if need be. None if it has one coil, or nothing to learn from."""
    if any(one.code == "clipping" for one in findings):  # That is the cause, and has no mend.
        return None
    tested = False
    for axis in () if frame.multiband else (1, 0)[: 1 + (len(frame.mask) > 1)]:
        if misfit := measure(frame, axis):
            tested = True
            if misfit.suspect:
                frame = _mend(frame, axis, misfit, findings, skipped)
    if tested or not (frame.multiband or frame.calibration):
        return frame if tested else None
    from cspf.mri.consistency.folded import check_folded

    return check_folded(frame, findings, skipped)


def check_interference(frame: Frame, findings: Findings, skipped: Collection[str]) -> Frame | None:
    """The frame without tones from outside, and without readouts that bursts of noise drown."""
    if not remove_tones(frame, findings, skipped):
        return None
    if not (drowned := drowned_lines(frame)).any():
        return frame
    ky = np.nonzero(frame.mask.any(axis=2))[1][drowned]
    where = [{"ky": line} for line in ky[:_MARKED_LINES].tolist()]
    what = f"Bursts of noise drown {len(ky)} of the {len(drowned)} readouts."
    may = "dropped-readouts" not in skipped and drowned.mean() <= MOST_DROPPED
    if not (mended := may and without_lines(frame, drowned)):
        findings.warn("interference", f"{what} Expect stripes and a grainy image.", *where)
        return frame
    findings.repair("dropped-readouts", f"{what} They were estimated from the others.", *where)
    return mended


def _mend(
    frame: Frame, axis: int, misfit: Misfit, findings: Findings, skipped: Collection[str]
) -> Frame:
    """Try a fitted correction, then dropping lines with it and without, and keep the best."""
    from cspf.mri.consistency.mends import dropping_mend, fitted_mend

    fitted = None if misfit.scrambled else fitted_mend(frame, axis)
    after = measure(fitted.frame, axis) if fitted else None
    # A mere hint doesn't justify a large change.
    justified = fitted and (
        misfit.failed or fitted.change < 0.3 or max(misfit.overlay, misfit.drift) > 0.05
    )
    most = misfit.severity * (0.8 if misfit.coils > 3 else 0.5)
    if not (fitted and justified and after and after.severity < most):
        fitted, after = None, misfit
    if fitted and fitted.natural and not after.failed:
        return frame
    routes: list[tuple[Misfit, list[Mend]]] = [(misfit, [])]
    if fitted and ("shot-phases" if fitted.form == "shots" else "readout-errors") not in skipped:
        routes.append((after, [fitted]))
    if routes[-1][0].suspect and not misfit.scrambled and "dropped-readouts" not in skipped:
        for before, made in routes.copy():
            dropped = dropping_mend(made[0].frame if made else frame, axis)
            left = measure(dropped.frame, axis) if dropped else None
            if dropped and left and left.severity < 0.6 * before.severity:
                routes.append((left, [*made, dropped]))
    left, made = min(routes, key=lambda route: route[0].severity)

    error = float(np.linalg.norm([left.error * left.failed, *(mend.error for mend in made)]))
    for mend in made:
        _record(mend, _places(frame, axis, mend.lines), error, findings)
    if left.failed:
        cause = _cause(left, None if made else fitted)
        findings.warn(
            "inconsistent",
            f"The readouts are not all views of one object{', even after the repair' * bool(made)}"
            f". {cause}. Expect ghosts or blurring, and roughly {error:.0%} of error.",
            *_places(frame, axis, left.lines),
            error=error,
        )
    elif error > LARGE_ERROR:
        findings.warn(
            "inconsistent",
            f"{_FOUND[made[0].form]}. The samples don't pin the repair down well, so roughly "
            f"{error:.0%} of error may remain, as blurring or ghosts.",
            error=error,
        )
    return made[-1].frame if made else frame


def _record(mend: "Mend", where: list[Place], error: float, findings: Findings) -> None:
    found, figures = _FOUND[mend.form], {"change": mend.change, "error": error}
    if mend.form == "shots":
        done = f"{found}. A smooth phase was fitted to each of the {mend.shots}, and removed."
        findings.repair("shot-phases", done, shots=mend.shots, **figures)
    elif mend.form == "dropped":
        done = f"{found}. Those {len(mend.lines)} were left out, and estimated from the others."
        findings.repair("dropped-readouts", done, *where, **figures)
    else:
        done = f"{found}. Correcting each changed {min(mend.change, 1):.0%} of the signal."
        findings.repair("readout-errors", done, *where, **figures)


def _cause(misfit: Misfit, unmade: "Mend | None") -> str:
    """What the pattern of a misfit suggests, or a mend that fits it and was turned off."""
    if misfit.scrambled:
        return "Strong and faint lines alternate, as when lines are stored in the wrong order"
    if unmade:
        return _FOUND[unmade.form]
    if misfit.drift > misfit.overlay:
        return _FOUND["phase"]
    if misfit.lines:
        return (
            "Some lines don't fit those beside them, as when the patient turns, or the coils or "
            "the echoes of a train change during the scan"
        )
    return (
        "Other images seem to lie on top of this one: ghosts of motion or of shots that differ in "
        "phase, a second slice, or anatomy that folds in from outside the field of view"
    )


def _places(frame: Frame, axis: int, offsets: tuple[int, ...]) -> list[Place]:
    """The lines nearest the centre, as places in k-space."""
    nearest = sorted(offsets, key=abs)[:_MARKED_LINES]
    return [{"kz" if axis == 0 else "ky": frame.mask.shape[axis] // 2 + at} for at in nearest]
