"""What memory a job needs, so that it is refused before it is killed."""

import math
from collections import Counter
from dataclasses import dataclass

from scope_mpi._base.errors import InputError
from scope_mpi._base.memory import Room, available, size
from scope_mpi._comm import gauge
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout
from scope_mpi._options import spelling

# Bytes beyond the rows themselves. All but the first are for each output.
_A_ROW = 24
_A_ROW_AN_OUTPUT = 40
AN_INTERIOR_ROW = 100  # more, in the interior-point step for a loss with corners
_A_SET_VALUE, _A_SET_ROW = 8, 60
_A_NEAR_VALUE, _A_NEAR_ROW = 12, 120
A_SWEPT_ROW = 150  # on a Worker, in the sweeps of a hinge's dual
MOST_NEAR, _NEAR_COPIES = 300e6, 6
_A_SCORED_ROW, _A_PASSING_SCORE = 100, 40
_A_COLUMN = 96  # on the Master and on each thread, where they hold whole vectors
_A_PASSING_COLUMN = 24  # of whole vectors on their way through a rank
# Where the columns are spread: for each column of a rank and of a thread, and more for each output.
_A_RANKS_COLUMN, _A_THREADS_COLUMN, _A_MODELS_COLUMN = (50, 60), (30, 20), (16, 24)
_FITS_IN_CACHE = 1 << 15  # columns: with no more, every Worker may as well have them all
A_PROCESS = 80e6
"""Python, NumPy, HDF5 and MPI."""


BLOCK_COLUMNS = 2048
"""The most that the curvature block covers."""
_A_BLOCK_ENTRY, _LARGEST_BLOCK = 24, 100_000_000
_BLOCK_VALUES = 8e6  # in a block of rows
_SOFTMAX_BLOCK = 82e6  # in float32: its Gram matrices, and two packed factors for each class
_SOFTMAX_L1_BLOCK = 24e6  # its Gram matrices, beside two float64 squares on its active entries


FEW_CLASSES = 64
"""With more, softmax keeps no score for each row and class, unless its penalty needs that."""
MOST_KEPT_SCORES = 1000
"""The most classes for which it can."""
MOST_FLOWS = 4096
"""Up to so many classes, the step `sampled` sums the slopes of each class's rows."""
# Its bytes for each coefficient, by whether the rows are dense: on the Master, a rank and a thread.
_A_TILED_ENTRY = {True: (120, 24, 36), False: (32, 12, 8)}
_A_BLOCKS_ENTRY = 96, 24, 8  # likewise, of outputs that are solved together
_A_DRAWN_CLASS, _USUAL_DRAWS = 40, 24


COVARIANCE_COLUMNS = 20_000
"""The most that can have standard errors."""
TERM_COLUMNS = 10_000
"""The most plain and smooth ones, in a model that has smooth, random or absorbed terms."""
_A_TERM_ROW = 130
_A_SLOT = 200, 40  # on the Master, and on each thread
_A_COVARIANCE_ENTRY, _A_WORKERS_ENTRY = 24, 16


def block_columns(width: int, outputs: int, has_l1: bool) -> int:
    """How many columns the curvature block covers."""
    if outputs * width <= BLOCK_COLUMNS or outputs == 1:
        return min(width, BLOCK_COLUMNS)
    squares = outputs * (outputs - 1) / 4 + outputs * (not has_l1)
    room = _SOFTMAX_L1_BLOCK if has_l1 else _SOFTMAX_BLOCK
    return min(width, BLOCK_COLUMNS, max(int(math.sqrt(room / 4 / squares)) - 1, 0))


def block_rows(row_length: float, outputs: int) -> int:
    """How many rows a block of rows takes. Each output has a square as large."""
    return int(min(BLOCK_COLUMNS / math.sqrt(outputs), _BLOCK_VALUES / (row_length + 1)))


def for_columns(width: int, outputs: int) -> int:
    """The whole vectors of the Master, or of a Worker that has all columns."""
    return outputs * _A_COLUMN * width


def for_passing(width: int, outputs: int) -> int:
    return outputs * _A_PASSING_COLUMN * width


def for_own_columns(of_rank: float, of_threads: float, outputs: int) -> float:
    """A rank's, where it has so many columns, and its threads together so many."""
    pairs = (of_rank, _A_RANKS_COLUMN), (of_threads, _A_THREADS_COLUMN)
    shared = _A_THREADS_COLUMN[0] * of_rank * (of_threads == of_rank)  # a lone thread has no maps
    return sum(count * (once + outputs * each) for count, (once, each) in pairs) - shared


def for_spread_master(width: int, outputs: int, keeps_several: bool, has_statistics: bool) -> int:
    """It gathers a model or several, and to standardise, each column's statistics."""
    once, each = _A_MODELS_COLUMN
    model = width * (once + outputs * each)
    return model * (1 + keeps_several) + has_statistics * 4 * width * (once + each)


def for_block(used: int, outputs: int) -> int:
    """The most that the curvature block adds to a rank."""
    return min(_A_BLOCK_ENTRY * (outputs * (used + 1)) ** 2, _LARGEST_BLOCK)


def for_masters_block(used: int, outputs: int) -> float:
    """Softmax's large one takes twice the room, if it comes to need float64."""
    is_large = outputs > 1 and outputs * used > BLOCK_COLUMNS
    return for_block(used, outputs) + _SOFTMAX_BLOCK * is_large


def for_equations(rows: int, row_length: float, width: int, outputs: int) -> float:
    """The Master's, to solve Newton's equations by conjugate gradients with a block of rows."""
    taken = min(rows, block_rows(row_length, outputs)) * (outputs * width > BLOCK_COLUMNS)
    block = _A_BLOCK_ENTRY * taken * (outputs * taken + row_length)
    return max(block, for_block(width, outputs)) + for_columns(width, outputs)


def for_rows(rows: int, outputs: int) -> int:
    """What a Worker holds beside its rows' values."""
    return rows * (_A_ROW + outputs * _A_ROW_AN_OUTPUT)


def may_spread(width: int, is_sparse: bool, is_mapped: bool) -> bool:
    """Whether its Workers can each keep to their own columns. That renumbers the rows."""
    return width > _FITS_IN_CACHE and is_sparse and not is_mapped


def _shortage(rooms: list[Room], needs: list[int]) -> tuple[int, str] | None:
    """The first rank's need that can't be met, and why."""
    by_host: Counter[str] = Counter()
    for need, room in zip(needs, rooms, strict=True):
        by_host[room.host] += need
        if need > room.own:
            return need, f"a process on {room.host} may take {size(room.own)} more"
        if by_host[room.host] > room.on_host:
            ranks = sum(other.host == room.host for other in rooms)
            return need, f"{room.host} has {size(room.on_host)} free for {ranks} of them"
    return None


def for_near_rows(rows: float, values: float) -> float:
    """The Master's copy of the rows near a hinge's margin."""
    return _A_NEAR_ROW * rows + _A_NEAR_VALUE * values


def for_sweeps(rows: float, values: float) -> float:
    """The most that the dual sweeps take. On their way, the near rows are held several times."""
    return _NEAR_COPIES * min(for_near_rows(rows, values), MOST_NEAR)


DENSE_SET_SHARE = 0.25
"""Of dense rows' columns: a larger working set is copied a piece at a time, for each product."""


def for_set_row(length: float, is_dense: bool) -> float:
    """A row's copy on L1's working set. On sparse rows, that may be all columns."""
    return (4 * DENSE_SET_SHARE if is_dense else _A_SET_VALUE) * length + _A_SET_ROW


def most_threads(team: Team, layout: Layout, outputs: int, is_spread: bool) -> int:
    """So many on each rank take half of the memory that its rows leave.

    That counts all memory and not what is free, since the number of threads changes the bits.
    """
    each: float = for_columns(layout.width, outputs)
    if is_spread:
        each = for_own_columns(0, min(layout.width, layout.values / team.size), outputs)
    each += for_block(layout.width, outputs)
    if outputs > FEW_CLASSES:
        each = for_sampled(min(layout.width, layout.values), outputs, layout.dense).thread
    rows = 0 if layout.mapped else _A_NEAR_VALUE * layout.values / team.ranks
    return int(min(max(gauge.capacity_for_each(team) - rows, 0) / 2 / each, team.threads))


@dataclass(frozen=True)
class Need:
    """Bytes on the Master, on each thread of a Worker, for each row, and once on each rank."""

    master: float = 0.0
    thread: float = 0.0
    row: float = 0.0
    rank: float = 0.0


def for_sampled(width: int, outputs: int, is_dense: bool) -> Need:
    master, rank, thread = (each * outputs * (width + 1) for each in _A_TILED_ENTRY[is_dense])
    flows = 8 * outputs**2 * (outputs <= MOST_FLOWS)
    row = _A_DRAWN_CLASS * min(outputs, _USUAL_DRAWS)
    return Need(master + 3 * flows, thread + flows, row, rank + flows)


def for_model(width: int, outputs: int) -> Need:
    """The solutions, and the model that is put together from them."""
    return Need(master=16 * outputs * width)


def for_together(width: int, outputs: int, shares_gram: bool) -> Need:
    """For a block of separate outputs."""
    entries = outputs * (width + 1)
    master, rank, thread = (each * entries for each in _A_BLOCKS_ENTRY)
    return Need(master, thread, 8 * outputs * (not shares_gram), rank)


class Budget:
    """It refuses a solve whose state can't fit. The Workers hold their `rows` already."""

    def __init__(
        self,
        team: Team,
        rows: list[int],
        width: int,
        outputs: int,
        own: list[float] | None = None,
    ) -> None:
        """If the columns are spread, `own` has the Master's bytes for them, and each rank's."""
        self.outputs, rooms = outputs, gauge.workers_rooms(team)
        self._team, self._rooms = team, [rooms[0] if team.takes_turns else available(), *rooms]
        whole = for_columns(width, outputs)
        master, *columns = own or [whole, *[team.threads * whole] * team.ranks]
        self._rows = [sum(rows[k : k + team.threads]) for k in range(0, len(rows), team.threads)]
        workers = (
            x + for_rows(count, outputs) for x, count in zip(columns, self._rows, strict=True)
        )
        self._needs = [int(master), *map(int, workers)]
        if found := _shortage(self._rooms, self._needs):
            need, short = found
            fewer = f"use {spelling.if_command('--hash-bits for ')}fewer columns"
            cure = fewer if 2 * master > need else "use more nodes"
            if team.threads > 1 and 2 * max(columns) > need and not own:
                cure = f"use fewer {spelling.of('threads')}"
            raise InputError(
                f"not enough memory: for {width:,} columns and {sum(rows):,} rows, each rank needs "
                f"about {size(need)} beyond its data, but {short}; {cure}"
            )

    def shortage(self, more: Need) -> str | None:
        """Why this can't be added to the solve's state, if it can't."""
        team, added = self._team, [more.master]
        for rank, count in enumerate(self._rows):
            threads = 0 if team.takes_turns and rank else team.threads
            added.append(threads * more.thread + count * more.row + bool(threads) * more.rank)
        needs = [int(own + extra) for own, extra in zip(self._needs, added, strict=True)]
        found = _shortage(self._rooms, needs)
        return found and f"a rank needs about {size(found[0])} beyond its data, but {found[1]}"


def check_by_column(width: int, outputs: int) -> None:
    """The Master holds factors, bounds and a prior for every column, even an empty one."""
    if found := _shortage([available()], [2 * for_passing(width, outputs)]):
        raise InputError(
            f"not enough memory: for factors, bounds or a prior on {width:,} columns, the Master "
            f"needs about {size(found[0])}, but {found[1]}; use fewer columns"
        )


def check_scores(team: Team, rows: list[int], outputs: int, at_once: int) -> None:
    """Refuse to measure a model if the scores of the Workers' `rows` can't be held.

    With no `outputs`, none are kept.
    """
    each = [
        count * (_A_SCORED_ROW + 8 * outputs)
        + _A_PASSING_SCORE * min(count * (outputs or at_once), at_once)
        for count in rows
    ]
    needs = [sum(each[k : k + team.threads]) for k in range(0, len(each), team.threads)]
    if found := _shortage(gauge.workers_rooms(team), needs):
        raise InputError(
            f"not enough memory: for {sum(rows):,} rows with {outputs or 1:,} score(s) each, "
            f"a Worker needs about {size(found[0])} beyond its data, but {found[1]}; use more nodes"
        )


def check_covariance(team: Team, columns: int) -> None:
    option = spelling.of("standard_errors")
    if columns > COVARIANCE_COLUMNS:
        raise InputError(
            f"{option} takes up to {COVARIANCE_COLUMNS:,} columns, and there are {columns:,}"
        )
    each = team.threads * _A_WORKERS_ENTRY * columns**2
    others = [each * (not team.takes_turns)] * (team.ranks - 1)
    needs = [_A_COVARIANCE_ENTRY * columns**2, each, *others]
    if found := _shortage([available(), *gauge.workers_rooms(team)], needs):
        raise InputError(
            f"not enough memory: for {option} on {columns:,} columns, the Master needs about "
            f"{size(needs[0])} and each other rank {size(each)}, but {found[1]}; use fewer ranks "
            f"on a node, or fewer {spelling.of('threads')}"
        )


def check_risk_sets(team: Team, slots: int) -> None:
    """For Cox regression with so many distinct event times, in all strata together."""
    master, thread = (slots * each for each in _A_SLOT)
    needs = [master, *[team.threads * thread] * team.ranks]
    if found := _shortage([available(), *gauge.workers_rooms(team)], needs):
        raise InputError(
            f"not enough memory: for {slots:,} distinct event times, a rank needs about "
            f"{size(found[0])} beyond its data, but {found[1]}; round the times, as to whole days"
        )


def check_terms(team: Team, layout: Layout, numbers: int, block: int, effects: list[int]) -> None:
    """For smooth, random or absorbed terms. `effects` has the levels of each."""
    if block > TERM_COLUMNS + 1:
        raise InputError(
            f"beside smooth, random or absorbed terms there may be {TERM_COLUMNS:,} plain and "
            f"smooth columns, and there are {block - 1:,}. Absorb a large category, after a |; "
            "and mind that by= makes a curve for each value of its column"
        )
    levels, rows = sum(effects), layout.rows / team.ranks
    sparse = max(layout.values / layout.rows - len(effects) - (numbers - 1), 0)
    copies = rows * (_A_TERM_ROW + 8 * numbers + _A_NEAR_VALUE * (sparse + len(effects)))
    sums = 8 * (levels + block) * (block + 1)
    each = copies + 3 * team.threads * sums
    needs = [int(10 * sums), *[int(each)] * team.ranks]
    if found := _shortage([available(), *gauge.workers_rooms(team)], needs):
        cure = "use more nodes" if copies > sums else "absorb a large plain category too"
        raise InputError(
            f"not enough memory: for {levels:,} levels of effects and {block - 1:,} other columns, "
            f"a rank needs about {size(found[0])} beyond its data, but {found[1]}; {cure}"
        )
