"""Moving single lines of a pattern to where the reconstruction misses the most."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from cspf.mri.arrays import Mask
from cspf.plan.cases import Case
from cspf.plan.density import Density
from cspf.plan.judge import Judge, Values
from cspf.plan.space import Space

ROUNDS, MOVES_A_ROUND = 6, 4
WORTHWHILE = 0.99
"""The moves are kept if they bring the error of slices that didn't choose them below this share."""

Move = tuple[int, int]


@dataclass(frozen=True)
class Moved:
    """A `Pattern` of lines, with some of them moved in turn from one row to another."""

    base: Density
    moves: tuple[Move, ...] = ()

    def draw(self, space: Space, frame: int) -> Mask:
        mask = self.base.draw(space, frame)
        for old, new in self.moves:
            mask[old], mask[new] = False, True
        return mask

    def settings(self, space: Space) -> dict[str, Any]:
        return {**self.base.settings(space), "moved_lines": [list(move) for move in self.moves]}

    def describe(self, space: Space) -> str:
        return f"{self.base.describe(space)}, with {len(self.moves)} moved singly"


def move_lines(judge: Judge, base: Density, cases: Sequence[Case]) -> Moved | None:
    """Choose moves on every second case. None unless they also pay on the others."""
    space, choosing, checking = judge.space, cases[::2], cases[1::2]
    movable = (space.partial(base.fraction) & ~space.block(base.centre, 1))[:, 0]
    best, tried = Moved(base), set()
    for _ in range(ROUNDS):
        current = best if best.moves else base
        missed = np.sum([trial.missed for trial in judge.trials([current], choosing)[0]], axis=0)
        promising = _promising(best.draw(space, 0)[:, 0], movable, missed)
        moves = list(islice((move for move in promising if move not in tried), MOVES_A_ROUND))
        tried |= set(moves)
        singly = [replace(best, moves=(*best.moves, move)) for move in moves]
        error, *errors = judge.errors([current, *singly], choosing)
        gains = sorted(pair for pair in zip(errors, moves, strict=True) if pair[0] < error)
        if gains:
            together = _compatible([move for _, move in gains])
            options = [
                replace(best, moves=(*best.moves, *some)) for some in (together[:1], together)
            ]
            best = options[int(np.argmin(judge.errors(options, choosing)))]
    if not best.moves:
        return None
    before, after = judge.errors([base, best], checking)
    return best if after < WORTHWHILE * before else None


def _promising(lines: Mask, movable: Mask, missed: Values) -> list[Move]:
    """Moves of a line: by turns into the worst gap, and one step towards its worse side."""
    gaps, free = np.cumsum(lines), movable & ~lines
    in_gap = np.bincount(gaps, missed * ~lines)
    rows = [int(row) for row in np.flatnonzero(lines & movable)]
    steps = []
    for row in rows:
        lean = in_gap[gaps[row]] - in_gap[gaps[row] - 1]
        if 0 <= (new := row + (1 if lean > 0 else -1)) < len(lines) and free[new]:
            steps.append((-abs(lean), row, new))
    # What a line's removal would cost shows in the nearest missing lines.
    missing = np.flatnonzero(~lines)
    cheapest = sorted(rows, key=lambda row: float(np.interp(row, missing, missed[missing])))
    worst = sorted(map(int, np.flatnonzero(free)), key=lambda row: -missed[row])
    pairs = zip(zip(cheapest, worst, strict=False), sorted(steps), strict=False)
    return [move for jump, (_, old, new) in pairs for move in (jump, (old, new))]


def _compatible(moves: list[Move]) -> list[Move]:
    """Those that share no row with an earlier one."""
    kept: list[Move] = []
    for move in moves:
        if not any(set(move) & set(other) for other in kept):
            kept.append(move)
    return kept
