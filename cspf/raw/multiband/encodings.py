"""Slices that were excited together and acquired once with each row of a matrix of phases.

Two slices give their sum and their difference. No reference is needed, since the centre of k-space
has as many encodings as there are slices.
"""

from dataclasses import replace

import numpy as np

from cspf.errors import CspfError
from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS, Frame, Multiband, Scan, Shots
from cspf.raw.multiband.caipi import phasors
from cspf.raw.multiband.option import SliceEncoding
from cspf.raw.multiband.references import MOST_BANDS


def with_encodings_joined(scan: Scan, declared: SliceEncoding) -> Scan:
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
