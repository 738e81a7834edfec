"""Newton's step for L1 on the columns that may move. It ends with the gradient on all columns."""

import math
from dataclasses import replace

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns import selection
from scope_mpi._solver.passes.working_set import DenseSetWorker, SetWorker
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.rounding import NOISE
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.subproblem import faces, projected_cg
from scope_mpi._solver.subproblem.dense_set import DenseSetHessian
from scope_mpi._solver.subproblem.projected_cg import SetHessian

_GOALS_SHARE = 0.3  # of the tolerance
_FORCING = 0.1  # where the curvature changes, a solve to this share of the distance² is enough
_NEAR = 0.3  # from a greater distance, the step is likely to make more columns join
_SUFFICIENT = 1e-2  # of what the slope promises
_MOST_HALVINGS = 12
# On dense rows, a solve of so many products asks for more landmarks. One of twice as many has been
# held up by coefficients that cross zero, so the later ones go face by face.
_MANY = 60
_LANDMARKS = 8, 512
_TIGHTEST = 1e-4  # forcing on a face, which may well not be the last


class WorkingSetStep(Step):
    def __init__(self, context: Context) -> None:
        self._problem = problem = context.problem
        self._penalty, self._team = context.penalty, problem.team
        self._goal = max(_GOALS_SHARE * context.tol, NOISE)
        kind = DenseSetWorker if context.traits.is_dense else SetWorker
        self._workers = self._team.create(kind, problem.workers, problem.total_weight)
        self._is_dense, self._landmarks = context.traits.is_dense, _LANDMARKS[0]
        self._is_crawling = self._is_damped = False
        context.warm.block = None  # the copy of the rows takes its place in memory

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        return self._problem.begin(start, self._penalty)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        problem, start, before = self._problem, current.point, current.at.objective
        try:
            reached, slope = self._newton_step(current)
        except np.linalg.LinAlgError:
            return replace(current, is_stuck=True)
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            point = start.plus(share, reached - start) if halvings else reached
            there = problem.evaluate(point, self._penalty)
            if there.objective <= before * (1 + NOISE) + _SUFFICIENT * share * slope:
                return Iterate(point, there)
        # A rare column's rows may all be far from the classes' border, and its step then too long.
        is_stuck = self._is_damped or not problem.task.loss.has_classes
        self._is_damped = problem.task.loss.has_classes
        return Iterate(start, problem.evaluate(start, self._penalty), is_stuck=is_stuck)

    def _newton_step(self, current: Iterate) -> tuple[Vector, float]:
        """The least point of Newton's model on the working set, and the slope toward it."""
        problem, penalty, start, at = self._problem, self._penalty, current.point, current.at
        gradient = at.gradient
        if self._is_dense:
            gradient = problem.centring.gradient(gradient, start, penalty)
        chosen = selection.working_set(problem.statistics, penalty, start, gradient)
        columns = chosen.columns
        before, z = start.take(columns)[0], at.gradient.take(columns)[0]
        thresholds, ridge = penalty.thresholds_of(columns), penalty.ridge_of(columns)
        damped = ridge
        if self._is_damped:
            slopes = projected_cg.residual_of(before, gradient.take(columns)[0], thresholds)[0]
            damped = ridge + np.abs(slopes) * problem.statistics.sizes[columns] / faces.LONGEST_MOVE
        hessian: SetHessian | DenseSetHessian
        dense = None
        if self._is_dense:
            hessian = dense = DenseSetHessian(
                problem, self._workers, columns, self._landmarks, damped
            )
        else:
            hessian = SetHessian(problem, self._workers, columns, chosen.exact, damped)
        imbalance = float(at.gradient.intercept[0])
        centred = z - imbalance * hessian.means

        # A free column is held to the standard of the least penalised one.
        by_l1, by_l2 = (np.where(x > 0, x, x[x > 0].min(initial=1)) for x in (thresholds, ridge))

        def distance(residual: np.ndarray) -> float:
            """About the gap that it leaves, as a share of the objective."""
            with_l2 = kernels.dot(residual, residual / by_l2) / 2 if penalty.l2 else math.inf
            return min(float(np.abs(residual / by_l1).max()), with_l2 / at.objective)

        first, goal = distance(projected_cg.residual_of(before, centred, thresholds)[0]), self._goal
        may_be_last = chosen.is_complete and first <= _NEAR
        if not (may_be_last and problem.task.loss.has_constant_curvature):
            goal = max(goal, _FORCING * first * min(first, 1))
        goal = min(goal, _FORCING * first)
        if dense and self._is_crawling:
            forcing = max((goal / (first or 1)) ** 2 / 4, _TIGHTEST)
            reached = dense.by_faces(centred, before, thresholds, forcing)
        else:
            reached = projected_cg.minimise(
                hessian, centred, before, thresholds, lambda residual: not distance(residual) > goal
            )
        if dense and dense.products >= _MANY:
            self._landmarks = min(4 * self._landmarks, _LANDMARKS[1])
            self._is_crawling |= dense.products >= 2 * _MANY
        step = reached - before
        shift = -kernels.dot(hessian.means, step) - imbalance / (hessian.weight or math.inf)
        rise = kernels.dot(thresholds, np.abs(reached) - np.abs(before))
        point = start.with_columns(columns, reached).with_intercept(start.intercept + shift)
        return point, min(kernels.dot(z, step) + imbalance * shift + rise, 0.0)
