"""How many threads each rank of a team runs."""

import math
import os
import socket
from collections import Counter

from scope_mpi._base import cores
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team, Threads


def allow(team: Team, asked: int | None) -> None:
    """Before any rows are read. With no launcher, a default waits for `suit`."""
    if asked == cores.ALL:
        neighbours = max(Counter(team.hosts).values())
        asked = min(cores.usable(), max((os.cpu_count() or 1) // neighbours, 1))
    if asked:
        team.use_threads(asked, Threads.ASKED)
    elif launch.has_launcher() or not team.takes_turns:
        team.use_threads(min(cores.of_slurm_task() or 1, cores.MAX_THREADS), Threads.GIVEN)
    else:
        team.use_threads(1, Threads.OPEN)


def suit(team: Team, work: int, is_dense: bool) -> None:
    """To the size of the first data that is read."""
    if team.choice is Threads.OPEN:
        team.use_threads(cores.worthwhile(work, is_dense), Threads.SUITED)


def narrow(team: Team, most: int) -> bool:
    """To no more than this, unless the user has chosen. Returns whether anything changed."""
    if team.choice is Threads.ASKED or team.threads <= max(most, 1):
        return False
    run = math.ceil(team.threads / max(most, 1))
    team.use_threads(math.ceil(team.threads / run), team.choice)
    return True


def alone(asked: int | None, work: int, is_dense: bool) -> int:
    """For a job with no team."""
    if asked:
        return cores.usable() if asked == cores.ALL else asked
    count = cores.worthwhile(work, is_dense)
    return min(count, cores.of_slurm_task() or 1) if launch.has_launcher() else count


def idle_beside_master(team: Team) -> int:
    """The cores that the Master may use while the Workers wait: its own, and theirs on its host."""
    if team.takes_turns:
        return min(team.threads, cores.usable())
    return min(1 + team.threads * team.hosts.count(socket.gethostname()), cores.usable())
