"""A frame whose samples each hold the whole volume: a ball of spokes, cones, or an uneven stack."""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import offsets, resize
from cspf.mri.fourier.gridding import cell_numbers, cells_of, spanned_volume
from cspf.mri.fourier.volume_nufft import COILS_TOGETHER, VolumeNufft, volume_weights
from cspf.mri.noise import readout_noise
from cspf.mri.pattern import Sampling
from cspf.mri.scan import Scan, Shots
from cspf.mri.tuning import CALIBRATION_WIDTH, Coupling
from cspf.parallel import ONE_THREAD, ThreadPool
from cspf.recon.subproblem import Index, Region, Subproblem

_IN_MEMORY = 128 << 20


class ShotVolume(Sequence[Complex]):
    """The samples, and as a sequence each plane's gridded k-space (coil, rows, columns).

    Nothing is gridded until a plane is asked for, since a solve needs that memory first.

    Attributes:
        samples: (coil, point), taken over from the shots and sorted, so that the NUFFT reads them
            nearly in order.
        coordinates: their kz, ky and kx, in cycles a voxel of the scan's grid.
        noise: (coil, point), which is mostly the samples' noise.
        sampling: (z, y, x).
    """

    def __init__(self, scan: Scan, index: Index, shots: Shots) -> None:
        assert shots.kz is not None
        self.scan, self._index = scan, index
        coordinates = np.array([shots.kz, shots.points.imag, shots.points.real], np.float32)
        z, y, x = coordinates
        order = np.argsort(cell_numbers((z, x, y), (max(scan.grid),) * 3), kind="stable")
        self.coordinates = coordinates.take(order, axis=1)
        self.samples = np.empty(shots.samples.shape[1:], np.complex64)
        for coil, own in zip(shots.samples[0], self.samples, strict=True):
            coil.take(order, out=own)
        self.noise = readout_noise(shots)
        support = spanned_volume(coordinates, scan.grid)
        self.sampling = Sampling(cells_of(coordinates, scan.grid) & support, support)
        self._planes: Complex | None = None
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self.scan.matrix[0]

    def __getitem__(self, z: int | slice) -> Any:
        return self.gridded(ONE_THREAD)[z]

    def subproblem(self, coupling: Coupling = Coupling.VOLUME) -> Subproblem:
        """All of its planes."""
        planes = range(len(self))
        return Subproblem(
            self,
            (self.sampling.across(0),) * len(self),
            tuple(self.centres()),
            tuple(Region(self._index, 0, z) for z in planes),
            coupling=coupling,
            kept=tuple(planes),
            volume=self,
        )

    def centres(self) -> list[Complex]:
        """The gridded centre of k-space (coil, z, y, x) of the one slab."""
        shape = tuple(min(length, CALIBRATION_WIDTH) for length in self.scan.grid)
        near, coordinates = within(self.coordinates, np.divide(self.scan.grid, shape))
        return [np.stack([*_gridded(self.samples[:, near], coordinates, shape, ONE_THREAD)])]

    def set_aside(self) -> None:
        """Move large `samples` into a temporary file that has no name, until they are gridded."""
        if self.samples.nbytes > _IN_MEMORY:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.write(self.samples.data)
            self._file.seek(0)
            self.samples = np.empty((len(self.samples), 0), np.complex64)

    def gridded(self, threads: ThreadPool) -> Complex:
        """(plane, coil, rows, columns). Threads may ask at once."""
        with self._lock:
            if self._planes is None:
                coils = _gridded(self._coils(), self.coordinates, self.scan.grid, threads)
                self._planes = self.planes_of(coils, len(self.samples))
            return self._planes

    def _coils(self) -> Iterator[Complex]:
        size = 8 * self.coordinates.shape[1]
        for own in self.samples:
            yield np.frombuffer(self._file.read(size), np.complex64) if self._file else own

    def planes_of(self, coils: Iterable[Complex], count: int) -> Complex:
        """The k-space of the image's planes, from so many coils' k-space on the scan's grid."""
        (depth, *shape), length = self.scan.grid, self.scan.padded[0]
        waves = np.exp(2j * np.pi * np.outer(offsets(len(self)), offsets(depth)) / length)
        waves = (waves / length**0.5).astype(np.complex64)
        planes = np.empty((len(self), count, *shape), np.complex64)
        for coil, kspace in enumerate(coils):
            planes[:, coil] = np.tensordot(waves, kspace * self.sampling.support, 1)
        return planes


def within(coordinates: Real, factors: NDArray[np.floating]) -> tuple[NDArray[np.intp], Real]:
    """The points that stay within k-space when each axis is stretched, and where they then lie."""
    near = np.ones(coordinates.shape[1], bool)
    for k, factor in zip(coordinates, factors.tolist(), strict=True):
        if factor > 1:
            near &= np.abs(k * np.float32(factor) + np.float32(1e-4)) < 0.5
    places = np.flatnonzero(near)
    return places, coordinates.take(places, axis=1) * factors.astype(np.float32)[:, None]


def _gridded(
    coils: Iterable[Complex], coordinates: Real, shape: tuple[int, ...], threads: ThreadPool
) -> Iterator[Complex]:
    """Each coil's centred k-space, by the density-compensated adjoint of the NUFFT."""
    wide = (*shape[:2], -(-shape[2] // 4) * 4)
    nufft = VolumeNufft(coordinates, wide, threads)
    weights = volume_weights(coordinates, shape, threads) * np.float32(wide[2] / shape[2]) ** 0.5
    weighted = (coil * weights for coil in coils)
    while some := list(islice(weighted, COILS_TOGETHER)):
        images = nufft.adjoint(np.stack(some))
        yield from threads.map(lambda one: volume_kspace(one, shape), [*images.swapaxes(0, 1)])


def volume_kspace(image: Complex, shape: tuple[int, ...]) -> Complex:
    """Centred k-space of one coil's volume, laid out as for the NUFFT, once cropped to a shape."""
    import scipy.fft

    image = np.fft.ifftshift(resize(np.fft.fftshift(image, (1, 2)), shape))
    return np.fft.fftshift(scipy.fft.fftn(image, norm="ortho", overwrite_x=True))
