"""What lagging gradients do to a 3D trajectory whose readouts pass through the centre of k-space.

Each of three perpendicular axes lags by a time of its own, which one symmetric matrix S describes.
Displaced spokes in 3D miss each other, so no crossing can show it as in a plane. But near the
centre all samples must be those of one small image for each coil, and S is fitted to make that so,
with the images projected out (Golub and Pereyra 1973).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex
from cspf.mri.coils import compression

Floats = NDArray[np.float64]

_COILS, _SAMPLES = 4, 8
_RADIUS = 2.0
"""How far from the centre samples are used, in cycles a field of view."""
_FIELD = 0.8
"""How far the small images reach from the middle, in fields of view."""
_LARGEST, _SMALLEST = 5, 0.05
"""The delays that are looked for, in samples."""
_ENTRIES = np.triu_indices(3)
_DELAYS, _PHASES = slice(2, 8), slice(8, 11)


class Lags(NamedTuple):
    """Attributes:
    delays: S (axis, axis), by how many samples the readouts are further on than stated.
    phase: in radians along each axis; a readout gains its product with the readout's direction.
    waits: whether a path stays at its start before it begins, and doesn't reach back past it.
    """

    delays: Floats
    phase: Floats
    waits: bool = False

    def moved(self, paths: NDArray[np.floating]) -> Floats:
        """The true paths (readout, sample, axis), from the stated ones."""
        times, axes = np.linalg.eigh(self.delays)
        along, length = paths @ axes, paths.shape[1]
        for axis, time in enumerate(times):
            places = (np.arange(length) + time).clip(0 if self.waits else None)
            below = np.floor(places).astype(int).clip(0, length - 2)
            before, after = along[:, below, axis], along[:, below + 1, axis]
            along[..., axis] = before + (places - below) * (after - before)
        return np.asarray(along @ axes.T, float)


def volume_lags(lines: Complex, paths: Floats, cycles: Floats) -> Lags | None:
    """From lines (readout, coil, sample) and their stated paths (readout, sample, axis).

    None if the samples agree where they are, or nothing tells where else they would.

    Args:
        cycles: takes the paths to cycles a field of view, along each axis.
    """
    radii = np.linalg.norm(paths * cycles, axis=2)
    middle = int(np.median(radii, axis=0).argmin())
    near = np.flatnonzero(np.median(radii, axis=0) < 2 * _RADIUS)
    if len(lines) < 24 or len(near) < 4 or np.median(radii[:, middle]) > _RADIUS / 2:
        return None
    part = slice(max(near[0] - _LARGEST - 1, 0), near[-1] + _LARGEST + 2)
    lines, paths, middle = lines[..., part], paths[:, part], middle - part.start
    lines = compression(lines.swapaxes(0, 1), _COILS) @ lines
    lines /= np.abs(lines).max()
    # A gradient that starts with the readout waits at the centre, but a simulation may not.
    models = [
        _Centre(lines, paths, cycles, waits) for waits in ([False] if middle > 1 else [True, False])
    ]

    # All readouts have the same sample where they truly meet. Without a delay that is the middle.
    trials = np.arange(max(middle - _LARGEST, 0), min(middle + _LARGEST + 1, lines.shape[2]))
    some = lines[..., trials]
    scatter = some.var(axis=0).sum(axis=0) / (np.abs(some) ** 2).mean(axis=0).sum(axis=0).clip(
        1e-30
    )
    lag = middle - int(trials[scatter.argmin()])
    start = models[0].step(np.zeros(_PHASES.stop), _DELAYS.stop)[1]
    if abs(lag) > 1:
        start[:] = 0
        start[_DELAYS] = lag * np.eye(3)[_ENTRIES]
    elif np.abs(start[_DELAYS]).max() < _SMALLEST:
        return None
    fits = [(*model.fitted(start, _DELAYS.stop), model) for model in models]
    cost, errors, centre = min(fits, key=lambda fit: fit[0])
    # A delay and an object off the centre give such a phase too, so it has to earn its place.
    if middle > _LARGEST and (with_phase := centre.fitted(errors, _PHASES.stop))[0] < 0.5 * cost:
        cost, errors = with_phase
    plain = centre.fitted(np.zeros_like(errors), _DELAYS.start)[0]
    largest = np.abs(errors[_DELAYS.start :]).max()
    return (
        centre.lags(errors) if _SMALLEST < largest < _LARGEST + 1 and cost < 0.5 * plain else None
    )


class _Centre:
    """The central samples. Their errors are a decay and a frequency, which would otherwise pass for
    a delay, then the six entries of S, and a phase along each axis."""

    def __init__(self, lines: Complex, paths: Floats, cycles: Floats, waits: bool) -> None:
        self._lines, self._paths, self._cycles = lines.swapaxes(1, 2), paths, cycles
        self._waits = waits
        chords = paths[:, -1] - paths[:, 0]
        self._headings = chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-30)
        voxels = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) / (2 * _RADIUS + 1.5)
        # Each voxel stands for its mirror image too, as a cosine and a sine.
        half = voxels[len(voxels) // 2 :]
        self._voxels = 2 * np.pi * half[np.linalg.norm(half, axis=1) <= _FIELD]

    def lags(self, errors: Floats) -> Lags:
        delays = np.zeros((3, 3))
        delays[_ENTRIES] = delays.T[_ENTRIES] = errors[_DELAYS]
        return Lags(delays, errors[_PHASES], self._waits)

    def fitted(self, errors: Floats, free: int) -> tuple[float, Floats]:
        """The least cost that Gauss-Newton steps in the first errors reach, and where."""
        best = np.inf, errors
        for _ in range(8):
            cost, step = self.step(errors, free)
            if cost < best[0]:
                best = cost, errors
            if np.abs(step).max() < _SMALLEST / 5:
                break
            errors = errors + step / max(np.abs(step).max(), 1)
        return best

    def step(self, errors: Floats, free: int) -> tuple[float, Floats]:
        """The share of the samples' power that no image explains, and a step that lowers it."""
        paths = self.lags(errors).moved(self._paths)
        inside = np.linalg.norm(paths * self._cycles, axis=2) < _RADIUS
        shots, samples = np.nonzero(inside)
        stride = max(round(len(shots) / len(paths) / _SAMPLES), 1)
        shots, samples = (one[(shots + samples) % stride == 0] for one in (shots, samples))
        angles = paths[shots, samples] * self._cycles @ self._voxels.T
        cosines, sines = np.cos(angles), np.sin(angles)
        basis = np.hstack([cosines, sines])
        if len(basis) < 2 * _COILS:
            return np.inf, np.zeros_like(errors)
        gram = basis.T @ basis + 1e-7 * len(basis) * np.eye(basis.shape[1])
        headings = self._headings[shots]
        times = samples / paths.shape[1] - 0.5
        exponents = complex(*errors[:2]) * times + 1j * headings @ errors[_PHASES]
        values = self._lines[shots, samples] * np.exp(-exponents)[:, None]
        images = np.linalg.solve(gram, basis.T @ values.view(float))
        rest = values.view(float) - basis @ images

        slopes = np.hstack([-sines, cosines])
        voxels = np.vstack([self._voxels] * 2) * self._cycles
        gradients = [slopes @ (images * along[:, None]) for along in voxels.T]
        speeds = np.gradient(paths, axis=1)[shots, samples].T[..., None]
        changes = [(unit * values * times[:, None]).view(float) for unit in (1, 1j)]
        changes += [
            (gradients[a] * speeds[b] + gradients[b] * speeds[a]) / (1 + (a == b))
            for a, b in zip(*_ENTRIES, strict=True)
        ]
        changes += [(1j * values * along[:, None]).view(float) for along in headings.T]
        stacked = np.hstack(changes[:free])
        stacked -= basis @ np.linalg.solve(gram, basis.T @ stacked)
        jacobian = stacked.reshape(len(rest), free, -1).swapaxes(1, 2).reshape(-1, free)
        step = np.pad(np.linalg.lstsq(jacobian, rest.ravel())[0], (0, len(errors) - free))
        return float(np.sum(rest**2) / np.sum(np.abs(values) ** 2)), step
