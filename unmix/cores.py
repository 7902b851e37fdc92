"""Counts the processor cores that this process may use. dask does so too, but takes 0.1 s to import."""

import math
import os
from contextlib import suppress
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Return the number of cores, within the process's affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in _quota_files():
        # A group without a limit has the quota "max" or -1.
        with suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def _quota_files() -> list[list[Path]]:
    """Return the sets of files in which Linux may state a quota of processor time and its period."""
    folders = [_GROUPS]
    with suppress(OSError):
        folders.append(_GROUPS / _OWN_GROUPS.read_text().rpartition(":")[2].strip().lstrip("/"))
    version_1 = [_GROUPS / name for name in ("cpu", "cpuacct,cpu", "cpu,cpuacct")]
    return [[folder / "cpu.max"] for folder in folders] + [
        [folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"] for folder in version_1
    ]
