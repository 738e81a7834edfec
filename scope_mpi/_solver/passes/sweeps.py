"""A Worker that sweeps the dual over its own rows. All vectors here are in its own columns."""

import math

import numpy as np

from scope_mpi._comm.team import Scattered, Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.dual import HIGH, LOW, REACH, SLOPE, WEIGHT, DualWorker, shuffled
from scope_mpi._solver.passes.worker import Worker

_PIECE_VALUES = 1 << 23  # between two ticks
_SHORTEST = 0.1  # of the rows' mean reach: even an empty row has the intercept


class SweepWorker(Served):
    """It keeps the slopes of its `DualWorker` up to date, so the Master can go on from them."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        dual: DualWorker,
        rate: float,
        factors: np.ndarray | None,
        seed: int,
    ) -> None:
        """`rate` and `factors` are those of `DualAscent`."""
        self._context, self._worker, self._dual, self._rate = context, worker, dual, rate
        self._random = np.random.default_rng([seed, context.index])
        self._table = table = dual.table(slice(None), dual.blocks, rate, factors)
        dual.slopes = table[:, SLOPE]
        reaches = table[:, REACH] / np.where(table[:, WEIGHT] > 0, table[:, WEIGHT], 1)
        reaches = np.maximum(reaches, _SHORTEST * reaches.sum() / (worker.rows or 1) or rate)
        self._curvatures = rate / (reaches + dual.softness / np.maximum(table[:, WEIGHT], 1e-300))
        """Over l2: that with which each row holds its margin, once it is off its bounds."""
        self._coef, self._factors, self.sums = np.zeros((3, 1, worker.width))
        """The last is where a request leaves its terms of a sum. It is free until then."""
        given = table, self._coef, dual.softness, rate, self._factors, 0.0
        self._ascent = kernels.DualAscent(worker.matrix, *given)
        self._listed, self._of_intercept = np.zeros(0, np.int64), 0.0

    def list_rows(self, far: float) -> None:
        self._listed = np.flatnonzero(self._dual.is_near(self._dual.slopes, far))

    def add_curvatures(self, held: float) -> float:
        """By column, over the listed rows. One at a bound counts `held` times.

        Returns the intercept's.
        """
        slopes, low, high = (self._table[self._listed, field] for field in (SLOPE, LOW, HIGH))
        weights = self._curvatures[self._listed] * np.where(
            (low < slopes) & (slopes < high), 1, held
        )
        self.sums.fill(0)
        self._ascent.add_squares(self._listed, weights, self.sums)
        self._factors[:], self._of_intercept = self.sums, float(weights.sum())
        return self._of_intercept

    def set_rates(self, shared: np.ndarray, of_intercept: float) -> None:
        """From each column's ease times all Workers' curvature there, of which it has a share."""
        np.divide(shared, self._factors, out=self._factors, where=self._factors > 0)
        self._ascent.intercept_rate = self._rate * of_intercept / (self._of_intercept or math.inf)
        self._ascent.measure(self._listed)

    def sweep(self, start: np.ndarray, intercept: float, far: float) -> np.ndarray:
        """Returns `DualAscent.sweep`'s sums, and what it adds to the intercept's z/l2.

        What it adds to the coefficients' is in `sums`.
        """
        ascent, worker, listed = self._ascent, self._worker, shuffled(self._listed, self._random)
        self._coef[:], ascent.intercept, ascent.imbalance = start, intercept, 0.0
        found, kept = np.zeros(5), [listed[:0]]
        step = 1 + _PIECE_VALUES * worker.rows // (worker.examples.values + worker.rows + 1)
        for piece in (listed[first : first + step] for first in range(0, len(listed), step)):
            count, *sums = ascent.sweep(piece, far)
            kept.append(piece[:count])
            found[:4] += sums
            self._context.tick()
        self._listed, found[4] = np.concatenate(kept), self._rate * ascent.imbalance
        np.subtract(start, self._coef, out=self.sums)
        self.sums /= np.maximum(self._factors, np.finfo(float).tiny, out=self._coef)
        return found

    def room_for_point(self) -> np.ndarray:
        return self._coef

    def own_gradient(self, coef: np.ndarray | None, intercept: np.ndarray | None) -> np.ndarray:
        """As `DualWorker.evaluate`, whose sums by column it leaves in `sums`."""
        worker = self._worker
        if coef is not None and intercept is not None:
            worker.set_own_margins(coef, intercept)
        term = self._dual.evaluate(None, None)
        reply = term.values if isinstance(term, Scattered) else term
        self.sums[0] = reply[: worker.width]
        return reply[worker.width :]
