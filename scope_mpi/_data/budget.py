"""What memory a job needs, so that it is refused before it is killed."""

import math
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


HEAD_COLUMNS = 2048
"""The most that the curvature block covers."""
SECANT_BYTES = 24e6
_SOFTMAX_BLOCK = 82e6  # its Gram matrices, and a factor for each class
_SOFTMAX_L1_BLOCK = 24e6  # its Gram matrices, beside two float64 squares on the working set


def head_columns(width: int, outputs: int, has_l1: bool) -> int:
    """How many columns the curvature block covers."""
    if outputs * width <= HEAD_COLUMNS or outputs == 1:
        return min(width, HEAD_COLUMNS)
    squares = outputs * (outputs - 1) / 4 + outputs * (not has_l1)
    room = _SOFTMAX_L1_BLOCK if has_l1 else _SOFTMAX_BLOCK
    return min(width, HEAD_COLUMNS, max(int(math.sqrt(room / 4 / squares)) - 1, 0))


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
