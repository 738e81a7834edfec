"""Least squares along a path: many penalties for one read of dense rows.

The block is the whole Hessian, so it gives the coming solutions without the rows. The Workers then
evaluate all of them together, by matrix products. Each is certified by its own evaluation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.master import Iterate, Method, Start
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.warm import FINE_PATH, Warm, under
from scope_mpi._solver.worker import Worker, gradient_size

_MOST_AT_ONCE = 64
_TILE_ROWS = 512


class LookaheadWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._worker = worker

    def gradients(self, coefs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """For each model: `Worker.gradient`'s reply, and then the held-out Σ s·loss and Σ s."""
        worker, examples = self._worker, self._worker.examples
        fold, width = worker.task.fold, worker.width
        held = None if fold is None else examples.fold_weights(fold, is_held_out=True)
        reply = np.zeros((len(coefs), gradient_size(1, width) + 2))
        loss, squares, rising, falling, held_loss, held_weight = reply[:, width:].T
        for rows, X in examples.dense_tiles(_TILE_ROWS):
            weights = np.ones(len(X)) if worker.weights is None else worker.weights[rows]
            slopes = coefs @ X.T
            slopes += intercepts[:, None]
            if examples.offsets is not None:
                slopes += examples.offsets[rows]
            slopes -= worker.targets[rows]
            reply[:, :width] += (slopes if worker.weights is None else slopes * weights) @ X
            rising += np.maximum(slopes, 0) @ weights
            falling += np.minimum(slopes, 0) @ weights
            slopes *= slopes
            squares += slopes @ weights
            if held is not None:
                held_loss += slopes @ held[rows] / 2
                held_weight += held[rows].sum()
        loss[:] = squares / 2
        return reply


@dataclass(frozen=True)
class _Foreseen:
    penalty: Penalty
    iterate: Iterate
    held_out: tuple[float, float]


class Lookahead:
    """It serves one problem, and gives up for good once a solution of its own falls short."""

    def __init__(self, problem: Problem, warm: Warm) -> None:
        self._problem, self._warm = problem, warm
        is_quadratic = problem.task.loss.has_constant_curvature and problem.columns.dense
        self._is_on = is_quadratic and warm.solves >= FINE_PATH
        self._coming: list[_Foreseen] = []
        self._last: _Foreseen | None = None
        self.solved: tuple[Iterate, Penalty] | None = None
        """Where the last solve converged."""

    def held_out(self, point: Point) -> tuple[float, float] | None:
        """The fold's Σ s·loss and Σ s, if this is the last point that was foreseen."""
        return self._last.held_out if self._last and self._last.iterate.point is point else None

    def lead(self, penalties: list[Penalty], start: Start, method: Method[Any]) -> Method[Any]:
        """The first penalty's method, with a first round that needs no read, where that can be."""
        penalty, known, self.solved = penalties[0], self.solved, None
        if not (self._is_on and known and known[0].point is start.point and not start.rounds):
            self._coming = []
            return method
        first = under(penalty, *known)
        if not (self._coming and self._coming[0].penalty is penalty):
            self._coming = self._foresee(first, penalties[:_MOST_AT_ONCE])
        if not self._coming:
            return method
        self._last, self._warm.last = self._coming.pop(0), None
        return ForeseenMethod(first, self._last.iterate, method, self)

    def give_up(self) -> None:
        self._is_on = False

    def _foresee(self, first: Iterate, penalties: list[Penalty]) -> list[_Foreseen]:
        problem, kept = self._problem, self._warm.block
        block = kept and kept.quadratic.block
        if not (kept and block and block.dtype == "float64"):
            return []
        if len(block.head.columns) < problem.width:
            return []
        points = _solutions(problem, kept.quadratic, first, penalties)
        models = np.vstack([p.coef for p in points]), np.hstack([p.intercept for p in points])
        replies = np.empty((len(points), problem.reply_size + 2))
        workers = problem.team.create(LookaheadWorker, problem.workers)
        problem.team.sum(workers, LookaheadWorker.gradients, *models, out=replies)
        problem.team.drop(workers)
        found = []
        for each, point, reply in zip(penalties, points, replies, strict=True):
            at = problem.evaluation(reply[:-2], point, each, afresh=True)
            found.append(_Foreseen(each, Iterate(point, at), (float(reply[-2]), float(reply[-1]))))
        return found


def _solutions(
    problem: Problem, quadratic: Quadratic, first: Iterate, penalties: list[Penalty]
) -> list[Point]:
    """Each starts from the one before, where the block tells the loss's gradient."""
    coordinates, point, found = Coordinates(problem, penalties[0]), first.point, []
    gradient, before = coordinates.gradient(point, first.at), penalties[0]
    head, product = quadratic.block.head, np.empty(quadratic.block.head.size)
    inverse_units = np.divide(1, head.units, out=np.zeros(head.size), where=head.units > 0)
    for penalty in penalties:
        start, ridge = coordinates.vector(point), penalty.ridge(problem.width)
        if penalty.l2 != before.l2:
            gradient += penalty.pull(point.coef) - before.pull(point.coef)
        quadratic = quadratic.with_ridge(ridge)
        if penalty.is_smooth:
            step = quadratic.step(gradient)
        else:
            step = quadratic.sparse_step(gradient, start, penalty.kinks(problem.width, True))
        change = coordinates.point(step)
        coef, before = penalty.confine(point.coef + change.coef, point.coef), penalty
        point = Point(coef, point.intercept + change.intercept)
        found.append(point)
        on_head = step[0, head.slots] * inverse_units
        kernels.multiply_packed(quadratic.block.grams[0], on_head, product)
        gradient[0, head.slots] += product * inverse_units
        gradient += ridge * step
    return found


class ForeseenMethod:
    """Its first round is done already. If that is not enough, the usual method goes on."""

    def __init__(
        self, first: Iterate, reached: Iterate, usual: Method[Any], lookahead: Lookahead
    ) -> None:
        self._first, self._reached, self._usual, self._lookahead = first, reached, usual, lookahead

    def begin(self, start: Start) -> Iterate:
        return self._first

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        if current is self._first and self._reached.at.objective <= current.at.objective:
            return self._reached
        if current is self._first or current is self._reached:
            self._lookahead.give_up()
            current = self._usual.begin(Start(current.point))
        return self._usual.update(current, round_number, may_end)

    def close(self) -> None:
        self._usual.close()
