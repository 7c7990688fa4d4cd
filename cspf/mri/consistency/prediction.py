"""Predicting each line of k-space from the lines before it (Samsonov et al. 2010).

Smooth coils make the covariance G of small patches of k-space the same everywhere, and nearly
singular. So a line z, given the acquired lines p shortly before it, has the whitened residual
e = L⁻¹(z − E[z | p]), where LLᴴ is its conditional covariance under G. In a sound scan e is small.
"""

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
from cspf.mri.consistency.excerpt import Excerpt, Floats, Indices, power

SPAN, TAPS = 5, 3
"""A patch's lines and samples. Longer patches would learn more of the damage as if it belonged."""
_BEFORE, _PATCH_ROWS = 3, 20
_FLOOR, _NOISE_LIKE = 1e-3, 4
_HELD_OUT = 10, 16
"""No mend is fitted to the samples that lie this far from the middle of the excerpt's readouts."""


def patches(lines: Complex) -> Complex:
    """(..., coil, sample) to (..., position, tap and coil)."""
    samples, count = lines.swapaxes(-1, -2), lines.shape[-1] - TAPS + 1
    return np.concatenate([samples[..., tap : tap + count, :] for tap in range(TAPS)], axis=-1)


def fitted_samples(excerpt: Excerpt) -> NDArray[np.bool_]:
    """Which samples of each line a mend may be fitted to. The others are held out."""
    count = len(excerpt.kx)
    distance = np.abs(np.arange(count) - count // 2) * max(48 / count, 1)
    return np.asarray((distance < _HELD_OUT[0]) | (distance >= _HELD_OUT[1]))


def _wholly(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The positions whose patches hold only chosen samples."""
    return np.asarray(np.convolve(chosen, [1] * TAPS, "valid") == TAPS)


class Prediction:
    """The filters that give each line's residual, learnt from the lines nearest the centre.

    Args:
        trust: a weight for each line in learning G.
        fitting: whether to leave the held-out samples out of G and of the residuals.

    Attributes:
        sources: (line, place): the lines that enter each residual, with its own last.
        filters: (line, place, tap and coil, residual), which are zero for a place without a line.
        linked: whether a line has any within reach before it.
        weights: (line, position), which even out the power of k-space down to that of the noise.
    """

    def __init__(self, excerpt: Excerpt, trust: Floats | None = None, fitting: bool = False):
        self.excerpt, ky, own = excerpt, excerpt.ky, patches(excerpt.virtual)
        places = np.arange(len(ky))[:, None] - np.arange(_BEFORE, -1, -1)
        self.sources = places.clip(0)
        lags = np.where(places < 0, SPAN, ky[:, None] - ky[self.sources])
        self.present = lags < SPAN
        self.linked, self._level = self.present[:, -2], power(own).mean(axis=2)
        self._used = _wholly(fitted_samples(excerpt) | (not fitting))
        self.covariance = self._learn(own, np.ones(len(ky)) if trust is None else trust)

        width = own.shape[2]
        self.filters = np.zeros((*lags.shape, width, width), np.complex64)
        self._volumes = np.zeros(len(ky))
        codes = (self.present << lags.clip(max=SPAN)).sum(axis=1)
        for code in np.unique(codes[self.linked]):
            used = np.flatnonzero(code >> np.arange(SPAN)[::-1] & 1)
            rows = (used[:, None] * width + np.arange(width)).ravel()
            factor = np.linalg.cholesky(self.covariance[np.ix_(rows, rows)])
            last = np.linalg.solve(factor.T, np.eye(len(rows))[:, -width:])
            self.filters[codes == code, -len(used) :] = last.reshape(-1, width, width)
            self._volumes[codes == code] = np.log(factor.diagonal()[-width:].real ** 2).mean()
        self._local = self.over_sources(self._level) / self.present.sum(axis=1, keepdims=True)
        self._even = (self._local + np.float32(_NOISE_LIKE * excerpt.noise)).astype("f") ** -0.5
        self.weights: Real = self._even * self._used

    def _learn(self, own: Complex, trust: Floats) -> NDArray[np.complex128]:
        """G, scaled to a mean variance of 1, from patches that each count alike."""
        ky = self.excerpt.ky
        starts = np.flatnonzero(ky[SPAN - 1 :] - ky[: 1 - SPAN] == SPAN - 1)
        starts = starts[np.argsort(np.abs(ky[starts] + SPAN / 2), kind="stable")[:_PATCH_ROWS]]
        runs = starts[:, None] + np.arange(SPAN)
        level = self._level[runs].mean(axis=1) + _NOISE_LIKE * self.excerpt.noise
        gains = np.sqrt(trust[runs[:, 1:]].min(axis=1, keepdims=True) / level).astype("f")
        rows = (own[runs].swapaxes(1, 2) * gains[..., None, None])[:, self._used]
        rows = rows.reshape(-1, SPAN * own.shape[2])
        gram = (rows.T @ rows.conj()).astype(complex)
        return np.asarray(
            gram / (gram.trace().real / len(gram) + 1e-30) + _FLOOR * np.eye(len(gram))
        )

    def over_sources(self, values: Real) -> Real:
        """The sum of (line, position) over each residual's lines."""
        return np.asarray((values[self.sources] * self.present[..., None]).sum(axis=1))

    def parts(self, lines: Complex, places: slice = slice(None)) -> Complex:
        """(line, place, ..., position, residual): what virtual lines (line, ..., coil, sample) add
        to each weighted residual."""
        taken = patches(lines)[self.sources[:, places]]
        parts = taken.reshape(*taken.shape[:2], -1, taken.shape[-1]) @ self.filters[:, places]
        weights = self.weights.reshape(len(lines), *[1] * (taken.ndim - 3), -1, 1)
        return np.asarray(parts.reshape(taken.shape) * weights)

    def residuals(self, lines: Complex | None = None) -> Complex:
        """(line, ..., position, residual), of the excerpt or of other virtual lines."""
        return np.asarray(self.parts(self.excerpt.virtual if lines is None else lines).sum(axis=1))

    def back(self, residuals: Complex) -> Complex:
        """The adjoint of `residuals`."""
        spread = (residuals * self.weights[..., None])[:, None] @ self.filters.conj().mT
        total = np.zeros_like(residuals)
        for place, lag in enumerate(range(_BEFORE, -1, -1)):
            total[: len(total) - lag] += spread[lag:, place]
        lines = np.zeros_like(self.excerpt.virtual)
        for tap, part in enumerate(np.split(total, TAPS, axis=2)):
            lines[..., tap : tap + part.shape[1]] += part.mT
        return lines

    def excess(self, residuals: Complex) -> Floats:
        """The power of each line's residual, over what the other lines and the noise leave."""
        found, weights = power(residuals).sum(axis=(1, 2), dtype=float), self.weights**2
        near = self.linked & (np.abs(self.excerpt.ky) < _PATCH_ROWS)
        of_signal = (self._local * weights).sum(axis=1) + 1e-30
        of_noise = (
            power(self.filters).sum(axis=(1, 2, 3)) * weights.sum(axis=1) * self.excerpt.noise
        )
        of_noise *= min(float(np.median(found[near] / of_noise[near])), 1)  # It is only a bound.
        usual = np.maximum(of_signal * np.median((found / of_signal)[near]), of_noise)
        return np.asarray(found / (usual + 1e-30))

    def surprise(self) -> Floats:
        """The negative log-likelihood of each line's held-out samples, whatever their scale."""
        held = _wholly(~fitted_samples(self.excerpt))
        taken = patches(self.excerpt.virtual)[:, held][self.sources]
        found = power((taken @ self.filters).sum(axis=1)).mean(axis=2) * self._even[:, held] ** 2
        level = (self._local * self._even**2)[:, held]
        ratio = (found.sum(axis=1) + 1e-30) / (level.sum(axis=1) + 1e-30)
        return np.asarray((np.log(ratio) + self._volumes) * self.linked)


def can_predict(ky: Indices) -> bool:
    """Whether these lines have enough runs of neighbours to learn from."""
    return bool(np.count_nonzero(ky[SPAN - 1 :] - ky[: 1 - SPAN] == SPAN - 1) >= 3)


def held_out_gain(before: Excerpt, after: Excerpt) -> float:
    """How much likelier the held-out samples of the same lines are after a mend, in nats a value,
    summed over the lines that hold signal."""
    old, new = (Prediction(one, fitting=True).surprise() for one in (before, after))
    return float((old - new)[before.signal > 1e-4].sum())
