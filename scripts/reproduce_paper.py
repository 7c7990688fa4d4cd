"""Repeat the experiments of McManus, Becker and Dwork (arXiv 2503.17575), for docs/paper.md.

    python scripts/reproduce_paper.py [SCAN...] [-o DIR] [--only NAME,...] [--quick]

It draws the figures into DIR and prints the tables. The MRI experiments need fully sampled scans,
and use the simulated sample by default. Times are processor seconds of one thread.
"""

import argparse
import itertools
import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from problems import lasso, total_variation_1d, total_variation_2d
from threadpoolctl import threadpool_limits

from cspf.errors import CspfError
from cspf.formats.read import open_scan
from cspf.mri.fourier import resize, root_sum_of_squares, to_image
from cspf.mri.homodyne.model import HomodyneModel
from cspf.mri.masks import simulate_mask
from cspf.mri.metrics import relative_error
from cspf.mri.pattern import support
from cspf.mri.tuning import Tuning
from cspf.optim import SOLVERS, solve
from cspf.pipeline.race import TUNED, format_table, run_race
from cspf.pipeline.settings import Settings
from cspf.recon.run import first_plane
from cspf.report.figures import draw_gaps, draw_images, draw_signals

SAMPLE = Path(__file__).resolve().parents[1] / "data_samples" / "sample.h5"
BURDEN = 0.3
FRACTIONS = {"5/8": 5 / 8, "9/16": 9 / 16}
# The paper's seconds for 1000 iterations, and for tuning, which is 17 times that.
PAPER_SECONDS = {
    "rpdhg-paper": (417.8, 0),
    "pdhg": (38.44, 653.53),
    "malitsky": (98.37, 1672.29),
    "aoi": (86.67, 1473.39),
}


@dataclass(frozen=True)
class Sizes:
    """The paper's by default. `grid` holds the values of τ‖A‖ that tuning tries."""

    vector: int = 1000
    picture: int = 77
    large_picture: int = 512
    matrix: int | None = None
    iterations: int = 1000
    large_iterations: int = 300
    image_iterations: int = 4000
    grid: tuple[float, ...] = tuple(10 ** (power / 4) for power in range(-10, 7))


QUICK = Sizes(60, 16, 24, 48, 20, 10, 20, (0.03, 0.3, 3))


class Paper:
    """Each public method is one experiment."""

    def __init__(self, scans, folder, sizes):
        self._planes = [(scan.stem, _full_plane(scan, sizes.matrix)) for scan in scans]
        self._folder, self._sizes = folder, sizes
        self._tuned = {}

    def lasso(self):
        self._race("lasso", "Generalised LASSO", lasso(self._sizes.vector).problem, 1e-6)

    def tv1d(self):
        problem, data, truth = total_variation_1d(self._sizes.vector)
        race = self._race("tv1d", "1D total variation", problem, 1e-6)
        denoised = race.entries["rpdhg-paper"].solution.primal
        draw_signals(truth, data, denoised, "rpdhg-paper", self._folder / "tv1d_signals.png")

    def tv2d(self):
        for weight in (1, 0.08):
            self._denoise(self._sizes.picture, weight)

    def tv512(self):
        """A search at this size would take longer than all the rest: it gets the small one's."""
        small = self._sizes.picture
        race = self._tuned.get(f"tv2d_{small}_0.08") or self._denoise(small, 0.08)
        work = 2 * self._sizes.large_iterations
        self._denoise(self._sizes.large_picture, 0.08, steps=_steps_of(race), applications=work)

    def timing(self):
        """One coil, since the paper's model solves each alone."""
        plane = self._planes[0][1]
        one = replace(plane, kspace=plane.kspace[:, :1])
        problem = _undersampled(one, "poisson", 5 / 8)[0].problem
        race = self._race("mri", "The homodyne model, one coil", problem, 0.03, enough=0)
        rows = [["solver", "run", "tuning", "total", "paper: run", "tuning", "total"]]
        for solver, entry in race.entries.items():
            ours, theirs = (entry.seconds, entry.tuning), PAPER_SECONDS.get(solver)
            paper = [f"{x:.2f}" for x in (*theirs, sum(theirs))] if theirs else ["-"] * 3
            rows.append([solver, *(f"{x:.1f}" for x in (*ours, sum(ours))), *paper])
        _report(f"Seconds for {self._sizes.iterations} iterations of the homodyne model", rows)
        return race

    def images(self):
        """All coils. Each solver gets the applications of the paper's 4000 plain iterations."""
        tau = (self._tuned.get("mri") or self.timing()).entries["pdhg"].tau
        plane, work = self._planes[0][1], 2 * self._sizes.image_iterations
        full = root_sum_of_squares(to_image(plane.kspace[0]))
        masks = {
            "A: partial Fourier": simulate_mask("acquired", full.shape, BURDEN, 5 / 8, 0),
            "B: Poisson disc": simulate_mask("poisson", full.shape, BURDEN, 1, 0),
            "C: both": simulate_mask("poisson", full.shape, BURDEN, 5 / 8, 0),
        }
        labelled = {f"{name}, {mask.mean():.0%}": mask for name, mask in masks.items()}
        draw_images(labelled, "", self._folder / "masks.png")

        rows = [["ν", "zero-filled", "rpdhg", "rpdhg-paper", "pdhg", "rpdhg-paper against pdhg"]]
        for name, fraction in FRACTIONS.items():
            model, zero_filled = _undersampled(plane, "poisson", fraction)
            images = {"zero-filled": zero_filled}
            for solver, step in (("rpdhg", None), ("rpdhg-paper", None), ("pdhg", tau)):
                limits = {"iterations": work, "callback": lambda last: last.applications >= work}
                images[solver] = _image(model, solver=solver, tau=step, **limits)
            errors = [relative_error(image, full) for image in images.values()]
            errors.append(relative_error(images["rpdhg-paper"], images["pdhg"]))
            rows.append([name, *(f"{error:.3f}" for error in errors)])
            path = self._folder / f"mri_images_{name.replace('/', '_')}.png"
            draw_images({"full": full, **images}, f"ν = {name}", path, full)
        _report(f"Image error after {work} applications", rows)

    def errors(self):
        """The homodyne model against zero-filling, on every scan."""
        counts = [max(self._sizes.iterations // share, 1) for share in (100, 10, 2)]
        heading = ["scan", "ν", "A: zero-filled", "homodyne", "C: zero-filled"]
        rows = [[*heading, *(f"{count} iterations" for count in counts)]]
        for (name, plane), (label, fraction) in itertools.product(self._planes, FRACTIONS.items()):
            full = root_sum_of_squares(to_image(plane.kspace[0]))
            model, zero_filled = _undersampled(plane, "acquired", fraction)
            images = [zero_filled, _image(model, iterations=1)]
            model, zero_filled = _undersampled(plane, "poisson", fraction)
            images += [zero_filled, *(_image(model, iterations=count) for count in counts)]
            rows.append([name, label, *(f"{relative_error(image, full):.3f}" for image in images)])
        _report("Image error with masks A and C", rows)

    def _denoise(self, size, weight, **options):
        problem, data, truth = total_variation_2d(size, weight)
        name, title = f"tv2d_{size}_{weight}", f"2D total variation, {size} × {size}, λ = {weight}"
        race = self._race(name, title, problem, 1e-4, **options)
        denoised = race.entries["rpdhg-paper"].solution.primal
        pictures = {"true": truth, "noisy": data, "rpdhg-paper": denoised}
        draw_images(pictures, title, self._folder / f"{name}_pictures.png")
        return race

    def _race(self, name, title, problem, gap, steps=None, applications=math.inf, enough=None):
        """Tune, plot, and print what each solver spent to come within `gap` of the optimum."""
        sizes = self._sizes
        race = self._tuned[name] = run_race(
            problem,
            steps or {solver: [value / problem.norm for value in sizes.grid] for solver in TUNED},
            iterations=min(sizes.iterations, applications),
            applications=applications,
            enough=gap if enough is None else enough,
        )
        draw_gaps(race.curves(), title, self._folder / f"{name}_gaps.png")
        race.write_histories(self._folder / f"{name}.csv")
        rows = [["solver", "τ‖A‖", "iterations", "applications", "last gap"]]
        for solver in SOLVERS:
            entry, reached = race.entries[solver], race.reached(solver, gap)
            last = entry.solution.history[-1]
            cost = (reached or last).iteration, (reached or last).applications
            step = f"{entry.tau * problem.norm:.2g}" if entry.tau else "untuned"
            spent = (f"{'' if reached else '> '}{count}" for count in cost)
            rows.append([solver, step, *spent, f"{race.gap(last):.1e}"])
        _report(f"{title}: the cost of a relative gap of {gap:g}", rows)
        return race


def _full_plane(path, matrix):
    """The middle plane, with its k-space cropped to at most `matrix` a side."""
    with closing(open_scan(path)) as scan:
        plane = first_plane(scan, Settings(model="homodyne"))
    if (support(plane.masks[0]) & ~plane.masks[0]).any():
        raise CspfError(f"{path} is not fully sampled. `cspf compare` takes such a scan.")
    shape = [min(length, matrix or length) for length in plane.masks[0].shape]
    return replace(plane, kspace=resize(plane.kspace, shape), masks=resize(plane.masks, shape))


def _undersampled(plane, kind, fraction):
    """The homodyne model under a simulated mask, and the zero-filled image."""
    mask = plane.masks[0] & simulate_mask(kind, plane.masks[0].shape, BURDEN, fraction, 0)
    zero_filled = root_sum_of_squares(to_image(plane.kspace[0] * mask))
    stack = replace(plane, kspace=plane.kspace * mask, masks=mask[None])
    return HomodyneModel(stack, Tuning()), zero_filled


def _image(model, **options):
    result = model.finish(solve(model.problem, **options))
    return result.combine(to_image(result.kspace(0)))


def _steps_of(race):
    return {solver: [race.entries[solver].tau] for solver in TUNED}


def _report(title, rows):
    print(f"{title}\n{format_table(rows)}\n", flush=True)


def main():
    experiments = [name for name in vars(Paper) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="*", type=Path, default=[SAMPLE], metavar="SCAN")
    parser.add_argument("-o", "--output", type=Path, default=Path("paper_cspf"), metavar="DIR")
    parser.add_argument("--only", default=",".join(experiments), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    chosen = arguments.only.split(",")
    if unknown := set(chosen) - set(experiments):
        parser.error(f"there is no {', '.join(unknown)}; choose from {', '.join(experiments)}")

    try:
        paper = Paper(arguments.scans, arguments.output, QUICK if arguments.quick else Sizes())
        arguments.output.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            for name in experiments:
                if name in chosen:
                    getattr(paper, name)()
    except (CspfError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    print(f"The figures are in {arguments.output}. It took {time.process_time():.0f} s.")


if __name__ == "__main__":
    main()
