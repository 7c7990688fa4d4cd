"""The centred unitary DFT. The centre of an axis of length n is at n // 2, in both domains."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cspf.mri.arrays import Complex, Real


def to_image(kspace: Complex, axes: Sequence[int] = (-2, -1)) -> Complex:
    """The inverse DFT along the axes."""
    image = np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(image, axes).astype(np.complex64, copy=False)


def to_kspace(image: Complex, axes: Sequence[int] = (-2, -1)) -> Complex:
    """The forward DFT along the axes."""
    kspace = np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(kspace, axes).astype(np.complex64, copy=False)


def dft(array: Complex, axis: int, out: Any = None) -> Complex:
    """The unitary DFT along one axis, with the centres at index 0. `out` may be the array."""
    return cast(Complex, np.fft.fft(array, axis=axis, norm="ortho", out=out))


def inverse_dft(array: Complex, axis: int, out: Any = None) -> Complex:
    """The inverse of `dft`."""
    return cast(Complex, np.fft.ifft(array, axis=axis, norm="ortho", out=out))


def transform_plane(array: Complex, inverse: bool) -> Complex:
    """The unitary 2D DFT with the centres at index 0, by scipy's faster code. It spoils `array`."""
    import scipy.fft

    transform = scipy.fft.ifft2 if inverse else scipy.fft.fft2
    return cast(Complex, transform(array, norm="ortho", overwrite_x=True))


def transform_in_place(array: Complex, axis: int, inverse: bool) -> None:
    """The unscaled DFT along one axis of an array or a view, by scipy's faster code."""
    import scipy.fft

    transform, norm = (scipy.fft.ifft, "forward") if inverse else (scipy.fft.fft, "backward")
    result = transform(array, axis=axis, norm=norm, overwrite_x=True)
    if not np.may_share_memory(result, array):
        array[...] = result


def fast_length(least: float) -> int:
    """The next length with no prime factor above 5."""
    length = math.ceil(least)
    while 30**12 % length:
        length += 1
    return length


def uncentred(array: NDArray[Any]) -> NDArray[Any]:
    """With the centres of the last two axes moved from n // 2 to index 0."""
    return np.fft.ifftshift(array, (-2, -1))


def centred(array: NDArray[Any]) -> NDArray[Any]:
    """With the centres of the last two axes moved from index 0 to n // 2."""
    return np.fft.fftshift(array, (-2, -1))


def offsets(length: int) -> NDArray[np.int64]:
    """Each position's signed distance from the centre of a centred axis."""
    return np.arange(length) - length // 2


def frequencies(length: int) -> NDArray[np.int64]:
    """Each position's signed distance from index 0, on a periodic axis."""
    return np.fft.ifftshift(offsets(length))


def frequency_response(filters: ArrayLike, length: int) -> NDArray[Any]:
    """The gain of each filter (along the last axis) at each of `frequencies(length)`."""
    return np.asarray(np.abs(np.fft.fft(np.asarray(filters), length)))


def centre(length: int, width: int) -> slice:
    """The `width` positions about the centre of an axis."""
    first = length // 2 - width // 2
    return slice(first, first + width)


def hann_window(length: int) -> Real:
    """Even about the centre, and above zero everywhere."""
    return np.asarray(np.cos(np.pi * offsets(length) / (length + 1)) ** 2, np.float32)


def resize(array: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
    """Crop or zero-pad the last axes to `shape`, about their centres."""
    old = array.shape[-len(shape) :]
    if old == tuple(shape):
        return array
    kept = [min(pair) for pair in zip(old, shape, strict=True)]
    resized = np.zeros((*array.shape[: -len(shape)], *shape), array.dtype)
    leading = (slice(None),) * (array.ndim - len(shape))
    resized[*leading, *map(centre, shape, kept)] = array[*leading, *map(centre, old, kept)]
    return resized


def root_sum_of_squares(images: Complex) -> Real:
    """Combine along the first axis, in double precision so that no scale overflows."""
    power = np.zeros(images.shape[1:])
    for image in images:
        power += np.square(np.abs(image), dtype=np.float64)
    return np.sqrt(power).astype(np.float32)
