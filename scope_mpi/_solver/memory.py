"""Refusing a job that can't fit, with an estimate, before the system kills it."""

import resource
import socket
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

from scope_mpi._comm.team import Seat, Served
from scope_mpi._data.layout import Layout
from scope_mpi._data.loading import Share
from scope_mpi._errors import InputError

# Bytes beyond the rows themselves, for each output.
_AN_INPUT_COLUMN = 12
_A_USED_COLUMN = 96
_A_ROW = 64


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


def available() -> tuple[str, float, float]:
    """This host's name, the bytes that it has free, and the bytes that this process may add."""
    status, own = _fields("/proc/self/status"), float("inf")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            own = min(own, limit - status.get(used, 0))
    free = _fields("/proc/meminfo").get("MemAvailable", float("inf"))
    return socket.gethostname(), min(free, _cgroup_room()), own


def peak() -> int:
    """This process's largest resident size. On Linux, `ru_maxrss` can be the parent's."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _fields("/proc/self/status").get(
        "VmHWM", usage if sys.platform == "darwin" else usage << 10
    )


class Gauge(Served):
    def __init__(self, seat: Seat, share: Share) -> None:
        self._rows = len(share.rows)

    def room(self) -> tuple[int, str, float, float]:
        return self._rows, *available()

    def peak(self) -> int:
        return peak()


def check(rooms: list[tuple[int, str, float, float]], layout: Layout, outputs: int) -> None:
    """`rooms` are the Workers' answers to `Gauge.room`."""
    used = min(layout.width, layout.values)
    for_columns = outputs * (_AN_INPUT_COLUMN * layout.width + _A_USED_COLUMN * used)
    by_host: Counter[str] = Counter()
    for rows, host, free, own in [(0, *available()), *rooms]:
        need = for_columns + outputs * _A_ROW * rows
        by_host[host] += need
        if need > own or by_host[host] > free:
            ranks = 1 + sum(room[1] == host for room in rooms)
            short = (
                f"a process on {host} may take {_size(own)} more"
                if need > own
                else (f"{host} has {_size(free)} free for {ranks} of them")
            )
            cure = (
                "use --hash-bits for fewer columns" if 2 * for_columns > need else "use more nodes"
            )
            raise InputError(
                f"not enough memory: for {layout.width:,} columns and {layout.rows:,} rows, each "
                f"rank needs about {_size(need)} beyond its data, but {short}; {cure}"
            )


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
