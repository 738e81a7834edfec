"""A rank's part in a gradient that stays with the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Leader, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.spread.rank import RankColumns

_OWNED, _IN_NORM = 1, 2  # as `kernels.Slice` has them


@dataclass(frozen=True)
class Ridge(Message):
    """The l2 term, in the solver's columns."""

    l2: float
    factors: np.ndarray | None
    prior: np.ndarray | None
    off_centre: np.ndarray
    """The Master takes these columns into the gradient's norm itself."""


class Summing(Protocol):
    """A thread's side. Its vectors are in its own columns."""

    @property
    def sums(self) -> np.ndarray: ...

    def room_for_point(self) -> np.ndarray: ...

    def own_gradient(self, coef: np.ndarray | None, intercept: np.ndarray | None) -> np.ndarray:
        """Set `sums` to Σ s·slope·x, and return the rest of a gradient's reply."""


class RankGradient(Leader):
    """Its threads work by turns on their rows, and on their slices of the rank's columns.

    An argument that stands for a vector is its key in `RankColumns`.
    """

    def __init__(
        self, context: WorkerContext, rank: RankColumns, workers: Sequence[Summing], ridge: Ridge
    ) -> None:
        self._together, self._rank = context.together, rank
        self._summing, self._l2 = workers, ridge.l2
        roles = np.full(rank.width, _OWNED | _IN_NORM, np.uint8)
        places = rank.own.find(ridge.off_centre)
        roles[places[places >= 0]] = _OWNED
        if rank.is_owned is not None:
            roles *= rank.is_owned
        self._factors = rank.own.take_any(ridge.factors)
        given = len(workers[0].sums), roles, self._factors, rank.own.take_any(ridge.prior)
        slices = map(rank.slice_of, range(len(workers)))
        self._slices = [kernels.Slice(*given, some.start, some.stop) for some in slices]
        self._sums = [rank.term(thread, each.sums) for thread, each in enumerate(workers)]

    def _add_sums(self, key: int) -> None:
        self._together(lambda thread: self._rank.add(thread, self._sums, self._rank.arrays[key]))

    def add_gradient(self, gradient: int, point: int, intercept: np.ndarray | None) -> np.ndarray:
        """Sum its rows' terms. Returns the rest of the reply.

        With an `intercept`, the margins are first computed from the point.
        """
        rank, coef = self._rank, self._rank.arrays[point]

        def run(thread: int) -> np.ndarray:
            worker = self._summing[thread]
            own = None if intercept is None else rank.take(thread, coef, worker.room_for_point())
            return worker.own_gradient(own, intercept)

        tails = self._together(run)
        self._add_sums(gradient)
        return np.add.reduce(tails)

    def finish_gradient(
        self, gradient: int, point: int, total_weight: float, named: np.ndarray
    ) -> np.ndarray:
        """Make the sums into z. Returns `Slice.finish_gradient`, then z and w in some columns."""
        rank = self._rank
        given = rank.arrays[gradient], 1 / total_weight, rank.arrays[point], self._l2
        sums = self._together(lambda thread: self._slices[thread].finish_gradient(*given))
        entries = [rank.entries(key, named).ravel() for key in (gradient, point) if len(named)]
        return np.concatenate([list(map(sum, zip(*sums, strict=True))), *entries])
