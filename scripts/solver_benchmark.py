"""Compare untuned rpdhg with PDHG at its best step ratio, and take rpdhg apart.

    python scripts/solver_benchmark.py [--only TEXT]

It prints the two tables of docs/solver.md. The cost is the number of applications of A or A* until
the objective is within a given share of the optimum.
"""

import argparse
import dataclasses
import itertools
import math
import time
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

from solver_problems import DEVELOPMENT, HELD_OUT, rescale

from cspf.optim import solve
from cspf.optim.driver import follow
from cspf.optim.run import Options, Run
from cspf.optim.solvers.rpdhg import Parts, rpdhg

SCALES = (1e-3, 1.0, 1e3)
ABLATION_SCALES = ((1.0, 1.0), (1e-3, 1e3), (1e3, 1e3))
# 33 values of τ, so that σ/τ doubles from each to the next. The likeliest go first, and the others
# are stopped once they have lost.
GRID = [2 ** (power / 2) for power in sorted(range(-16, 17), key=abs)]
REFERENCE_ITERATIONS = 20_000
GIVE_UP = 10  # times the cost of tuned PDHG


class Variant(NamedTuple):
    """rpdhg, changed. `norm` multiplies the ‖A‖ that it is told; 0 withholds it."""

    parts: Parts = Parts()
    relaxation: float | None = None
    norm: float = 1

    def __call__(self, problem, reason):
        norm = problem.norm * self.norm or None
        run = Run(dataclasses.replace(problem, norm=norm))
        return follow(run, rpdhg(run, Options(relaxation=self.relaxation), self.parts), reason)


VARIANTS = {
    "The default": Variant(),
    "No step balancing": Variant(Parts(balance=False)),
    "First step τ = σ, not read from the proximal maps": Variant(Parts(first_step=False)),
    "No over-relaxation": Variant(relaxation=1.0),
    "No Anderson jumps": Variant(Parts(anderson=False)),
    "Neither of those two": Variant(Parts(anderson=False), relaxation=1.0),
    "No outer search": Variant(Parts(outer_search=False)),
    "No inner search": Variant(Parts(inner_search=False)),
    "‖A‖ not given": Variant(norm=0),
    "‖A‖ overstated 4 times": Variant(norm=4),
    "‖A‖ overstated 4 times, no inner search": Variant(Parts(inner_search=False), norm=4),
}


def named(solver, **options):
    return lambda problem, reason: solve(
        problem, solver, iterations=10**9, callback=reason, **options
    )


class Bench:
    """One case, with its optimum and the cost of tuned PDHG."""

    def __init__(self, case):
        self.case, self.problem = case, case.make()
        reference = solve(self.fresh(), tolerance=case.gap / 1e4, limit=REFERENCE_ITERATIONS)
        self.target = reference.objective * (1 + case.gap)
        self._centre = next(r.tau for r in reference.history if r.best <= self.target)
        self.baseline, self.tau = self.tune(relaxation=1.0)

    def fresh(self):
        """A solver may overwrite the first z, and A* of it."""
        starts = {name: getattr(self.problem, name) for name in ("dual_start", "adjoint_start")}
        copies = {name: start.copy() for name, start in starts.items() if start is not None}
        return dataclasses.replace(self.problem, **copies)

    def cost(self, method, most, scale=(1, 1)):
        """Applications until the gap is reached, or infinity after `most`."""
        problem = (
            self.fresh() if scale == (1, 1) else rescale(self.fresh(), *scale, self.case.degree)
        )
        target = self.target * scale[0] ** self.case.degree
        last = method(problem, lambda r: r.best <= target or r.applications >= most).history[-1]
        return last.applications if last.best <= target else math.inf

    def tune(self, relaxation):
        best, best_factor = 2 * REFERENCE_ITERATIONS, max(GRID)
        for factor in GRID:
            cost = self.cost(named("pdhg", tau=factor * self._centre, relaxation=relaxation), best)
            if cost < best:
                best, best_factor = cost, factor
        if best_factor in (min(GRID), max(GRID)):
            raise RuntimeError(f"{self.case.name}: the grid doesn't hold PDHG's best step.")
        return best, best_factor * self._centre

    def ratio(self, method, scale=(1, 1)):
        return self.cost(method, GIVE_UP * self.baseline, scale) / self.baseline

    def time_ratio(self, method, other):
        """Of the least CPU times to the gap, in nine runs of each, taken in turn."""
        pairs = [(self._seconds(method), self._seconds(other)) for _ in range(9)]
        first, second = map(min, zip(*pairs, strict=True))
        return first / second

    def _seconds(self, method):
        started = time.process_time()
        self.ratio(method)
        return time.process_time() - started


def show(ratio):
    return f"{ratio:.2f}" if math.isfinite(ratio) else f"> {GIVE_UP}"


def show_mean(ratios):
    mean = geometric_mean(min(ratio, GIVE_UP) for ratio in ratios)
    return f"{mean:.2f}" if all(map(math.isfinite, ratios)) else f"> {mean:.2f}"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*cells):
    print_row(*cells)
    print_row("---", *["---:"] * (len(cells) - 1))


def compare(cases):
    """Print the main table, and return the benches."""
    columns = ("rpdhg", "Worst of 9 scales", "CPU time", "Tuned PDHG, ρ = 1.8", "rpdhg-paper")
    print_head("Problem", "Gap", "Tuned PDHG, applications", *columns)
    benches, rows, default = [], [], named("rpdhg")
    for case in cases:
        bench = Bench(case)
        row = (
            bench.ratio(default),
            max(map(partial(bench.ratio, default), itertools.product(SCALES, SCALES))),
            bench.time_ratio(default, named("pdhg", tau=bench.tau)),
            bench.tune(relaxation=1.8)[0] / bench.baseline,
            bench.ratio(named("rpdhg-paper")),
        )
        name = case.name + (" (held out)" if case in HELD_OUT else "")
        print_row(name, f"{case.gap:g}", bench.baseline, *map(show, row))
        benches.append(bench)
        rows.append(row)
    held_out = [row for row, case in zip(rows, cases, strict=True) if case in HELD_OUT]
    for label, group in (("**Geometric mean**", rows), ("**Held out only**", held_out)):
        if group:
            print_row(label, "", "", *map(show_mean, zip(*group, strict=True)))
    return benches


def ablate(benches):
    print_head("Variant", "Geometric mean", "Worst")
    for label, variant in VARIANTS.items():
        ratios = [bench.ratio(variant, scale) for bench in benches for scale in ABLATION_SCALES]
        print_row(label, show_mean(ratios), show(max(ratios)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    only = parser.parse_args().only.lower()
    cases = [case for case in (*DEVELOPMENT, *HELD_OUT) if only in case.name.lower()]
    if not cases:
        parser.error(f"no problem's name holds {only!r}")
    benches = compare(cases)
    print()
    ablate(benches)


if __name__ == "__main__":
    main()
