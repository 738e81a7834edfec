"""A tighter gap, from slopes that one more Newton step has corrected.

The gap counts a column's gradient as if only the penalty held it. On a stiff column even the
gradient of a perfectly rounded model is then far too large, and on a free column any is. But the
slopes need not be those of any model that float64 can hold. So the Workers change them by
curvature × a step's margins, and sum the change alone, which keeps all its digits. The gap is
proved at the changed slopes, whatever the step.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.quadratic import Quadratic
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import Worker, gradient_parts

_MOST_TRIES = 4  # each reads the rows twice
_WORTHWHILE = 0.1  # of the gap before: where a try gains less, the block is at fault
_MOST_BALANCING = 8  # tries; one or two do, unless rows lie at a corner


class Correction:
    """Of the slopes at one evaluation, whose margins the Workers hold."""

    def __init__(
        self,
        problem: Problem,
        certificate: Certificate,
        point: Point,
        at: Evaluation,
        ask: Callable[..., np.ndarray] | None = None,
        blocks: Handle | None = None,
    ) -> None:
        """A method whose slopes are not the loss's own gives the last two.

        `ask` stands in for `Worker.correct_slopes`, and `blocks` are `BlockWorker`s that hold the
        curvatures by which it changes the slopes.
        """
        self._problem, self._certificate, self._point, self._at = problem, certificate, point, at
        self._ask, self._blocks, self._changed = ask, blocks, at
        self._coordinates = Coordinates(problem, certificate.penalty)
        self._gradient = self._coordinates.gradient(point, at)
        self._step, self._added = np.zeros((2, *self._coordinates.shape))

    def gap(
        self, goal: float, step_from: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> float:
        """`step_from` gives a further step, from the one so far and what it adds to the gradient.

        Without it, only the free columns' gradient is corrected.
        """
        best = math.inf
        for _ in range(_MOST_TRIES):
            if step_from is None:
                break
            self._take(step_from(self._step, self._added))
            gap = self._certificate.bound(*self._state())
            before, best = best, min(best, gap) if np.isfinite(gap) else best
            if gap <= goal or not gap < _WORTHWHILE * before or self._changed.slack > goal:
                break
        if len(self._certificate.penalty.free):
            best = self._balanced_gap()
        # The margins are those of the model only up to their rounding.
        return float((np.sqrt(best) + np.sqrt(self._problem.resolution(self._point))) ** 2)

    def _state(self) -> tuple[Point, Evaluation, np.ndarray]:
        centred = np.ascontiguousarray((self._gradient + self._added)[:, :-1])
        return self._point, self._changed, centred

    def _take(self, further: np.ndarray) -> None:
        problem, at, self._step = self._problem, self._at, self._step + further
        change, reply = self._coordinates.point(self._step), np.empty(problem.reply_size)
        if self._ask:
            self._ask(change.coef, change.intercept, out=reply)
        else:
            model = change.coef, change.intercept
            problem.team.sum(problem.workers, Worker.correct_slopes, *model, out=reply)
        sums, cost, squares, flows = gradient_parts(
            reply / problem.total_weight, problem.task.outputs, problem.width
        )
        imbalance = flows.sum(axis=0) * problem.task.has_intercept
        self._added = self._coordinates.centre(sums, imbalance)
        self._changed = replace(
            at,
            intercept_gradient=(self._gradient + self._added)[:, -1],
            slope_rms=at.slope_rms + np.sqrt(squares),
            flows=at.flows + flows,
            slack=at.slack + float(cost[0]),
        )

    def _balanced_gap(self) -> float:
        """Newton's steps on the free columns alone, until their gradient is gone."""
        certificate, free = self._certificate, self._certificate.penalty.free
        is_present = self._problem.moments.square[free] > 0
        is_moved, quadratic = np.zeros((len(self._step), len(free)), bool), None
        for _ in range(_MOST_BALANCING):
            if not (left := certificate.imbalance(*self._state())).any():
                gap = certificate.bound(*self._state())
                return max(gap, 0.0) if np.isfinite(gap) else math.inf
            is_moved |= (left != 0) | certificate.penalty.is_loose(self._point.coef)[:, free]
            quadratic = quadratic or self._on_columns(free[is_present])
            self._take(
                quadratic.step_of_some(self._gradient + self._added, is_moved[:, is_present])
            )
        return math.inf

    def _on_columns(self, columns: np.ndarray) -> Quadratic:
        problem, team, blocks = self._problem, self._problem.team, self._blocks
        if blocks is None:
            blocks = team.create(BlockWorker, problem.workers, problem.total_weight)
            team.post(blocks, BlockWorker.take_curvatures)
        block = Block(head.on_columns(self._coordinates, columns), problem.task.outputs, "float64")
        block.collect(team, blocks, not problem.columns.dense)
        if self._blocks is None:
            team.drop(blocks)
        return Quadratic(block, np.zeros(problem.width + 1))
