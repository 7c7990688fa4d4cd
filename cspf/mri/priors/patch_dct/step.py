"""The prior's half of a PDHG step, by fused kernels."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.priors.patch_dct.band_kernels import move_bands
from cspf.mri.priors.patch_dct.coil_kernels import combine_rows, move_misfit
from cspf.mri.priors.patch_dct.terms import Penalty
from cspf.mri.priors.patch_dct.transform import cosine_filters
from cspf.parallel import ThreadPool


class PatchStep:
    """A `DualStep` for a `Penalty` and its `Analysis`.

    It relies on what holds from a zero dual on: z is zero in the mean's band and wherever a set of
    maps doesn't reach, and its misfit part is orthogonal to the maps.
    """

    def __init__(self, penalty: Penalty, threads: ThreadPool) -> None:
        self._penalty, self._threads = penalty, threads
        analysis = penalty.analysis
        sets, _, rows, columns = analysis.maps.shape
        self._used = np.asarray(analysis.maps[:, 0].any(axis=2) | (np.arange(sets) == 0)[:, None])
        self._reached = np.any([np.roll(self._used, -tap, 1) for tap in range(analysis.size)], 0)
        parts = [analysis.orientation.real, analysis.orientation.imag]
        self._orientation = np.repeat(parts, 2, axis=2)
        self._combined = np.zeros((sets, rows, 2 * columns), np.float32)
        self._halves = np.zeros((sets, analysis.size, rows, 2 * columns), np.float32)
        self._sums = np.empty((2, rows), np.float32)

    def __call__(
        self, images: Complex, dual: Complex, sigma: float, relaxation: float
    ) -> tuple[float, float]:
        each_row, penalty, analysis = (
            self._threads.parallel_for,
            self._penalty,
            self._penalty.analysis,
        )
        rows, steps = images.shape[1], (np.float32(sigma), np.float32(relaxation))
        maps, coils, bands, misfit = (
            array.view(np.float32) for array in (analysis.maps, images, *analysis.parts(dual))
        )
        filters, combined, sums = cosine_filters(analysis.size), self._combined, self._sums

        each_row(rows, combine_rows, maps, self._used, coils, combined)
        prior = (filters, self._orientation, penalty.weights, np.float32(penalty.threshold))
        outputs = (bands, self._halves, sums)
        each_row(rows, move_bands, combined, self._reached, *prior, *steps, *outputs)
        inputs = (maps, self._used, combined, self._halves, filters)
        weight = np.float32(penalty.misfit_weight)
        each_row(rows, move_misfit, *inputs, weight, *steps, misfit, coils, sums)
        moved, objective = sums.sum(axis=1, dtype=float).tolist()
        return moved, objective
