"""A Worker's share of the Hessian on the working set."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.memory import budget
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.gram import BlockColumns
from scope_mpi._solver.passes.worker import Worker

_LANES = 4  # the rows of a group
_WINDOW_ROWS = 64  # the kernels copy so many at a time
_PIECE_ENTRIES = 1 << 22  # between two ticks


def _grouped(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row begins, and the groups' edges. A row of length 0 gets no place."""
    keys = lengths.astype(np.min_scalar_type(lengths.max(initial=0)))  # short ones sort by radix
    order = np.argsort(keys, kind="stable")[::-1][: np.count_nonzero(keys)]
    edges = np.concatenate([[0], np.cumsum(_LANES * lengths[order[::_LANES]])])
    starts = np.zeros(len(lengths), np.int64)
    starts[order] = (edges[:-1, None] + np.arange(_LANES)).ravel()[: len(order)]
    return starts, edges


def _row_weights(worker: Worker, total_weight: float) -> np.ndarray:
    """In the Hessian at the cached margins."""
    weights = np.empty_like(worker.margins)
    worker.fit.curvatures(weights)
    weights *= (1.0 if worker.weights is None else worker.weights) / total_weight
    return weights


class SetWorker(Served):
    """Its vectors have the intercept's entry, and then one for each column of the set."""

    def __init__(self, context: WorkerContext, worker: Worker, total_weight: float) -> None:
        self._context, self._worker, self._total_weight = context, worker, total_weight
        self._pieces: list[kernels.SetRows] = []

    def restrict(self, columns: np.ndarray, exact: int) -> np.ndarray:
        """Take the curvatures at the cached margins, and the rows on these columns.

        Returns `SetRows`' moments, and then its Gram matrix on the first `exact` columns.
        """
        self._pieces = []  # two copies would not fit the budget
        self._pieces = self._copy(columns)
        end = 2 * (len(columns) + 1)
        reply = np.zeros(end + exact * exact)
        for piece in self._pieces:
            piece.add_moments(reply[:end])
            piece.add_gram(reply[end:].reshape(exact, exact))
            self._context.tick()
        return reply

    def _copy(self, columns: np.ndarray) -> list["kernels.SetRows"]:
        worker, weights = self._worker, _row_weights(self._worker, self._total_weight)
        places, lengths = np.zeros(worker.width, np.int32), np.ones(worker.rows, np.int64)
        own = worker.own.find(columns)
        places[own[own >= 0]] = 1 + np.flatnonzero(own >= 0)
        for span in worker.examples.spans():
            kernels.count_on_set(worker.matrix, span, places, lengths)
        starts, edges = _grouped(lengths * (weights[0] > 0))
        entries = np.zeros(edges[-1], np.int64)
        for span in worker.examples.spans():
            kernels.copy_on_set(worker.matrix, span, places, weights, starts, entries)
        cuts = [*edges.searchsorted(range(0, edges[-1], _PIECE_ENTRIES)), len(edges) - 1]
        size = len(columns) + 1
        return [kernels.SetRows(entries, edges[a : b + 1], size) for a, b in pairwise(cuts)]

    def times(self, vector: np.ndarray) -> np.ndarray:
        product = np.zeros(len(vector))
        for piece in self._pieces:
            piece.add_product(vector, product)
            self._context.tick()
        return product


class DenseSetWorker(Served):
    """Its columns are centred. It keeps their copy if that is small beside the rows."""

    def __init__(self, context: WorkerContext, worker: Worker, total_weight: float) -> None:
        self._context, self._worker, self._total_weight = context, worker, total_weight

    def restrict(self, on: BlockColumns, marks: np.ndarray) -> np.ndarray:
        """Take the curvatures at the cached margins. `on` must have the intercept.

        Returns the Hessian's diagonal, and then its rows for the intercept and for the `marks`.
        """
        self._kept: list[np.ndarray] | None = None
        self._on = on
        self._weights = _row_weights(self._worker, self._total_weight)[0]
        self._lengths = np.divide(1, on.units, out=np.zeros(on.size), where=on.units > 0)
        if len(on.columns) <= budget.DENSE_SET_SHARE * self._worker.width:
            self._kept = list(self._tiles())
        sums = np.zeros((2 + len(marks), on.size))
        for tile in self._kept or self._tiles():
            sums[0] += np.einsum("ij,ij->j", tile, tile)
            sums[1] += tile[:, 0] @ tile
            sums[2:] += tile[:, marks].T @ tile
            self._context.tick()
        sums[0] *= self._lengths
        sums[2:] *= self._lengths[marks, None]
        return sums * self._lengths

    def _tiles(self) -> Iterator[np.ndarray]:
        matrix, size, rows = self._worker.matrix, self._on.size, self._on.rows_of(self._worker)
        most = max(_PIECE_ENTRIES // size, _WINDOW_ROWS)
        for start, stop in self._worker.examples.spans():
            while start < stop:
                weights = self._weights[matrix.rows_of((start, stop))]
                tile = np.empty((min(most, len(weights)), size), np.float32)
                start, count = rows.copy((start, stop), weights, tile)
                yield tile[:count]

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self._kept is None:
            return self._on_all_columns(vector)
        scaled, product = vector * self._lengths, np.zeros(len(vector))
        largest = np.abs(scaled).max() or 1.0  # it keeps float32 in its range
        scaled = (scaled / largest).astype(np.float32)
        for tile in self._kept:
            product += kernels.tile_product(tile, scaled)
            self._context.tick()
        return product * (largest * self._lengths)

    def _on_all_columns(self, vector: np.ndarray) -> np.ndarray:
        worker, on = self._worker, self._on
        (coef, sums), changes = np.zeros((2, 1, worker.width)), np.empty_like(worker.margins)
        coef[0, on.columns] = vector[1:]
        worker.multiply_own(coef, vector[:1] - on.centres @ vector[1:], changes)
        changes *= self._weights
        for span in worker.examples.spans():
            worker.matrix.add_rows(span, changes, sums)
        return np.append(changes.sum(), sums[0, on.columns] - changes.sum() * on.centres)
