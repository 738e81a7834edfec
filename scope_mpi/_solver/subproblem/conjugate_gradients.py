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
_SOUND_PIVOT = 1e-9  # with a smaller one, the block's jitter may hide some direction
_MOST_ITERATIONS = 1000
MOST_SHORTFALLS = 3
"""A step gives up after so many rounds in which those were not enough."""
_ENOUGH_FOR_A_STEP = 1e-6  # of the gain so far
_ENOUGH_IF_WHOLE = 1e-16  # only what the jitter hides is left then, and it looks far too small


def column_sums(
    problem: Problem, workers: Handle, method: Callable[..., Any], *given: Any
) -> Vector:
    """On centred columns, for a request that answers as `GramWorker.product` does."""
    return problem.centring.of_sums(problem.summed(workers, method, *given))


def times(problem: Problem, grams: Handle, step: Vector) -> Vector:
    """The loss's Hessian, with the curvatures that these `GramWorker`s hold."""
    return column_sums(problem, grams, GramWorker.product, problem.centring.uncentred(step))


def diagonal_of(problem: Problem, grams: Handle, dtype: str) -> np.ndarray:
    """That Hessian's, on centred columns and without the intercept."""
    outputs, centred = problem.task.outputs, problem.centring.columns
    reply, end = np.empty(outputs * (problem.width + len(centred)), dtype), outputs * problem.width
    problem.team.sum(
        grams, GramWorker.diagonal, centred, problem.centring.centres, dtype, out=reply
    )
    found = reply[:end].reshape(outputs, -1)
    found[:, centred] = reply[end:].reshape(outputs, -1)
    return found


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
        """Whether a block has every column."""
        diagonal, columns, least_leverage = problem.zero(), np.arange(problem.width), None
        if not self.is_whole:
            diagonal = Vector(diagonal_of(problem, grams, "float64"), diagonal.intercept)
            columns, least_leverage = _what_to_block(
                problem, grams, diagonal.coef, ridge.coef, most
            )
        self._on = on = centring.block_on(columns)
        block = summed(problem, grams, on)
        diagonal = on.put(
            diagonal, block.diagonal() / np.where(on.units > 0, on.units, np.inf) ** 2
        )
        shifts = diagonal.intercept[:, None] * centring.centres**2
        uncentred = diagonal.with_columns(
            centring.columns, diagonal.take(centring.columns) + shifts
        )
        self._added, self._diagonal = ridge + RESOLVED**2 * uncentred, diagonal + ridge
        self._is_moved = self._diagonal.map(np.greater, 0.0) * (is_moved or True)
        self._is_block_exact = self.has_fallen_short = False
        """Whether some `step` has used up its iterations."""
        self._precondition: Callable[[Vector], Vector]
        if least_leverage is None:
            self._precondition = self._by_columns(Quadratic(block, ridge))
        else:
            from scope_mpi._solver.subproblem.row_block import RowBlock  # SciPy is slow to import

            self._precondition = RowBlock(problem, grams, least_leverage, diagonal, ridge).solve

    def times(self, step: Vector) -> Vector:
        """The loss's part alone."""
        return times(self._problem, self._grams, step)

    def _by_columns(self, quadratic: Quadratic) -> Callable[[Vector], Vector]:
        on, rates = self._on, self._is_moved / self._diagonal.map(lambda x: np.where(x > 0, x, 1))
        if not on.size:
            return lambda residual: residual * rates
        chosen = on.take(self._is_moved)
        factor = quadratic.factor_among(chosen)
        self._is_block_exact = self.is_whole and factor.least_pivot > _SOUND_PIVOT
        return lambda z: on.put(z * rates, -quadratic.step_among(chosen, factor, z))

    def step(self, gradient: Vector) -> Vector:
        """Newton's, for a Hessian that has a ridge to keep every direction from being faint."""
        if self._is_block_exact:
            return -self._precondition(gradient)
        share = _ENOUGH_IF_WHOLE if self.is_whole else _ENOUGH_FOR_A_STEP
        solved = self.solve(gradient, lambda left, gain: abs(left) <= share * gain)
        self.has_fallen_short |= not solved.is_complete
        return solved.step + solved.further

    def solve(self, gradient: Vector, is_enough: Callable[[float, float], bool]) -> Solved:
        """`is_enough` is asked with what seems left to gain, and what has been gained."""
        residual, step = -gradient * self._is_moved, self._problem.zero()
        direction, gain, before, safe, is_complete = step, 0.0, math.inf, None, False
        for _ in range(_MOST_ITERATIONS):
            preconditioned = self._precondition(residual) * self._is_moved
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


def _what_to_block(
    problem: Problem, grams: Handle, diagonal: np.ndarray, ridge: np.ndarray, most: int
) -> tuple[np.ndarray, float | None]:
    """The columns that get a block; or none, and the leverage above which a row does.

    A diagonal serves wherever the loss's curvature is small against the penalty's. So a block takes
    the columns, or else the rows, in which that ratio is largest: whichever leaves the least out.
    """
    if not ridge.any():
        return largest(diagonal.max(axis=0), most), None
    rates = 1 / np.maximum(ridge, RESOLVED * ridge[ridge > 0].min())
    ratios = (diagonal * rates).max(axis=0)
    count = budget.block_rows(problem.columns.row_length, problem.task.outputs)
    answers = problem.team.gather(grams, GramWorker.largest_leverages, rates.max(axis=0), count + 1)
    leverage = float(np.sort(np.concatenate([np.zeros(count + 1), *answers]))[-count - 1])
    if leverage < np.partition(ratios, -most - 1)[-most - 1]:
        return np.zeros(0, np.int64), leverage
    return largest(ratios, most), None
