"""The prior's operator, penalty and PDHG step by kernels: the fast twins of `terms.py`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Real
from cspf.mri.joint.coil_sums import summed_power
from cspf.mri.joint.parts import Sums
from cspf.mri.joint.patch_dct import kernels
from cspf.mri.joint.patch_dct.terms import Analysis, Penalty
from cspf.mri.joint.patch_dct.transform import BLOCK, cosine_filters
from cspf.optim.problem import Vector
from cspf.parallel import ONE_THREAD, ThreadPool


@dataclass(frozen=True, eq=False)
class CompiledAnalysis(Analysis):
    """An `Analysis` by kernels. Its arrays are contiguous, and its rows a multiple of 8 long."""

    threads: ThreadPool = ONE_THREAD

    @cached_property
    def tables(self) -> kernels.Tables:
        layers, _, _, *shape = self.band_shape
        shared = len(self.maps) == 1, len(self.orientation) == 1
        require(self.maps, "F", (1 if shared[0] else self.planes, *self.maps.shape[1:]), 8)
        require(self.orientation, "F", (1 if shared[1] else layers, *shape))
        blocks = [-(-length // BLOCK) for length in shape]
        for array, kind, wanted in (
            (self.mixing, "f", (layers, self.planes)),
            (self.basis, "F", (*blocks, layers, layers)),
            (self.tilt, "F", (layers - 2, *shape)),
        ):
            if array is not None:
                require(array, kind, wanted)
        used = np.ones(self.maps.shape[1:4:2], bool)
        used[1:] = self.maps[:, 1:, 0].any(axis=(0, 3))
        reached = np.any([np.roll(used, -tap, 1) for tap in range(self.size)], 0)
        mixing = np.empty((0, 0), np.float32) if self.mixing is None else self.mixing
        basis = np.empty((0,) * 4, np.complex64) if self.basis is None else self.basis
        maps, orientation = floats(self.maps), floats(self.orientation)
        matrices = floats(basis).reshape(*basis.shape[:2], 2 * basis.shape[2] ** 2)
        tilt = orientation[:0] if self.tilt is None else floats(self.tilt)
        return kernels.Tables(maps, used, reached, mixing, orientation, matrices, tilt)

    def coil_floats(self, images: Complex) -> Real:
        """Coil images (plane, coil, rows, columns), with real and imaginary parts in turn."""
        require(images, "F", (self.planes, *self.maps.shape[2:]))
        return floats(images)

    def work(self, halves: bool) -> kernels.Work:
        layers, sets, _, rows, columns = self.band_shape
        combined = np.zeros((self.planes, sets, rows, 2 * columns), np.float32)
        return kernels.Work(
            combined,
            combined if self.mixing is None else np.zeros((layers, *combined.shape[1:]), "f"),
            np.empty((layers * halves, sets, self.size, rows, 2 * columns), np.float32),
            np.empty((4, rows), np.float32),
        )

    def each_row(self, work: Callable[..., None], *arguments: object) -> None:
        self.threads.parallel_for(self.maps.shape[3], work, *arguments)

    def combine(self, images: Complex, halves: bool = False) -> kernels.Work:
        """c = S*x, and its layers."""
        work = self.work(halves)
        self.each_row(kernels.combine_rows, self.coil_floats(images), self.tables, work)
        return work

    def bands(self, layers: Real, out: Complex | None = None) -> Complex:
        """Ψc (layer, set, band, rows, columns), for the layers of c that `combine` gave."""
        out = np.empty(self.band_shape, np.complex64) if out is None else out
        filters = cosine_filters(self.size)
        self.each_row(kernels.analyse_rows, layers, self.tables, filters, floats(out))
        return out

    def power(self, layers: Real, out: Real) -> Real:
        """|Ψc|², for the layers of c that `combine` gave."""
        require(out, "f", self.band_shape)
        self.each_row(kernels.analyse_rows, layers, self.tables, cosine_filters(self.size), out)
        return out

    def rebase(self, dual: Complex, new: "CompiledAnalysis") -> None:
        """Make a dual of this analysis one of another, with the same W*z but for the maps."""
        bands, filters = floats(self.parts(dual)[0]), cosine_filters(self.size)
        self.each_row(kernels.rebase_rows, self.tables, new.tables, filters, bands)

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(self.dual_shape, np.complex64) if out is None else out
        (bands, misfit), work = self.parts(out), self.combine(x)
        self.bands(work.layers, bands)
        self._spread_rows(x, work, misfit)
        return out

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        bands, misfit = self.parts(z)
        work, filters = self.combine(misfit, halves=True), cosine_filters(self.size)
        self.each_row(kernels.synthesise_rows, floats(bands), self.tables, filters, work)
        return self._spread_rows(misfit, work, np.empty_like(misfit) if out is None else out)

    def _spread_rows(self, images: Complex, work: kernels.Work, out: Complex) -> Complex:
        arguments = self.tables, cosine_filters(self.size), work, self.coil_floats(out)
        self.each_row(kernels.spread_rows, floats(images), *arguments)
        return out


class CompiledPenalty(Penalty):
    """A `Penalty` by kernels."""

    def value(self, x: Vector) -> float:
        return _value(*self._flat(x), np.float32(self.imaginary), np.float32(self.threshold))

    def conjugate_prox(self, z: Vector, step: float, out: Vector | None = None) -> Vector:
        out = np.empty_like(z) if out is None else out
        if out is not z:
            out[...] = z
        _project(*self._flat(out), np.float32(self.imaginary), np.float32(step * self.threshold))
        return out

    def _flat(self, dual: Vector) -> tuple[Real, Real, Real, Real]:
        bands, misfit = map(floats, self.analysis.parts(dual))
        gammas = self.misfit_weights.reshape(len(misfit), -1)
        return bands.ravel(), misfit.reshape(*misfit.shape[:2], -1), self.weights.ravel(), gammas


class PatchStep:
    """A `PriorStep` for a `Penalty` and its analysis.

    It relies on what holds from a zero dual on: z is zero wherever a set of maps doesn't reach, and
    its misfit part is orthogonal to the maps.
    """

    def __init__(self, analysis: CompiledAnalysis, penalty: Penalty) -> None:
        self._analysis, self._penalty, self._work = analysis, penalty, analysis.work(halves=True)

    def __call__(
        self, primal: Complex, slope: Complex, dual: Complex, tau: float, sigma: float, rho: float
    ) -> Sums:
        analysis, penalty = self._analysis, self._penalty
        arrays = *map(analysis.coil_floats, (primal, slope)), *map(floats, analysis.parts(dual))
        numbers = (penalty.imaginary, penalty.threshold, tau, sigma, rho)
        step = kernels.Step._make(
            [*arrays, penalty.weights, penalty.misfit_weights, *map(np.float32, numbers)]
        )
        filters = cosine_filters(analysis.size)
        for parts in [(0, 3)] if analysis.threads.size == 1 else [(0, 1), (1, 2), (2, 3)]:
            analysis.each_row(kernels.sweep, parts, step, analysis.tables, filters, self._work)
        return Sums(*self._work.sums.sum(axis=1, dtype=float).tolist())


def missed_power(images: Complex, work: kernels.Work) -> Real:
    """‖x − Sc‖² over the coils, (plane, 1, rows, columns), for the c that `combine` gave."""
    explained = summed_power(work.combined.view(np.complex64))
    return np.asarray(np.maximum(summed_power(images) - explained, 0)[:, None])


def floats(array: Complex) -> Real:
    """A view with real and imaginary parts in turn."""
    assert array.flags.c_contiguous
    return array.view(np.float32)


@kernel
def _value(
    bands: Real,
    misfit: Real,
    weights: Real,
    gammas: Real,
    imaginary: np.float32,
    threshold: np.float32,
) -> float:
    value, curvature = 0.0, np.float32(0.5) / threshold
    for j in range(len(weights)):
        real, other = abs(bands[2 * j]), abs(bands[2 * j + 1])
        inner, second = min(real, threshold), min(other, threshold)
        real += inner * (curvature * inner - np.float32(1))
        other += second * (curvature * second - np.float32(1))
        value += weights[j] * (real + imaginary * other)
    for plane in range(len(misfit)):
        for j, length in enumerate(_lengths(misfit[plane])):
            value += gammas[plane, j] * length
    return value


@kernel
def _project(
    bands: Real,
    misfit: Real,
    weights: Real,
    gammas: Real,
    imaginary: np.float32,
    soft: np.float32,
) -> None:
    one = np.float32(1)
    for j in range(len(weights)):
        real, other = weights[j], imaginary * weights[j]
        bands[2 * j] = real * min(max(bands[2 * j] / (real + soft), -one), one)
        bands[2 * j + 1] = other * min(max(bands[2 * j + 1] / (other + soft), -one), one)
    for plane in range(len(misfit)):
        lengths, gamma = _lengths(misfit[plane]), gammas[plane]
        for coil in misfit[plane]:
            for j in range(len(lengths)):
                shrink = gamma[j] / max(lengths[j], gamma[j])
                coil[2 * j] *= shrink
                coil[2 * j + 1] *= shrink


@kernel
def _lengths(coils: Real) -> Real:
    lengths = np.zeros(coils.shape[1] // 2, np.float32)
    for coil in coils:
        for j in range(len(lengths)):
            lengths[j] += coil[2 * j] ** 2 + coil[2 * j + 1] ** 2
    for j in range(len(lengths)):
        lengths[j] = np.sqrt(lengths[j])
    return lengths
