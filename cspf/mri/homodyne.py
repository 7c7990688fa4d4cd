"""The paper's MRI model (McManus, Becker and Dwork, arXiv 2503.17575). For each coil,

    minimise ‖Ψ P ξ‖₁  subject to  ‖Dξ − b‖₂ ≤ ε,    P ξ = Re[Φ F⁻¹ R E ξ]

where ξ is k-space on the partial Fourier region, E embeds that in the grid, R is the ramp, Φ takes
off the phase of the low-resolution image, and D picks the samples b. The coils don't interact, so
they make one problem side by side.
"""

import math

import numpy as np

from cspf.errors import CspfError
from cspf.jit import kernel
from cspf.mri.arrays import Complex, Real
from cspf.mri.data.consistency import DataConsistency
from cspf.mri.fourier import centre, resize, root_sum_of_squares, to_image, transform_in_place
from cspf.mri.homodyne_step import HomodyneStep
from cspf.mri.pattern import calibration_block
from cspf.mri.plane import Model, Plane
from cspf.mri.ramp import ramp_weights
from cspf.mri.wavelets import Wavelet, wavelet_named
from cspf.optim.functions import L1
from cspf.optim.problem import Problem, Vector

Box = tuple[slice, slice]


def homodyne_model(plane: Plane, epsilon: float = 0, wavelet: str = "db2") -> Model:
    """The model, with `epsilon` as each coil's ε. Its primal is ξ, cut to the region's box."""
    shape, transform = plane.mask.shape, wavelet_named(wavelet)
    low = _full_centre(plane)
    correction = np.exp(-1j * np.angle(to_image(resize(low, shape))))
    ramp = ramp_weights(plane.mask)
    rows, columns = (slice(where.min(), where.max() + 1) for where in np.nonzero(ramp))
    operator = Homodyne(correction, ramp, (rows, columns), transform)
    samples = np.ascontiguousarray(plane.kspace[:, rows, columns], np.complex64)

    def complement(lifting: float) -> Homodyne:
        """B = Ψ Re Φ F⁻¹ Q, with Q² = I/ϑ − R E E* R."""
        diagonal = np.sqrt(np.maximum(1 / lifting - ramp**2, 0))
        return Homodyne(correction, diagonal, (slice(None), slice(None)), transform)

    def coil_images(primal: Complex) -> Complex:
        return np.asarray(operator.real_images(primal) * correction.conj(), np.complex64)

    def combine(images: Complex) -> Real:
        return _roemer(images, low)

    mask = np.ascontiguousarray(plane.mask[rows, columns])
    problem = Problem(
        DataConsistency(samples, mask, epsilon),
        L1(),
        operator,
        samples,
        float(ramp.max()),
        complement,
        fused_step=HomodyneStep(operator, samples, mask, epsilon),
        fused_image=True,
    )
    return Model(problem, coil_images, combine)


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


def _full_centre(plane: Plane) -> Complex:
    """L b, cut to a block that is its own mirror, so that a real object gets a real phase."""
    block = calibration_block(plane.mask, most=max(plane.mask.shape))
    kept = []
    for part, length in zip(block, plane.mask.shape, strict=True):
        width = 2 * min(length // 2 - part.start, part.stop - 1 - length // 2) + 1
        if part.stop - part.start == length:
            width = length
        if width < min(3, length):
            raise CspfError(
                "The homodyne model takes the image's phase from a fully sampled centre of "
                "k-space, and these samples have none. Use --model joint."
            )
        kept.append(centre(length, width))
    return plane.kspace[:, kept[0], kept[1]]


def _roemer(images: Complex, low: Complex) -> Real:
    """|Σ conj(s) x| / Σ|s|², with smooth maps s whose squares sum to 1."""
    block = resize(low, [min(length, 25) for length in low.shape[1:]])
    y, x = (np.hanning(length + 2)[1:-1].astype(np.float32) for length in block.shape[1:])
    smooth = to_image(resize(block * y[:, None] * x, images.shape[1:]))
    total = root_sum_of_squares(smooth)
    maps = smooth / np.where(total > 0, total, 1)
    return np.asarray(np.abs((maps.conj() * images).sum(axis=0)), np.float32)
