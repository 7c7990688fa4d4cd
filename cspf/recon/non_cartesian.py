"""Solving a plane whose samples lie off the grid.

Nothing folds over there: an object that reaches past the field of view spoils all of the image. So
the solve runs on a field that holds the whole object, and its result is cropped.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Points
from cspf.mri.coils import compression, mix
from cspf.mri.data.non_cartesian import EFFORTS, TAU
from cspf.mri.fourier import (
    centred,
    fast_length,
    hann_window,
    resize,
    root_sum_of_squares,
    to_image,
    to_kspace,
    transform_plane,
    uncentred,
)
from cspf.mri.gridding import cells_of, spanned
from cspf.mri.joint import joint_model
from cspf.mri.nlinv import central_images
from cspf.mri.noise import Whitening, noise_bound, outer_whitening
from cspf.mri.nufft import Nufft, density_weights
from cspf.mri.plane import OffGrid, Plane
from cspf.mri.result import Trace
from cspf.optim import solve
from cspf.parallel import Task
from cspf.recon.options import Options
from cspf.recon.subproblem import Estimate, SolveStatistics, Subproblem

FIELDS = (1.6, 2.2)
"""The widths, in fields of view, within which the object is looked for in turn."""
_CYCLES = 22
"""How far from the centre of k-space the first estimate reaches, in cycles a field of view."""
_FAINT = 0.1
"""The share of the object's strong edges below which one may lie outside the field."""
_CALIBRATION = 24
_LIMIT = 200


def solve_shots(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, task: Task
) -> Estimate:
    """Whiten, compress, find the object and its coil images, solve, and undo the first two."""
    assert subproblem.off_grid is not None
    (samples, points), (gridded,) = subproblem.off_grid, subproblem.kspace
    shape, peak = gridded.shape[1:], float(np.abs(samples).max())
    matrix = whitening.matrix if whitening else np.eye(len(samples), dtype=np.complex64)
    inverse = whitening.inverse if whitening else matrix
    virtual = compression(mix(matrix, subproblem.calibrations[0] / peak), options.coils)
    matrix, inverse = virtual @ matrix / peak, inverse @ virtual.conj().T * peak
    noise = 0.0
    if outer := outer_whitening(mix(matrix, samples), np.abs(points)):
        noise = noise_bound(whitening.level / peak if whitening else None, outer)
        matrix, inverse = outer.matrix @ matrix, inverse @ outer.inverse

    plane, scale, missed = _plane(mix(matrix, samples), points, shape, noise, task)
    plane = replace(plane, brightness=subproblem.brightness or 1.0)
    effort = EFFORTS[options.effort]
    model = joint_model(plane, 0, effort, task.threads, task.on_iteration, "non-cartesian")
    solution = solve(
        model.problem,
        options.solver,
        iterations=options.iterations,
        tolerance=effort.tolerance,
        limit=_LIMIT,
        callback=task.on_iteration,
        tau=options.tau or TAU,
    )
    wide = to_kspace(model.coil_images(solution.primal)) * spanned(points, plane.mask.shape)
    solved = to_kspace(resize(to_image(wide), shape)) * np.float32(scale)
    # What compression left out is gridded.
    kspace = gridded + mix(inverse, solved - mix(matrix, gridded))
    statistics = SolveStatistics(
        subproblem.regions[0],
        Trace(solution.history, solution.stopped),
        len(solved),
        model.error(solution.primal) if model.error else None,
        float(np.linalg.norm(kspace.astype(complex))),
        missed,
    )
    return Estimate(kspace, statistics)


def _plane(
    samples: Complex, points: Points, shape: tuple[int, ...], noise: float, task: Task
) -> tuple[Plane, float, float]:
    """The plane on a field that holds the object, the factor from its images back to the samples'
    scale, and the share of the central samples that no image explains."""
    for width in FIELDS:
        cycles = np.asarray(points.real * shape[1] + 1j * points.imag * shape[0], complex) * width
        size = fast_length(2 * width * min(_CYCLES, min(shape) / 2))
        low, missed = central_images(samples, cycles, size, noise)
        low = centred(transform_plane(low, inverse=False))
        extent = width * _extent(low)
        if extent.max() < 0.95 * width:
            break
    rows, columns = (
        fast_length(n * one) if one > 1 else n for n, one in zip(shape, extent, strict=True)
    )
    down, across = (
        _waves(length, width * n, size) for length, n in zip((rows, columns), shape, strict=True)
    )
    # With this gain the transform is unitary on the new field, and the images keep their scale.
    gain = (np.prod(shape) / (rows * columns)) ** 0.5
    smooth = uncentred(down @ low @ across.T) * np.float32(1 / (width**2 * np.prod(shape) ** 0.5))

    nufft = Nufft(points, (rows, columns), task.threads)
    samples, weights = samples * np.float32(gain), density_weights(points, (rows, columns))
    start = smooth + nufft.adjoint(weights * (samples - nufft.forward(smooth)))
    image = root_sum_of_squares(start)
    scale = max(float(np.percentile(image, 99)), 1e-3 * float(image.max())) or 1.0
    kspace, calibration = (
        centred(transform_plane(one / scale, inverse=False)) for one in (start, smooth)
    )
    block = [
        min(round(_CALIBRATION * length / n), length)
        for length, n in zip((rows, columns), shape, strict=True)
    ]
    off_grid = OffGrid(samples / np.float32(scale), nufft, weights)
    mask = cells_of(points, (rows, columns))
    return (
        Plane(kspace, mask, resize(calibration, block), noise * gain / scale, 1, off_grid),
        scale,
        missed,
    )


def _extent(kspace: Complex) -> NDArray[np.float64]:
    """The share of the field, about its centre and along (y, x), that holds the object."""
    size = kspace.shape[-1]
    offsets = np.arange(size) - size // 2
    # Edges tell the object from the haze that a flawed centre of k-space spreads everywhere.
    kspace = kspace * np.outer(*[hann_window(size)] * 2)
    slopes = np.concatenate([kspace * offsets, kspace * offsets[:, None]], dtype=np.complex64)
    edges = root_sum_of_squares(to_image(slopes))
    inside = edges > max(_FAINT * np.percentile(edges, 99), 4 * np.percentile(edges, 25))
    reach = [np.abs(offsets[inside.any(axis)]).max(initial=0) for axis in (1, 0)]
    return np.asarray(2 * np.array(reach) / size)


def _waves(length: int, period: float, count: int) -> Complex:
    """(pixel, harmonic): the centred harmonics of a field `period` pixels wide."""
    pixels, harmonics = (np.arange(n) - n // 2 for n in (length, count))
    return np.exp(2j * np.pi * np.outer(pixels, harmonics) / period).astype(np.complex64)
