"""Turns a scan of multiband frames into one of slices, once the samples have settled how."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

import numpy as np

from cspf.errors import UnsuitableError
from cspf.findings import Findings
from cspf.mri.scan import Frame, Multiband, Scan
from cspf.raw.multiband.caipi import SHIFTS, Caipi, Floats, usual_shifts, wrapped
from cspf.raw.multiband.fit import CLEARLY, Fit, Groups, fit_groups, single_band_cost
from cspf.raw.multiband.likelihood import Centres, Likelihood, centres_of
from cspf.raw.multiband.option import SliceEncoding
from cspf.raw.multiband.reference_shift import reference_shift

_MOST_UNEXPLAINED, _SURELY = 0.25, 0.25
_SMS = "it is simultaneous multi-slice"


@dataclass(frozen=True)
class Claims:
    """What a file says of its multiband frames, any of which may be wrong.

    Attributes:
        factor: 1 if it states none.
        shifts: the sizes of shift that its header may mean.
        members: for each frame a slice that it holds, once for each way to read its position or
            its counter, the likeliest first.
        heights: each slice's distance from the isocentre along the normal, if that is known.
    """

    factor: int = 1
    shifts: Sequence[Fraction] = ()
    members: Sequence[Sequence[int]] = ()
    heights: Floats | None = None


def with_slice_groups(
    scan: Scan,
    references: Sequence[Frame],
    claims: Claims,
    declared: SliceEncoding,
    findings: Findings,
) -> tuple[Scan, Groups] | None:
    """The scan with a slice for each reference, and the slices of each of its former ones.

    None if nothing states a factor, and each frame proves to hold one slice.

    Args:
        scan: has one frame for each group along its last axis.
        references: on the scan's grid, in their order along the normal.
    """
    count = scan.counts[-1]
    bands = len(references) // count
    frames = [_first_with_signal(scan, group) for group in range(count)]
    likelihood = Likelihood(centres := centres_of(frames, references))
    candidates = _candidates(claims.members, count, bands)
    shifts = _shifts(centres, frames, bands, claims, declared)
    fit = fit_groups(likelihood, candidates, shifts, claims.heights)
    alone = min((single_band_cost(likelihood, one) for one in claims.members), default=np.inf)
    if alone < fit.cost - CLEARLY and claims.factor == 1 and declared.kind != "caipi":
        return None
    if alone < fit.cost + CLEARLY:
        raise UnsuitableError(
            f"its reference has {bands} times the slices of its images, as in simultaneous "
            "multi-slice, but single slices explain the images as well as sums of them do. If "
            "each is one slice, use --slice-encoding none."
        )
    _require_settled(fit, bands, scan.coils)
    _record_header_faults(fit, candidates[0], claims, findings)
    _record_doubts(fit, 2 * bands * centres.step > scan.coils, claims, declared, findings)
    own = _own_shift(fit, centres, claims, declared, findings)

    lines = (np.arange(scan.grid[1]) - centres.first) / centres.step
    multibands = []
    for number, group in enumerate(fit.groups):
        taken_out = own.factors(number, bands, lines)
        factors = taken_out * fit.caipi.factors(number, bands, lines)
        # A constant phase belongs to the slice's image. It is set to none at the centre.
        taken_out, factors = (
            one * one[:, [len(lines) // 2]].conj() for one in (taken_out, factors)
        )
        for place, along_y in zip(group, taken_out, strict=True):
            reference = references[place]
            reference.lines[...] *= along_y[reference.mask[0].any(axis=1), None, None].conj()
        multibands.append(Multiband(factors[None], tuple(references[place] for place in group)))
    frame_of = {place: number for number, group in enumerate(fit.groups) for place in group}

    def frame(index: tuple[int, ...]) -> Frame:
        number = frame_of[index[-1]]
        shared = multibands[number]
        copies = tuple(Frame(one.lines.copy(), one.mask) for one in shared.references)
        read = scan.frame((*index[:-1], number))
        return replace(read, calibration=None, multiband=replace(shared, references=copies))

    counts = (*scan.counts[:-1], len(references))
    groups = tuple(sorted(fit.groups))
    metadata = replace(scan.metadata, multiband_factor=bands)
    return replace(
        scan, counts=counts, frame=frame, metadata=metadata, slice_groups=groups
    ), fit.groups


def _first_with_signal(scan: Scan, group: int) -> Frame:
    """A group's first image, which in a diffusion scan is the strongest."""
    for index in np.ndindex(scan.counts[:-1]):
        if (frame := scan.frame((*index, group))).lines.any():
            break
    return frame


def _candidates(members: Sequence[Sequence[int]], count: int, bands: int) -> list[Groups]:
    """Groupings: slices that lie as far apart as they can or, rarely, next to each other."""
    slices, order = np.arange(count * bands), np.arange(count)
    interleaved = [np.append(order[first::2], order[1 - first :: 2]) for first in (0, 1)]
    candidates = []
    for groups in (slices.reshape(bands, count).T, slices.reshape(count, bands)):
        group_of = np.argsort(groups.ravel()) // bands
        for numbers in (*(group_of[list(one)] for one in members), order, *interleaved):
            if len(set(numbers.tolist())) == count:
                candidates.append(tuple(map(tuple, groups[numbers].tolist())))
    return list(dict.fromkeys(candidates))


def _shifts(
    centres: Centres, frames: Sequence[Frame], bands: int, claims: Claims, declared: SliceEncoding
) -> dict[Fraction, float]:
    """The shifts against the reference that are to be tried, for each of the central lines. One
    that is neither usual nor stated has a cost."""
    lines = np.flatnonzero(max(frames, key=lambda one: len(one.lines)).mask[0].any(axis=1))
    # A centre that is sampled more densely than the rest has smaller steps of phase.
    finer = max(int(np.median(np.diff(lines))) // centres.step, 1)
    sizes = dict.fromkeys(SHIFTS, 1.5 * CLEARLY)
    sizes |= dict.fromkeys([*usual_shifts(bands), *claims.shifts], 0.0)
    if declared.shift is not None:
        sizes = {Fraction(0): 0, declared.shift: 0}
    shifts: dict[Fraction, float] = {}
    for (size, doubt), divisor in product(sizes.items(), (1, -1, finer, -finer)):
        shift = Fraction(1, 2) - (Fraction(1, 2) - size / divisor) % 1
        shifts[shift] = min(doubt, shifts.get(shift, doubt))
    return shifts


def _require_settled(fit: Fit, bands: int, coils: int) -> None:
    if coils < bands:
        raise UnsuitableError(
            f"{_SMS} with {bands} slices at once, and {coils} coil{'s' * (coils > 1)} can't tell "
            "them apart."
        )
    if fit.unexplained > _MOST_UNEXPLAINED:
        raise UnsuitableError(
            f"{_SMS} (multiband factor {bands}), but under no grouping and CAIPI shift does its "
            f"single-band reference explain the frames ({fit.unexplained:.0%} is left over). The "
            "reference may be of another scan, or the patient may have moved far."
        )
    if fit.margin < CLEARLY:
        raise UnsuitableError(
            f"{_SMS} (multiband factor {bands}), and its samples don't settle the CAIPI shift: "
            f"{fit.caipi.shift} and {fit.rival} fit alike. If you know it, give it as in "
            "--slice-encoding caipi:1/3."
        )


def _record_header_faults(fit: Fit, likeliest: Groups, claims: Claims, findings: Findings) -> None:
    bands = len(fit.groups[0])
    if claims.factor != bands:
        stated = f"a factor of {claims.factor}" if claims.factor > 1 else "no multiband factor"
        findings.note(
            "multiband-factor",
            f"The file states {stated}. Going by its reference and its samples, {bands} slices "
            "were excited at once.",
            stated=claims.factor,
            found=bands,
        )
    if fit.groups != likeliest:
        findings.note(
            "multiband-groups",
            "The multiband frames hold other slices than their positions or counters suggest. "
            "They were matched to the reference by their samples.",
        )


def _record_doubts(
    fit: Fit, crowded: bool, claims: Claims, declared: SliceEncoding, findings: Findings
) -> None:
    """Warn where the samples lean only a little towards what was taken, and nothing backs it.

    If the coils are `crowded` with slices and aliases, a wrong shift can fit well too.
    """
    if fit.passed_over > CLEARLY / 3:
        findings.warn(
            "multiband-doubt",
            "The multiband frames fit the reference a little better in another order than their "
            "positions or counters give. That order was kept. Check the order of the slices.",
        )
    shift = abs(fit.caipi.shift)
    close = fit.margin < (_SURELY if crowded else 2 * CLEARLY)
    if shift and close and shift not in (*claims.shifts, declared.shift):
        findings.warn(
            "multiband-doubt",
            f"The header doesn't confirm the CAIPI shift of {shift}, and {fit.rival} fits nearly "
            "as well. If some slices are rolled along the phase encoding, give the shift as in "
            "--slice-encoding caipi:1/3.",
        )


def _own_shift(
    fit: Fit, centres: Centres, claims: Claims, declared: SliceEncoding, findings: Findings
) -> Caipi:
    """The shift that the references have themselves. It records the scan's whole shift."""
    own, shift = Caipi(Fraction(0), (0.0,) * len(fit.groups)), fit.caipi.shift
    where = "The single-band reference doesn't have it."
    if not shift:
        found = reference_shift(centres, fit.groups, claims.shifts, declared, claims.heights)
        if not found.settled:
            raise UnsuitableError(
                f"{_SMS}, and its reference has the same CAIPI shift as its frames, if any. "
                "Neither the header nor the reference settles how large that is (its slices seem "
                f"to lie {abs(found.jump):.2f} of the field of view apart), so slices could come "
                "out rolled. Give it as in --slice-encoding caipi:1/3, or caipi:0 for none."
            )
        own, shift = found.caipi, found.caipi.shift
        unmoved = "the isocentre" if found.unmoved is None else f"place {found.unmoved} of a group"
        where = f"The single-band reference has it too, and {unmoved} was taken as unshifted."
        if not found.placed:
            findings.warn(
                "multiband-position",
                "The single-band reference has the CAIPI shift, and doesn't show clearly which "
                f"slice of a group is unshifted. It was taken to be {unmoved}, counted from 0. If "
                "all slices are rolled along the phase encoding, name another, as in "
                f"--slice-encoding caipi:{abs(shift)}:{int(not found.unmoved)}.",
            )
    size = abs(wrapped(float(shift)))
    meant = (wrapped(float(one * n)) for one in claims.shifts for n in (1, centres.step))
    against = ""
    if claims.shifts and all(abs(abs(one) - size) > 1e-6 for one in meant):
        against = f", and not the header's {claims.shifts[0]}"
    text = (
        f"a CAIPI shift of {abs(shift)}{against}. {where}" if shift else f"no CAIPI shift{against}."
    )
    findings.note("multiband-shift", f"The samples show {text}", shift=float(shift))
    return own
