"""Σ u·uᵀ over the clusters, where u is the sum of a cluster's terms of the gradient.

A cluster's rows may lie on any Workers. So the Master takes one range of the clusters' hashes at a
time: each Worker sends its parts of their sums, and the Master adds those up before it squares.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data.memory import pages
from scope_mpi._data.rows import Csr
from scope_mpi._solver.inference.worker import InferenceWorker
from scope_mpi._solver.passes.gram import BlockColumns
from scope_mpi._solver.problem import Problem

_VALUES_A_RANGE = 1 << 23
_DENSE_FROM = 0.05  # the share of non-zeros from which BLAS is the faster
_DENSE_VALUES = 1 << 23  # go to BLAS together

Sums = tuple[np.ndarray, Any]
"""Clusters' hashes, and a sparse row for each."""


def ways(roles: Sequence[str]) -> list[tuple[int, list[str]]]:
    """Each one's sign and roles. Two ways count the rows that share both clusters twice."""
    return [(1, [role]) for role in roles] + [(-1, list(roles))] * (len(roles) > 1)


def _by_cluster(keys: np.ndarray, factors: np.ndarray, rows: Any) -> Sums:
    distinct, codes = np.unique(keys, return_inverse=True)
    places = codes, np.arange(len(keys))
    return distinct, sp.csr_matrix(
        sp.csr_matrix((factors, places), (len(distinct), len(keys))) @ rows
    )


def _joined(parts: list[Sums], width: int) -> Sums:
    keys = np.concatenate([np.zeros(0, np.uint64), *(own for own, _ in parts)])
    rows = sp.vstack([sp.csr_matrix((0, width)), *(own for _, own in parts)], "csr")
    return _by_cluster(keys, np.ones(len(keys)), rows)


class ClusterWorker(Served):
    """A sum has an entry for each column, and then the intercept's."""

    def __init__(
        self, context: WorkerContext, inference: InferenceWorker, width: int, roles: list[str]
    ) -> None:
        self._context, self._scores, worker = context, inference.scores, inference.worker
        self._examples, self._width = worker.examples, width
        keys, first = worker.examples.rows.hashed_keys(*roles), 0
        is_counted = np.ones(len(keys), bool) if worker.weights is None else worker.weights > 0
        self._batches = []
        for batch in worker.examples.rows.batches:
            own = np.flatnonzero(is_counted[first : first + len(batch)])
            own = own[np.argsort(keys[first + own], kind="stable")]
            self._batches.append((batch.X, first, own, keys[first + own]))
            first += len(batch)

    def _rows(self, block: Any, first: int, rows: np.ndarray) -> Any:
        if isinstance(block, Csr):
            some = block.take(rows)
            found = sp.csr_matrix(
                (some.values, self._examples.own.outward(some.indices), some.indptr),
                (len(rows), self._width),
            )
        else:
            found = sp.csr_matrix(block[rows])
        if (scales := self._examples.row_scales) is not None:
            found = sp.diags(scales[first + rows]) @ found
        return sp.hstack([found, np.ones((len(rows), 1))], "csr", np.float64)

    def between(self, low: int, high: int) -> list[np.ndarray]:
        """The hashes from `low` to `high`, both included, and the parts of their sums' CSR."""
        parts = []
        for block, first, order, keys in self._batches:
            some = slice(
                keys.searchsorted(np.uint64(low)), keys.searchsorted(np.uint64(high), "right")
            )
            if len(rows := order[some]):
                own = self._rows(block, first, rows)
                parts.append(_by_cluster(keys[some], self._scores[first + rows], own))
                pages.release([block])
            self._context.tick()
        keys, sums = _joined(parts, self._width + 1)
        return [keys, sums.data, sums.indices, sums.indptr]


def _add_squares(sums: Any, total: np.ndarray) -> None:
    count, size = sums.shape
    if sums.nnz < _DENSE_FROM * count * size:
        squares = (sums.T @ sums).tocoo()
        total[squares.row, squares.col] += squares.data
        return
    step = _DENSE_VALUES // size + 1
    for first in range(0, count, step):
        part = sums[first : first + step].toarray()
        total += part.T @ part


def squares(
    problem: Problem, inference: Handle, on: BlockColumns, basis: Any, roles: Sequence[str]
) -> tuple[np.ndarray, int, np.ndarray]:
    """In the block, in this sparse basis; the clusters; and how many of them have each column.

    With two roles, the last two are the fewer of the two ways'.
    """
    total, counts, spreads = np.zeros((on.size,) * 2), list[int](), list[np.ndarray]()
    for sign, own in ways(roles):
        total *= sign
        workers = problem.team.create(ClusterWorker, inference, problem.width, own)
        count, spread = _add_way(problem, workers, on, basis, total)
        total *= sign
        counts, spreads = [*counts, count], [*spreads, spread]
    return total, min(counts), np.min(spreads, axis=0)


def _add_way(
    problem: Problem, workers: Handle, on: BlockColumns, basis: Any, total: np.ndarray
) -> tuple[int, np.ndarray]:
    team: Team = problem.team
    width, first = problem.width, int(on.has_intercept)
    entries = np.arange(first, on.size)
    shifts = np.concatenate([np.ones(first), -on.centres * on.scales])
    onto_block = sp.csr_matrix((on.scales, (on.columns, entries)), (width, on.size))
    onto_block = sp.vstack([onto_block, sp.csr_matrix(shifts)], "csr")
    count, spread = 0, np.zeros(width + 1, np.int64)
    ranges = int(problem.columns.rows * (problem.columns.row_length + 1)) // _VALUES_A_RANGE + 1
    for low, high in itertools.pairwise(2**64 * k // ranges for k in range(ranges + 1)):
        parts = [
            (keys, sp.csr_matrix(tuple(csr), (len(keys), width + 1)))
            for keys, *csr in team.gather(workers, ClusterWorker.between, low, high - 1)
        ]
        keys, sums = _joined(parts, width + 1)
        _add_squares(sums @ onto_block @ basis, total)
        spread += np.bincount(sums.indices, minlength=width + 1)
        count += len(keys)
    team.drop(workers)
    return count, spread[:-1]
