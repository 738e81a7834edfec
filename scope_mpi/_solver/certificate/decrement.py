"""With no penalty, a solve ends by Newton's decrement, which is the same in any basis.

A small gradient proves nothing, since it may lie along a combination of columns that is nearly 0.
So once the rounds seem to be done, we solve Newton's equations on the rows themselves. What that
step would gain is the estimate of P − P*. A loss with corners has no curvature to go by, so there
every row gets the same.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.gap import Certificate
from scope_mpi._solver.certificate.separation import Separation
from scope_mpi._solver.certificate.stopping import FLAT_ROUNDS
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Iterate
from scope_mpi._solver.subproblem.conjugate_gradients import Hessian, Solved, is_enough_for_a_step

# Of the objective. The block's jitter makes a faint direction's gain look up to 1e12 times smaller.
# Columns beyond the block would take too many iterations to be followed so far.
_UNSEEN, _UNSEEN_IF_WIDE = 1e-20, 1e-14
_BEYOND_ROUNDING = 1e-6  # of the objective: a faint direction that gains less may be only rounding
_CAUTION_AT_CORNERS = 100  # times the gain, since the even curvature may be far too high
_LONGEST_WAIT = 6  # rounds between two measurements, where they are not part of the step


class Decrement:
    def __init__(self, certificate: Certificate, tol: float, is_followed: bool) -> None:
        """`is_followed` says that the solve may go on by the steps that this finds."""
        self._certificate, self._tol, self._is_followed = certificate, tol, is_followed
        self._problem, self._penalty = certificate.problem, certificate.penalty
        self._team, self._loss = self._problem.team, self._problem.task.loss
        self._objectives: list[float] = []
        self._due, self._wait = 0, 1
        self._last: float | None = None
        self.is_measured = False
        """Whether the rounds have seemed done."""
        self.step: Vector | None = None
        """Newton's, on centred columns, at the last iterate that was measured."""
        self.gain = 0.0
        """What that step would gain."""

    def tested(self, current: Iterate) -> Iterate:
        """The same iterate, with its decrement if the rounds seem to be done."""
        self._objectives.append(current.at.objective)
        if self._last is not None:  # the last step has been taken
            self.step = None
            return replace(current, at=replace(current.at, decrement=self._last))
        if not (0 < current.at.objective < math.inf and self._is_due(current)):
            return current
        self._due = len(self._objectives) + self._wait
        self._wait, self.is_measured = min(2 * self._wait, _LONGEST_WAIT), True
        if current.at.lower_bound is None:
            current = self._problem.exact(current, self._penalty)
        return self._measured(current)

    def _is_due(self, current: Iterate) -> bool:
        at, known, tol = current.at, self._objectives, self._tol
        if self._is_followed and self.is_measured:
            return not current.is_stuck
        if at.decrement is not None or len(known) < self._due:
            return False
        gain = known[-1 - FLAT_ROUNDS] - at.objective if len(known) > FLAT_ROUNDS else math.inf
        has_vanished = at.objective <= tol * known[0] and not self._loss.corners
        has_stopped = self._is_followed and gain <= tol * at.objective
        return (
            has_vanished or has_stopped or self._certificate.correlation(current.point, at) <= tol
        )

    def _measured(self, current: Iterate) -> Iterate:
        at, goal = current.at, self._tol * current.at.objective
        solved, is_moved = self._newton(current)
        decrement = solved.gain * (_CAUTION_AT_CORNERS if self._loss.corners else 1)
        step = solved.step
        if solved.further_gain > _BEYOND_ROUNDING * at.objective:
            step, decrement = step + solved.further, decrement + solved.further_gain
        self.step, self.gain = step if solved.is_complete or decrement > goal else None, decrement
        has_vanished = at.objective <= self._tol * self._objectives[0]
        if self._loss.link.has_asymptote and (decrement <= goal or has_vanished):
            columns = self._separating(current, solved.step, is_moved)
            if columns is not None:
                return replace(current, at=replace(at, separating=columns))
        if decrement <= goal and not solved.is_complete:
            return current
        # The coefficients are only as near as the root of the decrement, so take one last step.
        if self._is_followed and self._tol * goal < decrement <= goal:
            self._last = decrement
            return current
        return replace(current, at=replace(at, decrement=decrement))

    def _separating(self, current: Iterate, step: Vector, is_moved: Vector) -> np.ndarray | None:
        separation = Separation(self._problem, self._penalty.bounds)
        slope = min(float(current.at.slope_rms.max()), 1.0 if self._loss.has_classes else math.inf)
        step = self._problem.centring.uncentred(step)
        columns = separation.find(current.point, step, slope, is_moved)
        separation.close()
        return columns

    def _newton(self, current: Iterate) -> tuple[Solved, Vector]:
        """Newton's step, and the entries that it may move.

        A bound holds an entry if it still does after the step. A faint direction gains only by a
        very long step, so a bound in its way holds that entry too.
        """
        problem, point, at = self._problem, current.point, current.at
        grams = self._team.create(GramWorker, problem.workers, problem.total_weight)
        if self._loss.corners:
            curvature = float(at.slope_rms[0]) ** 2 / at.objective
            self._team.post(grams, GramWorker.take_even_curvature, curvature)
        else:
            self._team.post(grams, GramWorker.take_curvatures)
        gradient = problem.centring.gradient(at.gradient, point, self._penalty)
        kinks, is_moved = self._penalty.kinks(problem.width), self._penalty.is_active(point)
        is_freed = kinks.subgradient(point.coef, gradient.coef) != 0
        is_stopped = np.zeros_like(is_moved)
        while True:
            is_moved = (is_moved | is_freed) & ~is_stopped
            mask = Vector(is_moved, np.full(len(is_moved), problem.task.has_intercept))
            hessian = Hessian(problem, grams, None, mask)
            solved = hessian.solve(
                gradient, partial(self._is_enough, at.objective, hessian.is_whole)
            )
            if self._penalty.is_smooth:
                break
            after, far = gradient + hessian.times(solved.step), (point + solved.further).coef
            is_freed = (kinks.subgradient(point.coef, after.coef) != 0) & ~(is_moved | is_stopped)
            is_beyond = (far < kinks.lower) | (far > kinks.upper)
            is_beyond &= solved.further_gain > _BEYOND_ROUNDING * at.objective
            if not (is_freed.any() or is_beyond.any()):
                break
            is_stopped |= is_beyond
        self._team.drop(grams)
        return solved, mask

    def _is_enough(self, objective: float, is_whole: bool, left: float, gain: float) -> bool:
        if gain > self._tol * objective:
            return is_enough_for_a_step(left, gain)
        return left <= (_UNSEEN if is_whole else _UNSEEN_IF_WIDE) * objective
