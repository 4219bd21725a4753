"""The share of a machine that a container or a Slurm job is given. Without one, it is infinite."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# For cgroup v2 and v1: the limit, the use, and the entries of memory.stat that can be reclaimed.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def cpu_quota() -> float:
    """In cores, and perhaps a fraction."""
    quotas = [_slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")]
    for group in _groups("cpu"):
        v1 = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        match _words(group / "cpu.max") or v1:
            case [quota, period] if quota.isdecimal():  # no quota is "max" or -1
                quotas.append(int(quota) / int(period))
    return min(quotas)


def memory_left(resident: float) -> float:
    """In bytes, for a process that holds `resident` of them."""
    # Slurm may enforce its limit by polling, with no group to show it.
    megabytes = min(_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    left = [megabytes * 2**20 - resident]
    for group in _groups("memory"):
        for limit_file, use_file, reclaimable in _MEMORY_FILES:
            match _words(group / limit_file):
                case [limit] if limit.isdecimal():
                    stat = _words(group / "memory.stat")
                    cache = sum(int(stat[stat.index(k) + 1]) for k in reclaimable if k in stat)
                    use = sum(map(int, _words(group / use_file)))
                    left.append(int(limit) - max(use - cache, 0))
    return max(min(left), 0.0)


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, whose limits bind it too.

    A container may mount its own group as the root, and then the others are not there.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # v2 names none
            own = PurePosixPath(name.lstrip("/"))
            root = _GROUPS / controller if controllers else _GROUPS
            yield from (root / group for group in (own, *own.parents))


def _slurm(name: str) -> float:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() and int(value) else math.inf  # 0 is the whole node


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
