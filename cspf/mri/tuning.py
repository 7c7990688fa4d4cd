"""The numbers that shape a solve's image, and what each trades. It imports no numpy.

Measure a change to any of them on fully sampled scans:

    python scripts/quality.py SCAN...       planes: the error, lesions' contrast, the estimate
    python scripts/series_quality.py        volumes and series, coupled and not
    python scripts/trajectories.py          radial and spiral scans
    python -m scripts.volume_trajectories quality     3D trajectories, and multiband spokes
    python scripts/speed_check.py main      the time, against the last release

Images are scaled to a 99th percentile of 1, which is the unit of every noise level and step here.
"""

# ruff: noqa: C408

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple


class Coupling(Enum):
    """What the planes of one solve are to each other."""

    NONE = "a lone plane"
    VOLUME = "neighbours in space"
    SERIES = "frames of one place"
    MULTIBAND = "slices that were excited together, and share only their samples"


class Debiasing(NamedTuple):
    """Iterations that undo the penalty's shrinkage: faint lesions gain contrast, and noise rises.

    Their change passes a Hann `window` over this share of k-space, and is multiplied by `gain`.
    """

    iterations: int
    window: float
    gain: float


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What depends on the effort, the coupling and the trajectory. The defaults suit a plane."""

    tau: float = 0.05  # The primal step. Another takes more iterations to the same image.
    tau_rise: float = 1  # The factor on it for each solve before: long strides first, then rest.
    relaxation: float | None = None  # More goes further, and overshoots. None is the solver's own.
    shortens: bool = True  # Whether to take `SHORT_SCHEDULES`, and to leave out empty rows.
    tolerance: float = 0.012  # The residual at which the last solve stops: time against error.
    limit: int = 200  # The iterations after which it gives up.
    reweightings: tuple[int, ...] = (12, 8)  # The iterations before each refit of the prior.
    radius: int = 3  # How far a refit looks for similar patches: time against error.
    patch: int = 3  # A patch's side. Larger ones cost time, and with several coils gain nothing.
    single_patch: int = 5  # The same with one coil, where the prior is all there is.
    margin: float = 1.1  # Growth of k-space, whose opposite edges the DFT would tie together.
    fewest_coils: int = 8  # Compression keeps so many. Fewer are faster, and unfold less well.
    spare_channels: int = 2  # A row's channels beyond its acceleration: time against unfolding.
    strength: float = 1  # On all bands, against the misfit: smoothness against amplified noise.
    own_level: float = 0.6  # How far a band is judged by its own size (1), and not by all (0).
    imaginary_weight: float = 1.1  # More fills partial Fourier better, and harms a rough phase.
    change_weight: float = 1  # On changes between planes: more shares more, and blurs across them.
    mean_weight: float = 0  # The same for the change of a patch's mean, as a further factor.
    huber: float = 0.5  # Huber's threshold over a band's noise: less noise against softer edges.
    misfit_weight: float = 2.6  # γ for two coils. More unfolds better, and trusts the maps more.
    sets: int = 2  # Of maps, at most. The second holds fold-over, and doubles the prior's memory.
    fidelity: float = 20  # Off the grid, λ times the noise. More keeps samples, and their noise.
    loosens_from: float = 0.02  # Above this noise γ falls, since a tight fit would amplify it.
    debiasing: Debiasing | None = Debiasing(iterations=3, window=1.35, gain=1.5)  # noqa: RUF009


_Changes = dict[str, Any]

EFFORTS: dict[str, _Changes] = {
    "quick": dict(reweightings=(8,), single_patch=3, tolerance=0.03, radius=0),
    "normal": dict(),
    "thorough": dict(reweightings=(20, 12, 12, 12, 12), tolerance=0.002, fewest_coils=16)
    | dict(radius=12, margin=1.3, shortens=False, spare_channels=16),
}
_COUPLED: dict[Coupling, _Changes] = {
    Coupling.VOLUME: dict(strength=0.6, own_level=0.3, imaginary_weight=2, change_weight=1.6)
    | dict(mean_weight=1.5, huber=1, misfit_weight=2, debiasing=Debiasing(5, window=3, gain=1.2)),
    Coupling.SERIES: dict(strength=0.8, own_level=0.15, imaginary_weight=1, mean_weight=0.4)
    | dict(huber=0.45, misfit_weight=3.5, debiasing=Debiasing(3, window=1.35, gain=2)),
}
# Few frames have little in common, so their components are judged more as lone planes are.
_SHORT_SERIES: _Changes = dict(own_level=0.6, imaginary_weight=1.1, misfit_weight=3)
_SHORT_SERIES |= dict(debiasing=Tuning.debiasing)
# Slices that share their samples are told apart by the maps alone, so those count for more.
_MULTIBAND: _Changes = dict(misfit_weight=13, loosens_from=0.002, imaginary_weight=1.8, huber=0.3)
_MULTIBAND |= dict(own_level=0.3, reweightings=(40, 20), tau=0.008, tau_rise=2.5, relaxation=1.5)
# Off the grid the samples are met only in the limit, so each solve takes longer. Only a series
# gains enough contrast by debiasing to be worth the noise.
_OFF_GRID: dict[str | Coupling, _Changes] = {
    "quick": dict(tau=0.012, reweightings=(12,)),
    "normal": dict(tau=0.012, reweightings=(20, 15), tolerance=0.01),
    "thorough": dict(tau=0.012, reweightings=(40, 25, 25), tolerance=0.004, radius=3),
    Coupling.NONE: dict(misfit_weight=3.5, debiasing=None),
    Coupling.MULTIBAND: dict(misfit_weight=3.5, debiasing=None),
    Coupling.VOLUME: dict(debiasing=None),
    Coupling.SERIES: dict(strength=0.5, debiasing=Debiasing(6, window=1.2, gain=3)),
}
# Around a 3D trajectory's samples the gaps are small, so the coils do more and the prior less. Its
# solves overwrite their start, so it can't be debiased.
_ALONG_KZ: _Changes = dict(tau=0.005, fidelity=18, misfit_weight=4, sets=1, debiasing=None)
_ALONG_KZ |= dict(own_level=0.6, imaginary_weight=4, change_weight=1.1, mean_weight=0.8, huber=1.7)
_ALONG_KZ_EFFORTS: dict[str, _Changes] = {
    "quick": dict(reweightings=(10,), tolerance=0.04),
    "normal": dict(reweightings=(10, 8, 6), tolerance=0.02),
    "thorough": dict(reweightings=(20, 15, 15, 15), tolerance=0.008),
}
HOMODYNE: _Changes = dict(tau=0.12, limit=500)


def tuning_for(
    effort: str,
    coupling: Coupling = Coupling.NONE,
    planes: int = 1,
    off_grid: bool = False,
    along_kz: bool = False,
) -> Tuning:
    """The values for one solve, by one of `EFFORTS`. `along_kz` is for a 3D trajectory."""
    tuning = Tuning(**EFFORTS[effort], **_COUPLED.get(coupling, {}))
    if off_grid:
        tuning = replace(tuning, **_OFF_GRID[effort], **_OFF_GRID[coupling])
        return replace(tuning, **_ALONG_KZ_EFFORTS[effort], **_ALONG_KZ) if along_kz else tuning
    if coupling is Coupling.MULTIBAND:
        return replace(tuning, **_MULTIBAND)
    if coupling is Coupling.SERIES:  # Most of its bands settle at once, and hide the others.
        changes = _SHORT_SERIES if planes <= SHORT_SERIES else {}
        return replace(tuning, tolerance=tuning.tolerance / 2, **changes)
    return tuning


class Conditioning(NamedTuple):
    """How much the first images of several coils on a grid leave to the iterations.

    Attributes:
        g_factor: the typical one of SENSE, if that has unfolded them.
        blind: whether their coil maps come from another scan.
        missing_side: the share of k-space that partial Fourier left out.
        step: the mean distance between lines, if only one axis is undersampled; else 1.
    """

    g_factor: float | None
    blind: bool
    missing_side: float
    noise: float
    step: float


_PLANE: _Changes = dict(tau=0.02, tau_rise=2, tolerance=0.05, debiasing=Debiasing(3, 1.35, 1.55))
_SLAB: _Changes = dict(tau=0.035, tau_rise=1.7, tolerance=0.048, debiasing=Debiasing(4, 3, 1.1))
SHORT_SCHEDULES: dict[tuple[Coupling, str], _Changes] = {
    (Coupling.NONE, "folded"): _PLANE | dict(reweightings=(7, 5), tau=0.025, tolerance=0.04),
    (Coupling.NONE, "unfolded"): _PLANE
    | dict(reweightings=(0, 5), debiasing=Debiasing(3, 1.35, 1.45)),
    (Coupling.NONE, "settled"): _PLANE
    | dict(reweightings=(0,), tau=0.015, tolerance=0.2, debiasing=Debiasing(3, 1.35, 1.5)),
    (Coupling.VOLUME, "folded"): _SLAB | dict(reweightings=(7, 6)),
    (Coupling.VOLUME, "unfolded"): dict(reweightings=(0, 5), tau=0.015, tau_rise=2, tolerance=0.06)
    | dict(debiasing=Debiasing(3, 3, 0.9)),
}
"""By the coupling, and by what the start leaves to do."""


def shortened(tuning: Tuning, coupling: Coupling, found: Conditioning) -> Tuning:
    """With the fewer iterations and falling steps that reach the same error, if there are such."""
    if coupling is Coupling.MULTIBAND:  # Its last solve takes long anyway.
        return replace(tuning, reweightings=(0, 8)) if found.g_factor else tuning
    most = MOST_G_FACTOR_BLIND if found.blind else MOST_G_FACTOR
    unfolded = (found.g_factor or most) < most and found.missing_side < NO_SIDE
    slow = not unfolded and (found.noise < QUIET or found.step > SPARSE_STEP)
    slow |= found.missing_side > LARGE_SIDE
    settled = found.blind and coupling is Coupling.NONE and (found.g_factor or most) < SETTLED
    start = "folded" if not unfolded else "settled" if settled else "unfolded"
    if slow or not tuning.shortens or not (short := SHORT_SCHEDULES.get((coupling, start))):
        return tuning
    counts = tuple(map(min, tuning.reweightings[::-1], short["reweightings"][::-1]))[::-1]
    own = dict(reweightings=counts, tolerance=max(short["tolerance"], 2 * tuning.tolerance))
    own["debiasing"] = tuning.debiasing and short["debiasing"]
    return replace(tuning, relaxation=SHORT_RELAXATION, **short | own)


# Coils and their maps
CALIBRATION_WIDTH = 24  # Samples a side for the maps. More cost time, and gain under 1%.
DISCARDED_POWER = 1e-3  # The share of the signal that compression may leave unsolved.
CHANNEL_OVER_NOISE = 2.0  # A row's channel is kept if it has this much of the noise's power...
FAINTEST_CHANNEL = 1e-5  # ...and of the strongest channel's.
MUCH_FOLD_OVER = 0.08  # With a second map on this share of the pixels, spare channels double.
OBJECT_OVER_NOISE = 3.0  # A row with no spot of this much of the noise's power isn't solved for.
MOST_COUPLED_COILS = 12  # Coupled planes keep at most so many, to stay within memory.
KERNELS = 4, 5  # ESPIRiT's sides: the first is quicker, and as good unless it needs a second set.
SINGULAR_FLOOR = 0.008  # Smaller singular values are null space: noisy maps against lost signal.
BORROWED_FLOOR = 0.02  # The same for another scan's calibration, whose ghosts must not be learnt.
SECOND_SET = 0.95  # The eigenvalue above which a pixel has a second map: fold-over against noise.
FAINTEST_SECOND_SET = 0.025  # Of the brightness. A fainter one would cost time and do nothing.
MAP_GRID = 32  # Pixels a side on which the eigenvectors are found. More gain under 1%.

# The start, and the short schedules
UNFOLDED_SIGNAL = 0.5  # The signal that its damping expects: noise against fold-over.
LEAST_DAMPING = 1e-3  # No map is truer than this.
MOST_G_FACTOR = 5.0  # A start with more noise than this takes as long as a zero-filled one...
MOST_G_FACTOR_BLIND = 2.0  # ...and the same with maps from another scan.
SETTLED = 1.3  # Below this such a start needs one fit of the prior, and a few iterations.
NO_SIDE, LARGE_SIDE = 0.08, 0.3  # A missing side that is a step's edge, and one that fills slowly.
SPARSE_STEP = 3.5  # The gaps between sparser lines fill slowly too.
QUIET = 0.005  # Below this noise the error is the solver's, and iterations go on paying.
SHORT_RELAXATION = 1.5  # Of a short schedule, which has no time for overshoot to fade.

# The prior
PHASE_WINDOW = 0.25  # The share of k-space that gives the phase. A finer one learns its errors.
SINGLE_PHASE_WINDOW = 0.15  # The same with one coil.
SINGLE_REWEIGHTINGS = 2  # With one coil each further one would learn more of the noise.
WEIGHT_EXPONENT = 1.25  # A weight falls with this power of its band's size: sharpness, or noise.
WEIGHT_FLOOR = 0.05  # No band counts as smaller than this share of the typical size.
LIKENESS = 0.3  # The squared distance, over their detail, at which two patches count 1/e alike.
TIGHTER = 16.0  # The factor on γ while debiasing...
NOISE_LIKE = 3.0  # ...which is halved where the misfit has so many times the noise's power.
TOO_NOISY = 0.17  # The noise of all coils above which debiasing adds more noise than contrast.
DENOISED_FROM, DENOISED_FULLY = 0.11, 0.2  # The same noise, between which denoising sets in.
STRONGEST_DENOISING = 0.5  # At most this share of the noise goes, and of detail that hides in it.

# Coupled planes
FEWEST_FRAMES, SHORT_SERIES = 3, 4  # Two frames that differ come out better when solved apart.
ALIKE = 0.3  # Frames that differ by less start from each other's samples, and converge sooner.
MEAN_SHARE = 0.3  # A patch's mean, beside its detail, in the covariance along a series.
NEXT_BLOCKS = 0.15  # Each neighbour's share in a block's covariance: steady against local bases.
NEXT_PAIRS = 0.22  # Each neighbouring pair of planes' share in a pair's power, likewise.
STEEPER = 2.0  # At an edge, the second derivatives' tilt over the first derivatives'.
# An event shows in one plane alone. Sparing more of them keeps lesions, and artefacts too.
VOLUME_EVENT, SERIES_EVENT = 16.0, 16.0  # Its power, over what is usual there.
VOLUME_EVENT_WEIGHT, SERIES_EVENT_WEIGHT = 0.1, 0.3  # The factor on its patches' weights.

# Off the grid
LEAST_NOISE = 1e-3  # No scan counts as quieter, or a simulation would take long to converge.
BALANCE = 1.3  # The norm of the samples' part of A, beside the prior's 1. It sets only the speed.
