"""The search, with judges whose best pattern is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from cspf.plan.choose import choose
from cspf.plan.default import Default
from cspf.plan.density import Densities, Density
from cspf.plan.goal import Goal
from cspf.plan.progress import Progress
from cspf.plan.search import Search, least_count
from cspf.plan.single_lines import move_lines
from cspf.plan.space import Space

SPACE = Space(np.ones((128, 1), bool))


def judge_by(error, contrast):
    return SimpleNamespace(
        space=SPACE,
        errors=lambda patterns, cases: [error(one) for one in patterns],
        contrasts=lambda patterns, cases: [contrast(one) for one in patterns],
    )


def bowl(pattern):
    if isinstance(pattern, Default):
        return 30 / pattern.draw(SPACE, 0).sum()
    away = abs(pattern.falloff - 1.7) + abs(pattern.centre - 20) / 8 + abs(pattern.offset - 0.25)
    return (1 + away + abs(pattern.fraction - 7 / 8)) / pattern.count


def chosen(contrast, **goal):
    search = Search(Densities(SPACE), judge_by(bowl, contrast), ["slice"], None)
    return choose(search, Goal(**goal), [], Progress())


def test_the_search_finds_the_bottom_of_a_bowl():
    best = Density(32, 20, 1.7, offset=0.25, fraction=7 / 8)
    assert chosen(lambda _: 1, acceleration=4).pattern == best
    assert chosen(lambda _: 1, error=1 / 31.5).pattern == best


def test_a_pattern_that_fades_lesions_is_passed_over_whatever_its_error():
    choice = chosen(lambda one: 0.7 if getattr(one, "falloff", 0) > 1.5 else 0.8, acceleration=4)
    assert choice.pattern.falloff == 1.3
    assert "passed over" in choice.notes[0]


@pytest.mark.parametrize("goal", [{"acceleration": 4}, {"error": 0.9}])
def test_the_default_is_kept_if_nothing_else_keeps_lesions(goal):
    assert isinstance(chosen(lambda one: isinstance(one, Default), **goal).pattern, Default)


@pytest.mark.parametrize("seed", range(20))
def test_the_least_count_is_found_on_any_falling_curve(seed):
    random = np.random.default_rng(seed)
    counts, power = range(12, int(random.integers(100, 5000))), random.uniform(0.4, 3)
    least, guess = (int(random.integers(1, 1.2 * counts.stop)) for _ in range(2))
    found = least_count(lambda count: (least / count) ** power, 1, guess, counts, 0.015)
    if least >= counts.stop:
        assert found is None
    else:
        assert max(least, 12) <= found <= max(least, 12) * 1.02 + 1


@pytest.mark.parametrize("shared", [True, False])
def test_single_lines_are_moved_only_if_that_pays_on_other_slices(shared):
    base = Density(32, 12, 0.7)
    missing = np.flatnonzero(~base.draw(SPACE, 0))
    powers = {"first": np.ones(128), "second": np.ones(128)}
    powers["first"][missing[5]] = powers["second"][missing[5 if shared else -5]] = 30

    def missed(pattern, case):
        return powers[case] * ~pattern.draw(SPACE, 0)[:, 0]

    judge = SimpleNamespace(
        space=SPACE,
        errors=lambda patterns, cases: [missed(one, cases[0]).sum() for one in patterns],
        trials=lambda patterns, cases: [[SimpleNamespace(missed=missed(patterns[0], cases[0]))]],
    )
    moved = move_lines(judge, base, ["first", "second"])
    if shared:
        mask = moved.draw(SPACE, 0)[:, 0]
        assert mask[missing[5]]
        assert mask[58:70].all()
        assert mask.sum() == 32
    else:
        assert moved is None
