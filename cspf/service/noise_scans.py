"""The noise measurements that the MRD server keeps for the scans that will name them."""

import shutil
import threading
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cspf.service.spool import spooled_messages

_KEPT = 32


class NoiseScans:
    """The latest noise measurements, which a scanner sends ahead on connections of their own.

    A client's host is part of the key, so that no other can replace its noise.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock, self._count = folder, threading.Lock(), 0
        self._spools: dict[tuple[str, str], Path] = {}

    def keep(self, host: str, identifier: str, spool: Path) -> None:
        """Take over a spool, and drop the oldest if there are too many."""
        with self._lock:
            self._count += 1
            kept = spool.replace(self._folder / f"noise-{self._count}")
            if replaced := self._spools.pop((host, identifier), None):
                replaced.unlink()
            self._spools[host, identifier] = kept
            if len(self._spools) > _KEPT:
                self._spools.pop(next(iter(self._spools))).unlink()

    def fetch(self, host: str, identifiers: Iterable[str], target: Path) -> bool:
        """Copy the first of these measurements that is here. Gives whether any is."""
        with self._lock:
            found = (self._spools.get((host, one)) for one in identifiers if one)
            if spool := next(filter(None, found), None):
                shutil.copyfile(spool, target)
        return spool is not None


def noise_summary(spool: Path) -> dict[str, object]:
    """The answer to Gadgetron's dependency query: each coil's standard deviation, summed up."""
    energy, count, dwell_time = np.zeros(0), 0, 0.0
    _, *readouts = spooled_messages(spool)
    for message in readouts:
        (head,) = message.acquisition
        coils, length = int(head["active_channels"]), int(head["number_of_samples"])
        if not count:
            energy, dwell_time = np.zeros(coils), float(head["sample_time_us"])
        if coils == len(energy) and coils * length:
            values = np.frombuffer(message.body, "<f4")[-2 * coils * length :].reshape(coils, -1)
            energy += np.square(values, dtype=float).sum(axis=1)
            count += length
    if not count or not np.isfinite(energy).all():
        return {"status": "failed"}
    sigmas = np.sqrt(energy / count)
    return {
        "status": "success",
        "channels": len(sigmas),
        "noise_dwell_time_us": dwell_time,
        "min_sigma": float(sigmas.min()),
        "max_sigma": float(sigmas.max()),
        "mean_sigma": float(sigmas.mean()),
    }
