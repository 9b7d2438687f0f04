"""How much processor and memory this process may use, and how much it has used."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_USABLE_SHARE = 0.9


def available_processors() -> int:
    """The fewest processors that the machine, a container or a SLURM job allows."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(_slurm_processors())
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(filter(None, limits), default=1)


def available_memory_gb() -> float:
    """Most of the least memory that the machine, a container or a SLURM job allows."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    limits.append(_variable("SLURM_MEM_PER_NODE") * 2**20)
    limits.append(_variable("SLURM_MEM_PER_CPU") * max(1, _slurm_processors()) * 2**20)
    return _USABLE_SHARE * min(filter(None, limits)) / 2**30


def reset_peak_memory() -> None:
    """Start a new peak, where the system can."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory_gb() -> float | None:
    """The largest resident size since `reset_peak_memory`, where the system tells it."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) / 2**20
    return None


def _slurm_processors() -> int:
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _numbers(path: Path) -> list[int]:
    """The numbers in a cgroup file; none if it is absent or sets no limit."""
    with suppress(OSError):
        words = path.read_text().split()
        if all(word.isdecimal() for word in words):
            return [int(word) for word in words]
    return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control groups and their parents, in both versions of the hierarchy."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (_CGROUP_ROOT / controllers / part for part in (relative, *relative.parents))
