"""A Worker's part in the dual ascent: it sends rows that are near the margin, and certifies."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Csr
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.worker import Worker

SLOPE, WEIGHT, SCALE, REACH, RESIDUAL, FIELDS = 0, 4, 5, 6, 7, 8
"""Places in a line of `DualAscent`'s table, and its length."""
NEAR = 0.2
"""Of a margin. A row that is further from the corner is taken to have its slope at a bound."""


@dataclass(frozen=True)
class Shipment(Message):
    blocks: list[tuple[np.ndarray, ...]]
    """The parts of each `Csr`."""
    table: np.ndarray
    """A line for each row, as `DualAscent` takes it."""
    is_near: np.ndarray
    """For the rows that were sent before."""


class DualWorker(Served):
    """The slopes of the rows that it has not sent are at a bound, and stay there."""

    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        corners, offsets = worker.task.loss.corners, worker.examples.offsets
        assert corners is not None
        self._context, self._worker, self._softness = context, worker, corners.softness
        self._signs = np.sign(worker.targets)  # the rounded hinge may have moved its targets
        self._low, self._high = corners.bounds(self._signs)
        self._targets = self._signs if offsets is None else self._signs - offsets
        self._weights = np.ones(worker.rows) if worker.weights is None else worker.weights
        self._slopes, self._sent = np.zeros(worker.rows), np.zeros(0, np.int64)
        self._blocks = [b.X for b in worker.examples.rows.batches if isinstance(b.X, Csr)]

    def _guessed(self) -> np.ndarray:
        residuals = self._worker.margins[0] - self._signs
        if self._softness:
            return np.clip(residuals / self._softness, self._low, self._high)
        return np.clip((residuals / NEAR - self._signs) / 2, self._low, self._high)

    def guess_slopes(self) -> None:
        """From the cached margins."""
        self._slopes = self._guessed()

    def _is_near(self, slopes: np.ndarray, far: float) -> np.ndarray:
        """Whether each row has a slope inside its bounds, or a residual within `far`."""
        residuals = self._worker.margins[0] - self._signs - self._softness * slopes
        is_held = (slopes == self._high) & (residuals > far)
        is_held |= (slopes == self._low) & (residuals < -far)
        return ~is_held & (self._weights > 0)

    def count_near(self) -> np.ndarray:
        """The rows and the values that `ship` would send after `guess_slopes`."""
        is_near = self._is_near(self._guessed(), NEAR)
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in self._blocks)])[1:]
        return np.array([is_near.sum(), lengths[is_near].sum()], np.float64)

    def ship(self, far: float, rate: float, factors: np.ndarray | None) -> Shipment:
        """The near rows that it has not sent yet. The last two arguments are `DualAscent`'s."""
        is_new = self._is_near(self._slopes, far)
        is_near, is_new[self._sent] = is_new[self._sent], False
        new, blocks, first = np.flatnonzero(is_new), [], 0
        for block in self._blocks:
            if (some := is_new[first : first + len(block)]).any():
                blocks.append(block if some.all() else block.take(np.flatnonzero(some)))
            first += len(block)
            self._context.tick()
        own = self._worker.own
        self._sent = np.concatenate([self._sent, new])
        table = self._table(new, rate * self._squares(blocks, own.take_any(factors)))
        return Shipment(
            [(b.values, own.outward(b.indices), b.indptr) for b in blocks], table, is_near
        )

    def _squares(self, blocks: list[Csr], factors: np.ndarray | None) -> np.ndarray:
        rows, spans = matrix.build([*blocks], self._worker.width)
        squares = np.zeros(rows.rows)
        for span in spans:
            kernels.square_rows(rows, span, factors, squares)
        return squares

    def _table(self, rows: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        scales, table = self._worker.examples.row_scales, np.zeros((len(rows), FIELDS))
        for place, own in enumerate(
            (self._slopes, self._low, self._high, self._targets, self._weights)
        ):
            table[:, place] = own[rows]
        table[:, SCALE] = 1 if scales is None else scales[rows]
        table[:, REACH] = reaches * table[:, WEIGHT] * table[:, SCALE] ** 2
        return table

    def evaluate(self, slopes: list[np.ndarray] | None, point: Vector | None) -> Term:
        """As `Worker.at_slopes`. `slopes` has those of each Worker's rows that were sent."""
        if slopes is not None:
            self._slopes[self._sent] = slopes[self._context.index]
        return self._worker.at_slopes(point, self._slopes)
