"""Arrays that are not centred k-space: coil images, or k-space shifted another way or cut short.

Each repair takes a `NamedArray`, and returns it as it is or a lazy view of it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.fourier import hann_window, resize, to_image, to_kspace
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import SPATIAL_AXES
from cspf.raw.array import Index, NamedArray, as_complex
from cspf.raw.samples import energy_along, off_centre_axes, peak_of

_CENTRE = 24, 48
"""The least and the most samples a side from which the object's outline is taken."""
_PROFILE = 48


def transform_coil_images(array: NamedArray, findings: Findings) -> NamedArray:
    """Take complex images, which have no peak where their DFT has one, to k-space."""
    if any(peak_of(energy_along(array.first_level, axis))[1] > 3 for axis in _long_axes(array)):
        return array
    stored, axes = (
        array.stored,
        [array.names.index(name) for name in SPATIAL_AXES if name in array.names],
    )

    def read(index: Index) -> Complex:
        whole = [
            slice(0, stored.shape[axis]) if axis in axes else part
            for axis, part in enumerate(index)
        ]
        kspace = to_kspace(as_complex(stored.read(tuple(whole))), axes)
        return kspace[
            tuple(part if axis in axes else slice(None) for axis, part in enumerate(index))
        ]

    transformed = array.reading(read)
    if not _long_axes(array) or off_centre_axes(transformed.first_level):
        return array
    findings.repair(
        "coil-images",
        "The array holds complex coil images, and not k-space. They were taken back to k-space, "
        "and nothing in it counts as missing.",
    )
    return transformed


def centre_unshifted(array: NamedArray, findings: Findings) -> NamedArray:
    """Move the centre of k-space from the first sample to the middle, as fftshift does."""
    corner = []
    for axis in _long_axes(array):
        energy = energy_along(array.first_level, axis)
        peak, sharpness = peak_of(energy)
        # Unlike half an echo, it goes on across the edge: both ends are strong.
        both_ends = min(energy[:3].max(), energy[-3:].max()) > 3 * np.median(energy[energy > 0])
        if (
            sharpness > 3
            and min(peak, len(energy) - peak) <= max(len(energy) / 16, 1)
            and both_ends
        ):
            corner.append(SPATIAL_AXES[axis])
    if not corner:
        return array
    for name in corner:
        length = array.length(name)
        array = _taken(array, name, (np.arange(length) - length // 2) % length)
    findings.repair(
        "unshifted-kspace",
        f"The centre of {_spelled(corner)} was at the first sample, as a plain FFT leaves it, and "
        "was moved to the middle.",
    )
    # Whoever left out this shift has most likely left out the one in image space too.
    return replace(array, origin_in_corner=True)


def pad_partial_fourier(array: NamedArray, findings: Findings) -> NamedArray:
    """Add the side that partial Fourier left out, to an array that was saved without it."""
    for axis in off_centre_axes(array.first_level):
        name, energy = SPATIAL_AXES[axis], energy_along(array.first_level, axis)
        (peak, sharpness), length = peak_of(energy), len(energy)
        near, far = energy[energy > 0][:: 1 if peak < length // 2 else -1][[0, -1]]
        if sharpness < 5 or not 2 <= peak < length - 2 or abs(peak - length // 2) <= length // 8:
            continue
        if not (near > 2 * far and energy[peak] > 4 * near):
            continue
        half = max(peak, length - peak)
        array = _taken(array, name, np.arange(peak - half, peak + half))
        findings.repair(
            "partial-array",
            f"The peak of k{name} is at sample {peak} of {length}, as in partial Fourier saved "
            f"without its zeros. It was made {2 * half} long, and the missing side estimated.",
            length=2 * half,
        )
    return array


def centre_object(array: NamedArray, findings: Findings) -> NamedArray:
    """Move an object from the corners of the image to its middle.

    That is where it lies if k-space was made with no ifftshift before the FFT. Anatomy may touch
    the edges too, but doesn't leave a gap through the middle of the image along every axis.
    """
    if off_centre_axes(array.first_level):
        return array
    gaps = _gaps(array)
    inside, outside = (
        [name for name, gap in gaps.items() if gap > 0],
        min(gaps.values(), default=0) < 0,
    )
    if outside or not (len(inside) > 1 or array.origin_in_corner):
        if inside and not outside:
            findings.warn(
                "half-fov-shift",
                f"The image is empty through its middle along {inside[0]}, and may be shifted by "
                "half the field of view. If so, apply ifftshift to the images before their FFT.",
            )
        elif inside:
            findings.note(
                "half-fov-shift",
                f"The object lies at both edges along {inside[0]}, and was left there. If it is "
                f"cut in two, negate every second sample along k{inside[0]}.",
            )
        return array
    if not inside:
        findings.warn(
            "half-fov-shift",
            "The object fills the field of view, so nothing shows whether the image needs a shift "
            "by half the field of view. It got the one that a plain FFT calls for. If it is cut in "
            "four, use --skip-repair half-fov-shift.",
        )
    for name in SPATIAL_AXES:
        if name in array.names:
            array = _half_shifted(array, name)
    findings.repair(
        "half-fov-shift",
        "The object lay in the corners of the image, as it does if an fftshift was left out. It "
        "was moved by half the field of view.",
    )
    return array


def _gaps(array: NamedArray) -> dict[str, int]:
    """For each long axis: 1 if the image has air only in its middle, −1 if only at its edge."""
    full = calibration_block(array.first_level > 0, _CENTRE[1])
    block = array.centre(
        max(_CENTRE[0], min(full[axis].stop - full[axis].start for axis in (1, 2)))
    )
    block = block / max(float(np.abs(block).max()), 1e-38)
    axes = _long_axes(array)
    for axis in axes:
        block = block * hann_window(block.shape[axis + 1]).reshape(-1, *[1] * (2 - axis))
    shape = [_PROFILE if axis in axes else length for axis, length in enumerate(block.shape[1:])]
    power = np.zeros(shape)
    for coil in block:
        power += np.abs(to_image(resize(coil, shape), (0, 1, 2))) ** 2
    gaps = {}
    for axis in axes:
        profile = np.moveaxis(power, axis, 0).reshape(_PROFILE, -1).sum(axis=1)
        middle, edge = (
            np.roll(profile, _PROFILE // 8 - at)[: _PROFILE // 4].min() for at in (_PROFILE // 2, 0)
        )
        gaps[SPATIAL_AXES[axis]] = int(middle < edge / 5) - int(edge < middle / 5)
    return gaps


def _long_axes(array: NamedArray) -> list[int]:
    """Those of (z, y, x) that are long enough for their energy to have a shape."""
    return [axis for axis, length in enumerate(array.grid) if length >= 12]


def _spelled(names: list[str]) -> str:
    return " and ".join(f"k{name}" for name in names)


def _taken(array: NamedArray, name: str, sources: NDArray[np.integer]) -> NamedArray:
    """The array with these positions along an axis, and zeros for those beyond its ends."""
    stored, axis = array.stored, array.names.index(name)
    length = stored.shape[axis]

    def read(index: Index) -> NDArray[Any]:
        wanted = sources[index[axis]]
        held = wanted.clip(0, length - 1)
        span = slice(int(held.min()), int(held.max()) + 1)
        piece = stored.read((*index[:axis], span, *index[axis + 1 :]))
        taken = as_complex(piece).take(held - span.start, axis)
        np.moveaxis(taken, axis, 0)[wanted != held] = 0
        return np.asarray(taken)

    return array.reading(read, (*stored.shape[:axis], len(sources), *stored.shape[axis + 1 :]))


def _half_shifted(array: NamedArray, name: str) -> NamedArray:
    """The k-space of the image rolled along an axis, so that pixel n // 2 goes to 0."""
    stored, axis = array.stored, array.names.index(name)
    length = stored.shape[axis]
    ramp = np.exp(2j * np.pi * (np.arange(length) - length // 2) * (length // 2) / length)

    def read(index: Index) -> Complex:
        factors = ramp[index[axis]].astype(np.complex64).reshape(-1, *[1] * (len(index) - axis - 1))
        return as_complex(stored.read(index)) * factors

    return array.reading(read)
