"""The whole way from fully sampled scans to a plan, from top to bottom."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.write.display import View, pixel_size, views
from cspf.formats.write.space import voxel_size
from cspf.mri.arrays import Mask
from cspf.mri.result import Images
from cspf.mri.scan import SPATIAL_AXES, Scan
from cspf.plan.cases import Case, choose_cases, series_shape
from cspf.plan.choose import Choice, choose, possible_counts
from cspf.plan.console import Protocols, usual_protocols
from cspf.plan.density import Densities, Density
from cspf.plan.goal import Goal
from cspf.plan.judge import Judge
from cspf.plan.progress import Progress
from cspf.plan.rehearsal import rehearse
from cspf.plan.result import Entry, Plan
from cspf.plan.search import Family, Search
from cspf.plan.space import Pattern, Space, fraction_text
from cspf.recon.options import Options

OTHER_TIMES = (0.6, 0.8, 1.25, 1.6)
"""The scan times at which the curves are measured, relative to the chosen one."""
_RUNNERS_UP = 4
# Smaller differences, in a contrast or as a share of an error, are not worth a warning.
_SCATTER = 0.01


def make_plan(scans: Sequence[Scan], goal: Goal, options: Options, progress: Progress) -> Plan:
    """Choose slices, search for the pattern on some, and compare it with others on the rest.

    Raises:
        CspfError: if the scans are unsuitable, or the goal can't be met.
    """
    findings, scan = Findings(), scans[0]
    planning, held = choose_cases(scans, options, findings)
    reported = held or planning
    kind = goal.pattern or _playable(scan)
    space = _space(planning[0], kind, goal, options)
    coils = min(one.coils for one in scans)
    family: Family = Densities(space, goal.fraction)
    if kind == "regular":
        family = Protocols(space, goal.fraction, coils)
    shown = reported[len(reported) // 2]
    judge = Judge(space, options, shown, progress.solved)
    search, (view, aspect) = Search(family, judge, planning, goal.fraction), _view(shown)

    def entries(labelled: Sequence[tuple[str, Pattern]]) -> tuple[Entry, ...]:
        return _entries(judge, labelled, reported, shown, view)

    # The matrices are small, and the cores are busy with our own threads.
    with threadpool_limits(1, "blas"):
        choice = choose(search, goal, held, progress)
        progress.stage("Comparing it with the usual protocols.", 1.0, 32 * len(reported))
        chosen, default, *others = entries(_at_same_time(search, choice))
        usual = entries([("Usual protocol", one) for one in usual_protocols(space, coils)])
        counts = {round(choice.count * factor) for factor in OTHER_TIMES} - {choice.count}
        counts_there = sorted(count for count in counts if count in possible_counts(search))
        curve = entries([("Like the plan", search.retimed(choice.recipe, n)) for n in counts_there])
        default_curve = entries([("Default", search.default(n)) for n in counts_there])
        keeps_lesions = search.keeps_lesions(choice.pattern, choice.count)
    cells = _of_every_frame(scan, options, lambda frame: choice.pattern.draw(space, frame))
    warnings = _doubts(chosen, default, keeps_lesions, kind)
    warnings += rehearse(shown, choice.pattern, space, options)

    def by_slice(cases: Sequence[Case]) -> tuple[tuple[str, float], ...]:
        return tuple((case.name, judge.errors([choice.pattern], [case])[0]) for case in cases)

    plain, marked = (view.turn(one[len(one) // 2]) for one in judge.bench(shown).truths)
    return Plan(
        goal=goal,
        kind=kind,
        mask=_for_recon(scan, space, cells),
        cells=cells,
        chosen=chosen,
        default=default,
        others=tuple(others),
        usual=usual,
        curve=curve,
        default_curve=default_curve,
        planned_on=by_slice(planning),
        held_out=by_slice(held),
        planning_error=judge.errors([choice.pattern], planning)[0],
        full_picture=marked,
        plain_picture=plain,
        aspect=aspect,
        notes=(*choice.notes, *_remarks(shown, space, kind, chosen)),
        warnings=tuple(warnings),
        findings=tuple(findings),
    )


def _playable(scan: Scan) -> str:
    """The freest kind of pattern that a scan's own sequence could play."""
    return "regular" if scan.trajectory == "epi" else "poisson" if scan.is_volume else "lines"


def _space(case: Case, kind: str, goal: Goal, options: Options) -> Space:
    scan = case.scan
    allowed = case.acquired[:, :, 0].T if scan.is_volume else case.acquired[0]
    if kind == "lines" or (kind == "regular" and not scan.is_volume):
        if len(np.unique(allowed.sum(axis=1)[allowed.any(axis=1)])) > 1 and scan.is_volume:
            raise CspfError(
                f"{scan.name} leaves out the corners of k-space, so its lines differ in scan time. "
                "Use --pattern poisson or regular."
            )
        allowed = allowed.any(axis=1, keepdims=True)
    space = Space(allowed, scan.is_volume, math.prod(series_shape(scan, options)), options.seed)
    if goal.fraction and not space.has_phase(goal.fraction):
        raise CspfError(
            f"--pf {fraction_text(goal.fraction)} stops almost at the centre of this scan's "
            "k-space, so the image's phase would be unknown. Choose a larger fraction."
        )
    return space


def _at_same_time(search: Search, choice: Choice) -> list[tuple[str, Pattern]]:
    """The chosen pattern, the default, and the alternatives that a user would ask about."""
    space, recipe = search.judge.space, choice.recipe
    labelled = [("The plan", choice.pattern), ("Default", search.default(choice.count))]
    if isinstance(search.family, Protocols):
        # Settings that make no difference, as reference lines without acceleration, count once.
        distinct = {choice.pattern.describe(space): choice.pattern}
        for pattern in choice.ranked:
            distinct.setdefault(pattern.describe(space), pattern)
        runners_up = list(distinct.values())[1 : 1 + _RUNNERS_UP]
        labelled += [(f"Alternative {place}", one) for place, one in enumerate(runners_up, 1)]
    elif isinstance(recipe, Density) and recipe.fraction < 1:
        labelled.append(("Without partial Fourier", replace(recipe, fraction=1.0)))
    elif isinstance(recipe, Density):
        for other in Densities(space, 6 / 8).nearest(choice.count, replace(recipe, fraction=6 / 8)):
            labelled.append(("With partial Fourier 6/8", other))
    return labelled


def _entries(
    judge: Judge,
    labelled: Sequence[tuple[str, Pattern]],
    cases: Sequence[Case],
    shown: Case,
    view: View,
) -> tuple[Entry, ...]:
    space, patterns = judge.space, [pattern for _, pattern in labelled]
    contrasts, errors = judge.contrasts(patterns, cases), judge.errors(patterns, cases)
    entries = []
    for (label, pattern), error, contrast in zip(labelled, errors, contrasts, strict=True):
        frames = range(len(shown.planes) if shown.series else 1)
        cells = np.stack([pattern.draw(space, frame) for frame in frames])
        picture = judge.trials([pattern], [shown], lesions=True)[0][0].picture
        assert picture is not None
        recipe = pattern.describe(space), pattern.settings(space)
        acceleration = float(space.size * len(cells) / cells.sum())
        entries.append(
            Entry(label, *recipe, acceleration, error, contrast, cells, view.turn(picture))
        )
    return tuple(entries)


def _view(case: Case) -> tuple[View, float]:
    """How to turn a case's plane for the screen, and the height of its pixels over their width."""
    scan = case.scan
    nothing = np.broadcast_to(np.float32(0), (*scan.counts, *scan.matrix))
    images = Images(nothing, None, scan.geometry, scan.metadata, scan.spatial_order)
    if scan.is_volume:
        view, (height, width, _) = View(row_step=-1), voxel_size(images) or (1.0, 1.0, 1.0)
    else:
        view = views(images)[case.position]
        height, width = pixel_size(images, view)
    return view, height / width


def _of_every_frame(scan: Scan, options: Options, draw: Callable[[int], Mask]) -> Mask:
    """A pattern for each frame of a series, in C order of its counters, or else a single one."""
    shape = series_shape(scan, options)
    numbers = np.arange(math.prod(shape))
    drawn = np.stack([draw(int(number)) for number in numbers])
    if len(drawn) == 1:
        return drawn
    return drawn[np.broadcast_to(numbers.reshape(shape), scan.counts[:-1]).ravel()]


def _for_recon(scan: Scan, space: Space, cells: Mask) -> Mask:
    """The patterns with the axes of the scan's own k-space. A 3D scan's readout has length 1."""
    shape = (*scan.grid[:2], 1) if scan.is_volume else scan.grid
    order = [SPATIAL_AXES.index(name) for name in scan.spatial_order]
    masks = [np.broadcast_to(space.on_grid(one), shape).transpose(order) for one in cells]
    stacked = np.stack([one if scan.is_volume else one.squeeze(order.index(0)) for one in masks])
    return stacked if len(stacked) > 1 else stacked[0]


def _doubts(chosen: Entry, default: Entry, keeps_lesions: bool, kind: str) -> list[str]:
    """The ways in which the chosen pattern is worse than the default."""
    doubts = []
    kept = f"{chosen.lesion_contrast:.0%}, against {default.lesion_contrast:.0%}"
    if not keeps_lesions:
        doubts.append(
            "No setting that was tried keeps the contrast of lesions as well as the default "
            "pattern on the slices that chose it. Ask for a slower scan."
        )
    elif chosen.lesion_contrast < default.lesion_contrast - _SCATTER:
        doubts.append(
            f"On the held-out slices, lesions keep less contrast than with the default pattern: "
            f"{kept}. Plan on more scans."
        )
    if kind != "regular" and chosen.error > default.error * (1 + _SCATTER):
        doubts.append(
            f"On the reported slices, the default pattern has less error: {default.error:.2%}, "
            f"against {chosen.error:.2%}. Plan on more scans."
        )
    return doubts


def _remarks(case: Case, space: Space, kind: str, chosen: Entry) -> list[str]:
    """What a user should know of how the figures apply to a real scan."""
    scan, remarks = case.scan, []
    if kind == "poisson" and not scan.is_volume:
        remarks.append(
            "A 2D scan acquires whole readouts, so only a 3D scan could play this pattern. The "
            "slice stands in for its ky–kz plane."
        )
    if scan.trajectory == "epi":
        remarks.append(
            "An EPI train needs evenly spaced lines, as of --pattern regular, and takes its "
            "reference lines in a scan of their own. Here they count as part of the image."
        )
    if space.frames > len(case.planes):
        remarks.append(
            f"Patterns were judged on the first {len(case.planes)} of the {space.frames} frames."
        )
    if space.frames == 1 and math.prod(scan.counts[:-1]) > 1:
        remarks.append(
            "The frames of this series are solved apart, so they share one pattern, which was "
            "judged on the first. To plan one for each, name their axis with --couple, both here "
            "and in cspf recon."
        )
    if chosen.settings.get("phase_resolution", 100) < 100:
        remarks.append(
            "cspf recon --mask will show less error than this, because it estimates the lines "
            "beyond the phase resolution. In a real scan they stay empty, as they did here."
        )
    return remarks
