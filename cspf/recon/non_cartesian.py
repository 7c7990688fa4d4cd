"""Solving planes whose samples lie off the grid.

Nothing folds over there: an object that reaches past the field of view spoils all of the image. So
the solve runs on a field that holds the whole object, and its result is cropped.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.coils import mix
from cspf.mri.data.non_cartesian import EFFORTS, TAU
from cspf.mri.fft import fast_width
from cspf.mri.fourier import (
    centred,
    fast_length,
    hann_window,
    offsets,
    resize,
    root_sum_of_squares,
    to_image,
    to_kspace,
    transform_plane,
    uncentred,
)
from cspf.mri.gridding import cells_of, spanned
from cspf.mri.joint import JointModel
from cspf.mri.nlinv import central_images
from cspf.mri.noise import Whitening, noise_bound, outer_whitening
from cspf.mri.nufft import Nufft, density_weights
from cspf.mri.plane import OffGrid, Stack
from cspf.mri.result import Trace
from cspf.optim import solve
from cspf.parallel import Task
from cspf.recon.options import Options
from cspf.recon.stacks import brightness_of, for_maps, norm_of, shared_samples, virtual_coils
from cspf.recon.subproblem import Estimate, SolveStatistics, Subproblem

FIELDS = (1.6, 2.2)
"""The widths, in fields of view, within which the object is looked for in turn."""
_CYCLES = 22
"""How far from the centre of k-space the first estimate reaches, in cycles a field of view."""
_FAINT = 0.1
"""The share of the object's strong edges below which one may lie outside the field."""
_CALIBRATION = 24
_DISAGREEING = 0.12
_LIMIT = 200

Shots = tuple[Complex, Points]


def solve_shots(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> Callable[[int], Estimate]:
    """Whiten, compress, find the object and its coil images, solve, and undo the first two."""
    shape, peaks = subproblem.kspace[0].shape[1:], [np.abs(s).max() for s, _ in subproblem.off_grid]
    peak, (samples, points) = float(max(peaks)), subproblem.off_grid[np.argmax(peaks)]
    matrix, inverse = virtual_coils(subproblem, whitening, options)
    matrix, inverse, noise = matrix / peak, inverse * peak, 0.0
    if outer := outer_whitening(mix(matrix, samples), np.abs(points)):
        noise = noise_bound(whitening.level / peak if whitening else None, outer)
        matrix, inverse = outer.matrix @ matrix, inverse @ outer.inverse

    shots = [(mix(matrix, samples), points) for samples, points in subproblem.off_grid]
    stack, scale, missed = _stack(shots, shape, noise, subproblem.coupling, task)
    stack, effort = replace(stack, brightness=subproblem.brightness or 1.0), EFFORTS[options.effort]
    model = JointModel(stack, 0, effort, task.threads, task.on_iteration)
    solution = solve(
        model.problem,
        options.solver,
        iterations=options.iterations,
        tolerance=effort.tolerance,
        limit=_LIMIT,
        callback=task.on_iteration,
        tau=options.tau or TAU,
    )
    errors, images = model.errors(solution.primal), model.finish(solution)
    trace, shared = Trace(solution.history, solution.stopped), shared_samples(stack)
    kspace_of = model.data.kspace

    def estimate(number: int) -> Estimate:
        wide = kspace_of(images[number]) * spanned(shots[number][1], images.shape[2:])
        solved = to_kspace(resize(to_image(wide), shape)) * np.float32(scale)
        # What compression left out is gridded.
        gridded, region = subproblem.kspace[number], subproblem.regions[number]
        kspace = gridded + mix(inverse, solved - mix(matrix, gridded))
        figures = errors[number], norm_of(kspace), missed[number % len(missed)], shared
        return Estimate(kspace, SolveStatistics(region, trace, len(solved), *figures))

    return estimate


def _stack(
    shots: list[Shots], shape: tuple[int, ...], noise: float, coupling: str, task: Task
) -> tuple[Stack, float, list[float]]:
    """The planes on a field that holds the object, the factor from their images back to the
    samples' scale, and the share of each one's central samples that no image explains.

    The frames of a series start from all their samples together, unless those disagree.
    """
    sources, first = shots, None
    if coupling == "series" and not np.array_equal(shots[0][1], shots[1][1]):
        sources = [(np.hstack([one for one, _ in shots]), np.hstack([one for _, one in shots]))]
        first = _first_images(sources, shape, noise, task)
    if first is None or first[3][0] > _DISAGREEING:
        sources, first = shots, _first_images(shots, shape, noise, task)
    lows, width, extent, missed = first
    field = np.where(extent > 1, extent, 1) * shape
    rows, columns = fast_length(field[0]), fast_width(field[1])
    down, across = (
        _waves(length, width * n, lows.shape[-1])
        for length, n in zip((rows, columns), shape, strict=True)
    )
    # With this gain the transform is unitary on the new field, and the images keep their scale.
    gain = np.float32((np.prod(shape) / (rows * columns)) ** 0.5)
    smooth = uncentred(down @ lows @ across.T) * np.float32(1 / (width**2 * np.prod(shape) ** 0.5))
    transforms: dict[bytes, tuple[Nufft, Real]] = {}

    def off_grid(samples: Complex, points: Points) -> OffGrid:
        if (key := points.tobytes()) not in transforms:
            nufft = Nufft(points, (rows, columns), task.threads)
            transforms[key] = nufft, density_weights(points, (rows, columns))
        return OffGrid(samples * gain, *transforms[key])

    def corrected(images: Complex, one: OffGrid) -> Complex:
        return images + one.nufft.adjoint(one.weights * (one.samples - one.nufft.forward(images)))

    start = np.stack(
        [corrected(low, off_grid(*one)) for low, one in zip(smooth, sources, strict=True)]
    )
    start = np.broadcast_to(start, (len(shots), *start.shape[1:]))
    scale = max(brightness_of(root_sum_of_squares(images)) for images in start[: len(sources)])
    kspace, centres = (
        centred(transform_plane(one / scale, inverse=False)) for one in (start, smooth)
    )
    block = [
        min(round(_CALIBRATION * length / n), length)
        for length, n in zip((rows, columns), shape, strict=True)
    ]
    planes = tuple(off_grid(samples / np.float32(scale), points) for samples, points in shots)
    masks = np.stack([cells_of(points, (rows, columns)) for _, points in shots])
    calibrations = for_maps(list(resize(centres, block)), coupling)
    return (
        Stack(kspace, masks, calibrations, noise * float(gain) / scale, 1, coupling, planes),
        scale,
        missed,
    )


def _first_images(
    shots: list[Shots], shape: tuple[int, ...], noise: float, task: Task
) -> tuple[Complex, float, NDArray[np.float64], list[float]]:
    """The centres of k-space (plane, coil, y, x) on a wide field, its width and the object's in
    fields of view, and what each centre misses."""

    def central(width: float, one: Shots) -> tuple[Complex, float]:
        cycles = np.asarray(one[1].real * shape[1] + 1j * one[1].imag * shape[0], complex) * width
        size = fast_length(2 * width * min(_CYCLES, min(shape) / 2))
        return central_images(one[0], cycles, size, noise)

    for width in FIELDS:
        images, missed = zip(*task.threads.map(partial(central, width), shots), strict=True)
        lows = centred(transform_plane(np.stack(images), inverse=False))
        extent = width * _extent(lows.reshape(-1, *lows.shape[2:]))
        if extent.max() < 0.95 * width:
            break
    return lows, width, extent, list(missed)


def _extent(kspace: Complex) -> NDArray[np.float64]:
    """The share of the field, about its centre and along (y, x), that holds the object."""
    size = kspace.shape[-1]
    k = offsets(size)
    # Edges tell the object from the haze that a flawed centre of k-space spreads everywhere.
    kspace = kspace * np.outer(*[hann_window(size)] * 2)
    slopes = np.concatenate([kspace * k, kspace * k[:, None]], dtype=np.complex64)
    edges = root_sum_of_squares(to_image(slopes))
    inside = edges > max(_FAINT * np.percentile(edges, 99), 4 * np.percentile(edges, 25))
    reach = [np.abs(k[inside.any(axis)]).max(initial=0) for axis in (1, 0)]
    return np.asarray(2 * np.array(reach) / size)


def _waves(length: int, period: float, count: int) -> Complex:
    """(pixel, harmonic): the centred harmonics of a field `period` pixels wide."""
    pixels, harmonics = offsets(length), offsets(count)
    return np.exp(2j * np.pi * np.outer(pixels, harmonics) / period).astype(np.complex64)
