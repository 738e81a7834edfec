"""The memory of a team's ranks."""

from collections import Counter

from scope_mpi._base import memory
from scope_mpi._base.memory import Room
from scope_mpi._comm.team import Served, Team


class Gauge(Served):
    def room(self) -> Room:
        return memory.available()

    def peak(self) -> int:
        return memory.peak()


def peaks(team: Team) -> dict[str, int | None]:
    """For the log."""
    workers = team.gather(team.create(Gauge), Gauge.peak) if team.is_in_step else []
    return {
        "peak_memory_bytes": max(workers, default=None),
        "master_peak_memory_bytes": memory.peak(),
    }


def workers_rooms(team: Team) -> list[Room]:
    return team.gather(team.create(Gauge), Gauge.room)


def room_for_each(team: Team) -> float:
    """The bytes that every Worker can add at once."""
    rooms = workers_rooms(team)
    sharing = Counter(room.host for room in rooms)
    return min(min(room.own, room.on_host / sharing[room.host]) for room in rooms)
