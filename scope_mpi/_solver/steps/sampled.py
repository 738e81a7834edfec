"""Softmax with many classes: Newton's step on a sample of each row's classes.

A round takes one gradient on all classes, by matrix products, and keeps no score. That pass also
draws the sample for the next round. The passes are in float32 until the end is near.
"""

import math
from dataclasses import replace

from scope_mpi._data.memory.budget import MOST_FLOWS
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.classes import ClassGap, balancing
from scope_mpi._solver.passes.softmax import Drawing
from scope_mpi._solver.problem import Evaluation, Iterate, Start
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.subproblem.class_newton import ClassNewton
from scope_mpi._solver.subproblem.class_sums import ClassPasses, ClassSums
from scope_mpi._solver.subproblem.tiled import NOISE_IN

_LEVEL = 0.03  # a class with this probability is always in its row's sample
_REACH = 10  # where the penalty lets one row move its own score further, the level falls in step
_ROOM, _MOST_ROOM = 16, 64  # classes in a row's sample, on average
_DRAWS_AN_UNKNOWN = 100  # more say nothing new of the Hessian
_WARY = 3  # times the share of the objective that the last round gained
_FORCING, _LOOSEST = 0.04, 0.2  # of the squared residual; the sample is no more exact
_SETTLED = 0.01  # a gain, below which the model should foretell the next gradient
_SLOW = 0.3  # of the last gap
_MOST_TRIES = 8
_NEAR = 3  # times the goal: from this forecast on, the passes are in float64


class SampledStep(Step):
    def __init__(self, context: Context) -> None:
        problem, penalty = context.problem, context.penalty
        self._passes = passes = ClassPasses(problem)
        self._penalty, self._tol, self._gap = penalty, context.tol, ClassGap(passes, penalty)
        self._newton = ClassNewton(passes, penalty, context.warm.bases)
        self._inner = self._dtype = passes.first_dtype
        """Of the step's own solve, and of the passes."""
        self._goal, self._rate, self._wariness, self._gain = context.tol, 1.0, 1.0, 1.0
        self._can_balance = problem.task.has_intercept and problem.task.outputs <= MOST_FLOWS
        rows, width = problem.columns.rows, problem.width
        room = min(max(_DRAWS_AN_UNKNOWN * problem.task.outputs * width / rows, 1), _ROOM)
        self._wanted = self._drawing = Drawing(
            _LEVEL / max(passes.reach(penalty) / _REACH, 1), room
        )
        self._at: ClassSums | None = None

    def close(self) -> None:
        self._passes.close()

    def begin(self, start: Start) -> Iterate:
        if not start.point.is_constant_model():
            self._wariness, self._gain = 0.3, 0.1
        return self._iterate(start.point, self._sums(start.point))

    def exact(self, current: Iterate) -> Iterate:
        self._dtype, self._at = "float64", None
        return self._iterate(current.point, self._sums(current.point), is_last=True)

    def _sums(self, point: Vector) -> ClassSums:
        return self._passes.sums(point, self._penalty, self._dtype, self._drawing)

    def _sums_if_below(self, point: Vector, ceiling: float) -> ClassSums | None:
        sums = self._sums(point)
        return sums if sums.objective <= ceiling else None

    def _iterate(self, point: Vector, sums: ClassSums, is_last: bool = False) -> Iterate:
        """The gradient stays here, so that it can be let go before the next one comes."""
        self._at = sums
        objective, is_exact = sums.objective, self._dtype == "float64"
        if not math.isfinite(objective) and not is_exact:
            self._inner = "float64"
            return self.exact(Iterate(point, Evaluation.bare(objective, sums.loss, 0.0, False)))
        gap = self._gap.proved(point, sums)
        distance = self._gap.estimate(point, sums) if self._can_balance else gap
        self._distance = distance / objective if objective else 0.0
        is_near = is_last or self._distance <= self._goal
        if self._can_balance and is_near and gap > self._tol * objective:
            if not is_exact:
                return self.exact(Iterate(point, Evaluation.bare(objective, sums.loss, 0.0, False)))
            gap = min(gap, self._balanced_gap(point, sums))
            if gap > self._tol * objective:
                self._goal = self._distance * max(self._tol * objective / gap / 2, 0.01)
        at = Evaluation.bare(objective, sums.loss, max(objective - gap, 0.0), is_exact)
        return Iterate(point, at, has_margins=False)

    def _balanced_gap(self, point: Vector, sums: ClassSums) -> float:
        factors = balancing(self._passes.flows())
        if factors is None:
            return math.inf
        return self._gap.proved(
            point, self._passes.sums(point, self._penalty, "float64", None, factors)
        )

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        assert self._at
        start, before, distance = current.point, current.at.objective, self._distance
        usual = _FORCING if self._gain < _SETTLED else _LOOSEST
        enough = self._goal / 5 / (distance or 1)
        if self._penalty.l1:
            usual, enough = usual / 4, enough * enough
        forcing = min(max(usual, enough), _LOOSEST)
        point = self._newton.reached(start, self._at.gradient, self._wariness, forcing, self._inner)
        self._at, noise = None, NOISE_IN[self._dtype] * before
        self._drawing = replace(self._wanted, level=max(self._wanted.level, self._newton.level / 2))
        if distance * self._rate <= _NEAR * self._goal:
            self._dtype = "float64"
        for tries in range(_MOST_TRIES):
            if sums := self._sums_if_below(point, before + noise):
                break
            point = start.plus(1 / (3 + tries), point - start) if point.is_finite() else start
        else:
            is_stuck, self._inner = self._inner == "float64", "float64"
            return replace(self.exact(current), is_stuck=is_stuck)
        reached = self._iterate(point, sums)
        gain = before / sums.objective - 1 if sums.objective else 0.0
        self._learn(gain, self._distance / (distance or 1), tries)
        return reached

    def _learn(self, gain: float, rate: float, tries: int) -> None:
        """A slow round near the optimum asks for a larger sample, and then for more digits."""
        was_settled, self._gain, self._rate = self._gain < _SETTLED, max(gain, 0.0), min(rate, 1.0)
        self._wariness = min(2 * self._wariness + 0.1 if tries else _WARY * self._gain, 1.0)
        if self._penalty.l1:  # its gap falls as the gradient does, once the zeros are right
            was_settled, rate = gain < NOISE_IN["float32"], rate * rate
        if not (was_settled and (rate > _SLOW or tries)):
            return
        if gain < NOISE_IN["float32"] and rate > 2 * _SLOW:
            self._inner = self._dtype = "float64"
        if self._newton.is_solved:
            level, room = min(self._wanted.level, self._newton.level), self._wanted.room
            self._wanted = Drawing(level / 2, min(1.5 * room, _MOST_ROOM))
