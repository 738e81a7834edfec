"""A rank's part in a round of the local pass, on vectors that it holds.

Its threads work by turns on their rows, and on their slices of the rank's columns.
"""

import numpy as np

from scope_mpi._comm.team import Leader, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.local.worker import SpreadWorker
from scope_mpi._solver.passes.spread.rank import RankColumns

_OWNED, _IN_NORM = 1, 2  # as `kernels.Slice` has them


class RankRounds(Leader):
    """An argument that is called a vector is a key of the rank's."""

    def __init__(
        self,
        context: WorkerContext,
        rank: RankColumns,
        workers: list[SpreadWorker],
        direction: int,
        l2: float,
        l2_factors: np.ndarray | None,
        prior: np.ndarray | None,
        off_centre: np.ndarray,
    ) -> None:
        """The Master takes the columns that are `off_centre` into the gradient's norm itself."""
        self._together, self._rank, self._workers, self._l2 = context.together, rank, workers, l2
        self._direction = rank.arrays[direction]
        self._previous = np.zeros(self._direction.shape)
        roles = np.full(rank.width, _OWNED | _IN_NORM, np.uint8)
        places = rank.find(off_centre)
        roles[places[places >= 0]] = _OWNED
        if rank.is_owned is not None:
            roles *= rank.is_owned
        given = len(self._direction), roles, rank.own.take_any(l2_factors), rank.own.take_any(prior)
        slices = [rank.slice_of(thread) for thread in range(len(workers))]
        self._slices = [kernels.Slice(*given, some.start, some.stop) for some in slices]
        self._changes = [rank.term(k, each.change) for k, each in enumerate(workers)]
        self._sums = [rank.term(k, each.sums) for k, each in enumerate(workers)]

    def propose(
        self, gradient: int, z_intercept: np.ndarray, round_number: int, named: np.ndarray
    ) -> np.ndarray:
        """Make the local passes, and sum their changes into the direction.

        Returns the rank's term of its entries in the `named` columns, and then of its intercepts.
        """
        rank, z = self._rank, self._rank.arrays[gradient]

        def run(thread: int) -> np.ndarray:
            worker = self._workers[thread]
            return worker.update_own(rank.take(thread, z, worker.change), z_intercept, round_number)

        found = np.zeros((len(z), len(named) + 1))
        found[:, -1] = np.sum(self._together(run), axis=0)
        self._together(lambda thread: rank.add(thread, self._changes, self._direction))
        if len(named):
            places = rank.find(named)
            found[:, np.flatnonzero(places >= 0)] = self._direction[:, places[places >= 0]]
        return found

    def take_direction(
        self, point: int, heavy: np.ndarray, intercept: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        """Without its `heavy` columns. Returns `step_products`, and then the probe's reply."""
        rank, coef, direction = self._rank, self._rank.arrays[point], self._direction
        if len(heavy):
            places = rank.find(heavy)
            direction[:, places[places >= 0]] = 0

        def run(thread: int) -> np.ndarray:
            products = self._slices[thread].step_products(coef, direction, self._previous)
            worker = self._workers[thread]
            own = rank.take(thread, direction, worker.direction)
            return np.concatenate([products, worker.take_own_direction(own, intercept, position)])

        return np.sum(self._together(run), axis=0)

    def move(
        self,
        point: int,
        reached: int,
        position: np.ndarray,
        heavy: np.ndarray,
        on_heavy: np.ndarray,
    ) -> None:
        """Set the vector `reached`, and the margins, to a position of the search."""
        coef, after, (along, back) = (
            self._rank.arrays[point],
            self._rank.arrays[reached],
            position[:2],
        )

        def run(thread: int) -> None:
            self._slices[thread].take_step(
                coef, along, self._direction, back, self._previous, after
            )
            self._workers[thread].advance(position)

        self._together(run)
        if len(heavy):
            places = self._rank.find(heavy)
            after[:, places[places >= 0]] += on_heavy[:, places >= 0]

    def add_gradient(self, gradient: int, point: int, intercept: np.ndarray | None) -> np.ndarray:
        """Sum its rows' terms. Returns the rest of the reply of `Worker.gradient`.

        With an `intercept`, the margins are first computed from the point.
        """
        rank, coef, sums = self._rank, self._rank.arrays[point], self._rank.arrays[gradient]

        def run(thread: int) -> np.ndarray:
            worker = self._workers[thread]
            own = None if intercept is None else rank.take(thread, coef, worker.room_for_point())
            return worker.own_gradient(own, intercept)

        tails = self._together(run)
        self._together(lambda thread: rank.add(thread, self._sums, sums))
        return np.sum(tails, axis=0)

    def finish_gradient(
        self, gradient: int, point: int, total_weight: float, named: np.ndarray
    ) -> np.ndarray:
        """Make the sums into z. Returns `Slice.finish_gradient`, and z and w in the `named` columns."""
        rank, scale = self._rank, 1 / total_weight
        given = rank.arrays[gradient], scale, rank.arrays[point], self._l2
        sums = self._together(lambda thread: self._slices[thread].finish_gradient(*given))
        entries = [rank.entries(key, named).ravel() for key in (gradient, point) if len(named)]
        return np.concatenate([np.sum(sums, axis=0), *entries])
