"""What a user should be told about a finished reconstruction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np

from cspf.findings import Findings
from cspf.mri.arrays import Real
from cspf.mri.joint.error_estimate import ErrorEstimate
from cspf.mri.scan import SPATIAL_AXES, Scan
from cspf.recon.checks.sampling import SMALL_OVERLAP
from cspf.recon.frames import FrameStatistics
from cspf.recon.subproblem import Index, SolveStatistics

SMALL_CALIBRATION = 12
LARGE_ARTEFACTS = 0.1
LARGE_MISFIT = 0.08
OVERLAID_SLICES = 0.04
LARGE_CONTRADICTION = 0.15


def check_result(
    scan: Scan,
    frames: Mapping[Index, FrameStatistics],
    solves: Mapping[Index, Sequence[SolveStatistics]],
    findings: Findings,
) -> None:
    """Record what the sampling and the solves say of the images. An empty frame is in neither."""
    solved = [solve for some in solves.values() for solve in some if solve.trace.history]
    coils, count = coils_used(scan, solved), math.prod(scan.counts)
    if empty := [scan.place(index) for index in np.ndindex(scan.counts) if index not in frames]:
        black = f"{len(empty)} of the {count} images have no signal, and are black."
        findings.warn("empty-images", black, *empty)
    if coils < scan.coils:
        compressed = f"The {scan.coils} coils were compressed to {coils} for the solver."
        findings.note("coils-compressed", compressed, coils=scan.coils, kept=coils)
    if unfinished := [solve for solve in solved if solve.trace.stopped == "limit"]:
        findings.warn(
            "not-converged",
            f"The solver reached its limit of iterations before converging, in {len(unfinished)} "
            f"of {len(solved)} solves.",
            *(scan.place(solve.region.index) for solve in unfinished),
        )
    by_frame = {index: Findings(frame.findings) for index, frame in frames.items()}
    for index, frame in frames.items():
        if frame.pattern is None:
            _check_shots(scan, frame, solves[index], by_frame[index])
        elif frame.used < frame.wanted * frame.overlap:
            _check_frame(scan, frame, solves[index], coils, by_frame[index])
    findings.gather([(scan.place(index), by_frame[index]) for index in sorted(frames)])


def coils_used(scan: Scan, solves: Sequence[SolveStatistics]) -> int:
    """The most channels that any plane was solved for; all of them if nothing was solved."""
    return max((solve.coils for solve in solves), default=0) or scan.coils


def safe_acceleration(coils: int, axes: int) -> float:
    """A rule of thumb for what the coils and the prior can unfold, along one axis or two."""
    return (2 + math.sqrt(coils)) * (2 if axes > 1 else 1)


def _check_shots(
    scan: Scan, frame: FrameStatistics, solves: Sequence[SolveStatistics], findings: Findings
) -> None:
    """Record each reason to distrust the image of one frame that is off the grid."""
    error = _telling_error(frame, solves)
    acceleration = frame.wanted * frame.overlap / max(frame.used, 1)
    coils = coils_used(scan, solves)
    share = max(solves, key=lambda solve: solve.norm).data_consistency_error
    if share > LARGE_CONTRADICTION:
        findings.warn(
            "trajectory-mismatch",
            f"No image explains {share:.0%} of the signal near the centre of "
            "k-space. The trajectory is probably not the one that was played, or the object moved.",
            share=share,
        )
    elif error and scan.slice_groups and error.misfit > OVERLAID_SLICES:
        findings.warn(
            "poor-calibration",
            f"The coil maps miss {error.misfit:.0%} of the signal, so each slice may hold part of "
            "another. The slices' encoding is probably not the one that was played.",
        )
    elif error and frame.along_kz and error.misfit > LARGE_MISFIT:
        findings.warn(
            "poor-calibration",
            f"The coil maps miss {error.misfit:.0%} of the signal. The patient may have moved, the "
            "trajectory may not be the one that was played, or a stack may fold over along z.",
        )
    elif (frame.along_kz or scan.slice_groups) and acceleration > safe_acceleration(coils, 2):
        findings.warn(
            "too-sparse",
            f"There are too few shots for {coils} coil{'s' * (coils > 1)}: they cover about 1 cell "
            f"of k-space in {acceleration:.0f}. Expect blurring, and don't rely on fine detail.",
        )
    elif error and error.artefacts > LARGE_ARTEFACTS:
        findings.warn(
            "too-sparse",
            f"There are too few shots for this object and these coils: about {error.artefacts:.0%} "
            "of error is expected beyond the noise. Don't rely on fine detail.",
        )


def _check_frame(
    scan: Scan,
    frame: FrameStatistics,
    solves: Sequence[SolveStatistics],
    coils: int,
    findings: Findings,
) -> None:
    """Record each reason to distrust the image of one undersampled frame."""
    pattern, error = frame.pattern, _telling_error(frame, solves)
    assert pattern
    these = f"{coils} coil{'s' * (coils > 1)}"
    axes = 2 if pattern.kind == "scattered" else sum(step > 1 for step in pattern.steps)
    axes = 2 if frame.overlap > 1 else axes
    step = pattern.factor * frame.overlap
    acceleration = max(step, pattern.acceleration * frame.overlap)
    # Frames that were solved together fill some of each other's gaps.
    help_ = max(solve.shared for solve in solves) ** 0.75
    if step / help_ > coils or acceleration / help_ > safe_acceleration(coils, axes):
        findings.warn(
            "too-sparse",
            f"The sampling is too sparse for {these}: about 1 sample in "
            f"{acceleration:.2g}. Fold-over may remain, and may look like anatomy.",
        )
    elif error and error.artefacts > LARGE_ARTEFACTS:
        findings.warn(
            "too-sparse",
            f"The sampling is too sparse for this object and {these}: about "
            f"{error.artefacts:.0%} of error is expected beyond the noise. Don't rely on fine "
            "detail.",
        )
    # A plane's axes are (y, x), or (z, y) in a volume.
    sides, lengths = frame.calibration, tuple(scan.grid)
    if solves[0].centre:
        sides, lengths = solves[0].centre, scan.grid[:2] if scan.is_volume else scan.grid[1:]
    pairs = zip(sides, lengths, strict=True)
    short = [side for side, length in pairs if side < min(length, SMALL_CALIBRATION)]
    if short and coils > 1:
        findings.warn(
            "poor-calibration",
            f"The calibration is poor: the fully sampled centre is only {min(short)} samples wide, "
            "so the coil maps may be wrong.",
        )
    # Decay along an echo train leaves a misfit too, which the consistency test tells from damage.
    elif error and error.misfit > LARGE_MISFIT and "consistency" not in frame.checked:
        findings.warn(
            "poor-calibration",
            f"The calibration is poor: the coil maps miss {error.misfit:.0%} of the signal. The "
            "patient may have moved, or the object may fold over more than once.",
        )
    sizes = zip(SPATIAL_AXES, scan.grid, pattern.resolution, pattern.partial_fourier, strict=True)
    for name, length, resolution, fraction in sizes:
        if fraction < 1 and (fraction - 0.5) * resolution * length < SMALL_OVERLAP:
            findings.warn(
                "no-phase",
                f"Partial Fourier along {name} stops almost at the centre of k-space, so the phase "
                "is unknown. Expect blurring and dark patches.",
            )


def _telling_error(
    frame: FrameStatistics, solves: Sequence[SolveStatistics]
) -> ErrorEstimate | None:
    """A frame's estimated error, unless it is only noise, or a warning has named the true cause."""
    named = any(one.code == "inconsistent" for one in frame.findings)
    return None if named or frame.only_noise else pooled_error(solves)


def pooled_error(solves: Sequence[SolveStatistics]) -> ErrorEstimate | None:
    """The root mean square of the planes' estimated errors, each weighted by its plane's power."""
    known = [(astuple(solve.error), solve.norm) for solve in solves if solve.error]
    if not known:
        return None
    values, norms = map(np.array, zip(*known, strict=True))
    return ErrorEstimate(*np.sqrt(np.average(values**2, 0, (norms / norms.max()) ** 2)).tolist())


def estimated_error(
    images: Real, frames: Mapping[Index, FrameStatistics], solves: Sequence[SolveStatistics]
) -> float | None:
    """That of the solves and that of damaged samples together, or None if there is neither."""
    solved, damage = pooled_error(solves), [frame.damage for frame in frames.values()]
    if not any(damage):
        return solved.error if solved else None
    weights = [np.square(images[index], dtype=float).sum() + 1e-300 for index in frames]
    damaged = float(np.average(np.square(damage), weights=weights)) ** 0.5
    return math.hypot(solved.error if solved else 0, damaged)
