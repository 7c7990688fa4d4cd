"""From a goal to one pattern."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cspf.errors import CspfError
from cspf.plan.cases import Case
from cspf.plan.console import Protocols
from cspf.plan.density import Density
from cspf.plan.goal import LEAST_ACCELERATION, Goal
from cspf.plan.progress import Progress
from cspf.plan.search import Search, least_count
from cspf.plan.single_lines import move_lines
from cspf.plan.space import Pattern, Space, fraction_text

Sets = Sequence[Sequence[Case]]

_FIRST_ACCELERATION = 4
# How closely the scan time for an error is found, before the search and after it.
_ROUGHLY, _CLOSELY = 0.1, 0.015
# How many slightly longer scans are tried, if the shortest one loses lesions.
_LONGER_SCANS = 4
# How many scan times a console's settings are searched at, and the most that one is from the last.
_MOST_SEARCHES, _LEAP = 4, 1.25
# If none of those keeps lesions, the one that does best is taken from so many at the top.
_CLOSE_RIVALS = 6


@dataclass(frozen=True)
class Choice:
    """A pattern of at most `count` cells.

    Attributes:
        recipe: the same before any single line was moved.
        ranked: what the search tried that takes no longer, from the least error to the most.
        notes: what a user should know of how it was chosen.
    """

    pattern: Pattern
    recipe: Pattern
    count: int
    ranked: tuple[Pattern, ...]
    notes: tuple[str, ...] = ()


def possible_counts(search: Search) -> range:
    """The numbers of cells that a pattern can have."""
    space = search.judge.space
    most = min(int(space.partial(search.fraction or 1).sum()), _cells(space, LEAST_ACCELERATION))
    return range(search.family.fewest, most + 1)


def choose(search: Search, goal: Goal, held: Sequence[Case], progress: Progress) -> Choice:
    """The pattern that meets a goal best. The `held` cases bear only on the scan time for an error.

    Raises:
        CspfError: if the goal can't be met.
    """
    space, cases, sets = search.judge.space, len(search.cases), [search.cases, held]
    if not possible_counts(search):
        raise CspfError(f"This scan has too few {space.unit} to leave any out.")
    if goal.error is None:
        count = _count_for(search, goal.acceleration or 1)
    else:
        progress.stage("Looking for the scan time that this error allows.", 0.05, 4 * cases)
        first = int(space.size / _FIRST_ACCELERATION)
        count = _shortest(search, None, goal.error, first, [search.cases], _ROUGHLY)

    if goal.error is not None and isinstance(search.family, Protocols):
        progress.stage("Trying the console's settings.", 0.75, 90 * cases)
        choice = _fastest_setting(search, count, goal.error, sets)
    else:
        progress.stage(f"Trying patterns of {count} {space.unit}.", 0.55, 44 * cases)
        choice = _best(search, count)
        if goal.error is not None:
            progress.stage("Setting the scan time.", 0.63, 8 * (cases + len(held)))
            choice = _within(search, choice, goal.error, sets)
    notes = choice.notes
    if goal.error is not None and choice.count == possible_counts(search).start:
        notes += ("No scan of this kind is shorter, so the error may be well below the limit.",)
    if goal.error is not None and held:
        notes += ("The held-out slices had a say in the scan time, to keep them within the error.",)

    if isinstance(choice.pattern, Density) and space.lines and space.frames == 1 and cases > 1:
        progress.stage("Moving single lines.", 0.75, 15 * cases)
        moved = move_lines(search.judge, choice.pattern, search.cases)
        if (
            moved
            and search.keeps_lesions(moved, choice.count)
            and (goal.error is None or _worst(search, moved, sets) <= goal.error)
        ):
            choice = replace(choice, pattern=moved)
        else:
            notes += ("Moving single lines did not pay on other slices, so none was moved.",)
    return replace(choice, notes=notes)


def _count_for(search: Search, acceleration: float) -> int:
    """The cells of a pattern with this acceleration. It refuses one that no pattern has."""
    space, counts = search.judge.space, possible_counts(search)
    count = _cells(space, acceleration)
    if count < counts.start:
        regular = isinstance(search.family, Protocols)
        reason = "no setting of the console has" if regular else "its centre leaves no pattern"
        raise CspfError(
            f"An acceleration of {acceleration:g} can't be met: it allows {count} of the scan's "
            f"{space.size} {space.unit}, and {reason} under {counts.start}. Ask for "
            f"{math.floor(10 * space.size / counts.start) / 10:g} or less."
        )
    if count not in counts:
        least = math.ceil(100 * space.size / counts[-1]) / 100
        raise CspfError(
            f"An acceleration of {acceleration:g} can't be met: --pf "
            f"{fraction_text(search.fraction or 1)} alone gives {least:g}. Ask for that or more, "
            "or leave --pf out."
        )
    return count


def _cells(space: Space, acceleration: float) -> int:
    """The most cells that give at least this acceleration."""
    return math.floor(space.size / acceleration + 1e-9)


def _best(search: Search, count: int) -> Choice:
    """The pattern of least error among those that keep lesions as well as the default."""
    ranked, default = search.rank(count), search.default(count)
    best, notes = search.first_to_keep_lesions(ranked, count), []
    if isinstance(search.family, Protocols):
        # A console can't play the default, so the nearest that it comes has to do.
        if best is None:
            contrasts = search.judge.contrasts(ranked[:_CLOSE_RIVALS], search.cases)
            best = ranked[contrasts.index(max(contrasts))]
    elif best is None or operator.lt(*search.judge.errors([default, best], search.cases)):
        # The default's count can't always be set exactly, and the plan must not take longer.
        most = count
        while (excess := int(default.draw(search.judge.space, 0).sum()) - most) > 0:
            count -= excess
            default = search.default(count)
        best = default
        notes.append("No pattern beat the default in both error and lesion contrast.")
    if best not in (ranked[0], default):
        notes.append("Patterns with less error were passed over, since lesions fade more in them.")
    return Choice(best, best, count, tuple(ranked), tuple(notes))


def _within(search: Search, choice: Choice, limit: float, sets: Sets) -> Choice:
    """A free pattern with the fewest cells that keep the error of each set within a limit."""
    shortest = _shortest(search, choice.pattern, limit, choice.count, sets, _CLOSELY)
    step = max(1, int(_CLOSELY * shortest))
    for count in range(shortest, possible_counts(search).stop, step)[: 1 + _LONGER_SCANS]:
        pattern = search.retimed(choice.pattern, count)
        if _worst(search, pattern, sets) <= limit and search.keeps_lesions(pattern, count):
            return replace(choice, pattern=pattern, recipe=pattern, count=count)
    default = search.default(shortest)
    note = "At this error, no pattern kept lesions as well as the default."
    return _within(search, Choice(default, default, shortest, (), (note,)), limit, sets)


def _fastest_setting(search: Search, count: int, limit: float, sets: Sets) -> Choice:
    """The fastest of a console's settings that keeps each set's error within a limit.

    Settings change in steps, so one that suits a scan time says little about the next. Each scan
    time gets a search of its own.
    """
    space, counts = search.judge.space, possible_counts(search)
    lengths: dict[Pattern, int] = {}

    def within(pattern: Pattern) -> bool:
        return all(_worst(search, pattern, [cases]) <= limit for cases in sets if cases)

    best, failed = None, counts.start - 1
    for _ in range(_MOST_SEARCHES):
        for pattern in search.rank(count, best):
            lengths[pattern] = max(int(pattern.draw(space, 0).sum()), counts.start)
        passing = filter(within, sorted(lengths, key=lengths.__getitem__))
        before = best
        best = next((one for one in passing if search.keeps_lesions(one, lengths[one])), None)
        if best is None:
            failed, count = count, min(round(count * _LEAP), counts[-1])
        else:
            failed = count if best == before else min(failed, lengths[best] - 1)
            count = max(round(lengths[best] / _LEAP), (failed + lengths[best]) // 2)
        if count <= failed:
            break
    if best is None:
        best = next(filter(within, sorted(lengths, key=lengths.__getitem__)), None)
    if best is None:
        best = search.retimed(None, count := _shortest(search, None, limit, count, sets, _CLOSELY))
        lengths[best] = count
    rivals = search.ranked([one for one in lengths if lengths[one] <= lengths[best]])
    passed_over = any(lengths[one] < lengths[best] and within(one) for one in rivals)
    note = "Faster settings within the error were passed over, since lesions fade more in them."
    return Choice(best, best, lengths[best], tuple(rivals), (note,) * passed_over)


def _shortest(
    search: Search,
    like: Pattern | None,
    limit: float,
    guess: int,
    sets: Sets,
    tolerance: float,
) -> int:
    """The fewest cells with which a pattern keeps the error of each set of cases within a limit."""
    counts, size = possible_counts(search), search.judge.space.size

    def error_of(count: int) -> float:
        return _worst(search, search.retimed(like, count), sets)

    if count := least_count(error_of, limit, guess, counts, tolerance):
        return count
    advice = ", or leave --pf out" if (search.fraction or 1) < 1 else ""
    raise CspfError(
        f"An error of {100 * limit:g}% can't be met: even an acceleration of "
        f"{size / counts[-1]:.1f} gives {error_of(counts[-1]):.2%}. The full scan's own noise "
        f"counts as error, since no reconstruction can predict it. Allow more{advice}."
    )


def _worst(search: Search, pattern: Pattern, sets: Sets) -> float:
    return max(search.judge.errors([pattern], cases)[0] for cases in sets if cases)
