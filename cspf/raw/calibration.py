"""Chooses the lines that give a frame its coil maps, where its own centre can't or shouldn't."""

import math
import threading
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.mri.pattern import SMALLEST_CALIBRATION, calibration_block
from cspf.mri.scan import COUNTERS, Frame
from cspf.raw.acquisitions import Acquisitions
from cspf.raw.centres import calibration_centre, find_centre_samples
from cspf.raw.layout import Axis
from cspf.raw.measurement import (
    Encoding,
    Measurement,
    Readouts,
    columns_of,
    grouped,
)

Counters = tuple[int, ...]
"""The values that the file gives `COUNTERS`."""

_LINES = 32
_CACHE_BYTES = 2**27
_SLICE = COUNTERS.index("slice")

# Images may share a centre if they differ only in these counters; the likeliest come first.
_POOLS = (("repetition",), ("phase",), ("repetition", "phase"))


class Calibration:
    """Central lines in sets, of which one may serve many frames, and is read only once."""

    def __init__(self, lines: Acquisitions, coils: int) -> None:
        self._lines = lines.central(_LINES)
        self._coils = coils
        self._counters = columns_of(self._lines.rows, *COUNTERS)
        self._groups: dict[tuple[str, ...], dict[Counters, NDArray[np.intp]]] = {}
        self._cache: dict[bytes, Frame] = {}
        self._lock = threading.Lock()

    def nearest(self, counters: Counters) -> Frame | None:
        """For a separate calibration scan: its slice's image with the most similar counters."""
        in_slice = self._pool(counters, COUNTERS[:_SLICE])
        images = grouped(self._counters[in_slice])
        if not images:
            return None
        closest = min(images, key=lambda key: np.abs(np.subtract(key, counters))[::-1].tolist())
        own = in_slice[images[closest]]
        return self._read(own if self._usable(own) else in_slice)

    def shared(self, counters: Counters, interleaved: bool) -> Frame | None:
        """For image lines: the union over other images, if that has a better centre."""
        own = self._pool(counters, ())
        if not interleaved and self._usable(own):
            return None
        pools = [self._pool(counters, names) for names in _POOLS]
        if not any(map(self._usable, pools)):
            # One other contrast with a centre of its own is better than a mix of contrasts.
            in_slice = self._pool(counters, COUNTERS[:_SLICE])
            singles = [in_slice[places] for places in grouped(self._counters[in_slice]).values()]
            pools = [*filter(self._usable, singles)] or [in_slice]
        best = max(pools, key=self._area)
        return self._read(best) if self._area(best) > self._area(own) else None

    def _pool(self, counters: Counters, free: tuple[str, ...]) -> NDArray[np.intp]:
        """The readouts whose counters are these, but for the free ones."""
        fixed = [place for place, name in enumerate(COUNTERS) if name not in free]
        if free not in self._groups:
            self._groups[free] = grouped(self._counters[:, fixed])
        return self._groups[free].get(tuple(counters[place] for place in fixed), np.zeros(0, int))

    def _sides(self, chosen: NDArray[np.intp]) -> list[int]:
        mask = np.zeros(self._lines.shape, bool)
        mask[tuple(self._lines.indices[chosen].T)] = True
        return [side.stop - side.start for side in calibration_block(mask, _LINES)]

    def _area(self, chosen: NDArray[np.intp]) -> int:
        return math.prod(self._sides(chosen))

    def _usable(self, chosen: NDArray[np.intp]) -> bool:
        least = np.minimum(self._lines.shape, SMALLEST_CALIBRATION)
        return bool((self._sides(chosen) >= least).all())

    def _read(self, chosen: NDArray[np.intp]) -> Frame:
        with self._lock:
            frame = self._cache.get(chosen.tobytes())
            if frame is None:
                frame = self._lines.only(chosen).read(self._coils)
                if (len(self._cache) + 1) * frame.lines.nbytes > _CACHE_BYTES:
                    self._cache.clear()
                self._cache[chosen.tobytes()] = frame
        return Frame(frame.lines.copy(), frame.mask)


def calibration_lines(
    measurement: Measurement,
    rows: Readouts,
    image: Acquisitions,
    encoding: Encoding,
    centre: NDArray[np.integer],
) -> Acquisitions | None:
    """A separate calibration scan's rows on the image's grid. None if it has another field of view.

    `image`, `encoding` and `centre` are those of the image's readouts.
    """
    index = int(rows["encoding"][0])
    rows = rows[rows["encoding"] == index]
    own = measurement.encodings[index] if index < len(measurement.encodings) else encoding
    _, y, x = ratios = [
        mine / theirs if mine and theirs else 1
        for mine, theirs in zip(
            own.encoded.field_of_view, encoding.encoded.field_of_view, strict=True
        )
    ]
    oversampled = round(image.readout.oversampled * min(x, 8))
    slab = ratios[0] if image.shape[0] > 1 else 1
    if abs(y - 1) > 0.02 or abs(slab - 1) > 0.02 or oversampled < image.readout.grid:
        return None
    stated = centre if own is encoding else np.array(own.centre[:2])
    middle = calibration_centre(rows, stated)
    # A reference that is a whole image has that image's partial Fourier too.
    lines, imaged = rows["step"][:, 1], image.rows["step"][:, 1]
    if lines.min() < stated[1] < lines.max() and np.ptp(lines) >= np.ptp(imaged):
        middle[1] = stated[1]
    places = rows["step"] - middle + np.array(image.shape) // 2
    readout: Axis = replace(image.readout, oversampled=oversampled, wraps=False)
    centre_samples = find_centre_samples(measurement, rows, own)
    return Acquisitions(measurement, rows, places, centre_samples, image.shape, readout)
