"""Keeping what shows in one plane alone, which a prior across planes would take for an artefact."""

import numpy as np

from cspf.mri.arrays import Real
from cspf.mri.joint.patch_dct.compiled import CompiledAnalysis
from cspf.mri.joint.patch_dct.power import blur, blurred
from cspf.mri.tuning import SERIES_EVENT, SERIES_EVENT_WEIGHT, VOLUME_EVENT, VOLUME_EVENT_WEIGHT
from cspf.parallel import ThreadPool

_AROUND = 4


def spare_events(weights: Real, images: Real, analysis: CompiledAnalysis, noise: float) -> None:
    """Lower the weights in place, wherever a magnitude image holds what the others don't."""
    if len(images) < 3:
        return
    threads, mixing = analysis.threads, analysis.mixing
    images = blurred(images, threads)
    ratio = _surprise(images, noise) if mixing is None else _spikes(images, noise, threads)
    found = np.minimum(8 * blur(np.clip(2 * ratio - 1, 0, 1), threads), 1)
    # A patch starts at its pixel.
    found = np.roll(found, (-(analysis.size // 2),) * 2, (1, 2))
    if mixing is None:
        weights *= 1 - (1 - SERIES_EVENT_WEIGHT) * found.max(axis=0)
        return
    for layer, shares in zip(weights, mixing, strict=True):
        layer *= 1 - (1 - VOLUME_EVENT_WEIGHT) * found[shares != 0].max(axis=0)


def _spikes(images: Real, noise: float, threads: ThreadPool) -> Real:
    """The power by which a plane lies above or below both its neighbours, over an event's."""
    steps = np.diff(images, axis=0)
    before, after = np.concatenate([-steps[:1], steps]), np.concatenate([-steps, steps[-1:]])
    power = (np.minimum(before, after).clip(0) + np.maximum(before, after).clip(None, 0)) ** 2
    near = blurred(power, threads)
    others = (near.sum(axis=0) - near) / (len(near) - 1)
    usual = np.maximum(others, _along(_along(near, 1), 2)) + 0.01 * noise**2
    return np.asarray(power / (VOLUME_EVENT * usual + 1e-20))


def _surprise(images: Real, noise: float) -> Real:
    """The power that the other frames don't predict, over an event's."""
    flat = images.reshape(len(images), -1).astype(float)
    covariance = flat @ flat.T / flat.shape[1]
    inverse = np.linalg.inv(covariance + (0.01 * noise**2 + 1e-9) * np.eye(len(flat)))
    power = np.square(inverse @ flat / np.sqrt(np.diag(inverse))[:, None], dtype=np.float32)
    power = power.reshape(images.shape)
    level = power.mean(axis=0, keepdims=True)
    around = np.maximum(_along(level, 1), _along(level, 2))
    return np.asarray(power / (SERIES_EVENT * (_along(_along(level, 1), 2) / 2 + around / 2 + 0.3)))


def _along(power: Real, axis: int) -> Real:
    """The mean of the pixels some way off along an axis, on both sides."""
    moves = (-3, -2, 2, 3)
    return np.asarray(sum(np.roll(power, _AROUND * move, axis) for move in moves) / len(moves))
