"""The operators A = Ψ Re Φ F⁻¹ R E and B = Ψ Re Φ F⁻¹ Q of the paper."""

import math

import numpy as np

from cspf.jit import kernel, require
from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import transform_in_place
from cspf.mri.homodyne.wavelets import Wavelet
from cspf.optim.problem import Vector

Box = tuple[slice, slice]


class Homodyne:
    """Ψ Re Φ F⁻¹ W E, for diagonal weights W and the embedding E of a box: A or B."""

    def __init__(self, correction: Complex, weights: Real, box: Box, wavelet: Wavelet) -> None:
        # The centred DFT is the plain one between two phase ramps, which join W and Φ.
        y, x = (np.arange(n) * (n // 2) / n for n in weights.shape)
        shift = np.exp(-2j * np.pi * (y[:, None] + x))
        middle = shift[weights.shape[0] // 2, weights.shape[1] // 2]
        self.shape, self._box, self._wavelet = weights.shape, box, wavelet
        # W also takes the scale that makes the DFT unitary.
        self._weights = (weights * shift / math.sqrt(weights.size))[box].astype(np.complex64)
        self._adjoint_weights = self._weights.conj()
        self._phase = np.ascontiguousarray(correction * (shift / middle), np.complex64)
        self._grid = np.empty(weights.shape, np.complex64)
        self._image, self._scratch = np.empty((2, *weights.shape), np.float32)

    def real_images(self, x: Vector) -> Vector:
        """All but Ψ: (coil, rows, columns)."""
        images = np.empty(self._phase.shape, np.float32)
        for coil, image in enumerate(images):
            self._real_image(coil, x[coil], image)
        return images

    def forward(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(self._phase.shape, np.float32) if out is None else out
        for coil, coefficients in enumerate(out):
            self.forward_coil(coil, x[coil], coefficients)
        return out

    def adjoint(self, z: Vector, out: Vector | None = None) -> Vector:
        out = np.empty((len(z), *self._weights.shape), np.complex64) if out is None else out
        for coil, kspace in enumerate(out):
            self._image[...] = z[coil]
            self.adjoint_coil(coil, self._image, kspace)
        return out

    def forward_coil(self, coil: int, kspace: Complex, out: Real) -> None:
        """`forward` for one coil."""
        self._real_image(coil, kspace, out)
        self._wavelet.analyse(out, self._scratch)

    def adjoint_coil(self, coil: int, coefficients: Real, out: Complex) -> None:
        """`adjoint` for one coil. It spoils `coefficients`."""
        self._wavelet.synthesise(coefficients, self._scratch)
        _restore_phase(coefficients.reshape(-1), _pairs(self._phase[coil]), _pairs(self._grid))
        transform_in_place(self._grid, 0, inverse=False)
        transform_in_place(self._grid[self._box[0]], 1, inverse=False)
        np.multiply(self._grid[self._box], self._adjoint_weights, out=out)

    def _real_image(self, coil: int, kspace: Complex, out: Real) -> None:
        require(out, np.float32, self.shape)
        self._grid.fill(0)
        np.multiply(kspace, self._weights, out=self._grid[self._box])
        # The rows outside the box are zero, and need no transform.
        transform_in_place(self._grid[self._box[0]], 1, inverse=True)
        transform_in_place(self._grid, 0, inverse=True)
        _real_part(_pairs(self._grid), _pairs(self._phase[coil]), out.reshape(-1))


def _pairs(image: Complex) -> Real:
    return image.view(np.float32).reshape(-1)


@kernel
def _real_part(image: Real, phase: Real, out: Real) -> None:
    """out = Re(phase · image), where both have real and imaginary parts in turn."""
    for j in range(len(out)):
        out[j] = image[2 * j] * phase[2 * j] - image[2 * j + 1] * phase[2 * j + 1]


@kernel
def _restore_phase(image: Real, phase: Real, out: Real) -> None:
    """The adjoint of `_real_part`."""
    for j in range(len(image)):
        value, real, imaginary = image[j], phase[2 * j], phase[2 * j + 1]
        out[2 * j], out[2 * j + 1] = value * real, -value * imaginary
