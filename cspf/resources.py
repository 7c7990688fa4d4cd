"""The cores and memory that this process may use, in a container or a cluster job too."""

import ctypes
import gc
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def available_cores() -> int:
    """The machine's cores, less what the affinity mask or a cgroup's quota holds back."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        # Without a quota, only the period is a number.
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(limits))


def available_memory() -> int:
    """Bytes: what the machine has to spare, or a cgroup's limit if that is less."""
    if not hasattr(os, "sysconf"):  # Windows
        import psutil

        return int(psutil.virtual_memory().available)
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for line in _read(_PROC / "meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            limits.append(1024 * int(line.split()[1]))
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def tune_memory() -> None:
    """Set up the garbage collector and the allocator of a process that reconstructs."""
    # Imports make many objects and no garbage, and would be searched again and again.
    gc.set_threshold(100_000)
    # Each slice allocates what the last one freed, and glibc would map it in afresh every time.
    with suppress(AttributeError, OSError, TypeError):  # Another C library, or Windows.
        for option, megabytes in (
            (_M_TRIM_THRESHOLD, 256),
            (_M_TOP_PAD, 64),
            (_M_MMAP_THRESHOLD, 32),
        ):
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


def release_memory() -> None:
    """Give the system back what the allocator has kept of freed arrays."""
    with suppress(AttributeError, OSError, TypeError):  # Another C library, or Windows.
        ctypes.CDLL(None).malloc_trim(0)


def _groups(controller: str) -> Iterator[Path]:
    """This process's cgroups, version 1 or 2, and those above them, whose limits also bind."""
    for line in _read(_PROC / "self" / "cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            inner = Path(place.lstrip("/"))
            yield from (root / folder for folder in (inner, *inner.parents))


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _read(path).split() if word.isdecimal()]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
