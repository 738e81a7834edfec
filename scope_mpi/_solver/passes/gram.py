"""A Worker's sums for the Hessian: its block Σ s·curvature·x·xᵀ, its diagonal, its products.

Softmax's Hessian is a sum over the pairs of classes k < l, of (eₖ − eₗ)(eₖ − eₗ)ᵀ times the Gram
matrix that has pₖ·pₗ for a curvature. Every other loss has one Gram matrix.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.worker import Worker

NARROW = 160
"""Up to so many columns, the kernels' own float32 loop is faster than BLAS."""
_PADDING = 8  # the kernels add to so many Gram matrices at a time
_TILE_BYTES = 8192  # a column of the rows that go to BLAS together
_WEIGHTS_A_PIECE = 2048  # times a window's rows: so many weights stay in the cache
# Of the likeliest class's probability. A row that leaves out the pairs of two classes below it
# changes its Hessian by no larger a share than those classes have together.
_UNLIKELY = 0.05
_KEPT = 0.2
ALL_DIGITS_LOST = 1e-14
"""Of a mean square: the least that a variance may be, if it is found by subtraction."""


@dataclass(frozen=True)
class BlockColumns(Message):
    """A row's x in the block: a 1 if there is an intercept, and (row[columns] − centres)·scales."""

    columns: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    """They keep float32 in its range. A constant column has 0."""
    has_intercept: bool

    @property
    def size(self) -> int:
        return len(self.columns) + self.has_intercept

    @property
    def units(self) -> np.ndarray:
        """The scales of x's entries."""
        return np.concatenate([np.ones(int(self.has_intercept)), self.scales])

    def take(self, vector: Vector) -> np.ndarray:
        """Its entries in the block, as outputs × `size`."""
        entries = vector.take(self.columns)
        return np.hstack([vector.intercept[:, None], entries]) if self.has_intercept else entries

    def put(self, vector: Vector, entries: np.ndarray) -> Vector:
        """The vector with these entries in the block."""
        vector = vector.with_columns(self.columns, entries[:, int(self.has_intercept) :])
        return vector.with_intercept(entries[:, 0].copy()) if self.has_intercept else vector

    def rows_of(self, worker: Worker) -> "kernels.BlockRows":
        return kernels.BlockRows(
            worker.matrix,
            worker.own.find(self.columns),
            self.centres,
            self.scales,
            self.has_intercept,
        )


class GramWorker(Served):
    def __init__(
        self, context: WorkerContext, worker: Worker, total_weight: float, rows: str = "own"
    ) -> None:
        """`rows` may also be "all" of the data set's, or those that are "held-out"."""
        self._row_weights = worker.weights if rows == "own" else worker.examples.weights
        if rows == "held-out":
            self._row_weights = worker.examples.fold_weights(worker.task.fold, is_held_out=True)
        self._context, self._worker, self._total_weight = context, worker, total_weight
        self._leverages = np.zeros(0)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """By row; for softmax, the probabilities."""
        return np.zeros_like(self._worker.margins)

    def take_curvatures(self, is_wary: bool = False) -> None:
        """The loss's at the cached margins.

        A row that lies far on the right side has none, so a step may take it far across. With
        `is_wary`, each row keeps a share of the curvature that it had the last time.
        """
        floor = _KEPT * self.curvatures if is_wary else 0.0
        self._worker.fit.curvatures(self.curvatures)
        np.maximum(self.curvatures, floor, out=self.curvatures)

    def take_even_curvature(self, curvature: float) -> None:
        self.curvatures[:] = curvature

    def take_plain_rows(self, stride: int) -> None:
        """For the rows' own Gram matrix, in which one row in so many stands for the others too."""
        self.curvatures = np.zeros((1, self._worker.rows))
        self.curvatures[:, ::stride] = stride

    def _shares(self, rows: slice) -> np.ndarray | float:
        weights = self._row_weights
        return (1.0 if weights is None else weights[rows]) / self._total_weight

    def grams(
        self, on: BlockColumns, pairs: np.ndarray, by_products: bool, dtype: str
    ) -> np.ndarray:
        """Packed, one for each pair of classes. `by_products` suits rows with few non-zeros."""
        rows = on.rows_of(self._worker)
        packed = on.size * (on.size + 1) // 2
        if by_products:
            padded = np.pad(pairs, ((0, -len(pairs) % _PADDING * (len(pairs) > 1)), (0, 0)))
            sums = np.zeros((packed, len(padded)))
            for span in self._worker.examples.spans():
                self._add_products(rows, span, padded, sums)
            return sums.T[: len(pairs)].astype(dtype, order="C", copy=False)
        sums = np.zeros((len(pairs), packed))
        tile = np.empty((_TILE_BYTES // np.dtype(dtype).itemsize, on.size), dtype)
        square = np.empty((on.size, on.size), dtype)
        for span in self._worker.examples.spans():
            for weights, own in zip(self._weights(span, pairs), sums, strict=True):
                if dtype == "float32" and on.size <= NARROW:
                    rows.add_narrow(span, weights, own)
                else:
                    self._add_tiles(rows, span, weights, tile, square, own)
        return sums.astype(dtype, copy=False)

    def _weights(self, span: Span, pairs: np.ndarray) -> Iterator[np.ndarray]:
        rows = self._worker.matrix.rows_of(span)
        found, shares = self.curvatures[:, rows], self._shares(rows)
        if len(found) == 1:
            yield found[0] * shares
            return
        is_likely = found >= _UNLIKELY * found.max(axis=0)
        for one, other in pairs:
            yield found[one] * found[other] * (is_likely[one] | is_likely[other]) * shares

    def _add_tiles(
        self,
        rows: "kernels.BlockRows",
        span: Span,
        weights: np.ndarray,
        tile: np.ndarray,
        square: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        (start, stop), matrix = span, self._worker.matrix
        while start < stop:
            done = matrix.rows_of((span[0], start))
            start, count = rows.copy((start, stop), weights[done.stop - done.start :], tile)
            kernels.add_packed(np.matmul(tile[:count].T, tile[:count], out=square), sums)
            self._context.tick()

    def _add_products(
        self, rows: "kernels.BlockRows", span: Span, pairs: np.ndarray, sums: np.ndarray
    ) -> None:
        windows = _WEIGHTS_A_PIECE // len(pairs) + 1
        for start in range(*span, windows):
            piece = start, min(start + windows, span[1])
            own = self._worker.matrix.rows_of(piece)
            found = self.curvatures[:, own]
            if len(found) > 1:
                found = found[pairs[:, 0]] * found[pairs[:, 1]]
            rows.add_products(piece, np.ascontiguousarray((found * self._shares(own)).T), sums)
            self._context.tick()

    def product(self, step: Vector) -> Term:
        """The Hessian's with a step, on all columns and then the intercepts."""
        changes = np.empty_like(self.curvatures)
        self._worker.multiply(step, changes)
        return self.sums_of(changes)

    def sums_of(self, changes: np.ndarray) -> Term:
        """`product`, for a step that changes the margins by so much. It overwrites `changes`."""
        worker, found = self._worker, self.curvatures
        if len(found) > 1:
            changes[:] = changes * found.sum(axis=0) - np.einsum("ki,ki->i", found, changes)
        changes *= found
        changes *= self._shares(slice(None))
        sums = np.zeros((len(found), worker.width))
        for span in worker.examples.spans():
            worker.matrix.add_rows(span, changes, sums)
        return worker.own.term(np.append(sums, changes.sum(axis=1)), len(sums))

    def diagonal(self, centred: np.ndarray, centres: np.ndarray, dtype: str) -> Term:
        """The Hessian's, on all columns; and then on the `centred` ones, less their centres."""
        worker, found, weights = self._worker, self.curvatures, self._own_weights()
        is_dense, width = worker.matrix.dense, worker.width
        sums = np.zeros((len(found), 2, width) if is_dense else (len(found), width, 2))
        for span in worker.examples.spans():
            for own, out in zip(weights, sums, strict=True):
                kernels.add_moments(worker.matrix, span, own, out)
        plain, squares = np.moveaxis(sums, 1 if is_dense else 2, 0)
        own, (sums, raw) = worker.own.find(centred), np.zeros((2, len(found), len(centred)))
        sums[:, own >= 0], raw[:, own >= 0] = plain[:, own[own >= 0]], squares[:, own[own >= 0]]
        moved = raw - centres * (2 * sums - centres * weights.sum(axis=1)[:, None])
        reply = np.concatenate(
            [squares, np.maximum(moved, ALL_DIGITS_LOST * raw)], None, dtype=dtype
        )
        return worker.own.term(reply, len(found))

    def _own_weights(self) -> np.ndarray:
        """Each row's in the Hessian of each output alone."""
        found = self.curvatures
        return (found if len(found) == 1 else found * (found.sum(axis=0) - found)) * self._shares(
            slice(None)
        )

    def largest_leverages(self, rates: np.ndarray, count: int) -> np.ndarray:
        """A row's leverage is its weight in the Hessian, times Σ rates·x²."""
        norms, rates = np.zeros(self._worker.rows), self._worker.own.take(rates)
        for span in self._worker.examples.spans():
            kernels.square_rows(self._worker.matrix, span, rates, norms)
        self._leverages = norms * self._own_weights().max(axis=0)
        return np.sort(self._leverages)[-count:]

    def rows_above(self, leverage: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those whose last measured leverage is greater: their weights, and their CSR's parts."""
        is_wanted = self._leverages > leverage
        rows = self._worker.examples.copy_rows(is_wanted)
        return self._own_weights()[:, is_wanted], [rows.values, rows.indices, rows.indptr]
