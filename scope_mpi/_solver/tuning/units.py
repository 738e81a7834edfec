"""Each column's own unit, in which the default penalty measures its coefficient.

The unit's square is the column's variance over its share of non-zeros. That is the variance of a
dense column. A rare column keeps about the size of its values, where plain standardising would all
but free it from the penalty. A column that is either 0 or one other value has that value.
"""

import math

import numpy as np

from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import TEXT, Schema
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Problem

_ROUNDING = 1e-9  # of a mean over the rows
_TILE_ROWS = 255  # so many flags can be added up in one byte

# Rows of one length, such as TF-IDF's and embeddings, have given all their columns one unit.
_SAME_LENGTH = 1e-2  # of the squared length: text files keep few digits
_DOMINANT = 0.25  # of it: one large column, such as a year, also makes the lengths alike
_SHOWN = 10  # times the squared lengths' range: a smaller column may have been added later
_FIRST_LOOK = 4  # windows of rows, which are enough to rule out most data


class UnitWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._worker, self._examples = worker, worker.examples

    def weigh_non_zeros(self) -> Term:
        """Σ s over the rows in which each column is not 0. A stored 0 does not count."""
        weights, sums, first = self._worker.weights, np.zeros(self._worker.width), 0
        if weights is None:
            sums[: len(self._examples.counts)] = self._examples.counts
        for block in self._examples.blocks():
            own = None if weights is None else weights[first : first + len(block)]
            first += len(block)
            if isinstance(block, Csr):
                _add_sparse(block, own, sums)
            else:
                _add_dense(block, own, sums)
        return self._worker.own.term(sums, 1)

    def length_range(self) -> tuple[float, float]:
        """The least and the largest squared length, less empty rows and those with no weight.

        It stops as soon as the two are far apart.
        """
        rows, weights = self._worker.matrix, self._worker.weights
        squares, least, most = np.zeros(rows.rows), math.inf, 0.0
        for start, stop in self._examples.spans():
            middle = min(start + _FIRST_LOOK, stop)
            for piece in (piece for piece in ((start, middle), (middle, stop)) if piece[0] < stop):
                kernels.square_rows(rows, piece, None, squares)
                own = squares[rows.rows_of(piece)]
                own = own[own > 0 if weights is None else own * weights[rows.rows_of(piece)] > 0]
                least, most = float(own.min(initial=least)), float(own.max(initial=most))
                if most - least > _SAME_LENGTH * most:
                    return least, most
        return least, most


def _add_sparse(block: Csr, weights: np.ndarray | None, sums: np.ndarray) -> None:
    """Without weights, `sums` has the stored values' counts already."""
    if weights is not None:
        pattern = Csr((block.values != 0).astype(np.float32), block.indices, block.indptr)
        rows, spans = matrix.build([pattern], len(sums))
        rows.add_rows(spans[0], weights[None], sums[None])
    elif (is_zero := block.values == 0).any():
        np.subtract.at(sums, block.indices[is_zero], 1)


def _add_dense(block: np.ndarray, weights: np.ndarray | None, sums: np.ndarray) -> None:
    step = _TILE_ROWS * max(4096 // block.shape[1], 1)
    for start in range(0, len(block), step):
        flags = (block[start : start + step] != 0).view(np.uint8)
        if weights is not None:
            sums += weights[start : start + step] @ flags
            continue
        whole = len(flags) // _TILE_ROWS * _TILE_ROWS
        runs = flags[:whole].reshape(_TILE_ROWS, -1).sum(axis=0, dtype=np.uint8)
        sums += runs.reshape(-1, len(sums)).sum(axis=0) + flags[whole:].sum(axis=0)


def _are_words(schema: Schema, columns: np.ndarray) -> np.ndarray:
    """Whether these columns hold words, whose cells have length 1, or hashed levels."""
    kinds = [feature.kind == TEXT for feature in schema.features]
    kinds.append(not any(x.multipliers and not x.size for x in schema.features))  # the hashed ones
    ends = np.cumsum([feature.size for feature in schema.features])
    return np.array(kinds)[ends.searchsorted(columns, "right")]


def own_units(problem: Problem, schema: Schema | None) -> np.ndarray | None:
    """For the solver's columns; None if all are 1."""
    team, moments = problem.team, problem.statistics.moments
    workers = team.create(UnitWorker, problem.workers)
    shares = team.sum(workers, UnitWorker.weigh_non_zeros, out=np.empty(problem.width))
    ranges = np.array(team.gather(workers, UnitWorker.length_range))
    team.drop(workers)
    shares = np.where(shares > 0, shares / problem.total_weight, 1)
    spreads = problem.statistics.spreads
    has_one_value = moments.mean**2 >= (1 - _ROUNDING) * shares * moments.square
    is_flag = (has_one_value & (shares < 1 - _ROUNDING)) | (spreads == 0)
    squares = np.where(is_flag, moments.square, spreads) / shares
    most = ranges[:, 1].max()
    apart = most - ranges[:, 0].min()
    if apart <= _SAME_LENGTH * most and moments.square.max() <= _DOMINANT * most:
        is_shared = squares > _SHOWN * apart
        if is_shared.any():
            usual = np.average(squares[is_shared], weights=shares[is_shared])
            squares = np.where(is_shared, 1, squares / usual)
    if schema and not schema.is_plain:
        squares[_are_words(schema, problem.columns.numbers(np.arange(problem.width)))] = 1
    squares[(squares == 0) | (np.abs(squares - 1) <= _ROUNDING)] = 1
    return None if (squares == 1).all() else np.sqrt(squares)
