"""The paper's Algorithm 2, with nothing added."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.worker import Worker

_DRAW = 1 << 12  # rows drawn at a time


@dataclass(frozen=True)
class Parameters(Message):
    step: float
    l2: float
    proximal: float
    inner_steps: int | None
    average: bool
    seed: int
    factors: np.ndarray | None
    """On each column's step, which makes it the paper's step on standardised columns."""
    weight_scale: float
    """Makes the rows' weights average 1."""


def row_order(
    seed: int, round_number: int, worker: int, rows: int, steps: int
) -> Iterator[np.ndarray]:
    """The rows that a Worker picks in a round: uniformly, with replacement."""
    random = np.random.default_rng([seed, round_number, worker])
    for start in range(0, steps, _DRAW):
        yield random.integers(rows, size=min(_DRAW, steps - start))


class PaperWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._context, self._worker = context, worker

    def describe(self, factors: np.ndarray | None) -> tuple[int, float]:
        """The number of rows, and the largest weight·‖x‖² among them."""
        worker = self._worker
        norms = np.zeros(worker.rows)
        for span in worker.examples.spans():
            kernels.square_rows(worker.matrix, span, factors, norms)
        norms += worker.task.has_intercept
        norms *= 1 if worker.weights is None else worker.weights
        return worker.rows, float(norms.max(initial=0))

    def local_update(self, z: Vector, given: Parameters, round_number: int) -> np.ndarray:
        """ũₖ − w, with the intercepts last."""
        worker = self._worker
        if not worker.rows:
            return np.zeros(z.coef.size + z.intercept.size)
        inner = kernels.PaperPass(
            worker.fit,
            z.coef if given.factors is None else z.coef * given.factors,
            z.intercept if worker.task.has_intercept else None,
            given.factors,
            given.step,
            given.l2,
            given.proximal,
            given.weight_scale,
            given.average,
        )
        steps = given.inner_steps or worker.rows
        for rows in row_order(given.seed, round_number, self._context.index, worker.rows, steps):
            inner.run(rows)
            self._context.tick()
        return inner.result()
