"""This process's memory: what it may still take, and the most that it has held."""

import resource
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scope_mpi._base import cgroups
from scope_mpi._base.message import Message


def _fields(path: str) -> dict[str, int]:
    """The sizes in a /proc file, in bytes; none where there is no /proc."""
    with suppress(OSError):
        lines = [line.split() for line in Path(path).read_text().splitlines()]
        return {words[0][:-1]: int(words[1]) << 10 for words in lines if words[2:] == ["kB"]}
    return {}


def _cgroup_room() -> tuple[float, float]:
    """What the tightest control group above this process, such as a Slurm job's, has left; and all.

    Shared memory can't be dropped as a file's pages can, and past `high` a process barely runs.
    """
    room = whole = float("inf")
    for folder, is_unified in cgroups.folders("memory"):
        used = ("anon", "shmem") if is_unified else ("total_rss", "total_shmem")
        for limit in ("max", "high") if is_unified else ("limit_in_bytes",):
            with suppress(OSError, ValueError):  # no such file, or "max"
                usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                taken = sum(int(usage.get(name, 0)) for name in used)
                most = int((folder / f"memory.{limit}").read_text())
                room, whole = min(room, most - taken), min(whole, most)
    return room, whole


@dataclass(frozen=True)
class Room(Message):
    host: str
    on_host: float
    """The bytes that the host has free."""
    own: float
    """The bytes that this process may add."""
    host_capacity: float = float("inf")
    own_capacity: float = float("inf")
    """The same two, if nothing were in use."""


def available() -> Room:
    status, host = _fields("/proc/self/status"), _fields("/proc/meminfo")
    own = own_capacity = float("inf")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            own, own_capacity = min(own, limit - status.get(used, 0)), min(own_capacity, limit)
    room, whole = _cgroup_room()
    free = min(host.get("MemAvailable", room), room)
    capacity = min(host.get("MemTotal", whole), whole)
    return Room(socket.gethostname(), free, own, capacity, own_capacity)


def peak() -> int:
    """This process's largest resident size. On Linux, `ru_maxrss` can be the parent's."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _fields("/proc/self/status").get(
        "VmHWM", usage if sys.platform == "darwin" else usage << 10
    )


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def prefer_huge_pages() -> None:
    """Have the solver's vectors of a megabyte or two land on huge pages, which fault far less.

    NumPy asks for them only for large arrays. Once freed, those are the top of the heap.
    """
    with suppress(MemoryError):
        [np.empty(30 << 20, np.uint8) for _ in range(2)]
