"""Cutting a 3D frame into planes: across the readout, and then across z if its echo is short."""

import tempfile
import threading
from typing import Self

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.calibration import calibration_source
from cspf.mri.fourier import offsets, resize, root_sum_of_squares, to_image, to_kspace
from cspf.mri.fourier.kernels import transform
from cspf.mri.pattern import Sampling, calibration_block
from cspf.mri.scan import Frame, Scan
from cspf.parallel import ONE_THREAD, ThreadPool
from cspf.recon.subproblem import Estimate, Index, Region, Subproblem

_IN_MEMORY, _BLOCK_BYTES = 128 << 20, 2 << 20


class ReadoutPlanes:
    """The ky–kz planes of a 3D frame, one for each position along the readout.

    The frame's lines are transformed where they lie, to keep one copy of a large scan. Each block
    of them is then stored by position, so that a plane is read in long runs.

    Args:
        padded: the length to which the readout is zero-padded before its transform.
        count: how many positions about the centre are kept.
    """

    def __init__(
        self,
        index: Index,
        frame: Frame,
        sampling: Sampling,
        padded: int,
        count: int,
        threads: ThreadPool = ONE_THREAD,
    ) -> None:
        self._index, self._sampling = index, sampling.across(2)
        self._numbers = np.where(self._sampling.mask, frame.line_numbers(), -1)
        source = calibration_source(frame)
        block = source.line_numbers()[calibration_block(np.asarray(source.mask.any(axis=2)))]
        central = resize(to_image(resize(source.lines[block], [padded]), [-1]), [count])
        self._calibration = np.moveaxis(central, (3, 2), (0, 1))
        low = root_sum_of_squares(to_image(np.moveaxis(self._calibration, 1, 0)))
        share = block.size / self._sampling.mask.size
        self.brightness = float(np.percentile(low, 99) * share**0.5)
        lines, given = np.ascontiguousarray(frame.lines), offsets(count)
        taken, fits = offsets(lines.shape[2]), count <= lines.shape[2]
        step = max(_BLOCK_BYTES // lines[0].nbytes, 1)

        def by_position(first: int) -> Complex:
            own = lines[first : first + step]
            found = transform(own, -1, taken, given, padded, True).T
            block = own.ravel()[: found.size] if fits else np.empty(found.size, np.complex64)
            np.copyto(block.reshape(found.shape), found)
            return block.reshape(found.shape)

        self._blocks = threads.map(by_position, range(0, len(lines), step))
        # Not the very faintest, which a filter along the readout may have dimmed.
        some = [block[..., :: len(lines) // 64 + 1] for block in self._blocks]
        levels = np.abs(np.concatenate(some[:: len(some) // 64 + 1], 2)).mean((1, 2), dtype=float)
        order = np.argsort(levels, kind="stable")[np.count_nonzero(levels == 0) :]
        self._faint = self._kspace(int(order[len(order) // 10])) if len(order) else None

    def __call__(self, position: int) -> Subproblem:
        """The plane at a position along x."""
        planes = (self._kspace(position),), (self._sampling,), (self._calibration[position],)
        regions = (Region(self._index, 2, position),)
        return Subproblem(*planes, regions, self.brightness, noise_plane=self._faint)

    def _kspace(self, position: int) -> Complex:
        parts = [block[position] for block in self._blocks]
        return np.hstack([*parts, np.zeros_like(parts[0][:, :1])]).take(self._numbers, 1)


class Slices:
    """Takes a volume's solved ky–kz planes, and gives its slices, whose readouts lack one side.

    The filled-in volume is several times the acquired samples, so a large one waits in a
    temporary file that has no name.

    Args:
        sampling: the frame's, (z, y, x).
        brightness: the 99th percentile of its image.
    """

    def __init__(self, scan: Scan, index: Index, sampling: Sampling, brightness: float) -> None:
        support = np.asarray(sampling.support.any(axis=0))
        self._sampling = Sampling(support & sampling.mask.any(axis=(0, 1)), support)
        self._index, self._brightness = index, brightness
        self._shape = (scan.grid[2], scan.coils, scan.grid[1])
        self._padded, self._count = scan.padded[0], scan.matrix[0]
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, estimate: Estimate) -> None:
        """Store a solved plane (coil, kz, ky)."""
        x, padded = estimate.statistics.region.position, resize(estimate.kspace.mT, [self._padded])
        slices = resize(to_image(padded, [-1]), [self._count])
        with self._lock:
            for z, part in enumerate(np.moveaxis(slices, -1, 0)):
                self._file.seek((z * self._shape[0] + x) * part.nbytes)
                self._file.write(part.tobytes())

    def __call__(self, z: int) -> Subproblem:
        """The slice (coil, ky, kx) at a position along z, once every plane has been added."""
        size, mask = 8 * int(np.prod(self._shape)), self._sampling.mask
        with self._lock:
            self._file.seek(z * size)
            stored = np.frombuffer(self._file.read(size), np.complex64).reshape(self._shape)
        kspace = to_kspace(np.moveaxis(stored, 0, -1), [-1]) * mask
        calibration, region = kspace[:, *calibration_block(mask)], Region(self._index, 0, z)
        return Subproblem((kspace,), (self._sampling,), (calibration,), (region,), self._brightness)
