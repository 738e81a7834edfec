"""A direction along which the loss falls for ever, so that it has no optimum.

A row is open if its label is predicted only by an infinite score. For softmax, read "a row and a
class that is not its own". Along such a direction some open rows advance, and no other row moves.
Near the end of a solve those rows are spent: they have no slope left, or Newton's step still moves
them a long way. So we fit an advance of the spent rows while all others are held still, and clip
what goes backward, in turns. That is the iterative rectifier of Correia, Guimarães and Zylkin.
"""

import numpy as np

from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.conjugate_gradients import Hessian, column_sums

_NO_SLOPE = 1e-6  # of the usual one
_LONG_WAY = 0.5  # Newton's step moves a separated row by 1 or more, and at an optimum none at all
_SPENT_WEIGHT = 1e-10  # in the fit, against the rows that are held still
_NOT_BACK = 1e-4  # of the largest advance
# The most that a row which is held still may move, while the furthest row comes as far again.
# A mere outlier is far out already, and so can't pass for a separated row.
_STILL = 1e-5
_NO_ADVANCE = 0.01  # where 1 or more was asked for; a separating direction keeps about all of it
_SOLVED = 1e-14  # of what the fit has gained
_MOST_TURNS = 30
_INVOLVED = 1e-3  # of the largest entry of the direction, in the columns' deviations


class SeparationWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker, block: GramWorker) -> None:
        self._worker, self._block = worker, block
        targets, outputs = worker.targets, worker.task.outputs
        self._is_counted = (
            np.ones(worker.rows, bool) if worker.weights is None else worker.weights > 0
        )
        self._signs = targets if worker.task.loss.has_classes and outputs == 1 else -1.0
        self._is_open = (targets == 0)[None] | worker.task.loss.has_classes
        if outputs > 1:
            self._is_open = np.arange(outputs)[:, None] != targets
        self._is_open &= self._is_counted
        self._is_spent, self._advances = self._is_open, np.zeros(worker.margins.shape)

    def _advances_by(self, step: Vector) -> np.ndarray:
        changes = np.empty_like(self._worker.margins)
        self._worker.multiply(step, changes)
        if len(changes) > 1:
            changes -= np.sum(changes, axis=0, where=~self._is_open)
        return changes * self._signs * self._is_counted

    def mark_spent(self, step: Vector, least_slope: float) -> int:
        """By Newton's step. It sets the block's curvatures to the weights of the fit."""
        slopes, weights = np.empty_like(self._worker.margins), self._block.curvatures
        self._worker.fit.slopes(slopes)
        is_far = self._advances_by(step) >= _LONG_WAY
        self._is_spent = self._is_open & (is_far | (np.abs(slopes) < least_slope))
        weights[:] = np.where(self._is_spent, _SPENT_WEIGHT, 1)
        if len(weights) > 1:
            weights /= weights.sum(axis=0)
        return int(self._is_spent.sum())

    def follow(self, step: Vector) -> tuple[float, float, float]:
        """The spent rows' largest advance, their largest retreat, and the others' largest move."""
        self._advances = found = self._advances_by(step)
        spent, others = found[self._is_spent], np.abs(found[~self._is_spent])
        return spent.max(initial=0), -spent.min(initial=0), others.max(initial=0)

    def pull(self, added: float) -> Term:
        """The sums for a fit to the last advances, clipped, and then made this much longer."""
        wanted = (np.maximum(self._advances, 0) + added) * self._is_spent
        return self._block.sums_of(wanted * self._signs)


class Separation:
    """The Workers must hold the margins of a point that has little left to gain."""

    def __init__(self, problem: Problem, bounds: np.ndarray | None) -> None:
        self._problem = problem
        self._bounds, self._team = bounds, problem.team
        self._blocks = self._team.create(GramWorker, problem.workers, problem.total_weight)
        self._workers = self._team.create(SeparationWorker, problem.workers, self._blocks)

    def close(self) -> None:
        self._team.drop(self._workers)
        self._team.drop(self._blocks)

    def _follow(self, direction: Vector) -> list[float]:
        return np.max(
            self._team.gather(self._workers, SeparationWorker.follow, direction), 0
        ).tolist()

    def _columns(self, direction: Vector) -> np.ndarray | None:
        """Those that it involves, the largest first; or None if a bound stops it."""
        coef = direction.coef
        if len(coef) > 1 and self._bounds is None:  # softmax ignores what all classes share
            coef = coef - np.median(coef, axis=0)
        sizes = np.abs(coef) * np.sqrt(self._problem.statistics.spreads)
        is_involved = sizes > _INVOLVED * sizes.max()
        if self._bounds is not None:
            ahead = np.where(coef > 0, self._bounds[1], self._bounds[0])
            if (is_involved & np.isfinite(ahead)).any():
                return None
        columns = np.flatnonzero(is_involved.any(axis=0))
        return columns[np.argsort(-sizes.max(axis=0)[columns], kind="stable")]

    def find(
        self, point: Vector, step: Vector, usual_slope: float, is_moved: Vector
    ) -> np.ndarray | None:
        """The columns that separate the rows, if any do. `step` is Newton's."""
        problem, team = self._problem, self._team
        reach, retreat, move = self._follow(point)  # all the open rows count as spent so far
        if reach > 0 and not (retreat or move):
            return self._columns(point)
        marks = step, _NO_SLOPE * usual_slope
        if not sum(team.gather(self._workers, SeparationWorker.mark_spent, *marks)):
            return None
        hessian = Hessian(problem, self._blocks, None, is_moved)
        for turn in range(_MOST_TURNS):
            pull = column_sums(problem, self._workers, SeparationWorker.pull, float(not turn))
            solved = hessian.solve(-pull, lambda left, gain: left <= _SOLVED * gain)
            direction = problem.centring.uncentred(solved.step)
            advance, retreat, move = self._follow(direction)
            separates = retreat <= _NOT_BACK * advance and move * max(reach, 1) <= _STILL * advance
            if advance < _NO_ADVANCE or not (separates or solved.is_complete):
                return None
            if separates:
                return self._columns(direction)
        return None


def separated_columns(problem: Problem, bounds: np.ndarray | None) -> np.ndarray:
    """Those that separate the rows alone: the loss falls for ever as such a coefficient grows."""
    loss, team = problem.task.loss, problem.team
    if not loss.link.has_asymptote:
        return np.zeros(0, np.int64)
    found = np.empty((2, max(problem.task.outputs, 2), problem.width), np.int32)
    has = team.sum(problem.workers, Worker.signs, out=found) > 0
    is_open = np.ones((2, 1), bool) if bounds is None else np.isinf(bounds)  # below, and above
    if loss.has_classes:  # one class never has a sign, and the others never have the opposite
        others_have = has.sum(axis=1, keepdims=True) > has
        gains = ~has & ~others_have[::-1]  # by that class's coefficient falling, or rising
        gains = gains.any(axis=1) if problem.task.outputs > 1 else gains[:, 1]
    else:  # only rows with a label of 0 have a value, and all of one sign
        gains = ~has[:, 1].any(axis=0) & ~has[::-1, 0]
    is_apart = (gains & is_open).any(axis=0)
    return np.flatnonzero(is_apart & has.any(axis=(0, 1)))
