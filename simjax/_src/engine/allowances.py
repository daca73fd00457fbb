"""The cores and memory that this process may use, within the limits of Slurm and cgroups."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """The cores that this process may keep busy."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    job = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    allotted = int(job) if job.isdecimal() else math.inf
    return max(math.ceil(min(own or 1, allotted, _core_quota())), 1)


@functools.cache
def host_bytes() -> int:
    """The memory that this process may fill."""
    known = hasattr(os, "sysconf")
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**33
    limits = [*_settings("", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    return min([whole, *(numbers[0] for numbers in limits)])


@functools.cache
def _core_quota() -> float:
    quotas = [*_settings("", "cpu.max"), *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((time / period for time, period in quotas if time > 0), default=math.inf)


def _settings(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for our control group and each one above it that sets them.

    The controller is "" in version 2 of cgroups, which has one tree for all.
    """
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, place in (line.split(":", 2) for line in lines):
        group = Path(place.lstrip("/"))
        for folder in [group, *group.parents] if controller in controllers.split(",") else []:
            files = [_GROUPS / controller / folder / name for name in names]
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield [int(word) for file in files for word in file.read_text().split()]
