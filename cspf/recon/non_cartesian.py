"""Planes whose samples lie off the grid: cutting a frame into them, and their encoding.

Nothing folds over there: an object that reaches past the field of view spoils all of the image. So
the solve runs on a field that holds the whole object, and its result is cropped.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Points, Real
from cspf.mri.coils import mix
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
from cspf.mri.fourier.gridding import Gridding, cells_of, spanned
from cspf.mri.fourier.kernels import fast_width
from cspf.mri.fourier.nufft import Nufft, density_weights
from cspf.mri.nlinv import central_images
from cspf.mri.noise import Whitening, noise_bound, outer_whitening
from cspf.mri.scan import Scan, Shots
from cspf.mri.stack import OffGrid, Stack
from cspf.mri.tuning import CALIBRATION_WIDTH, Coupling
from cspf.parallel import ThreadPool
from cspf.recon.encoding import brightness_of, for_maps, virtual_coils
from cspf.recon.options import Options
from cspf.recon.subproblem import Index, Region, Subproblem

FIELDS = (1.6, 2.2)
"""The widths, in fields of view, within which the object is looked for in turn."""
_CYCLES = 22
"""How far from the centre of k-space the first estimate reaches, in cycles a field of view."""
_FAINT = 0.1
"""The share of the object's strong edges below which one may lie outside the field."""
_DISAGREEING = 0.12
"""Frames whose pooled samples contradict each other by more than this share start alone."""

Samples = tuple[Complex, Points]
"""A plane's samples (coil, point), and their points."""


class ShotPlanes:
    """A stack is transformed along kz, after which its planes share only their trajectory."""

    def __init__(self, scan: Scan, index: Index, shots: Shots) -> None:
        self._index, self._points, self._samples = index, shots.points, shots.samples
        if scan.is_volume:
            self._samples = np.empty((scan.matrix[0], *shots.samples.shape[1:]), np.complex64)
            for coil in range(scan.coils):
                along = to_image(resize(shots.samples[:, coil].T, [scan.padded[0]]), [-1])
                self._samples[:, coil] = resize(along, [scan.matrix[0]]).T
        self._levels = np.array([np.abs(plane).mean(dtype=float) for plane in self._samples])
        self._depth = scan.padded[0]
        self._gridding = Gridding(shots.points, scan.grid[1:])
        self.sampling = self._gridding.sampling

    def __call__(self, z: int) -> Subproblem:
        """The plane at a position along z."""
        kspace = self._gridding(self._samples[z])
        return Subproblem(
            (kspace,),
            (self.sampling,),
            (_centre(kspace),),
            (Region(self._index, 0, z),),
            float(self._levels.max() / (self._levels[z] or np.inf)),
            ((self._samples[z], self._points),),
        )

    def centre(self) -> Complex:
        """The gridded centre of k-space (coil, z, y, x)."""
        planes = [_centre(self._gridding(plane)) for plane in self._samples]
        slab = resize(np.stack(planes, axis=-1), [self._depth])
        return np.moveaxis(
            resize(to_kspace(slab, [-1]), [min(self._depth, CALIBRATION_WIDTH)]), -1, 1
        )


def _centre(kspace: Complex) -> Complex:
    return resize(kspace, [min(length, CALIBRATION_WIDTH) for length in kspace.shape[1:]])


class NonCartesianEncoding:
    """An `Encoding` that also finds the object, and first coil images of it."""

    def __init__(
        self,
        subproblem: Subproblem,
        whitening: Whitening | None,
        options: Options,
        threads: ThreadPool,
    ) -> None:
        peaks = [np.abs(samples).max() for samples, _ in subproblem.off_grid]
        peak, (samples, points) = float(max(peaks)), subproblem.off_grid[np.argmax(peaks)]
        matrix, inverse = virtual_coils(subproblem, whitening, options)
        matrix, inverse, noise = matrix / peak, inverse * peak, 0.0
        if outer := outer_whitening(mix(matrix, samples), np.abs(points)):
            noise = noise_bound(whitening.level / peak if whitening else None, outer)
            matrix, inverse = outer.matrix @ matrix, inverse @ outer.inverse
        self._subproblem, self.matrix, self._inverse = subproblem, matrix, inverse
        shots = [(mix(matrix, samples), points) for samples, points in subproblem.off_grid]
        shape = subproblem.kspace[0].shape[1:]
        stack, self._scale, self._missed = _stack(shots, shape, noise, subproblem.coupling, threads)
        self.stack = replace(stack, brightness=subproblem.brightness or 1.0)

    def restore(self, number: int, kspace: Complex) -> Complex:
        gridded = self._subproblem.kspace[number]
        kspace *= spanned(self._subproblem.off_grid[number][1], kspace.shape[1:])
        solved = to_kspace(resize(to_image(kspace), gridded.shape[1:])) * np.float32(self._scale)
        # What compression left out stays gridded.
        return gridded + mix(self._inverse, solved - mix(self.matrix, gridded))

    def data_consistency_error(self, number: int) -> float:
        return self._missed[number % len(self._missed)]


def _stack(
    shots: list[Samples],
    shape: tuple[int, ...],
    noise: float,
    coupling: Coupling,
    threads: ThreadPool,
) -> tuple[Stack, float, list[float]]:
    """The planes on a field that holds the object, the factor from their images back to the
    samples' scale, and the share of each one's central samples that no image explains.

    The frames of a series start from all their samples together, unless those disagree.
    """
    sources, first = shots, None
    if coupling is Coupling.SERIES and not np.array_equal(shots[0][1], shots[1][1]):
        sources = [(np.hstack([one for one, _ in shots]), np.hstack([one for _, one in shots]))]
        first = _first_images(sources, shape, noise, threads)
    if first is None or first[3][0] > _DISAGREEING:
        sources, first = shots, _first_images(shots, shape, noise, threads)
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
            nufft = Nufft(points, (rows, columns), threads)
            transforms[key] = nufft, density_weights(points, (rows, columns))
        return OffGrid(samples * gain, *transforms[key])

    def corrected(images: Complex, one: OffGrid) -> Complex:
        return images + one.nufft.adjoint(one.weights * (one.samples - one.nufft.forward(images)))

    start = np.stack(
        [corrected(low, off_grid(*one)) for low, one in zip(smooth, sources, strict=True)]
    )
    start = np.broadcast_to(start, (len(shots), *start.shape[1:]))
    scale = max(brightness_of(root_sum_of_squares(images)) for images in start[: len(sources)])
    kspace, centres = (centred(transform_plane(x / scale, inverse=False)) for x in (start, smooth))
    sides = zip((rows, columns), shape, strict=True)
    block = [min(round(CALIBRATION_WIDTH * length / n), length) for length, n in sides]
    planes = tuple(off_grid(samples / np.float32(scale), points) for samples, points in shots)
    masks = np.stack([cells_of(points, (rows, columns)) for _, points in shots])
    calibrations = for_maps(list(resize(centres, block)), coupling)
    noise *= float(gain) / scale
    return Stack(kspace, masks, calibrations, noise, 1, coupling, planes), scale, missed


def _first_images(
    shots: list[Samples], shape: tuple[int, ...], noise: float, threads: ThreadPool
) -> tuple[Complex, float, NDArray[np.float64], list[float]]:
    """The centres of k-space (plane, coil, y, x) on a wide field, its width and the object's in
    fields of view, and what each centre misses."""

    def central(width: float, one: Samples) -> tuple[Complex, float]:
        cycles = np.asarray(one[1].real * shape[1] + 1j * one[1].imag * shape[0], complex) * width
        size = fast_length(2 * width * min(_CYCLES, min(shape) / 2))
        return central_images(one[0], cycles, size, noise)

    for width in FIELDS:
        images, missed = zip(*threads.map(partial(central, width), shots), strict=True)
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
