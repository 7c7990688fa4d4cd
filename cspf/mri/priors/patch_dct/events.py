"""Keeping what shows in one plane alone, which a prior across planes would take for an artefact."""

import numpy as np

from cspf.mri.arrays import Real
from cspf.mri.priors.patch_dct.compiled import CompiledAnalysis
from cspf.mri.priors.patch_dct.power import blurred

STANDS_OUT = 20.0
"""An event has this many times the power of the like in the other planes, and around it."""
SURPRISING = 14.0
"""Or, in a series, so many times the power that the other frames leave unexplained around it."""
LIGHTEST = 0.1
"""The factor on the weights of the patches that hold an event."""
_AROUND = 4


def spare_events(weights: Real, images: Real, analysis: CompiledAnalysis, noise: float) -> None:
    """Lower the weights in place, wherever a magnitude image differs from both its neighbours."""
    if len(images) < 3:
        return
    images = blurred(images, analysis.threads)
    steps = np.diff(images, axis=0)
    if analysis.mixing is None:
        steps -= _trend(steps, images)
    before, after = np.concatenate([-steps[:1], steps]), np.concatenate([-steps, steps[-1:]])
    spikes = np.minimum(before, after).clip(0) + np.maximum(before, after).clip(None, 0)
    power = spikes**2
    near = blurred(power, analysis.threads)
    others = (near.sum(axis=0) - near) / (len(near) - 1)
    around = _along(_along(near, 1), 2)
    ratio = power / (STANDS_OUT * (np.maximum(others, around) + 0.01 * noise**2) + 1e-20)
    if analysis.mixing is None:
        ratio = np.maximum(ratio, _surprise(images, noise) / SURPRISING)
    found = np.clip(2 * ratio - 1, 0, 1)
    found = np.minimum(8 * blurred(found, analysis.threads), 1)
    # A patch starts at its pixel.
    found = np.roll(found, (-(analysis.size // 2),) * 2, (1, 2))
    if analysis.mixing is None:
        found = found.max(axis=0, keepdims=True)
    else:
        found = np.stack([found[shares != 0].max(axis=0) for shares in analysis.mixing])
    weights *= (1 - (1 - LIGHTEST) * found)[:, None, None]


def _surprise(images: Real, noise: float) -> Real:
    """The power that the other frames don't predict, over that of the surroundings."""
    flat = images.reshape(len(images), -1).astype(float)
    covariance = flat @ flat.T / flat.shape[1]
    inverse = np.linalg.inv(covariance + (0.01 * noise**2 + 1e-9) * np.eye(len(flat)))
    power = np.square(inverse @ flat / np.sqrt(np.diag(inverse))[:, None], dtype=np.float32)
    power = power.reshape(images.shape)
    level = power.mean(axis=0, keepdims=True)
    around = np.maximum(_along(level, 1), _along(level, 2))
    return np.asarray(power / (_along(_along(level, 1), 2) / 2 + around / 2 + 0.3))


def _trend(steps: Real, images: Real) -> Real:
    """The steps of a steady decay at each pixel, by their median as a share of the images."""
    level = images[1:] + images[:-1] + np.float32(1e-3)
    return np.asarray(np.sort(steps / level, axis=0)[len(steps) // 2] * level)


def _along(power: Real, axis: int) -> Real:
    """The mean of the pixels some way off along an axis, on both sides."""
    moves = (-3, -2, 2, 3)
    return np.asarray(sum(np.roll(power, _AROUND * move, axis) for move in moves) / len(moves))
