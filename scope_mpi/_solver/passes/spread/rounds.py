"""A rank's part in a round of the local pass, on vectors that it holds."""

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._solver.passes.local.worker import SpreadWorker
from scope_mpi._solver.passes.spread.gradient import RankGradient, Ridge
from scope_mpi._solver.passes.spread.rank import RankColumns


class RankRounds(RankGradient):
    """The ranks must add up the vector `direction` after `propose`."""

    def __init__(
        self,
        context: WorkerContext,
        rank: RankColumns,
        workers: list[SpreadWorker],
        ridge: Ridge,
        direction: int,
    ) -> None:
        super().__init__(context, rank, workers, ridge)
        self._workers, self._direction = workers, rank.arrays[direction]
        self._previous = np.zeros(self._direction.shape)
        self._changes = [rank.term(thread, each.change) for thread, each in enumerate(workers)]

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
        found[:, -1] = np.add.reduce(self._together(run))
        self._together(lambda thread: rank.add(thread, self._changes, self._direction))
        if len(named):
            places = rank.own.find(named)
            found[:, np.flatnonzero(places >= 0)] = self._direction[:, places[places >= 0]]
        return found

    def take_direction(
        self, point: int, heavy: np.ndarray, intercept: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        """Without its `heavy` columns. Returns `step_products`, and then the probe's reply."""
        rank, coef, direction = self._rank, self._rank.arrays[point], self._direction
        if len(heavy):
            places = rank.own.find(heavy)
            direction[:, places[places >= 0]] = 0

        def run(thread: int) -> np.ndarray:
            products = self._slices[thread].step_products(coef, direction, self._previous)
            worker = self._workers[thread]
            own = rank.take(thread, direction, worker.direction)
            return np.concatenate([products, worker.take_own_direction(own, intercept, position)])

        return np.add.reduce(self._together(run))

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
            places = self._rank.own.find(heavy)
            after[:, places[places >= 0]] += on_heavy[:, places >= 0]
