"""A Worker's share of the Hessian on the working set."""

from itertools import pairwise

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.worker import Worker

_LANES = 4  # the rows of a group
_PIECE_ENTRIES = 1 << 22  # between two ticks


def _grouped(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row begins, and the groups' edges. A row of length 0 gets no place."""
    keys = lengths.astype(np.min_scalar_type(lengths.max(initial=0)))  # short ones sort by radix
    order = np.argsort(keys, kind="stable")[::-1][: np.count_nonzero(keys)]
    edges = np.concatenate([[0], np.cumsum(_LANES * lengths[order[::_LANES]])])
    starts = np.zeros(len(lengths), np.int64)
    starts[order] = (edges[:-1, None] + np.arange(_LANES)).ravel()[: len(order)]
    return starts, edges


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
        worker, weights = self._worker, np.empty_like(self._worker.margins)
        worker.fit.curvatures(weights)
        weights *= (1.0 if worker.weights is None else worker.weights) / self._total_weight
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
