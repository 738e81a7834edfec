"""Softmax with many classes: its gradient by tiles, and its Hessian on a sample of the classes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Common, Served, WorkerContext
from scope_mpi._data.memory.budget import MOST_FLOWS
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.tiles import Tiles, aligned_zeros
from scope_mpi._solver.passes.worker import Worker

TOTALS = 3
"""The numbers that end a gradient's reply: those of `OutputPass.softmax`."""
MOST_COUPLED = 256
"""Up to so many classes, a sample also sums how much each pair of them is confused."""


@dataclass(frozen=True)
class Drawing(Message):
    """How a pass samples each row's classes. See `ClassDraws`."""

    level: float
    room: float
    """For so many other classes in a row, on average."""


class SoftmaxTiles(Tiles):
    def __init__(self, context: WorkerContext, workers: list[Worker], *given: Any) -> None:
        super().__init__(context, workers, *given)
        self.draws: list[kernels.ClassDraws | None] = [None] * len(workers)
        self.own_shares = [np.zeros(worker.rows) for worker in workers]
        self._flows: list[np.ndarray | None] = []

    def _sweep(self, point: Vector, dtype: str, job: Any, out: Any, **how: Any) -> Any:
        coef = None if point.is_constant_model() else point.coef
        padding = kernels.NO_CLASS_SCORE
        return self.sweep(coef, point.intercept, dtype, job, out, padding=padding, **how)

    def gradient(
        self, point: Vector, dtype: str, drawing: Drawing | None, factors: np.ndarray | None
    ) -> np.ndarray:
        """The coefficients', the intercepts', and the `TOTALS`.

        The two rows of `factors` scale the slopes: of each class's rows, and of each output.
        """
        outputs, stride = point.outputs, kernels.output_stride(point.outputs)
        keeps_flows = drawing and dtype == "float64" and outputs <= MOST_FLOWS
        self._flows = [np.zeros((outputs, stride)) if keeps_flows else None for _ in self.workers]
        if factors is not None:
            factors = np.pad([*factors, factors[1] ** 2], ((0, 0), (0, stride - outputs)))
        if drawing:
            self.draws = [
                kernels.ClassDraws(x.rows, int(x.rows * drawing.room), stride, drawing.level)
                for x in self.workers
            ]

        def job(thread: int, own: "kernels.OutputPass", span: Span) -> Any:
            classes, draws = self.workers[thread].examples.targets, self.draws[thread]
            return own.softmax(
                span, classes, factors, self._flows[thread], draws if drawing else None
            )

        reply, end = np.empty(outputs * (self.width + 1) + TOTALS), outputs * self.width
        found = self._sweep(point, dtype, job, reply[:end].reshape(outputs, -1))
        reply[-TOTALS:], reply[end:-TOTALS] = found
        return reply

    def flows(self) -> np.ndarray:
        """Of the last pass, which drew a sample in float64: by the rows' class, and by output."""
        total, self._flows = np.sum(self._flows, axis=0), []  # type: ignore[arg-type]
        return total[:, : len(total)]

    def held_out(self, point: Vector) -> np.ndarray:
        """Σ s·loss and Σ s."""

        def job(thread: int, own: "kernels.OutputPass", span: Span) -> float:
            return own.softmax(span, self.workers[thread].examples.targets, None, None, None)[0]

        loss = self._sweep(point, "float64", job, None, is_held_out=True)[0]
        return np.array([loss, self.held_out_weight()])


class Support(Common):
    """The coefficients that a round solves for."""

    def __init__(
        self, context: WorkerContext, outputs: int, width: int, marks: np.ndarray | None
    ) -> None:
        self.segments = kernels.Segments(outputs, width, marks)


class ClassSample(Served):
    """The one that the last pass drew. Its vectors are on the `Support`, and its sums are means."""

    def __init__(
        self, context: WorkerContext, tiles: SoftmaxTiles, count: int, wariness: float
    ) -> None:
        """`count` is the number of all Workers' rows. `ClassDraws.settle` takes the `wariness`."""
        thread = context.index % context.threads
        worker, draws, tiles.draws[thread] = tiles.workers[thread], tiles.draws[thread], None
        assert draws is not None
        matrix, outputs = worker.matrix, worker.task.outputs
        weighing = worker.weights, tiles.mean_weight
        draws.settle(*weighing, tiles.by_intercept[thread], tiles.own_shares[thread], wariness)
        self._worker, self._level, self._parts = worker, draws.level, []
        is_coupled = outputs <= MOST_COUPLED
        self._couplings = draws.couplings(*weighing, outputs) / count if is_coupled else np.zeros(0)
        entries = draws.rows_with_several()
        for span in worker.examples.spans(reads_rows=False):
            own = matrix.rows_of(span)
            start, stop = entries[0].searchsorted(np.array([own.start, own.stop], np.int32))
            rows, classes, shares = (x[start:stop] for x in entries)
            rows, length = rows - np.int32(own.start), own.stop - own.start
            totals = np.bincount(rows, shares, length).astype(np.float64)
            if not matrix.dense:  # short keys are sorted by radix
                order = np.argsort(classes.astype(np.min_scalar_type(outputs)), kind="stable")
                rows, classes, shares = rows[order], classes[order], shares[order]
            weights = np.ones(length)
            if worker.weights is not None:
                weights = worker.weights[own] / tiles.mean_weight
            listed = rows, classes, shares, totals, weights / count
            self._parts.append(kernels.SampledRows(matrix, span, tiles.centres, *listed))

    def _each(self) -> Iterator["kernels.SampledRows"]:
        return (part for _, part in zip(self._worker.examples.spans(), self._parts, strict=True))

    def level(self) -> float:
        """To which its room has raised the one that was asked for."""
        return self._level

    def couplings(self) -> np.ndarray:
        return self._couplings

    def marks(self) -> np.ndarray:
        marks = kernels.marks_for(self._worker.task.outputs, self._worker.width)
        for part in self._each():
            part.mark(marks)
        return marks

    def restrict(self, support: Support) -> None:
        """Dense rows are multiplied by whole vectors, whatever the support."""
        self._on = on = support.segments
        self._places = None
        if self._worker.matrix.dense and on.columns is not None:
            firsts = np.arange(on.outputs) * kernels.output_stride(on.width + 1)
            self._places = (on.columns - 1) % (on.width + 1) + firsts.repeat(np.diff(on.starts))

    def _zeros(self, dtype: Any) -> np.ndarray:
        """A vector as the kernel takes it."""
        on = self._on
        if not self._worker.matrix.dense:
            return np.zeros(on.size, dtype)
        return aligned_zeros(on.outputs, kernels.output_stride(on.width + 1), dtype)

    def _inward(self, vector: np.ndarray) -> np.ndarray:
        if not self._worker.matrix.dense:
            return vector
        whole, width = self._zeros(vector.dtype), self._on.width
        if self._places is None:
            rows = vector.reshape(len(whole), -1)
            whole[:, :width], whole[:, width] = rows[:, 1:], rows[:, 0]
        else:
            whole.put(self._places, vector)
        return whole

    def _outward(self, sums: np.ndarray) -> np.ndarray:
        if not self._worker.matrix.dense:
            return sums
        if self._places is not None:
            return sums.take(self._places)
        return np.hstack([sums[:, self._on.width, None], sums[:, : self._on.width]]).reshape(-1)

    def moments(self, dtype: str) -> np.ndarray:
        """Σ h·x and Σ h·x², for each class's own curvatures h."""
        sums = self._zeros(dtype), self._zeros(dtype)
        for part in self._each():
            part.run(self._on, None, *sums)
        return np.array([self._outward(each) for each in sums])

    def times(self, vector: np.ndarray) -> np.ndarray:
        product, vector = self._zeros(vector.dtype), self._inward(vector)
        for part in self._each():
            part.run(self._on, vector, product, None)
        return self._outward(product)
