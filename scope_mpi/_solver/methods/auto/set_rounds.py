"""Rounds of Newton's method on L1's working set. Each ends with the gradient on all columns."""

import math
from dataclasses import replace

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature import head
from scope_mpi._solver.master import Iterate
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.working_set import descent
from scope_mpi._solver.working_set.hessian import SetHessian
from scope_mpi._solver.working_set.worker import SetWorker

_NEARLY_PRESSED = 0.8  # of its threshold: the gradient with which a zero joins the set
_JOINING = 2, 1000  # at most: times the non-zeros, or so many
_HEAD = 256  # columns
_GOALS_SHARE = 0.3  # of the tolerance
_FINEST = 1e-13  # with no tolerance
_FORCING = 0.1  # where the curvature changes, a solve to this share of the distance² is enough
_SUFFICIENT = 1e-2  # of what the slope promises
_LEVEL = 1e-13  # of the objective: a smaller change may be rounding
_MOST_HALVINGS = 12


class SetRounds:
    """For one output with no bounds, and sparse rows in memory."""

    def __init__(self, problem: Problem, penalty: Penalty, tol: float) -> None:
        self._problem, self._penalty, self._team = problem, penalty, problem.team
        self._goal = max(_GOALS_SHARE * tol, _FINEST)
        self._workers = self._team.create(SetWorker, problem.workers, problem.total_weight)
        self.is_stuck = False
        """Whether a round has found no way down."""

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin_at(self, point: Point, afresh: bool) -> Iterate:
        """Without `afresh`, the Workers must have the point's exact margins already."""
        at = self._problem.evaluate(point, self._penalty, afresh)
        return Iterate(point, replace(at, afresh=True))

    def take_over(self, current: Iterate) -> Iterate:
        """From an iterate whose margins the Workers hold."""
        return Iterate(current.point, current.at)

    def update(self, current: Iterate) -> Iterate:
        problem, penalty, start, at = self._problem, self._penalty, current.point, current.at
        try:
            columns, reached, shift, slope = self._newton_step(current)
        except np.linalg.LinAlgError:
            self.is_stuck = True
            return current
        before = start.coef[0, columns]
        for halvings in range(_MOST_HALVINGS):
            share, coef = 0.5**halvings, start.coef.copy()
            coef[0, columns] = before + share * (reached - before) if halvings else reached
            point = Point(coef, start.intercept + share * shift)
            there = problem.evaluate(point, penalty, afresh=True)
            if there.objective <= at.objective * (1 + _LEVEL) + _SUFFICIENT * share * slope:
                return Iterate(point, there)
        self.is_stuck = True
        return self.begin_at(start, afresh=True)

    def _newton_step(self, current: Iterate) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The set, its new coefficients, the intercept's change, and the objective's slope."""
        problem, penalty, at = self._problem, self._penalty, current.at
        columns, size, is_complete = self._working_set(current)
        before, z = current.point.coef[0, columns], at.gradient[0, columns]
        thresholds = penalty.thresholds_of(columns)
        ridge = penalty.l2 * penalty.l2_factors_of(columns)
        hessian = SetHessian(problem, self._workers, columns, size, ridge)
        imbalance = float(at.intercept_gradient[0])
        centred = z - imbalance * hessian.means

        # A free column is held to the standard of the least penalised one.
        by_l1, by_l2 = (np.where(x > 0, x, x[x > 0].min(initial=1)) for x in (thresholds, ridge))

        def distance(residual: np.ndarray) -> float:
            """About the gap that it leaves, as a share of the objective."""
            with_l2 = kernels.dot(residual, residual / by_l2) / 2 if penalty.l2 else math.inf
            return min(float(np.abs(residual / by_l1).max()), with_l2 / at.objective)

        first, goal = distance(descent.residual_of(before, centred, thresholds)[0]), self._goal
        if not (is_complete and problem.task.loss.has_constant_curvature):
            goal = max(goal, _FORCING * first * min(first, 1), _FINEST)
        goal = min(goal, _FORCING * first)
        reached = descent.minimise(
            hessian, centred, before, thresholds, lambda residual: not distance(residual) > goal
        )
        step = reached - before
        shift = -kernels.dot(hessian.means, step) - imbalance / (hessian.weight or math.inf)
        rise = kernels.dot(thresholds, np.abs(reached) - np.abs(before))
        return columns, reached, shift, min(kernels.dot(z, step) + imbalance * shift + rise, 0.0)

    def _working_set(self, current: Iterate) -> tuple[np.ndarray, int, bool]:
        """Its columns with the head first, the head's size, and whether all that press are in."""
        problem, penalty, counts = self._problem, self._penalty, self._problem.columns.counts
        assert counts is not None
        coef, z = current.point.coef, current.at.gradient
        columns = kernels.free_entries(z, coef, penalty.l1_factors, _NEARLY_PRESSED * penalty.l1)
        columns = columns if len(columns) else np.zeros(1, np.int64)  # the intercept may move
        excess = np.abs(z[0, columns]) - penalty.thresholds_of(columns)
        pressure = np.nan_to_num(excess / np.sqrt(problem.curvatures[columns]))
        is_used = coef[0, columns] != 0
        pressure[is_used], used = np.inf, int(is_used.sum())
        most = used + max(_JOINING[0] * used, _JOINING[1])
        is_complete, kept = np.count_nonzero(pressure > 0) <= most, head.largest(pressure, most)
        columns, is_free = columns[kept], pressure[kept] > 0
        size = min(int(is_free.sum()), _HEAD)
        order = np.argsort(-(counts[columns] * is_free), kind="stable")
        return columns[order], size, bool(is_complete)
