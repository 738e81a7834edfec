"""The moments of a rank's columns, and the few columns that the Master must know of."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Leader, WorkerContext
from scope_mpi._solver.passes.spread.rank import COUNTS, RankColumns
from scope_mpi._solver.passes.worker import Worker

_FIRST_LOOK = 4  # times the wanted columns: the most frequent so many usually have the largest


@dataclass(frozen=True)
class Notable(Message):
    """Some of the columns that a rank owns."""

    columns: np.ndarray
    facts: np.ndarray
    """Their means, their mean squares, and their counts."""
    rest: float
    """The sum of the others' mean squares."""


class RankMoments(Leader):
    """It sets the vector `key` to its rows' Σ s·x and Σ s·x². The ranks must then add that up."""

    def __init__(
        self, context: WorkerContext, rank: RankColumns, workers: list[Worker], key: int
    ) -> None:
        self._context, self._rank, self._workers = context, rank, workers
        self._moments, self._counts = rank.arrays[key], rank.arrays[COUNTS]
        self._own = context.together(lambda thread: workers[thread].own_moments())
        terms = [rank.term(thread, own) for thread, own in enumerate(self._own)]
        context.together(lambda thread: rank.add(thread, terms, self._moments))

    def notable(self, total_weight: float, largest: int, frequent: float) -> Notable:
        """Those with the `largest` squares, those that are `frequent`, and those far off centre.

        It first gives each Worker its shares of its columns, and makes the sums into means.
        """
        together, rank = self._context.together, self._rank
        if self._context.count > 1:
            together(lambda thread: self._share(thread, total_weight))
        first = np.sort(self._moments[1, : _FIRST_LOOK * largest])[-largest:]
        least = first[0] / total_weight if len(first) else 0.0
        found = together(lambda thread: self._look(thread, total_weight, least, largest, frequent))
        places = np.concatenate([own for own, _ in found])
        facts = np.vstack([self._moments[:, places], self._counts[:, places]])
        return Notable(rank.own.outward(places), facts, sum(rest for _, rest in found))

    def _share(self, thread: int, total_weight: float) -> None:
        worker, rank, own = self._workers[thread], self._rank, self._own[thread][1]
        whole = rank.take(thread, self._moments[1], np.empty(len(own)))
        with np.errstate(invalid="ignore"):
            shares = np.divide(own, whole, out=np.empty(len(own), np.float32))
        if len(idle := np.flatnonzero(whole == 0)):  # only rows with no weight have them
            counts = rank.take(thread, self._counts[0], np.empty(len(own)))
            shares[idle] = worker.examples.counts[idle] / counts[idle]
        squares = np.divide(whole, total_weight, out=np.empty_like(shares))
        worker.column_shares, self._own[thread] = (shares, squares), None

    def _look(
        self, thread: int, total_weight: float, least: float, largest: int, frequent: float
    ) -> tuple[np.ndarray, float]:
        """In a thread's slice: the places of the notable columns, and the others' sum."""
        some, is_owned = self._rank.slice_of(thread), self._rank.is_owned
        self._moments[:, some] /= total_weight
        (means, squares), counts = self._moments[:, some], self._counts[0, some]
        is_notable, head = squares > least, max(_FIRST_LOOK * largest - some.start, 0)
        is_notable[:head] = True
        if len(large := np.flatnonzero(is_notable)) > 2 * _FIRST_LOOK * largest:
            is_notable[large[np.argsort(squares[large])[:-largest]]] = False
        is_notable |= counts >= frequent
        is_notable |= 2 * means * means > squares
        is_other = ~is_notable
        if is_owned is not None:
            is_notable &= is_owned[some]
            is_other &= is_owned[some]
        return some.start + np.flatnonzero(is_notable), float(squares.sum(where=is_other))
