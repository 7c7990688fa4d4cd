"""Calibration for the frames of an array whose centre of k-space only a whole series fills."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspf.mri.calibration import GOOD_CALIBRATION, centre_width
from cspf.mri.fourier import resize
from cspf.mri.scan import COUNTERS, Frame
from cspf.mri.tuning import CALIBRATION_WIDTH

Reader = Callable[[tuple[int, ...]], Frame]

_POOLED = "repetition", "phase"


def with_pooled_centre(read: Reader, counts: tuple[int, ...]) -> Reader:
    """Gives a frame with a small centre the mean one of its repetitions and cardiac phases."""
    free = [name in _POOLED and count > 1 for name, count in zip(COUNTERS, counts, strict=True)]
    if not any(free):
        return read
    lock = threading.Lock()

    @lru_cache(256)
    def pooled(*places: range) -> Frame:
        total: NDArray[Any] = np.zeros(1, np.float32)
        number: NDArray[Any] = total
        for frame in map(read, product(*places)):
            block = [min(length, CALIBRATION_WIDTH) for length in frame.mask.shape]
            lines = resize(np.asarray(frame.mask.any(axis=2)), block[:2])
            numbers = resize(frame.line_numbers(), block[:2])[lines]
            own = np.zeros((*block[:2], frame.lines.shape[1], frame.mask.shape[2]), np.complex64)
            own[lines] = frame.lines[numbers]
            total, number = total + own, number + resize(frame.mask, own.shape[:2] + own.shape[3:])
        mean = total / np.maximum(number, 1)[:, :, None]
        return Frame(mean[number.any(axis=2)], number > 0)

    def with_centre(index: tuple[int, ...]) -> Frame:
        frame = read(index)
        if frame.mask.all() or centre_width(frame, frame) >= GOOD_CALIBRATION:
            return frame
        places = zip(index, counts, free, strict=True)
        with lock:
            shared = pooled(*(range(n) if pool else range(at, at + 1) for at, n, pool in places))
        return replace(frame, calibration=Frame(shared.lines.copy(), shared.mask))

    return with_centre
