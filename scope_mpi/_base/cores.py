"""How many threads a process should run."""

import math
import os
from contextlib import suppress

from scope_mpi._base import cgroups, process

ALL = -1
"""As a number of threads."""
MAX_THREADS = 1024
_WORK_A_THREAD = 1 << 18  # stored values: with fewer, waking a thread costs what it saves
_DENSE_VALUES = 4  # take as long as one sparse value


def _number(text: str | None) -> int | None:
    """OpenMP's variable may be a list, of which the first counts."""
    first = (text or "").split(",")[0].strip()
    return int(first) or None if first.isdecimal() else None


def usable() -> int:
    """The cores that the affinity mask and the control groups' quotas leave."""
    has_mask = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    for folder, is_unified in cgroups.folders("cpu"):
        names = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            count = min(count, math.ceil(quota / period)) if quota > 0 else count
    return min(count, MAX_THREADS)


def of_slurm_task() -> int | None:
    return _number(os.environ.get("SLURM_CPUS_PER_TASK"))


def worthwhile(work: int, is_dense: bool) -> int:
    """The default for a process with no launcher. `work` is about the stored values."""
    enough = work // (_WORK_A_THREAD * (_DENSE_VALUES if is_dense else 1))
    if enough < 2:
        return 1
    limits = enough, usable(), of_slurm_task(), _number(process.users_omp_threads())
    return min(limit for limit in limits if limit)
