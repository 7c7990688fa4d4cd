import os

import pytest

from cspf import resources

GIB = 1 << 30


@pytest.mark.parametrize(
    ("files", "cores", "memory"),
    [
        ({}, 8, GIB),
        ({"proc/self/cgroup": "0::/", "cgroup/cpu.max": "max 100000"}, 8, GIB),
        (
            {
                "proc/self/cgroup": "0::/job/step",
                "cgroup/job/cpu.max": "250000 100000",
                "cgroup/job/memory.max": "1000",
                "cgroup/job/step/memory.max": "max",
            },
            3,
            1000,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/docker/a\n2:memory:/docker/a",
                "cgroup/cpu/cpu.cfs_quota_us": "200000",
                "cgroup/cpu/cpu.cfs_period_us": "100000",
                "cgroup/memory/memory.limit_in_bytes": "5000",
            },
            2,
            5000,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu:/",
                "cgroup/cpu/cpu.cfs_quota_us": "-1",
                "cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            8,
            GIB,
        ),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, files, cores, memory):
    for name, text in {"proc/meminfo": f"MemAvailable: {GIB // 1024} kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert (resources.available_cores(), resources.available_memory()) == (cores, memory)
