"""Slices that were excited together and acquired once with each row of a matrix of phases.

Two slices give their sum and their difference. No reference is needed, since the centre of k-space
has as many encodings as there are slices.
"""

from dataclasses import replace

import numpy as np

from cspf.errors import CspfError
from cspf.findings import Findings
from cspf.mri.arrays import Complex, Real
from cspf.mri.fourier import root_sum_of_squares, to_image
from cspf.mri.scan import COUNTERS, Frame, Multiband, Scan, Shots
from cspf.raw.multiband.caipi import phasors
from cspf.raw.multiband.option import SliceEncoding
from cspf.raw.multiband.references import MOST_BANDS

_MOST_SPOKES = 1024


def with_encodings_joined(scan: Scan, declared: SliceEncoding, findings: Findings) -> Scan:
    """The scan of slices, from one that has their encodings along a counter.

    If that is not the slice counter, each of the scan's slices is one group. Its slices lie as far
    apart as they can.
    """
    axis = COUNTERS.index(declared.axis)
    bands, count = scan.counts[axis], 1 if declared.axis == "slice" else scan.counts[-1]
    if scan.is_volume:
        raise CspfError("--slice-encoding can't apply to a 3D scan.")
    if not 2 <= bands <= MOST_BANDS:
        raise CspfError(
            f"--slice-encoding {declared} needs 2 to {MOST_BANDS} encodings along the axis "
            f"'{declared.axis}', and it has {bands}. Name their axis, as in {declared.kind}:set. "
            "--axes names those of an array."
        )
    matrix = _matrix(declared.kind, bands)

    def indices(index: tuple[int, ...]) -> list[tuple[int, ...]]:
        group = (*index[:-1], index[-1] % count)
        return [(*group[:axis], encoding, *group[axis + 1 :]) for encoding in range(bands)]

    if scan.shots and scan.trajectory == "radial":
        first, second = map(scan.shots, indices((0, 0, 0, 0, count // 2))[:2])
        _check_aligned(first, second, findings)

    def frame(index: tuple[int, ...]) -> Frame:
        parts = [scan.frame(one) for one in indices(index)]
        return Frame(
            np.concatenate([part.lines for part in parts]),
            np.concatenate([part.mask for part in parts]),
            multiband=Multiband(np.repeat(matrix[..., None], scan.grid[1], axis=2)),
        )

    def shots(index: tuple[int, ...]) -> Shots:
        assert scan.shots
        parts = [scan.shots(one) for one in indices(index)]
        sizes = [len(part.points) for part in parts]
        firsts = np.cumsum(sizes) - sizes
        return Shots(
            np.concatenate([part.samples for part in parts], axis=2),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.starts + at for part, at in zip(parts, firsts, strict=True)]),
            slice_factors=np.repeat(matrix.T, sizes, axis=1),
        )

    counts = (*(1 if at == axis else n for at, n in enumerate(scan.counts[:-1])), bands * count)
    return replace(
        scan,
        counts=counts,
        frame=frame,
        shots=scan.shots and shots,
        # A file's positions and times are those of the encodings.
        geometry=replace(scan.geometry, placements=None, slice_spacing=None),
        metadata=replace(scan.metadata, counter_values=(), moments=(), multiband_factor=bands),
        slice_groups=tuple(tuple(range(group, bands * count, count)) for group in range(count)),
    )


def _check_aligned(one: Shots, other: Shots, findings: Findings) -> None:
    """Warn if two encodings are stated to have the same spokes, and seem turned against each other.

    Their projections have the same edges. So a spoke of one is as like the other's spokes on its
    left as those on its right, unless it is turned.
    """
    count, lengths = len(one.starts), np.diff(one.starts, append=len(one.points))
    if (
        not 8 <= count <= _MOST_SPOKES
        or np.ptp(lengths)
        or not np.array_equal(one.points, other.points)
    ):
        return
    ends = one.points.reshape(count, -1)[:, [0, -1]]
    angles = np.angle(ends[:, 1] - ends[:, 0])
    order = np.argsort(np.append(angles, angles + np.pi) % (2 * np.pi), kind="stable")

    def edges(shots: Shots) -> Real:
        lines = shots.samples[0].reshape(-1, count, lengths[0])
        profiles = root_sum_of_squares(to_image(lines / (np.abs(lines).max() or 1), [-1]))
        mirrored = np.roll(profiles[:, ::-1], 1 - lengths[0] % 2, axis=1)
        slopes = np.diff(np.vstack([profiles, mirrored])[order], axis=1)
        return np.asarray(slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-30))

    likeness, places = edges(one) @ edges(other).T, np.arange(2 * count)
    by_turn = likeness[places, (places + places[:, None]) % (2 * count)]
    left, right = by_turn[1:count], by_turn[:count:-1]
    uneven = np.abs((left - right).mean(axis=1))
    certain = uneven > 5 * (left - right).std(axis=1) / count**0.5
    fall = by_turn[0].mean() - np.minimum(left.mean(axis=1), right.mean(axis=1))
    if (certain & (uneven > np.maximum(0.5 * fall, 0.02))).any():
        findings.warn(
            "trajectory-mismatch",
            "The slice encodings were given the same spokes, but seem to be turned against each "
            "other. Give each its own spokes, in a --trajectory file that has their axis too.",
        )


def _matrix(kind: str, size: int) -> Complex:
    """(encoding, slice): e^(−2πi e s / size), or Hadamard's signs in Sylvester's order."""
    places = np.arange(size)
    if kind == "fourier":
        return phasors(-np.outer(places, places) / size)
    if size & (size - 1):
        raise CspfError(
            f"--slice-encoding hadamard needs 2, 4, 8 or 16 encodings, and there are {size}."
        )
    return np.asarray((-1.0) ** np.bitwise_count(places[:, None] & places), np.complex64)
