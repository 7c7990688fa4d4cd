"""Splitting a frame that is off the grid into planes: one slice, or those of a stack."""

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.fourier import resize, to_image, to_kspace
from cspf.mri.fourier.gridding import Gridding
from cspf.mri.scan import Scan, Shots
from cspf.mri.tuning import CALIBRATION_WIDTH
from cspf.recon.subproblem import Index, Region, Subproblem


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
