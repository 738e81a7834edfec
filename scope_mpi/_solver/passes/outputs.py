"""A rank's passes for outputs that each have a loss of their own, a block of them at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.tiles import Tiles, aligned_zeros
from scope_mpi._solver.passes.worker import Worker

TOTALS = 5
"""For each output: the intercept's gradient, and then the sums of `OutputPass.losses`."""


class OutputTiles(Tiles):
    """Each pass is for the block that was last chosen."""

    def __init__(self, context: WorkerContext, workers: list[Worker], *given: Any) -> None:
        super().__init__(context, workers, *given)
        self._targets: list[Any] = []
        self._curvatures: list[np.ndarray] = []
        self._chosen: Sequence[np.ndarray] = ()
        """The curvatures of the outputs that are being solved for."""

    def choose(self, first: int, count: int) -> np.ndarray:
        """Returns each output's Σ s·target, where a class's targets are ±1."""
        self._first, self._count, self._curvatures = first, count, []
        self._targets, sums = zip(*self._together(self._targets_of), strict=True)  # type: ignore[assignment]
        return np.sum(sums, axis=0)

    def _targets_of(self, thread: int) -> tuple[Any, np.ndarray]:
        worker, first, count = self.workers[thread], self._first, self._count
        found, weights = worker.examples.block_of_targets(first, count), worker.weights
        if isinstance(found, np.ndarray):
            own = found[:, first : first + count]
            return found, own.sum(axis=0, dtype=np.float64) if weights is None else weights @ own
        ones = np.bincount(
            found.indices, None if weights is None else weights[found.row_numbers()], count
        )
        return (found.indices, found.indptr), 2 * ones - worker.total_weight

    def _losses(self, point: Vector, dtype: str, wariness: Any, out: Any, **how: Any) -> Any:
        def job(thread: int, own: "kernels.OutputPass", span: Span) -> np.ndarray:
            worker = self.workers[thread]
            kept = None if wariness is None else self._curvatures[thread]
            loss, targets = worker.task.loss, (self._targets[thread], self._first)
            given = loss.name, loss.kernel_parameter, *targets, worker.examples.offsets
            return own.losses(span, *given, kept, wariness)

        coef = None if point.is_constant_model() else point.coef
        return self.sweep(coef, point.intercept, dtype, job, out, **how)

    def gradient(self, point: Vector, dtype: str, wariness: np.ndarray | None) -> np.ndarray:
        """The coefficients', and then the `TOTALS`. With a `wariness`, it keeps the curvatures."""
        self._chosen = ()
        if wariness is not None and not (self._curvatures and self._curvatures[0].dtype == dtype):
            self._curvatures = []  # two sets would not fit the budget
            stride = kernels.output_stride(self._count)
            self._curvatures = [aligned_zeros(x.rows, stride, dtype) for x in self.workers]
        reply, end = np.empty(point.coef.size + TOTALS * self._count), point.coef.size
        totals = reply[end:].reshape(TOTALS, -1)
        totals[1:], totals[0] = self._losses(
            point, dtype, wariness, reply[:end].reshape(self._count, -1)
        )
        return reply

    def held_out(self, point: Vector) -> np.ndarray:
        """Each output's Σ s·loss, and then Σ s."""
        sums = self._losses(point, "float64", None, None, is_held_out=True)[0]
        losses = np.broadcast_to(sums, (TOTALS - 1, self._count))[0]  # a rank with no rows has 0
        return np.append(losses * self.mean_weight, self.held_out_weight())

    def _curved(
        self, coef: np.ndarray | None, intercept: np.ndarray, squares: bool, out: np.ndarray
    ) -> None:
        def job(thread: int, own: "kernels.OutputPass", span: Span) -> float:
            own.curved(span, self._chosen[thread], squares)
            return 0.0

        out[:, 0] = self.sweep(coef, intercept, out.dtype, job, out[:, 1:])[1]

    def moments(self, chosen: np.ndarray, count: int) -> np.ndarray:
        """Σ h·x and Σ h·x² for each chosen output's curvatures h, over the `count` of all rows."""

        def narrowed(thread: int) -> np.ndarray:
            whole = self._curvatures[thread]
            lanes = np.resize(chosen, kernels.output_stride(len(chosen)))
            return whole.take(lanes, 1, aligned_zeros(len(whole), len(lanes), whole.dtype), "clip")

        self._chosen = self._curvatures if len(chosen) == self._count else self._together(narrowed)
        sums = np.empty((2, len(chosen), self.width + 1), self._curvatures[0].dtype)
        for squares in (False, True):
            self._curved(None, np.full(len(chosen), 1 / count), squares, sums[int(squares)])
        return sums

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian's sum, for the outputs of the last `moments`. An intercept comes first."""
        rows = vector.reshape(-1, self.width + 1)
        self._curved(rows[:, 1:], rows[:, 0], False, product := np.empty_like(rows))
        return product
