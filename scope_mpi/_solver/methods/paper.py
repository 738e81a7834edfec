"""`--method paper`: the update of the paper's Algorithms 1 and 2, with nothing added."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.master import Iterate, Start
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.worker import Worker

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

    def local_update(
        self, z: np.ndarray, z_intercept: np.ndarray, given: Parameters, round_number: int
    ) -> np.ndarray:
        """ũₖ − w."""
        worker = self._worker
        if not worker.rows:
            return np.zeros(z.size + z_intercept.size)
        inner = kernels.PaperPass(
            worker.fit,
            z,
            z_intercept if worker.task.has_intercept else None,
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


class PaperMethod:
    def __init__(
        self, problem: Problem, penalty: Penalty, deviations: np.ndarray | None, settings: Settings
    ) -> None:
        """With `deviations`, the steps and the penalty are those of the standardised columns."""
        self._team, self._problem, self._penalty = problem.team, problem, penalty
        self._workers = self._team.create(PaperWorker, problem.workers)
        factors = None if deviations is None else 1 / (deviations * deviations)
        rows, norms = zip(
            *self._team.gather(self._workers, PaperWorker.describe, factors), strict=True
        )
        self._with_rows = np.count_nonzero(rows)
        weight_scale = sum(rows) / problem.total_weight
        smoothness = problem.task.loss.smoothness * weight_scale * max(norms) + penalty.l2
        self._parameters = Parameters(
            step=settings.step or 1 / (2 * smoothness or 1),
            l2=penalty.l2,
            proximal=settings.proximal_for(penalty.l2),
            inner_steps=settings.inner_steps,
            average=settings.local_result == "average",
            seed=settings.seed,
            factors=factors,
            weight_scale=weight_scale,
        )

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        at = self._problem.evaluate(start.point, self._penalty, self._problem.prepare(start.point))
        return Iterate(start.point, replace(at, afresh=True))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        point, at = current.point, current.at
        size, factors = point.coef.size, self._parameters.factors
        change = self._team.sum(
            self._workers,
            PaperWorker.local_update,
            at.gradient if factors is None else at.gradient * factors,
            at.intercept_gradient,
            self._parameters,
            round_number,
            out=np.empty(size + point.intercept.size),
        )
        change /= self._with_rows
        coef = point.coef + change[:size].reshape(point.coef.shape)
        point = Point(coef, point.intercept + change[size:])
        return Iterate(point, self._problem.evaluate(point, self._penalty, afresh=True))
