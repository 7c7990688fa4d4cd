"""The encoding of a 3D trajectory, whose planes are all solved at once.

As in 2D, the solve runs on a field that holds the whole object, and its result is cropped. A stack
folds over along z as a Cartesian scan does, so its field keeps that length.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
from cspf.mri.coils import mix
from cspf.mri.fourier import (
    centred,
    fast_length,
    frequencies,
    hann_window,
    offsets,
    resize,
    root_sum_of_squares,
    to_kspace,
    transform_plane,
    uncentred,
)
from cspf.mri.fourier.gridding import cell_numbers, cells_of, spanned_volume
from cspf.mri.fourier.kernels import fast_to_image, fast_width
from cspf.mri.fourier.volume_nufft import VolumeNufft, on_partitions, volume_weights
from cspf.mri.nlinv import central_images, missed_share
from cspf.mri.noise import Whitening
from cspf.mri.stack import ModelResult, OffGrid, Stack
from cspf.mri.tuning import MOST_COUPLED_COILS
from cspf.parallel import ThreadPool
from cspf.recon.encoding import brightness_of, virtual_coils
from cspf.recon.non_cartesian import FAINT, FIELDS, peak_of, whitened_again
from cspf.recon.options import Options
from cspf.recon.shot_volume import volume_kspace, within
from cspf.recon.subproblem import Subproblem
from cspf.recon.volume_memory import MemoryNeed

_CYCLES, _EDGE_CYCLES = 10, 20
"""How far the first estimate reaches in k-space, and the search for the object's edges."""

Shape = tuple[int, ...]
Widths = NDArray[np.float64]
"""Along z, y and x, in fields of view."""


class VolumeEncoding:
    """An `Encoding` that also finds the object, and first coil images of it."""

    def __init__(
        self,
        subproblem: Subproblem,
        whitening: Whitening | None,
        options: Options,
        threads: ThreadPool,
    ) -> None:
        assert subproblem.volume is not None
        volume = self._volume = subproblem.volume
        coordinates, grid, self._threads = volume.coordinates, volume.scan.grid, threads
        self._centre = subproblem.calibrations[0]
        field = _field(np.ones(3), grid)
        # A field that turns out wider than the grid may leave room for fewer coils.
        while True:
            need = MemoryNeed(volume.scan, coordinates.shape[1], math.prod(field), options.solver)
            matrix, inverse, noise = _coils(subproblem, whitening, options, need.most_coils())
            samples = mix(matrix, volume.samples)
            first = _first_images(samples, coordinates, grid, noise, threads)
            low, widths, extent, self._missed = first
            field = _field(extent, grid)
            need = replace(need, voxels=math.prod(field))
            if options.coils or len(matrix) <= need.most_coils():
                break
        need.require(len(matrix), volume.samples.nbytes + samples.nbytes)
        volume.set_aside()

        # With this gain the transform is unitary on the field, and the images keep their scale.
        gain = math.sqrt(math.prod(grid) / math.prod(field))
        samples *= np.float32(gain)
        low *= np.float32(gain)
        whole = _off_grid(samples, coordinates, field, threads)
        images = _resampled(low, widths * grid, field)
        block = np.minimum(np.rint(2 * _CYCLES * np.divide(field, grid)), field)[1:].astype(int)
        calibrations = np.stack(threads.map(lambda one: resize(_kspace(one), [*block]), [*images]))
        _correct(images, whole)
        scale = brightness_of(np.stack([root_sum_of_squares(one) for one in images]))
        samples *= np.float32(1 / scale)
        threads.map(lambda one: np.multiply(_kspace(one), 1 / scale, out=one), [*images])
        self.matrix, self._inverse = matrix / scale, inverse * scale
        self.stack = Stack(
            images,
            cells_of(coordinates, field),
            tuple(calibrations[:, None] / np.float32(scale)),
            noise * gain / scale,
            coupling=subproblem.coupling,
            off_grid=(whole,),
            support=spanned_volume(coordinates, field),
        )

    def restore(self, result: ModelResult) -> ModelResult:
        import scipy.fft

        volume, threads, support = self._volume, self._threads, self.stack.support
        assert support is not None
        solved = np.empty((len(self.matrix), *support.shape), np.complex64)
        threads.map(lambda z: np.copyto(solved[:, z], result.kspace(z)), range(len(support)))
        support = np.fft.ifftshift(support)

        def on_grid(planes: Complex) -> Complex:
            kspace = scipy.fft.fft(uncentred(planes), axis=0, norm="ortho") * support
            return volume_kspace(scipy.fft.ifftn(kspace, norm="ortho"), volume.scan.grid)

        planes = volume.planes_of(threads.map(on_grid, [*solved]), len(solved))
        volume.gridded(threads)  # Now, while all threads can help.
        pitch = volume.scan.grid[0] / volume.scan.padded[0]
        heights = offsets(len(planes)) * pitch

        def kspace(z: int) -> Complex:
            return self._all_coils(planes[z], heights[z])

        nearest = np.rint(heights).astype(int) + len(support) // 2
        return ModelResult(kspace, [result.errors[z] for z in nearest.clip(0, len(support) - 1)])

    def _all_coils(self, kspace: Complex, height: float) -> Complex:
        """A plane's k-space in the file's coils, from that in the virtual ones.

        What compression left out is taken to be the same object, seen through the maps that the
        low-resolution images give. Gridding it would bring back its streaks.
        """
        restored, centre = mix(self._inverse, kspace), self._centre
        if len(kspace) == len(restored):
            return restored
        depth, *sides = centre.shape[1:]
        wave = np.exp(2j * np.pi * offsets(depth) * height / self._volume.scan.grid[0])
        low = np.tensordot(np.asarray(wave * hann_window(depth), np.complex64), centre, (0, 1))
        low = fast_to_image(low * np.outer(*map(hann_window, sides)), kspace.shape[1:])
        seen = mix(self.matrix, low)
        power = np.square(np.abs(seen)).sum(axis=0)
        image = (seen.conj() * fast_to_image(kspace)).sum(axis=0)
        image /= power + (1e-4 * power.max() + 1e-30)
        return restored + to_kspace((low - mix(self._inverse, seen)) * image)

    def data_consistency_error(self, number: int) -> float:
        return self._missed


def _coils(
    subproblem: Subproblem, whitening: Whitening | None, options: Options, most: int
) -> tuple[Complex, Complex, float]:
    """The matrix that gives whitened virtual coils, its right inverse, and their noise."""
    assert subproblem.volume is not None
    matrix, inverse = virtual_coils(subproblem, whitening, options)
    if len(matrix) > (most := min(most, MOST_COUPLED_COILS)) and not options.coils:
        matrix, inverse = virtual_coils(subproblem, whitening, replace(options, coils=most))
    peak = max(map(peak_of, subproblem.volume.samples))
    return whitened_again(matrix, inverse, subproblem.volume.noise, peak, whitening)


def _field(extent: Widths, grid: Shape) -> Shape:
    """A shape that holds the grid and the object, in lengths that the kernels take."""
    depth, rows, columns = (np.maximum(extent, 1) * grid).round(3).tolist()
    return math.ceil(depth), fast_length(rows), fast_width(columns)


def _off_grid(samples: Complex, coordinates: Real, shape: Shape, threads: ThreadPool) -> OffGrid:
    nufft = VolumeNufft(coordinates, shape, threads)
    return OffGrid(samples, nufft, volume_weights(coordinates, shape, threads))


def _correct(images: Complex, measured: OffGrid) -> None:
    """Add the gridded image of what the images miss of the samples."""
    samples, nufft, weights = measured
    missed = nufft.forward(images)
    missed -= samples
    missed *= weights
    images -= nufft.adjoint(missed)


def _kspace(images: Complex) -> Complex:
    return np.asarray(centred(transform_plane(images.copy(), inverse=False)))


def _first_images(
    samples: Complex, coordinates: Real, grid: Shape, noise: float, threads: ThreadPool
) -> tuple[Complex, Widths, Widths, float]:
    """Small coil images of a wide field, its widths and the object's, and what the images miss."""
    stack = on_partitions(coordinates[0], grid[0])

    def central(widths: Widths, cycles: int) -> tuple[Shape, NDArray[np.intp], Real]:
        depth, *plane = (widths * np.minimum(2 * cycles, grid)).round(3).tolist()
        shape = math.ceil(depth), *(4 * math.ceil(length / 4) for length in plane)
        return shape, *within(coordinates, widths * grid / shape)

    for width in FIELDS:
        widths = np.array([1 if stack else width, width, width])
        shape, near, places = central(widths, _CYCLES)
        kept = _thinned(places, shape)
        few = _off_grid(samples[:, near[kept]], places.take(kept, axis=1), shape, threads)
        low = central_images(few, shape[0] * width / widths[0])
        missed = missed_share(VolumeNufft(places, shape, threads), low, samples[:, near], noise)
        shape, near, places = central(widths, _EDGE_CYCLES)
        finer = _resampled(low, np.array(shape), shape)
        _correct(finer, _off_grid(samples[:, near], places, shape, threads))
        extent = _extent(finer, widths)
        extent[0] = 1 if stack else extent[0]
        if extent.max() < 0.95 * width:
            break
    return low, widths, extent, missed


def _thinned(coordinates: Real, shape: Shape) -> NDArray[np.intp]:
    """One point of each cell of k-space, chosen by chance so that all shots have a part."""
    shuffled = np.random.default_rng(0).permutation(coordinates.shape[1])
    cells = cell_numbers(coordinates.take(shuffled, axis=1), shape)
    return np.sort(shuffled[np.unique(cells, return_index=True)[1]])


def _resampled(images: Complex, periods: NDArray[np.floating], shape: Shape) -> Complex:
    """A volume of periodic images on finer voxels, `periods` of which span it along each axis.

    The unitary NUFFT gives the same samples of both.
    """
    matrices = []
    sides = zip(np.delete(images.shape, 1).tolist(), periods.tolist(), shape, strict=True)
    for axis, (count, period, length) in enumerate(sides):
        old, new = ((frequencies if axis else offsets)(n) for n in (count, length))
        waves = np.exp(2j * np.pi * np.outer(new / period, offsets(count)))
        waves = waves @ np.exp(-2j * np.pi * np.outer(offsets(count), old / count))
        matrices.append((waves * (length / count) ** 0.5 / period).astype(np.complex64))
    through, down, across = matrices
    return np.asarray(np.tensordot(through, down @ (images @ across.T), 1))


def _extent(images: Complex, widths: Widths) -> Widths:
    """The widths about the centre that hold the object, in images of a field of some widths."""
    image = centred(np.stack([root_sum_of_squares(one) for one in images]))
    for axis in range(3):
        image = 2 * image + np.roll(image, 1, axis) + np.roll(image, -1, axis)
    # Edges tell the object from the haze that a flawed centre of k-space spreads everywhere.
    slopes = (np.roll(image, 1, axis) - np.roll(image, -1, axis) for axis in range(3))
    edges = np.sqrt(sum(slope * slope for slope in slopes))
    usual, strong = np.percentile(edges, [25, 100 - 1 / widths.prod()])
    inside = edges > max(FAINT * strong, 4 * usual)
    areas = (inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    # The smoothing has moved each edge outwards by a voxel or more.
    reach = np.array([np.abs(offsets(len(a))[a > 0.01 * a.max()]).max(initial=1) for a in areas])
    shares = np.where(reach >= np.array(image.shape) // 2 - 1, 1, 2 * (reach - 1) / image.shape)
    return np.asarray(widths * shares)
