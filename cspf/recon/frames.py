"""Reading a scan's frames for a solve: checked, and without the samples that a simulation drops."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError
from cspf.findings import Findings, Place
from cspf.mri.arrays import Complex, Mask
from cspf.mri.multiband import acquired_factors, slice_calibrations, slices_per_sample
from cspf.mri.pattern import Pattern, Sampling, describe, support
from cspf.mri.scan import LINES_AT_ONCE, Frame, Scan, Shots, middle_first
from cspf.recon.checks import CHECKS, MENDS
from cspf.recon.checks.sampling import check_centre, check_partitions, whole_readouts
from cspf.recon.subproblem import Index

if TYPE_CHECKING:
    from cspf.recon.non_cartesian import ShotPlanes, ShotSlices
    from cspf.recon.shot_volume import ShotVolume

_MOST_PICTURES, _MOST_POINTS = 4, 2**20

Samples = TypeVar("Samples", Frame, Shots)


@dataclass(frozen=True)
class FrameStatistics:
    """What is kept of a frame once its samples are gone.

    Attributes:
        mask: the samples used, packed into bits.
        used, wanted: how many samples were used, and how many the support has.
        whole: whether the file holds all of the support.
        pattern: what kind of mask it is; None off the grid.
        calibration: the shape of the block that the coil maps came from.
        findings: what the checks of its samples found.
        checked: the codes of the checks that could be made.
        picture: its `kspace_picture`, if it is the middle frame or the checks found something.
        only_noise: whether its k-space is no stronger at the centre than anywhere else.
        overlap: how many slices share each sample.
        along_kz: whether its trajectory is 3D, so that its planes are solved at once.
    """

    mask: NDArray[np.uint8]
    used: int
    wanted: int
    whole: bool
    pattern: Pattern | None
    calibration: tuple[int, ...]
    findings: Findings
    checked: frozenset[str]
    picture: NDArray[np.uint8] | None
    only_noise: bool = False
    overlap: float = 1
    along_kz: bool = False

    @property
    def mended(self) -> bool:
        """Whether one of `MENDS` changed it."""
        return any(one.kind == "repair" and one.code in MENDS for one in self.findings)

    @property
    def damage(self) -> float:
        """Roughly the relative error that the faults of its samples leave in its image."""
        return max((one.values.get("error", 0) for one in self.findings), default=0)


class FrameReader:
    """Gives out a scan's frames, and keeps the statistics of each. Threads may share it.

    Args:
        keep: gives the samples (z, y, x) that a simulation keeps of a frame; None for all.
        skipped: the codes of the repairs to leave out.
        only: the frames to read, if not all. The others count as empty.
        sound: the frames that are known to need no repair, and aren't checked again.
        admit: sees the shots of a frame off the grid before anything else, and may refuse them.
    """

    def __init__(
        self,
        scan: Scan,
        keep: Callable[[Index], Mask] | None = None,
        skipped: Collection[str] = (),
        only: Collection[Index] | None = None,
        sound: Collection[Index] = (),
        admit: Callable[[Shots], None] = lambda _: None,
    ) -> None:
        self.scan, self._keep, self._shown = scan, keep, middle_first(scan.counts)[0]
        self._only, self._sound, self._admit = only, sound, admit
        self._checks = {
            code: partial(resolve_name(name), **{"skipped": skipped} if check.repairs else {})
            for code, check in CHECKS.items()
            if (name := check.off_grid if scan.shots else check.function)
        }
        self.statistics: dict[Index, FrameStatistics] = {}

    def read(self, index: Index) -> tuple[Frame, Sampling] | None:
        """The frame at an index, or None if it has no signal.

        Raises:
            CspfError: if its sampling can't be solved.
        """
        if self._only is not None and index not in self._only:
            return None
        frame = self.scan.frame(index)
        if not frame.lines.any():
            return None
        frame, findings, checked = self._check(index, frame)
        shown = any(findings) or self._shown in self.scan.excited_with(index)
        picture = kspace_picture(frame) if shown else None
        mask = _of_any_encoding(frame)
        in_file = Sampling(mask, support(mask))
        try:
            frame = frame if self._keep is None else frame.keep(self._keep(index))
            frame = whole_readouts(frame) if self.scan.is_volume else frame
            check_centre(frame, in_file.support)
        except CspfError as error:
            simulated = "" if self._keep is None else "with this mask, "
            raise CspfError(f"{self.scan.name}: {simulated}{error}") from None
        mask, centre = _of_any_encoding(frame), slice_calibrations(frame)[0]
        statistics = FrameStatistics(
            np.packbits(mask),
            int(np.count_nonzero(mask)),
            int(np.count_nonzero(in_file.support)),
            in_file.complete,
            describe(mask),
            centre.shape[1:],
            findings,
            checked,
            picture,
            _has_no_peak(centre, frame.lines),
            slices_per_sample(acquired_factors(frame)) if frame.multiband else 1,
        )
        self.statistics |= dict.fromkeys(self.scan.excited_with(index), statistics)
        return frame, Sampling(mask, in_file.support)

    def read_shots(self, index: Index) -> "ShotPlanes | ShotSlices | ShotVolume | None":
        """The planes of the frame at an index of a scan off the grid, or None without signal."""
        from cspf.mri.fourier.volume_nufft import on_partitions
        from cspf.recon.non_cartesian import ShotPlanes, ShotSlices
        from cspf.recon.shot_volume import ShotVolume

        assert self.scan.shots
        if self._only is not None and index not in self._only:
            return None
        shots = self.scan.shots(index)
        if not shots.samples.any():
            return None
        self._admit(shots)
        shots, findings, checked = self._check(
            index, replace(shots, matrix=max(self.scan.grid[1:]), depth=self.scan.grid[0])
        )
        if shots.kz is not None and on_partitions(shots.kz, self.scan.grid[0]):
            try:
                check_partitions(shots.kz, self.scan.grid[0], self.scan.coils, findings)
            except CspfError as error:
                raise CspfError(f"{self.scan.name}: {error}") from None
        flat = ShotPlanes if shots.slice_factors is None else ShotSlices
        planes = (flat if shots.kz is None else ShotVolume)(self.scan, index, shots)
        mask, wanted = (
            np.broadcast_to(cells, self.scan.grid)
            for cells in (planes.sampling.mask, planes.sampling.support)
        )
        some = shots.samples[..., :: len(shots.points) // _MOST_POINTS + 1]
        statistics = FrameStatistics(
            np.packbits(mask),
            int(np.count_nonzero(mask)),
            int(np.count_nonzero(wanted)),
            False,
            None,
            (),
            findings,
            checked,
            None,
            _has_no_peak(shots.samples[..., shots.radii() < 0.05], some),
            planes.overlap if isinstance(planes, ShotSlices) else 1,
            shots.kz is not None,
        )
        self.statistics |= dict.fromkeys(self.scan.excited_with(index), statistics)
        return planes

    def _check(self, index: Index, samples: Samples) -> tuple[Samples, Findings, frozenset[str]]:
        """The samples after `CHECKS`, what those found, and the codes of those that could tell."""
        findings, checked = Findings(), set()
        for code, check in () if index in self._sound else self._checks.items():
            if passed := check(samples, findings):
                samples = passed
                checked.add(code)
        return samples, findings, frozenset(checked)

    def pictures(self) -> tuple[tuple[Place, NDArray[np.uint8]], ...]:
        """The place and k-space of the first frames with findings, or else of the middle frame."""
        frames = sorted(self.statistics.items())
        frames = [(index, frame) for index, frame in frames if any(frame.findings)] or frames
        pictures = [
            (self.scan.place(index), frame.picture)
            for index, frame in frames
            if frame.picture is not None
        ]
        return tuple(pictures[:_MOST_PICTURES])


def _of_any_encoding(frame: Frame) -> Mask:
    """A frame's mask on the scan's grid, without the axis of a multiband frame's encodings."""
    return np.asarray(frame.mask.any(axis=0, keepdims=True)) if frame.multiband else frame.mask


def _has_no_peak(centre: Complex, samples: Complex) -> bool:
    """Whether the centre of k-space is about as strong as the typical one of some samples."""
    some = samples[:: len(samples) // 16 + 1].ravel()
    sizes = np.abs(some[:: len(some) // 4096 | 1])
    if not (centre.size and sizes.any()):
        return False
    return bool(np.abs(centre).mean(dtype=float) < 1.3 * np.median(sizes[sizes > 0]))


def kspace_picture(frame: Frame) -> NDArray[np.uint8]:
    """(ky, kx): the logarithm of the strongest coil's magnitude, at its greatest along kz.

    White is the peak, and black is what wasn't acquired.
    """
    level, rows = np.zeros(frame.mask.shape[1:], np.float32), np.nonzero(frame.mask.any(axis=2))[1]
    for first in range(0, len(rows), LINES_AT_ONCE):
        part = slice(first, first + LINES_AT_ONCE)
        for row, line in zip(rows[part], np.abs(frame.lines[part]).max(axis=1), strict=True):
            np.maximum(level[row], line, out=level[row])
    acquired = level > 0
    logs, picture = np.log(level[acquired]), np.zeros(level.shape, np.uint8)
    picture[acquired] = np.interp(logs, (np.quantile(logs, 0.05), logs.max()), (30, 255))
    return picture
