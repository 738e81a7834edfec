"""A rank's part in the sweeps of the dual. `subproblem/consensus.py` has the method."""

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._solver.passes.spread.gradient import RankGradient, Ridge
from scope_mpi._solver.passes.spread.rank import RankColumns
from scope_mpi._solver.passes.sweeps import SweepWorker


class RankSweeps(RankGradient):
    """The ranks must add up the vector `sums` after `add_curvatures`, and after `sweep`."""

    def __init__(
        self,
        context: WorkerContext,
        rank: RankColumns,
        workers: list[SweepWorker],
        ridge: Ridge,
        sums: int,
    ) -> None:
        super().__init__(context, rank, workers, ridge)
        self._workers, self._key, self._total = workers, sums, rank.arrays[sums]
        self._gradient, self._eases, self._start = np.zeros((3, 1, rank.width))
        self._coef = self._start

    def begin(self, point: int, gradient: int, reached: int, far: float) -> None:
        """The sweeps will move the vector `reached` on from the point, whose margins are cached."""
        arrays = self._rank.arrays
        self._coef = arrays[reached]

        def run(thread: int) -> None:
            some = np.s_[:, self._rank.slice_of(thread)]
            self._coef[some] = arrays[point][some]
            np.divide(arrays[gradient][some], self._l2, out=self._gradient[some])
            self._workers[thread].list_rows(far)

        self._together(run)

    def add_curvatures(self, held: float) -> np.ndarray:
        """Returns the intercept's."""
        found = self._together(lambda thread: self._workers[thread].add_curvatures(held))
        self._add_sums(self._key)
        return np.array([sum(found)])

    def set_rates(self, pull: float, of_intercept: float) -> None:
        """`pull` is the proximal term's share of the curvatures."""

        def on_slice(thread: int) -> None:
            own = self._rank.slice_of(thread)
            curvatures, eases = self._total[0, own], self._eases[0, own]
            np.multiply(curvatures, pull, out=eases)
            eases += 1 if self._factors is None else self._factors[own]
            curvatures *= np.reciprocal(eases, out=eases)
            self._relax(thread, None)

        def on_rows(thread: int) -> None:
            worker = self._workers[thread]
            worker.set_rates(self._rank.take(thread, self._total, worker.sums), of_intercept)

        self._together(on_slice)
        self._together(on_rows)

    def sweep(self, intercept: float, far: float) -> np.ndarray:
        """As `SweepWorker.sweep`."""

        def run(thread: int) -> np.ndarray:
            worker = self._workers[thread]
            return worker.sweep(self._rank.take(thread, self._start, worker.sums), intercept, far)

        found = self._together(run)
        self._add_sums(self._key)
        return np.add.reduce(found)

    def agree(self) -> np.ndarray:
        """Move on by the sweep's change. Returns Σ (z/l2)² over the factors."""
        return np.array([sum(self._together(lambda thread: self._relax(thread, self._total)))])

    def _relax(self, thread: int, change: np.ndarray | None) -> float:
        return self._slices[thread].relax(
            self._coef, self._gradient, change, self._eases, self._start
        )
