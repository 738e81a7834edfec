"""Newton's equations on all columns, by conjugate gradients. Each product reads the rows twice.

A Gram matrix squares the columns' condition, so it loses a combination of columns that is 1e-8 of
their size, as in the powers of a year. The rows themselves keep it, down to their own rounding.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._data.memory import budget
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.selection import largest
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.block import summed
from scope_mpi._solver.subproblem.quadratic import Quadratic

RESOLVED = 1e-13
"""Of the columns' size. A smaller combination of them is taken for rounding."""
_FAINT = 1e-15  # of the diagonal: along a direction with less curvature, a step may be all rounding
_MOST_ITERATIONS = 1000
_ENOUGH_FOR_A_STEP = 1e-6  # of the gain so far


def column_sums(
    problem: Problem, workers: Handle, method: Callable[..., Any], *given: Any
) -> Vector:
    """On centred columns, for a request that answers as `GramWorker.product` does."""
    sums = np.empty((problem.task.outputs, problem.width + 1))
    problem.team.sum(workers, method, *given, out=sums)
    return problem.centring.of_sums(Vector(sums[:, :-1], sums[:, -1]))


def times(problem: Problem, grams: Handle, step: Vector) -> Vector:
    """The loss's Hessian, with the curvatures that these `GramWorker`s hold."""
    return column_sums(problem, grams, GramWorker.product, problem.centring.uncentred(step))


def diagonal_of(problem: Problem, grams: Handle, dtype: str) -> np.ndarray:
    """That Hessian's, on centred columns and without the intercept."""
    found, centring = np.empty((problem.task.outputs, problem.width), dtype), problem.centring
    given = centring.columns, centring.centres, dtype
    return problem.team.sum(grams, GramWorker.diagonal, *given, out=found)


def is_enough_for_a_step(left: float, gain: float) -> bool:
    return left <= _ENOUGH_FOR_A_STEP * gain


@dataclass(frozen=True)
class Solved:
    step: Vector
    """As far as the first direction whose curvature is faint."""
    gain: float
    """What the quadratic model gains by it."""
    further: Vector
    """The rest of the step."""
    further_gain: float
    """By the rows' own curvature, of which a step that is only rounding has none."""
    is_complete: bool


class Hessian:
    """Its vectors are on centred columns. A block and a diagonal precondition it."""

    def __init__(
        self, problem: Problem, grams: Handle, ridge: Vector | None, is_moved: Vector | None = None
    ) -> None:
        """`ridge` is the penalty's curvature. With the mask `is_moved`, only those entries move."""
        self._problem, self._grams, centring = problem, grams, problem.centring
        self.ridge = ridge = ridge or Vector.zeros(1, problem.width)
        most = budget.BLOCK_COLUMNS // problem.task.outputs
        self.is_whole = problem.width <= most
        """Whether the block has every column."""
        diagonal, columns = problem.zero(), np.arange(problem.width)
        if not self.is_whole:
            diagonal = Vector(diagonal_of(problem, grams, "float64"), diagonal.intercept)
            columns = largest(_least_held(diagonal.coef, ridge.coef), most)
        self._on = on = centring.block_on(columns)
        block = summed(problem, grams, on)
        diagonal = on.put(
            diagonal, block.diagonal() / np.where(on.units > 0, on.units, np.inf) ** 2
        )
        uncentred = (
            diagonal.take(centring.columns) + diagonal.intercept[:, None] * centring.centres**2
        )
        self._added = ridge + RESOLVED**2 * diagonal.with_columns(centring.columns, uncentred)
        self._diagonal = diagonal = diagonal + ridge
        self._is_moved = diagonal.map(np.greater, 0.0) * (is_moved or True)
        self._rates = self._is_moved / diagonal.map(lambda x: np.where(x > 0, x, 1))
        self._block_step = (
            Quadratic(block, ridge).among(on.take(self._is_moved)) if on.size else None
        )

    def times(self, step: Vector) -> Vector:
        """The loss's part alone."""
        return times(self._problem, self._grams, step)

    def _preconditioned(self, residual: Vector) -> Vector:
        found = residual * self._rates
        return self._on.put(found, -self._block_step(residual)) if self._block_step else found

    def step(self, gradient: Vector) -> Vector:
        """Newton's, for a Hessian that has a ridge to keep every direction from being faint."""
        solved = self.solve(gradient, is_enough_for_a_step)
        return solved.step + solved.further

    def solve(self, gradient: Vector, is_enough: Callable[[float, float], bool]) -> Solved:
        """`is_enough` is asked with what seems left to gain, and what has been gained."""
        residual, step = -gradient * self._is_moved, self._problem.zero()
        direction, gain, before, safe, is_complete = step, 0.0, math.inf, None, False
        for _ in range(_MOST_ITERATIONS):
            preconditioned = self._preconditioned(residual)
            size = preconditioned.dot(residual)
            if is_complete := is_enough(size / 2, gain):
                break
            direction = preconditioned.plus(size / before, direction)
            curved = (self.times(direction) + self._added * direction) * self._is_moved
            curvature = direction.dot(curved)
            if not safe and curvature < _FAINT * direction.dot(self._diagonal * direction):
                safe = step, gain
            if not curvature > 0:
                is_complete = curvature <= 0  # only rounding is left, unless it is not a number
                break
            length, before = size / curvature, size
            step, gain = step.plus(length, direction), gain + length * size / 2
            residual = residual.plus(-length, curved)
        if not safe:
            return Solved(step, gain, self._problem.zero(), 0.0, is_complete)
        further = step - safe[0]
        return Solved(*safe, further, further.dot(self.times(further)) / 2, is_complete)


def _least_held(diagonal: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """By column: the loss's curvature over the penalty's. A diagonal serves where that is small."""
    least = RESOLVED * ridge[ridge > 0].min(initial=1)
    return (diagonal / np.maximum(ridge, least)).max(axis=0)
