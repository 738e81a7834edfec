"""What memory the ranks have and what a job needs, so that it is refused before it is killed."""

import resource
import socket
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scope_mpi._comm.team import Message, Served, Team
from scope_mpi._errors import InputError

# Bytes beyond the rows themselves. All but the first are for each output.
_A_ROW = 24
_A_ROW_AN_OUTPUT = 40
_AN_INPUT_COLUMN = 12
_A_USED_COLUMN = 96
A_PROCESS = 80e6
"""Python, NumPy, HDF5 and MPI."""


def for_columns(width: int, used: int, outputs: int) -> int:
    """What every rank holds, the Master too. `used` columns have a value in some row."""
    return outputs * (_AN_INPUT_COLUMN * width + _A_USED_COLUMN * used)


def for_rows(rows: int, outputs: int) -> int:
    """What a Worker holds beside its rows' values."""
    return rows * (_A_ROW + outputs * _A_ROW_AN_OUTPUT)


def used_columns(width: int, values: int, mapped: bool) -> int:
    """At most this many columns have a value. Rows on disk keep the empty ones too."""
    return width if mapped else min(width, values)


def _fields(path: str) -> dict[str, int]:
    """The sizes in a /proc file, in bytes; none where there is no /proc."""
    with suppress(OSError):
        lines = [line.split() for line in Path(path).read_text().splitlines()]
        return {words[0][:-1]: int(words[1]) << 10 for words in lines if words[2:] == ["kB"]}
    return {}


def _cgroup_room() -> float:
    """What the tightest control group above this process, such as a Slurm job's, has left."""
    room = float("inf")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            limit, used = ("limit_in_bytes", "total_rss") if controllers else ("max", "anon")
            group = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError, KeyError):
                    usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    room = min(
                        room, int((folder / f"memory.{limit}").read_text()) - int(usage[used])
                    )
    return room


@dataclass(frozen=True)
class Room(Message):
    host: str
    on_host: float
    """The bytes that the host has free."""
    own: float
    """The bytes that this process may add."""


def available() -> Room:
    status, own = _fields("/proc/self/status"), float("inf")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            own = min(own, limit - status.get(used, 0))
    free = _fields("/proc/meminfo").get("MemAvailable", float("inf"))
    return Room(socket.gethostname(), min(free, _cgroup_room()), own)


def peak() -> int:
    """This process's largest resident size. On Linux, `ru_maxrss` can be the parent's."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _fields("/proc/self/status").get(
        "VmHWM", usage if sys.platform == "darwin" else usage << 10
    )


class Gauge(Served):
    def room(self) -> Room:
        return available()

    def peak(self) -> int:
        return peak()


def peaks(team: Team) -> dict[str, int | None]:
    """For the log."""
    workers = team.gather(team.create(Gauge), Gauge.peak) if team.is_in_step else []
    return {"peak_memory_bytes": max(workers, default=None), "master_peak_memory_bytes": peak()}


def room_for_each(team: Team) -> float:
    """The bytes that every Worker can add at once."""
    rooms = team.gather(team.create(Gauge), Gauge.room)
    sharing = Counter(room.host for room in rooms)
    return min(min(room.own, room.on_host / sharing[room.host]) for room in rooms)


def check(team: Team, rows: list[int], width: int, used: int, outputs: int) -> None:
    """Refuse a solve whose state can't fit. The Workers hold their `rows` already."""
    rooms = [available(), *team.gather(team.create(Gauge), Gauge.room)]
    columns = for_columns(width, used, outputs)
    by_host: Counter[str] = Counter()
    for count, room in zip([0, *rows], rooms, strict=True):
        need = columns + for_rows(count, outputs)
        by_host[room.host] += need
        if need > room.own:
            short = f"a process on {room.host} may take {size(room.own)} more"
        elif by_host[room.host] > room.on_host:
            ranks = sum(other.host == room.host for other in rooms)
            short = f"{room.host} has {size(room.on_host)} free for {ranks} of them"
        else:
            continue
        cure = "use --hash-bits for fewer columns" if 2 * columns > need else "use more nodes"
        raise InputError(
            f"not enough memory: for {width:,} columns and {sum(rows):,} rows, each rank needs "
            f"about {size(need)} beyond its data, but {short}; {cure}"
        )


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def prefer_huge_pages() -> None:
    """Have the solver's vectors of a megabyte or two land on huge pages, which fault far less.

    NumPy asks for them only for large arrays. Once freed, those are the top of the heap.
    """
    with suppress(MemoryError):
        [np.empty(30 << 20, np.uint8) for _ in range(2)]
