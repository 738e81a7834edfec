"""What memory a job needs, so that it is refused before it is killed."""

from collections import Counter

from scope_mpi._base.errors import InputError
from scope_mpi._base.memory import available, size
from scope_mpi._comm import gauge
from scope_mpi._comm.team import Team
from scope_mpi._options import spelling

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


def check(team: Team, rows: list[int], width: int, used: int, outputs: int) -> None:
    """Refuse a solve whose state can't fit. The Workers hold their `rows` already."""
    rooms = [available(), *gauge.workers_rooms(team)]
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
        fewer = f"use {spelling.if_command('--hash-bits for ')}fewer columns"
        cure = fewer if 2 * columns > need else "use more nodes"
        raise InputError(
            f"not enough memory: for {width:,} columns and {sum(rows):,} rows, each rank needs "
            f"about {size(need)} beyond its data, but {short}; {cure}"
        )
