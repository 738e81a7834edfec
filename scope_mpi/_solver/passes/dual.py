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

SLOPE, LOW, HIGH, TARGET, WEIGHT, SCALE, REACH, RESIDUAL, FIELDS = range(9)
"""Places in a line of `DualAscent`'s table, and its length."""
NEAR = 0.2
"""Of a margin. A row that is further from the corner is taken to have its slope at a bound."""
_LONGEST_RUN, _FEWEST_RUNS = 48, 512  # of neighbouring rows, in a shuffle


def shuffled(listed: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """In runs of neighbours, which memory gives faster. Each shuffle cuts them anew."""
    run = max(min(_LONGEST_RUN, len(listed) // _FEWEST_RUNS), 1)
    listed = np.roll(listed, random.integers(run))
    runs = listed[: len(listed) // run * run].reshape(-1, run)
    runs[:] = runs.take(random.permutation(len(runs)), axis=0)
    return listed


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
        self._context, self._worker, self.softness = context, worker, corners.softness
        self._signs = np.sign(worker.targets)  # the rounded hinge may have moved its targets
        self._low, self._high = corners.bounds(self._signs)
        self._targets = self._signs if offsets is None else self._signs - offsets
        self._weights = np.ones(worker.rows) if worker.weights is None else worker.weights
        self.slopes, self._sent = np.zeros(worker.rows), np.zeros(0, np.int64)
        self.blocks = [b.X for b in worker.examples.rows.batches if isinstance(b.X, Csr)]

    def _guessed(self) -> np.ndarray:
        residuals = self._worker.margins[0] - self._signs
        if self.softness:
            return np.clip(residuals / self.softness, self._low, self._high)
        return np.clip((residuals / NEAR - self._signs) / 2, self._low, self._high)

    def guess_slopes(self) -> None:
        """From the cached margins."""
        self.slopes = self._guessed()

    def is_near(self, slopes: np.ndarray, far: float) -> np.ndarray:
        """Whether each row has a slope inside its bounds, or a residual within `far`."""
        residuals = self._worker.margins[0] - self._signs - self.softness * slopes
        is_held = (slopes == self._high) & (residuals > far)
        is_held |= (slopes == self._low) & (residuals < -far)
        return ~is_held & (self._weights > 0)

    def count_near(self, guesses: bool) -> np.ndarray:
        """The rows and the values that `ship` would send now, or else after `guess_slopes`."""
        is_near = self.is_near(self._guessed() if guesses else self.slopes, NEAR)
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in self.blocks)])[1:]
        return np.array([is_near.sum(), lengths[is_near].sum()], np.float64)

    def ship(self, far: float, rate: float, factors: np.ndarray | None) -> Shipment:
        """The near rows that it has not sent yet. The last two arguments are `DualAscent`'s."""
        is_new = self.is_near(self.slopes, far)
        is_near, is_new[self._sent] = is_new[self._sent], False
        new, blocks, first = np.flatnonzero(is_new), [], 0
        for block in self.blocks:
            if (some := is_new[first : first + len(block)]).any():
                blocks.append(block if some.all() else block.take(np.flatnonzero(some)))
            first += len(block)
            self._context.tick()
        self._sent, own = np.concatenate([self._sent, new]), self._worker.own
        table = self.table(slice(None) if len(new) == len(is_new) else new, blocks, rate, factors)
        return Shipment(
            [(b.values, own.outward(b.indices), b.indptr) for b in blocks], table, is_near
        )

    def table(
        self, rows: np.ndarray | slice, blocks: list[Csr], rate: float, factors: np.ndarray | None
    ) -> np.ndarray:
        """The lines of some rows, which the `blocks` hold."""
        worker, given = self._worker, self._worker.examples.row_scales
        (own, spans), factors = matrix.build([*blocks], worker.width), worker.own.take_any(factors)
        squares = np.zeros(own.rows)
        for span in spans:
            kernels.square_rows(own, span, factors, squares)
        weights, scales = self._weights[rows], 1.0 if given is None else given[rows]
        fields = [x[rows] for x in (self.slopes, self._low, self._high, self._targets)]
        table = np.zeros((own.rows, FIELDS))
        for place, field in enumerate(
            [*fields, weights, scales, rate * squares * weights * scales**2]
        ):
            table[:, place] = field
        return table

    def evaluate(self, slopes: list[np.ndarray] | None, point: Vector | None) -> Term:
        """As `Worker.at_slopes`. `slopes` has those of each Worker's rows that were sent."""
        if slopes is not None:
            self.slopes[self._sent] = slopes[self._context.index]
        return self._worker.at_slopes(point, self.slopes)
