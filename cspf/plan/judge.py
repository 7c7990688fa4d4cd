"""Reconstructing cases from the samples of a pattern, and scoring the images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Mask, Real
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.metrics import object_region, relative_error
from cspf.mri.noise import measured_whitening
from cspf.mri.pattern import Sampling, calibration_block, support
from cspf.parallel import ALONE, Executor, Task
from cspf.plan.cases import Case
from cspf.plan.lesions import place_lesions, with_lesions
from cspf.plan.space import Pattern, Space
from cspf.recon.combine import Combiner
from cspf.recon.encoding import norm_of
from cspf.recon.options import MODELS, Options
from cspf.recon.solve import solve_subproblem
from cspf.recon.subproblem import Region, Subproblem, joined
from cspf.resources import available_cores

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Trial:
    """What is kept of one reconstruction of one case.

    Attributes:
        error: the relative error against the image from all samples.
        at_lesions: the image's weighted sum over the lesions' places. What it gains when they are
            put in is the share of their contrast that is kept.
        missed: for each ky line, the power of the error in it, relative to all of k-space.
        picture: the middle plane, if the case is the one that the report shows.
    """

    error: float
    at_lesions: float
    missed: Values
    picture: Real | None


class Bench:
    """One case with its right images, without lesions and with them."""

    def __init__(self, case: Case, options: Options) -> None:
        self._case, self._options, scan = case, options, case.scan
        self._whitening = None if scan.noise is None else measured_whitening(scan.noise)
        middle = len(case.planes) // 2
        heights = [0 if case.series else n - middle for n in range(len(case.planes))]
        image = root_sum_of_squares(to_image(self._unit(case.planes[middle].kspace[0])))
        self._factors = place_lesions(image, heights, options.seed)
        plain, marked = self.truths = [self._solve(None, one, ALONE)[0] for one in (False, True)]
        change = (marked - plain.astype(float)) / plain.max()
        weights = change / np.maximum(plain, 0.1 * np.percentile(plain, 99))
        self._weights = weights / (np.vdot(weights, marked - plain.astype(float)) or 1)

    def trial(self, masks: Sequence[Mask], lesions: bool, shown: bool, task: Task) -> Trial:
        """Reconstruct from the samples (z, y, x) of each plane's mask, and compare."""
        (image, missed), truth = self._solve(masks, lesions, task), self.truths[lesions]
        inside = object_region(truth)
        got = image[inside].astype(float)
        image = image * np.float32(got @ truth[inside] / (got @ got or 1))
        picture = image[len(image) // 2].copy() if shown else None
        at_lesions = float(np.vdot(self._weights, image))
        return Trial(relative_error(image, truth), at_lesions, missed, picture)

    def _solve(
        self, masks: Sequence[Mask] | None, lesions: bool, task: Task
    ) -> tuple[Real, Values]:
        """The magnitudes (plane, rows, columns), and each ky line's `Trial.missed`."""
        case, scan = self._case, self._case.scan
        across = 2 * scan.is_volume
        planes = []
        for number, plane in enumerate(case.planes):
            if lesions:
                marked = with_lesions(plane.kspace[0], self._factors[number])
                plane = replace(plane, kspace=(marked * plane.samplings[0].mask,))
            plane = replace(plane, regions=(Region((0, 0, 0, 0, number), across),))
            planes.append(_kept(plane, masks[number].squeeze(across)) if masks else plane)
        subproblem = joined(planes, case.grouping.coupling, case.scored)
        assert subproblem
        estimate_of = solve_subproblem(subproblem, self._whitening, self._options, task)

        matrix = (*scan.matrix[:2], 1) if scan.is_volume else scan.matrix
        counts = (1, 1, 1, 1, len(planes))
        combiner = Combiner(replace(scan, counts=counts, matrix=matrix), self._whitening)
        missed = np.zeros(scan.grid[1])
        for number in case.scored:
            combiner.add(estimate := estimate_of(number))
            wrong = self._unit(estimate.kspace - case.planes[number].kspace[0])
            missed += (np.abs(wrong) ** 2).sum(axis=(0, 1 if scan.is_volume else 2))
        return combiner.magnitude[0, 0, 0, 0].squeeze(across + 1)[case.scored], missed

    def _unit(self, kspace: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """On a scale where squares neither overflow nor vanish."""
        return kspace / np.float32(max(norm_of(plane.kspace[0]) for plane in self._case.planes))


def _kept(plane: Subproblem, mask: Mask) -> Subproblem:
    """A plane as a scanner would deliver it with this mask. Empty margins then stay empty."""
    full = plane.samplings[0]
    mask = mask & full.mask
    kspace = plane.kspace[0] * mask
    return replace(
        plane,
        kspace=(kspace,),
        samplings=(Sampling(mask, full.support & support(mask)),),
        calibrations=(kspace[:, *calibration_block(mask)],),
        noise_plane=None if plane.noise_plane is None else plane.noise_plane * mask,
    )


class Judge:
    """Scores patterns on cases, on all cores. Nothing is solved twice.

    Args:
        shown: the case whose pictures are kept.
        on_solve: is called after each solve, from any thread.
    """

    def __init__(
        self, space: Space, options: Options, shown: Case, on_solve: Callable[[], None]
    ) -> None:
        self.space, self._options, self._shown, self._on_solve = space, options, shown, on_solve
        self._benches: dict[Case, Bench] = {}
        self._trials: dict[tuple[Pattern, Case, bool], Trial] = {}
        self._draw = lru_cache(256)(lambda pattern, frame: pattern.draw(space, frame))

    def errors(self, patterns: Sequence[Pattern], cases: Sequence[Case]) -> list[float]:
        """Each pattern's relative image error, as the root mean square over the cases."""
        return [
            float(np.sqrt(np.mean([trial.error**2 for trial in trials])))
            for trials in self.trials(patterns, cases)
        ]

    def contrasts(self, patterns: Sequence[Pattern], cases: Sequence[Case]) -> list[float]:
        """The share of the lesions' contrast that each pattern keeps, as the mean over cases."""
        self._solve(patterns, cases, (False, True))
        before, after = (
            np.array([[trial.at_lesions for trial in row] for row in rows])
            for rows in (self.trials(patterns, cases), self.trials(patterns, cases, True))
        )
        return [float(np.mean(gains)) for gains in after - before]

    def trials(
        self, patterns: Sequence[Pattern], cases: Sequence[Case], lesions: bool = False
    ) -> list[list[Trial]]:
        """For each pattern, its trial on each case."""
        self._solve(patterns, cases, (lesions,))
        return [[self._trials[pattern, case, lesions] for case in cases] for pattern in patterns]

    def bench(self, case: Case) -> Bench:
        """A case with its right images."""
        if case not in self._benches:
            self._benches[case] = Bench(case, self._options)
        return self._benches[case]

    def _solve(
        self, patterns: Sequence[Pattern], cases: Sequence[Case], kinds: Sequence[bool]
    ) -> None:
        keys = ((one, case, lesions) for one in patterns for case in cases for lesions in kinds)
        if not (new := [key for key in dict.fromkeys(keys) if key not in self._trials]):
            return
        benches = {case: self.bench(case) for case in cases}

        def run(key: tuple[Pattern, Case, bool], task: Task) -> Trial:
            pattern, case, lesions = key
            frames = [number * case.series for number in range(len(case.planes))]
            masks = [self.space.on_grid(self._draw(pattern, frame)) for frame in frames]
            trial = benches[case].trial(masks, lesions, case is self._shown, task)
            self._on_solve()
            return trial

        threads = self._options.threads or available_cores()
        executor = Executor(threads, MODELS[self._options.model].usual, None)
        at_once = cases[0].grouping.at_once(len(cases[0].planes))
        self._trials.update(zip(new, executor.map(run, new, 1.0, at_once), strict=True))
