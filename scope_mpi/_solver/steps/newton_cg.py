"""Newton's step on all columns, by conjugate gradients whose products come from the rows.

A round takes many passes. But no conditioning slows the rounds, and they keep twice the digits
that the block does.
"""

from dataclasses import replace

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.correction import with_corrected_gap
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.rounding import NOISE
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.subproblem.conjugate_gradients import MOST_SHORTFALLS, Hessian

_MULTIPLES = 2.0 ** np.array([2, 1, 0, -1, -2, -3, -4, -6, -8, -10, -12, -14, -16])


class NewtonCgStep(Step):
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._penalty = context, context.problem, context.penalty
        self._team, problem = context.problem.team, context.problem
        self._grams = self._team.create(GramWorker, problem.workers, problem.total_weight)
        self._shortfalls = 0

    def close(self) -> None:
        self._team.drop(self._grams)

    def begin(self, start: Start) -> Iterate:
        return self._problem.exact(self._problem.begin(start, self._penalty), self._penalty)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        problem, penalty, context = self._problem, self._penalty, self._context
        if context.decrement and context.decrement.is_measured:  # it has solved the equations
            return self._along(current, context.decrement.step, context.decrement.gain)
        self._team.post(self._grams, GramWorker.take_curvatures)
        hessian = Hessian(problem, self._grams, penalty.ridge(problem.width))
        gradient = self._gradient(current)
        step = hessian.step(gradient)
        gain = -step.dot(gradient) / 2
        reached = self._along(current, step, gain)
        self._shortfalls += hessian.has_fallen_short
        if self._shortfalls >= MOST_SHORTFALLS:
            return replace(reached, is_stuck=True)
        goal = max(context.tol * reached.at.objective, problem.resolution(reached.point))
        if not gain <= goal < (context.certificate.gap(reached.point, reached.at) or 0.0):
            return reached
        gradient = self._gradient(reached)  # the point is better than its own gap says
        return with_corrected_gap(
            context.certificate,
            reached,
            goal,
            lambda step, added: hessian.step(gradient + added + hessian.ridge * step),
        )

    def _gradient(self, current: Iterate) -> Vector:
        return self._problem.centring.gradient(current.at.gradient, current.point, self._penalty)

    def _along(self, current: Iterate, step: Vector | None, gain: float) -> Iterate:
        """At the best multiple of the step, which promises this gain."""
        problem, penalty, start, before = self._problem, self._penalty, current.point, current.at
        if step is None or not step.is_finite():
            return Iterate(start, before, is_stuck=True)
        change, multiple = problem.centring.uncentred(step), 1.0
        if gain > max(self._context.tol, NOISE) * before.objective:
            pull = penalty.l2_gradient(start).dot(step)
            curvature = step.dot(penalty.ridge(problem.width) * step)
            gains = problem.loss_gains(change, _MULTIPLES) - _MULTIPLES * (
                pull + _MULTIPLES * curvature / 2
            )
            multiple = float(_MULTIPLES[gains.argmax()])
        point = start.plus(multiple, change)
        at = problem.evaluate(point, penalty)
        if at.objective <= before.objective + NOISE * before.objective + problem.resolution(start):
            return Iterate(point, at)
        problem.set_margins(start)
        return Iterate(start, before, is_stuck=True)
