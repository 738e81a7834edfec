"""The memory of a team's ranks."""

from collections import Counter

from scope_mpi._base import memory
from scope_mpi._base.memory import Room
from scope_mpi._comm.team import Served, Team, WorkerContext


class Gauge(Served):
    """A rank's first Worker answers for it."""

    def __init__(self, context: WorkerContext) -> None:
        self._is_first = context.index % context.threads == 0

    def room(self) -> Room | None:
        return memory.available() if self._is_first else None

    def peak(self) -> int:
        return memory.peak() if self._is_first else 0


def peaks(team: Team) -> dict[str, int | None]:
    """For the log."""
    workers = team.gather(team.create(Gauge), Gauge.peak) if team.is_in_step else []
    return {
        "peak_memory_bytes": max(workers, default=None),
        "master_peak_memory_bytes": memory.peak(),
    }


def workers_rooms(team: Team) -> list[Room]:
    """By rank."""
    return [room for room in team.gather(team.create(Gauge), Gauge.room) if room]


def room_for_each(team: Team) -> float:
    """The bytes that every rank can add at once."""
    rooms = workers_rooms(team)
    sharing = Counter(room.host for room in rooms)
    return min(min(room.own, room.on_host / sharing[room.host]) for room in rooms)


def capacity_for_each(team: Team) -> float:
    """The same, if no memory were in use."""
    rooms = workers_rooms(team)
    sharing = Counter(room.host for room in rooms)
    return min(min(room.own_capacity, room.host_capacity / sharing[room.host]) for room in rooms)
