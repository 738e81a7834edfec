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
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.gap import Certificate
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Ask, Evaluation, Iterate
from scope_mpi._solver.subproblem import block
from scope_mpi._solver.subproblem.quadratic import Quadratic

_MOST_TRIES = 4  # each reads the rows twice
_WORTHWHILE = 0.1  # of the gap before: where a try gains less, the block is at fault
_MOST_BALANCING = 8  # tries; one or two do, unless rows lie at a corner

StepFrom = Callable[[Vector, Vector], Vector]
"""Gives a further step, from the step so far and what that adds to the loss's gradient."""


class Correction:
    """Of the slopes at one iterate, whose margins the Workers hold."""

    def __init__(
        self,
        certificate: Certificate,
        current: Iterate,
        ask: Ask | None = None,
        grams: Handle | None = None,
    ) -> None:
        """A step whose slopes are not the loss's own gives the last two.

        `ask` stands in for `Worker.correct_slopes`, and `grams` are `GramWorker`s that hold the
        curvatures by which it changes the slopes.
        """
        self._certificate, self._problem = certificate, (problem := certificate.problem)
        self._point, self._at, self._changed = current.point, current.at, current.at
        self._ask = ask or problem.asking(problem.workers, Worker.correct_slopes)
        self._grams = grams
        self._gradient = problem.centring.gradient(
            current.at.gradient, current.point, certificate.penalty
        )
        self._step = self._added = problem.zero()

    def gap(self, goal: float = 0.0, step_from: StepFrom | None = None) -> float:
        """Without `step_from`, only the free columns' gradient is corrected."""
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

    def _state(self) -> tuple[Vector, Evaluation, Vector]:
        return self._point, self._changed, self._gradient + self._added

    def _take(self, further: Vector) -> None:
        problem, at, self._step = self._problem, self._at, self._step + further
        change = problem.centring.uncentred(self._step)
        self._added, cost, squares, flows = problem.slope_sums(self._ask, change)
        self._changed = replace(
            at,
            gradient=self._gradient + self._added,
            slope_rms=at.slope_rms + np.sqrt(squares),
            flows=at.flows + flows,
            slack=at.slack + cost,
        )

    def _balanced_gap(self) -> float:
        """Newton's steps on the free columns alone, until their gradient is gone."""
        certificate = self._certificate
        problem = self._problem
        free = self._certificate.penalty.free
        is_present = problem.statistics.moments.square[free] > 0
        is_moved, quadratic = np.zeros((problem.task.outputs, len(free)), bool), None
        intercepts = np.ones((problem.task.outputs, int(problem.task.has_intercept)), bool)
        for _ in range(_MOST_BALANCING):
            if not (left := certificate.imbalance(*self._state())).any():
                gap = certificate.bound(*self._state())
                return max(gap, 0.0) if np.isfinite(gap) else math.inf
            is_moved |= (left != 0) | certificate.penalty.is_active(self._point)[:, free]
            quadratic = quadratic or self._on_columns(free[is_present])
            chosen, gradient = np.hstack([intercepts, is_moved[:, is_present]]), self._state()[2]
            entries = quadratic.step_among(chosen, quadratic.factor_among(chosen), gradient)
            self._take(quadratic.block.on.put(problem.zero(), entries))
        return math.inf

    def _on_columns(self, columns: np.ndarray) -> Quadratic:
        problem, on = self._problem, self._problem.centring.block_on(columns)
        own = (
            block.summed(problem, self._grams, on) if self._grams else block.at_margins(problem, on)
        )
        return Quadratic(own, Vector.zeros(1, problem.width))


def with_corrected_gap(
    certificate: Certificate, current: Iterate, goal: float = 0.0, step_from: StepFrom | None = None
) -> Iterate:
    """For an iterate with the loss's own slopes."""
    current = certificate.problem.exact(current, certificate.penalty)
    proved = Correction(certificate, current).gap(goal, step_from)
    return replace(current, at=replace(current.at, proved_gap=proved))
