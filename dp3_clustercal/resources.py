"""The cores and the memory that this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
SLURM_GRANT = ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")  # memory in MiB


def _limits(controller: str, name: str) -> Iterator[list[str]]:
    """The words of a limit's file, for our cgroup and each above it. Controller "" is version 2."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                try:
                    yield (CGROUPS / controller / folder / name).read_text().split()
                except OSError:
                    continue


def allowed_threads() -> int:
    """Cores by affinity, lowered to the cgroup's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    old = zip(_limits("cpu", "cpu.cfs_quota_us"), _limits("cpu", "cpu.cfs_period_us"), strict=False)
    quotas = [*_limits("", "cpu.max"), *(quota + period for quota, period in old)]
    shares = [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdigit()]
    return min([cores or 1, *shares])


def allowed_bytes() -> int:
    """The machine's memory, lowered to the cgroup's limit and to what Slurm has granted."""
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    sizes = [int(limit) for (limit,) in limits if limit.isdigit()]
    return min([_slurm_bytes() or machine, machine, *sizes])


def _slurm_bytes() -> int:
    """Not every site enforces a job's memory by cgroup. 0 stands for the whole node."""
    words = (os.environ.get(f"SLURM_{name}", "") for name in SLURM_GRANT)
    per_node, per_core, cores = (int(word) if word.isdigit() else 0 for word in words)
    return (per_node or per_core * cores) * 2**20


def default_budget_bytes() -> float:
    """What a job may use unless its key `memory` says otherwise."""
    return 0.8 * allowed_bytes()
