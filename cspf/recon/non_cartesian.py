"""Planes whose samples lie off the grid: cutting a frame into them, and their encoding.

Nothing folds over there: an object that reaches past the field of view spoils all of the image. So
the solve runs on a field that holds the whole object, and its result is cropped.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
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
from cspf.mri.fourier.gridding import Gridding, measured_cells, spanned, weighted_nufft
from cspf.mri.fourier.kernels import fast_width
from cspf.mri.nlinv import central_images, missed_share
from cspf.mri.noise import Whitening, noise_bound, outer_samples, sample_whitening
from cspf.mri.scan import Scan, Shots
from cspf.mri.stack import ModelResult, OffGrid, Stack, Transform
from cspf.mri.tuning import CALIBRATION_WIDTH, Coupling
from cspf.parallel import ThreadPool
from cspf.recon.encoding import brightness_of, for_maps, virtual_coils
from cspf.recon.options import Options
from cspf.recon.subproblem import Index, Region, Samples, Subproblem

FIELDS = (1.6, 2.2)
"""The widths, in fields of view, within which the object is looked for in turn."""
_CYCLES = 22
"""How far from the centre of k-space the first estimate reaches, in cycles a field of view."""
FAINT = 0.1
"""The share of the object's strong edges below which one may lie outside the field."""
_DISAGREEING = 0.12
"""Frames whose pooled samples contradict each other by more than this share start alone."""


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

    def subproblem(self, z: int = 0) -> Subproblem:
        """The plane at a position along z."""
        kspace = self._gridding(self._samples[z])
        return Subproblem(
            (kspace,),
            (self.sampling,),
            (_centre(kspace),),
            (Region(self._index, 0, z),),
            float(self._levels.max() / (self._levels[z] or np.inf)),
            (Samples(self._samples[z], self._points),),
        )

    def centres(self) -> list[Complex]:
        """The gridded centre of k-space (coil, z, y, x) of the one slice or slab."""
        planes = [_centre(self._gridding(plane)) for plane in self._samples]
        slab = resize(np.stack(planes, axis=-1), [self._depth])
        slab = resize(to_kspace(slab, [-1]), [min(self._depth, CALIBRATION_WIDTH)])
        return [np.moveaxis(slab, -1, 1)]


class ShotSlices:
    """Slices that were excited together. `overlap` of them share the average measured cell."""

    def __init__(self, scan: Scan, index: Index, shots: Shots) -> None:
        self._samples = Samples(shots.samples[0], shots.points, shots.slice_factors)
        self._regions = tuple(map(Region, scan.excited_with(index)))
        self._gridding = Gridding(shots.points, scan.grid[1:], shots.slice_factors)
        self.sampling = self._gridding.sampling
        cells = measured_cells(shots.points, scan.grid[1:], shots.slice_factors)
        self.overlap = float(cells[0].mean() / cells.mean())

    def subproblem(self) -> Subproblem:
        """The slices, as planes that share their samples."""
        kspace = self._gridding(self._samples.values)
        return Subproblem(
            tuple(kspace),
            (self.sampling,) * len(kspace),
            tuple(map(_centre, kspace)),
            self._regions,
            off_grid=(self._samples,),
            coupling=Coupling.MULTIBAND,
            kept=tuple(range(len(kspace))),
        )

    def centres(self) -> list[Complex]:
        """Each slice's gridded centre of k-space (coil, z, y, x)."""
        return [block[:, None] for block in self.subproblem().calibrations]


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
        peaks = [peak_of(one.values) for one in subproblem.off_grid]
        samples, points, _ = subproblem.off_grid[np.argmax(peaks)]
        matrix, inverse = virtual_coils(subproblem, whitening, options)
        outer = outer_samples(samples, np.abs(points), len(matrix))
        matrix, inverse, noise = whitened_again(matrix, inverse, outer, max(peaks), whitening)
        self._subproblem, self.matrix, self._inverse = subproblem, matrix, inverse
        shots = [one._replace(values=mix(matrix, one.values)) for one in subproblem.off_grid]
        shape = subproblem.kspace[0].shape[1:]
        stack, self._scale, self._missed = _stack(shots, shape, noise, subproblem.coupling, threads)
        self.stack = replace(stack, brightness=subproblem.brightness or 1.0)

    def restore(self, result: ModelResult) -> ModelResult:
        return result._replace(kspace=lambda number: self._restored(number, result.kspace(number)))

    def _restored(self, number: int, kspace: Complex) -> Complex:
        gridded, shots = self._subproblem.kspace[number], self._subproblem.off_grid
        kspace *= spanned(shots[number % len(shots)].points, kspace.shape[1:])
        solved = to_kspace(resize(to_image(kspace), gridded.shape[1:])) * np.float32(self._scale)
        # What compression left out stays gridded.
        return gridded + mix(self._inverse, solved - mix(self.matrix, gridded))

    def data_consistency_error(self, number: int) -> float:
        return self._missed[number % len(self._missed)]


def peak_of(samples: Complex) -> float:
    """The greatest magnitude."""
    return float(np.abs(samples).max())


def whitened_again(
    matrix: Complex, inverse: Complex, quiet: Complex, peak: float, whitening: Whitening | None
) -> tuple[Complex, Complex, float]:
    """A mixing of coils and its inverse, scaled by the samples' `peak` and whitened by `quiet`
    samples (coil, point), and a bound on the noise after it."""
    matrix, inverse = matrix / peak, inverse * peak
    if not (outer := sample_whitening(mix(matrix, quiet))):
        return matrix, inverse, 0
    noise = noise_bound(whitening.level / peak if whitening else None, outer)
    return outer.matrix @ matrix, inverse @ outer.inverse, noise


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
    if coupling is Coupling.SERIES and not np.array_equal(shots[0].points, shots[1].points):
        values, points, _ = zip(*shots, strict=True)
        sources = [Samples(np.hstack(values), np.hstack(points))]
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
    transforms: dict[bytes, tuple[Transform, Real]] = {}

    def off_grid(one: Samples, scale: float = 1) -> OffGrid:
        if (key := one.points.tobytes()) not in transforms:
            transforms[key] = weighted_nufft(one.points, (rows, columns), one.factors, threads)
        return OffGrid(one.values * (gain / np.float32(scale)), *transforms[key])

    def corrected(images: Complex, one: OffGrid) -> Complex:
        return images + one.nufft.adjoint(one.weights * (one.samples - one.nufft.forward(images)))

    start = np.stack(
        [corrected(low, off_grid(one)) for low, one in zip(smooth, sources, strict=True)]
    )
    start, smooth = (x.reshape(-1, *x.shape[-3:]) for x in (start, smooth))
    scale = max(brightness_of(root_sum_of_squares(images)) for images in start)
    start = np.broadcast_to(start, (max(len(start), len(shots)), *start.shape[1:]))
    kspace, centres = (centred(transform_plane(x / scale, inverse=False)) for x in (start, smooth))
    sides = zip((rows, columns), shape, strict=True)
    block = [min(round(CALIBRATION_WIDTH * length / n), length) for length, n in sides]
    planes = tuple(off_grid(one, scale) for one in shots)
    masks = np.vstack([measured_cells(one.points, (rows, columns), one.factors) for one in shots])
    calibrations = for_maps(list(resize(centres, block)), coupling)
    noise *= float(gain) / scale
    return Stack(kspace, masks, calibrations, noise, 1, coupling, planes), scale, missed


def _first_images(
    shots: list[Samples], shape: tuple[int, ...], noise: float, threads: ThreadPool
) -> tuple[Complex, float, NDArray[np.float64], list[float]]:
    """The centres of k-space (plane, coil, y, x), or (1, slice, coil, y, x), on a wide field; its
    width and the object's in fields of view; and what each centre misses."""

    def central(width: float, one: Samples) -> tuple[Complex, float]:
        cycles = np.asarray(one.points.real * shape[1] + 1j * one.points.imag * shape[0], complex)
        size = fast_length(2 * width * min(_CYCLES, min(shape) / 2))
        near = np.abs(cycles * width) < size / 2
        factors = None if one.factors is None else one.factors[:, near]
        transform = weighted_nufft(cycles[near] * width / size, (size, size), factors)
        images = central_images(OffGrid(one.values[:, near], *transform))
        return images, missed_share(transform[0], images, one.values[:, near], noise)

    for width in FIELDS:
        images, missed = zip(*threads.map(partial(central, width), shots), strict=True)
        lows = centred(transform_plane(np.stack(images), inverse=False))
        extent = width * _extent(lows.reshape(-1, *lows.shape[-2:]))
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
    inside = edges > max(FAINT * np.percentile(edges, 99), 4 * np.percentile(edges, 25))
    reach = [np.abs(k[inside.any(axis)]).max(initial=0) for axis in (1, 0)]
    return np.asarray(2 * np.array(reach) / size)


def _waves(length: int, period: float, count: int) -> Complex:
    """(pixel, harmonic): the centred harmonics of a field `period` pixels wide."""
    pixels, harmonics = offsets(length), offsets(count)
    return np.exp(2j * np.pi * np.outer(pixels, harmonics) / period).astype(np.complex64)
