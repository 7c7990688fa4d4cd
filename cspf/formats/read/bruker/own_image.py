"""Holds a scan against the scanner's own image of it (pdata/1/2dseq), to catch a wrong layout.

Both are compared as small magnitude images. ParaVision may transpose an image, but stores each of
its axes in the direction that the inverse DFT gives.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.formats.read.bruker.parameters import Folder
from cspf.mri.arrays import Complex
from cspf.mri.fourier import centre, hann_window, resize, to_image, to_kspace
from cspf.mri.pattern import calibration_block
from cspf.mri.scan import Scan

Image = NDArray[np.float64]

_WORDS = {
    "_8BIT_UNSGN_INT": "u1",
    "_16BIT_SGN_INT": "i2",
    "_32BIT_SGN_INT": "i4",
    "_32BIT_FLOAT": "f4",
}
# Frame groups that only count images of one kind. Others hold coils, maps or complex parts.
_PLAIN_GROUPS = ("SLICE", "ECHO", "CYCLE", "MOVIE", "CARDIAC_MOVIE", "DIFFUSION", "IRMODE")
_AXES = (-3, -2, -1)
_SIDE, _FEWEST_LINES, _PROBED_SLICES = 48, 10, 8
_LEAST_CORRELATION = 0.8


def compare_with_own_image(folder: Folder, findings: Findings, scan: Scan) -> None:
    """Warn if a slice shows something else, or something elsewhere, than the scanner's does.

    Nothing is said if that image is missing, or is no magnitude image of the same field of view.
    """
    # A fault in the samples is reported when they are reconstructed.
    with suppress(CspfError):
        if (own := _own_slices(folder, scan)) is not None:
            _compare(scan, *own, findings)


def _compare(
    scan: Scan, own_slice: Callable[[int], Image], orders: list[tuple[int, ...]], findings: Findings
) -> None:
    counters = scan.metadata.counter_values[-1]
    probed = np.unique(np.linspace(0, len(counters) - 1, _PROBED_SLICES).round().astype(int))
    pairs, elsewhere = [], 0
    for place in probed.tolist():
        if (ours := _our_slice(scan, place)) is None:
            continue
        turned = (own_slice(counters[place]).transpose(order) for order in orders)
        candidates = [_small(one, ours.shape) for one in turned]
        best = int(np.argmax([_correlation(ours, one) for one in candidates]))
        pairs.append((ours, candidates[best]))
        others = (_small(own_slice(one).transpose(orders[best]), ours.shape) for one in counters)
        misfit = 1 - _correlation(*pairs[-1])
        if misfit > 0.002 and len(counters) <= 256:
            elsewhere += _clearly_less(min(1 - _correlation(ours, one) for one in others), misfit)
    if not pairs or len({ours.shape for ours, _ in pairs}) > 1:
        return
    stack, wanted = (np.array(images) for images in zip(*pairs, strict=True))
    if not np.ptp(wanted):
        return
    correlation = _correlation(stack, wanted)
    if elsewhere > len(pairs) // 4:
        difference = "some slices show what it has in other slices"
    elif _clearly_less(1 - _moved_correlation(stack, wanted), 1 - correlation):
        difference = "the anatomy is shifted or mirrored against it"
    elif correlation < _LEAST_CORRELATION:
        difference = f"their correlation is only {correlation:.2f}"
    else:
        findings.note(
            "scanner-image",
            f"The layout agrees with the scanner's own image (correlation {correlation:.2f}).",
            correlation=correlation,
        )
        return
    findings.warn(
        "scanner-image",
        f"The image disagrees with the scanner's own in pdata/1: {difference}. cspf may have "
        "misread the order of this method's readouts. Compare the two before you use it.",
        correlation=correlation,
    )


def _clearly_less(misfit: float, than: float) -> bool:
    return misfit < 0.4 * than - 0.001


def _own_slices(
    folder: Folder, scan: Scan
) -> tuple[Callable[[int], Image], list[tuple[int, ...]]] | None:
    """What reads a slice's first image (z, y, x), made small, and its axes' possible orders."""
    visu, path = folder.visu, folder.path / "pdata/1/2dseq"
    word, size = _WORDS.get(visu.text("VisuCoreWordType")), visu.numbers("VisuCoreSize")
    plain = set(visu.words("VisuCoreFrameType")) == {"MAGNITUDE_IMAGE"}
    if not (word and plain and path.is_file()) or visu.text("VisuCoreDataUnits"):
        return None
    groups = {str(one[1]): one[0] for one in visu.structures("VisuFGOrderDesc") if len(one) > 1}
    counted = all(isinstance(n, int) and n > 0 for n in groups.values())
    if not counted or any(name[3:] not in _PLAIN_GROUPS for name in groups):
        return None
    shape = (1, *map(int, size[::-1]))[-3:]
    dtype = np.dtype((">" if visu.text("VisuCoreByteOrder") == "bigEndian" else "<") + word)
    count, voxel = int(np.prod(list(groups.values()))), scan.geometry.voxel_size
    if len(size) != folder.dimensions or min(shape) < 1 or voxel is None:
        return None
    whole = path.stat().st_size == count * dtype.itemsize * np.prod(shape, dtype=float)
    if not whole or groups.get("FG_SLICE", 1) != scan.counts[-1]:
        return None

    extent = visu.numbers("VisuCoreExtent", len(size))[::-1]
    ours = np.multiply(voxel, scan.matrix)[-len(size) :]
    orders = [
        (0, *(axis + 1 for axis in order)) if len(order) == 2 else order
        for order in permutations(range(len(size)))
        if np.allclose(extent[list(order)], ours, rtol=0.02)
    ]
    inner = list(groups.values())[: [*groups, "FG_SLICE"].index("FG_SLICE")]
    slopes, offsets = (visu.numbers(f"VisuCoreData{name}") for name in ("Slope", "Offs"))

    @cache
    def own_slice(counter: int) -> Image:
        frame = counter * int(np.prod(inner))
        stored = np.memmap(path, dtype, "r", shape=(count, *shape))[frame]
        slope, offset = (
            v[frame] if len(v) == count else at for v, at in ((slopes, 1), (offsets, 0))
        )
        image = np.nan_to_num(stored * np.float32(slope) + np.float32(offset)).astype(np.complex64)
        kspace = resize(to_kspace(image, _AXES), [min(length, _SIDE) for length in shape])
        return np.asarray(to_image(kspace, _AXES).real, float)

    return (own_slice, orders) if orders else None


def _our_slice(scan: Scan, place: int) -> Image | None:
    """A small image of a slice's first frame, from the fully sampled centre of its k-space."""
    index = (0, 0, 0, 0, place)
    if scan.shots and scan.is_volume:
        return None
    if scan.shots:
        from cspf.mri.fourier.gridding import Gridding

        shots = scan.shots(index)
        if len(shots.points) == 0:
            return None
        gridded = Gridding(shots.points, scan.grid[1:])(shots.samples[0])[:, None]
        kspace = resize(gridded, [min(length, 2 * _SIDE) for length in gridded.shape[1:]])
    else:
        frame = scan.frame(index)
        block = calibration_block(frame.mask, _SIDE if scan.is_volume else 2 * _SIDE)
        reaches = (
            max(n // 2 - s.start, s.stop - n // 2) for s, n in zip(block, scan.grid, strict=True)
        )
        sides = [min(2 * reach, n) for reach, n in zip(reaches, scan.grid, strict=True)]
        if any(
            s.stop - s.start < min(_FEWEST_LINES, n) for s, n in zip(block, scan.grid, strict=True)
        ):
            return None
        z, y, x = map(centre, scan.grid, sides)
        lines = frame.lines[frame.line_numbers()[z, y], :, x] * frame.mask[z, y, None, x]
        kspace = np.moveaxis(lines, 2, 0)
    return _image(kspace, scan)


def _image(kspace: Complex, scan: Scan) -> Image:
    """From central k-space (coil, z, y, x): without oversampling, and at most `_SIDE` a side."""
    # Twice the size, so that the magnitude doesn't alias and the crop is close.
    fine = [2 * length if length > 1 else 1 for length in kspace.shape[1:]]
    power = sum(np.abs(to_image(resize(coil, fine), _AXES)).astype(float) ** 2 for coil in kspace)
    kept = np.maximum(np.rint(np.multiply(fine, scan.matrix) / scan.padded), 1).astype(int)
    return _small(resize(np.sqrt(power), kept.tolist()), np.clip(kept // 2, 1, _SIDE).tolist())


def _small(image: Image, shape: list[int] | tuple[int, ...]) -> Image:
    """Smoothed and resampled about its centre."""
    kspace = resize(to_kspace(image.astype(np.complex64), _AXES), shape)
    for axis, length in enumerate(shape):
        kspace = kspace * hann_window(length).reshape(-1, *[1] * (2 - axis))
    return np.asarray(to_image(kspace, _AXES).real, float)


def _correlation(one: Image, other: Image) -> float:
    one, other = one - one.mean(), other - other.mean()
    return float(np.sum(one * other) / max(np.linalg.norm(one) * np.linalg.norm(other), 1e-300))


def _moved_correlation(ours: Image, wanted: Image) -> float:
    """The best correlation of two stacks (slice, z, y, x) under a mirroring or a clear shift."""
    ours, wanted = ours - ours.mean(), wanted - wanted.mean()
    spectrum, best = np.fft.rfftn(wanted, axes=_AXES).conj(), 0.0
    for steps in product(*((1, -1) if length > 1 else (1,) for length in ours.shape[1:])):
        mirrored = ours[(slice(None), *(slice(None, None, step) for step in steps))]
        products = (np.fft.rfftn(mirrored, axes=_AXES) * spectrum).sum(axis=0)
        sums = np.fft.irfftn(products, ours.shape[1:], _AXES)
        if -1 not in steps:
            # The two differ on the centre of an axis by up to half a pixel.
            sums[np.ix_(*(np.arange(-1, 2) % length for length in sums.shape))] = 0
        best = max(best, float(sums.max()))
    return best / max(float(np.linalg.norm(ours) * np.linalg.norm(wanted)), 1e-300)
