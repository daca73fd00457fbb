"""The cores and memory that this process may use, within the limits of Slurm and cgroups."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroups 2, and cgroups 1


def cores() -> int:
    """The cores that this process may keep busy."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _quota()
    return min(own, _quota(), _job_cores() or own)


@functools.cache
def _quota() -> int:
    import loky  # slow to import

    return loky.cpu_count()


def _slurm(name: str) -> int:
    """The number in one of Slurm's variables, or 0."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _job_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


@functools.cache
def host_bytes() -> int:
    """The memory that this process may fill."""
    known = hasattr(os, "sysconf")
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**33
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * (_job_cores() or 1)
    return min(whole, megabytes * 2**20 or whole, *_group_limits())


def _group_limits() -> Iterator[int]:
    """The bytes allowed to our control group, and to each one above it that has a limit."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, place in (line.split(":", 2) for line in lines):
        group = Path(place.lstrip("/"))
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            for folder in group, *group.parents:
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    yield int(
                        (_GROUPS / controller / folder / _LIMIT_FILES[controller]).read_text()
                    )
