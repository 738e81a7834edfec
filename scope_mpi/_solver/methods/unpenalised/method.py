"""With no penalty, a solve ends by Newton's decrement, which is the same in any basis.

A small gradient proves nothing, since it may lie along a combination of columns that is nearly 0.
So once the usual method seems to be done, we solve Newton's equations on the rows themselves. What
that step would gain is the estimate of P − P*. If it is too much, Newton's steps go on from there.

A loss with corners has no curvature to go by, so every row gets the same. Its own method goes on,
and so does one that has bounds to keep, and the paper's.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.hessian import Hessian, Solved
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.master import Iterate, Method, Start
from scope_mpi._solver.methods.unpenalised.separation import Separation
from scope_mpi._solver.methods.unpenalised.worker import TrialWorker
from scope_mpi._solver.problem import Point, Problem

# Of the objective. The block's jitter makes a faint direction's gain look up to 1e12 times smaller.
# Columns beyond the block would take too many iterations to be followed so far.
_UNSEEN, _UNSEEN_IF_WIDE = 1e-20, 1e-14
_ENOUGH_FOR_A_STEP = 1e-6  # of the gain so far
_BEYOND_ROUNDING = 1e-6  # of the objective: a faint direction that gains less may be only rounding
_CAUTION_AT_CORNERS = 100  # times the gain, since the even curvature may be far too high
_MULTIPLES = 4.0 ** np.arange(1, -9, -1)
_LEVEL_ROUNDS = 3  # that together gain less than tol


class UnpenalisedMethod:
    def __init__(
        self,
        problem: Problem,
        certificate: Certificate,
        settings: Settings,
        work: Work,
        usual: Method[Any],
    ) -> None:
        self._problem, self._certificate, self._penalty = problem, certificate, certificate.penalty
        self._tol, self._work, self._team = settings.tol, work, problem.team
        self._usual: Method[Any] | None = usual
        self._coordinates, self._loss = Coordinates(problem, self._penalty), problem.task.loss
        self._takes_steps = (
            settings.method == "auto" and self._penalty.is_smooth and not self._loss.corners
        )
        self._blocks = self._team.create(BlockWorker, problem.workers, problem.total_weight)
        self._trials = self._team.create(TrialWorker, problem.workers)
        self._objectives: list[float] = []
        self._step: np.ndarray | None = None
        self._last_decrement: float | None = None
        self._due, self._wait = 0, 1

    def close(self) -> None:
        if self._usual:
            self._usual.close()
        self._team.drop(self._trials)
        self._team.drop(self._blocks)

    def begin(self, start: Start) -> Iterate:
        assert self._usual
        return self._watched(self._usual.begin(start))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        if self._usual:
            return self._watched(self._usual.update(current, round_number, may_end))
        if self._step is None:
            return current
        start, change = current.point, self._coordinates.point(self._step)
        point = Point(start.coef + change.coef, start.intercept + change.intercept)
        reached = Iterate(point, self._problem.evaluate(point, self._penalty, True))
        if (known := self._last_decrement) is None:
            return self._assessed(reached)
        self._step = None
        if not reached.at.objective <= current.at.objective + known:  # the step was only rounding
            reached = Iterate(start, self._problem.evaluate(start, self._penalty, True))
        return replace(reached, at=replace(reached.at, decrement=known))

    def _watched(self, current: Iterate) -> Iterate:
        """The usual method's iterate, with its decrement if it seems to be done."""
        point, at, known = current.point, current.at, self._objectives
        known.append(at.objective)
        if not 0 < at.objective < math.inf or at.decrement is not None or len(known) < self._due:
            return current
        is_level = len(known) > _LEVEL_ROUNDS and (
            known[-1 - _LEVEL_ROUNDS] - at.objective <= self._tol * at.objective
        )
        has_vanished = at.objective <= self._tol * known[0] and not self._loss.corners
        is_flat = self._certificate.correlation(point, at) <= self._tol
        if not (is_flat or has_vanished or (is_level and self._takes_steps)):
            return current
        self._due, self._wait = len(known) + self._wait, min(2 * self._wait, current.patience // 2)
        if self._takes_steps and self._usual:
            self._usual.close()
            self._usual = None
        if not at.afresh:
            current = replace(current, at=self._problem.evaluate(point, self._penalty, True))
        return self._assessed(current)

    def _assessed(self, current: Iterate) -> Iterate:
        point, at = current.point, current.at
        goal, gradient = self._tol * at.objective, self._coordinates.gradient(point, at)
        solved, is_moved = self._newton(current, gradient)
        decrement = solved.gain * (_CAUTION_AT_CORNERS if self._loss.corners else 1)
        step = solved.step
        if solved.further_gain > _BEYOND_ROUNDING * at.objective:
            step, decrement = step + solved.further, decrement + solved.further_gain
        if self._takes_steps and decrement > goal:
            step = step * self._best_multiple(point, step)
        self._step = step if step.any() and (solved.is_complete or decrement > goal) else None
        has_vanished = at.objective <= self._tol * self._objectives[0]
        if self._loss.link.has_asymptote and (decrement <= goal or has_vanished):
            separation = Separation(
                self._problem, self._coordinates, self._work, self._penalty.bounds
            )
            usual_slope = min(
                float(at.slope_rms.max()), 1.0 if self._loss.has_classes else math.inf
            )
            columns = separation.find(
                point, self._coordinates.point(solved.step), usual_slope, is_moved
            )
            separation.close()
            if columns is not None:
                return replace(current, at=replace(at, separating=columns))
        if decrement <= goal and not solved.is_complete:
            return current
        # The coefficients are only as near as the root of the decrement, so take one last step.
        if self._takes_steps and self._tol * goal < decrement <= goal and self._step is not None:
            self._last_decrement = decrement
            return current
        return replace(current, at=replace(at, decrement=decrement))

    def _newton(self, current: Iterate, gradient: np.ndarray) -> tuple[Solved, np.ndarray]:
        """And the entries that it may move. A bound holds one if it still does after the step.

        A faint direction gains only by a very long step, so a bound in its way holds that entry.
        """
        problem, point, at = self._problem, current.point, current.at
        if self._loss.corners:
            curvature = float(at.slope_rms[0]) ** 2 / at.objective
            self._team.post(self._trials, TrialWorker.take_even_curvature, self._blocks, curvature)
        else:
            self._team.post(self._blocks, BlockWorker.take_curvatures)
        is_moved = np.ones(gradient.shape, bool)
        is_moved[:, :-1], is_moved[:, -1] = (
            self._penalty.is_loose(point.coef),
            problem.task.has_intercept,
        )
        kinks, after = self._penalty.kinks(problem.width), gradient
        is_stopped = np.zeros(point.coef.shape, bool)
        while True:
            is_moved[:, :-1] |= kinks.rest(point.coef, after[:, :-1]) != 0
            is_moved[:, :-1] &= ~is_stopped
            hessian = Hessian(problem, self._blocks, self._coordinates, self._work, is_moved)
            is_enough = partial(self._is_enough, at.objective, hessian.is_whole)
            solved = hessian.solve(gradient, is_enough)
            if self._penalty.is_smooth:
                return solved, is_moved
            after, far = gradient + hessian.times(solved.step), point.coef + solved.further[:, :-1]
            is_freed = (kinks.rest(point.coef, after[:, :-1]) != 0) & ~(
                is_moved[:, :-1] | is_stopped
            )
            is_beyond = (far < kinks.lower) | (far > kinks.upper)
            is_beyond &= solved.further_gain > _BEYOND_ROUNDING * at.objective
            if not (is_freed.any() or is_beyond.any()):
                return solved, is_moved
            is_stopped |= is_beyond

    def _is_enough(self, objective: float, is_whole: bool, left: float, gain: float) -> bool:
        if gain > self._tol * objective:
            return left <= _ENOUGH_FOR_A_STEP * gain
        return left <= (_UNSEEN if is_whole else _UNSEEN_IF_WIDE) * objective

    def _best_multiple(self, point: Point, step: np.ndarray) -> float:
        """0 if none gains anything."""
        change, gains = self._coordinates.point(step), np.empty(len(_MULTIPLES))
        models = np.array([point.coef, change.coef]), np.array([point.intercept, change.intercept])
        self._team.sum(self._trials, TrialWorker.gains, *models, _MULTIPLES, out=gains)
        best = int(np.nan_to_num(gains, nan=-np.inf).argmax())
        return float(_MULTIPLES[best]) * (gains[best] > 0)
