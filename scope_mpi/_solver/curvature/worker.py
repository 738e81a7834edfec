"""A Worker's sums for the block: Gram matrices Σ s·curvature·x·xᵀ on the head.

Softmax's Hessian is a sum over the pairs of classes k < l, of (eₖ − eₗ)(eₖ − eₗ)ᵀ times the Gram
matrix that has pₖ·pₗ for a curvature. Every other loss has one Gram matrix.
"""

from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.curvature.head import Head
from scope_mpi._solver.worker import Worker

NARROW = 160
"""Up to so many columns, the kernels' own float32 loop is faster than BLAS."""
_PADDING = 8  # the kernels add to so many Gram matrices at a time
_TILE_BYTES = 8192  # a column of the rows that go to BLAS together
_WEIGHTS_A_PIECE = 2048  # times a window's rows: so many weights stay in the cache
# Of the likeliest class's probability. A row that leaves out the pairs of two classes below it
# changes its Hessian by no larger a share than those classes have together.
_UNLIKELY = 0.05
_ALL_DIGITS_LOST = 1e-14  # of a mean square, for a variance that is found by subtraction


class BlockWorker(Served):
    def __init__(
        self, context: WorkerContext, worker: Worker, total_weight: float, rows: str = "own"
    ) -> None:
        """`rows` may also be "all" of the data set's, or those that are "held-out"."""
        self._row_weights = worker.weights if rows == "own" else worker.examples.weights
        if rows == "held-out":
            self._row_weights = worker.examples.fold_weights(worker.task.fold, is_held_out=True)
        self._context, self._worker, self._total_weight = context, worker, total_weight
        self.curvatures = np.zeros_like(worker.margins)
        """By row; for softmax, the probabilities."""

    def take_curvatures(self, kept: float = 0.0, least: float = 0.0) -> None:
        """The loss's at the cached margins, but no less than `least`, or `kept` times the last."""
        floor = np.maximum(kept * self.curvatures, least) if kept else least
        self._worker.fit.curvatures(self.curvatures)
        np.maximum(self.curvatures, floor, out=self.curvatures)

    def _shares(self, rows: slice) -> np.ndarray | float:
        weights = self._row_weights
        return (1.0 if weights is None else weights[rows]) / self._total_weight

    def grams(self, head: Head, pairs: np.ndarray, by_products: bool, dtype: str) -> np.ndarray:
        """Packed, one for each pair of classes. `by_products` suits rows with few non-zeros."""
        matrix = self._worker.matrix
        rows = kernels.HeadRows(matrix, head.columns, head.centres, head.scales, head.has_intercept)
        packed = head.size * (head.size + 1) // 2
        if by_products:
            padded = np.pad(pairs, ((0, -len(pairs) % _PADDING * (len(pairs) > 1)), (0, 0)))
            sums = np.zeros((packed, len(padded)))
            for span in self._worker.examples.spans():
                self._add_products(rows, span, padded, sums)
            return sums.T[: len(pairs)].astype(dtype, order="C", copy=False)
        sums = np.zeros((len(pairs), packed))
        tile = np.empty((_TILE_BYTES // np.dtype(dtype).itemsize, head.size), dtype)
        square = np.empty((head.size, head.size), dtype)
        for span in self._worker.examples.spans():
            for weights, own in zip(self._weights(span, pairs), sums, strict=True):
                if dtype == "float32" and head.size <= NARROW:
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
        rows: "kernels.HeadRows",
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
        self, rows: "kernels.HeadRows", span: Span, pairs: np.ndarray, sums: np.ndarray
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

    def product(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The Hessian's with a step, on all columns and then the intercept."""
        changes = np.empty_like(self.curvatures)
        self._worker.multiply(coef, intercept, changes)
        return self.sums_of(changes)

    def sums_of(self, changes: np.ndarray) -> np.ndarray:
        """`product`, for a step that changes the margins by so much. It overwrites `changes`."""
        worker, found = self._worker, self.curvatures
        if len(found) > 1:
            changes -= np.einsum("ki,ki->i", found, changes)
        changes *= found
        changes *= self._shares(slice(None))
        sums = np.zeros((len(found), worker.width))
        for span in worker.examples.spans():
            worker.matrix.add_rows(span, changes, sums)
        return np.c_[sums, changes.sum(axis=1)]

    def diagonal(self, centred: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The Hessian's, on all columns."""
        worker, found = self._worker, self.curvatures
        weights = (found if len(found) == 1 else found * (1 - found)) * self._shares(slice(None))
        is_dense, width = worker.matrix.dense, worker.width
        sums = np.zeros((len(found), 2, width) if is_dense else (len(found), width, 2))
        for span in worker.examples.spans():
            for own, out in zip(weights, sums, strict=True):
                kernels.add_moments(worker.matrix, span, own, out)
        plain, squares = np.moveaxis(sums, 1 if is_dense else 2, 0)
        raw = squares[:, centred]
        moved = raw - centres * (2 * plain[:, centred] - centres * weights.sum(axis=1)[:, None])
        squares[:, centred] = np.maximum(moved, _ALL_DIGITS_LOST * raw)
        return squares.astype(np.float32)
