"""Signs in an array's samples that an axis is not what it was taken for."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.arrays import Complex
from cspf.mri.coils import compression, mix
from cspf.mri.fourier import centre, resize
from cspf.mri.scan import Scan
from cspf.raw.array import NamedArray

_SIDE, _KERNEL = 24, 5
_MOST_BANDS, _COILS = 5, 4


def check_coils_differ(array: NamedArray, findings: Findings) -> None:
    """Warn if the array's "coils" are frames of one coil.

    Coils are sampled alike and see the object differently. Frames may be sampled differently, and
    see it nearly alike, even in phase.
    """
    if array.coils < 3:
        return
    block = (
        array.centre(_SIDE if array.grid[0] > 1 else 2 * _SIDE)
        .reshape(array.coils, -1)
        .astype(complex)
    )
    block = block[block.any(axis=1)]
    common = block.all(axis=0)
    sampled_alike = np.count_nonzero(common) > 0.5 * np.count_nonzero(block.any(axis=0))
    if len(block) < 3 or not common.any():
        return
    shared = block[:, common] / np.linalg.norm(block[:, common], axis=1, keepdims=True)
    if (shared @ shared.conj().T).real.min() > (0.95 if sampled_alike else 0.8):
        findings.warn(
            "coil-axis-unsure",
            f"The array's {array.coils} coils all show nearly the same image, so they may be "
            "frames of one coil, which were combined into one image. If so, name that axis with "
            "--axes, such as --axes repetition,ky,kx.",
        )


def check_slices_separate(findings: Findings, scan: Scan) -> None:
    """Warn if a few "slices" are sums and differences of slices that were excited at once.

    The patches of k-space of one slice span fewer dimensions than those of two that lie on top of
    each other (Uecker et al. 2014). So a DFT across the slices lowers that number only if it
    takes them apart.
    """
    count = scan.counts[-1]
    if not 2 <= count <= _MOST_BANDS or scan.coils < 4 or scan.is_volume:
        return
    try:
        centres = [_centre(scan, (0, 0, 0, 0, place)) for place in range(count)]
    except CspfError:  # A fault in the samples is reported when they are reconstructed.
        return
    if any(block is None for block in centres):
        return
    stored = np.array(centres)
    # A few virtual coils keep the matrices small.
    mixing = compression(stored.swapaxes(0, 1), _COILS)
    stored = np.array([mix(mixing, block) for block in stored])
    before, after = ([_rank(one) for one in each] for each in (stored, np.fft.fft(stored, axis=0)))
    if np.mean(after) < min(min(before), 0.88 * np.mean(before)):
        findings.warn(
            "slices-superimposed",
            f"The array's {count} slices seem to be sums and differences of slices that were "
            "excited at once (simultaneous multi-slice), so each image shows several on top of "
            "each other. If so, use --slice-encoding fourier.",
        )


def _centre(scan: Scan, index: tuple[int, ...]) -> Complex | None:
    """(coil, ky, kx) about the centre of k-space, or None unless that is fully sampled."""
    if min(scan.grid[1:]) < _SIDE:
        return None
    if scan.shots:
        from cspf.mri.fourier.gridding import Gridding

        shots = scan.shots(index)
        if len(shots.points) == 0:
            return None
        gridded = Gridding(shots.points, scan.grid[1:])(shots.samples[0])
        return resize(gridded, (_SIDE, _SIDE))
    frame, (y, x) = scan.frame(index), (centre(length, _SIDE) for length in scan.grid[1:])
    if not frame.mask[0, y, x].all():
        return None
    return frame.lines[frame.line_numbers()[0, y], :, x].swapaxes(0, 1)


def _rank(block: Complex) -> float:
    """About how many singular values of the calibration matrix matter."""
    patches = sliding_window_view(block, (_KERNEL, _KERNEL), (1, 2)).transpose(1, 2, 0, 3, 4)
    matrix = patches.reshape(-1, len(block) * _KERNEL**2).astype(complex)
    values = np.sqrt(np.linalg.eigvalsh(matrix.conj().T @ matrix).clip(0))
    return float(values.sum() ** 2 / max((values**2).sum(), 1e-300))
